"""What the default regressions share: their arguments, and confidence intervals."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from scipy.special import ndtri
from torch import Tensor

from torchdpreg.algorithms.describe.caveats import Caveat
from torchdpreg.algorithms.problem import Problem
from torchdpreg.algorithms.protocol import Budget, Result, Steps
from torchdpreg.algorithms.regression import fit_regression
from torchdpreg.algorithms.solve.knots import MOST_KNOTS
from torchdpreg.algorithms.survey.findings import MISSING_RULES
from torchdpreg.algorithms.survey.weights import WEIGHT_PASSES
from torchdpreg.algorithms.table import fit_table
from torchdpreg.data.public.rows import PublicRows
from torchdpreg.data.schema import MAX_FEATURES, MAX_OUTPUTS, Schema
from torchdpreg.estimators.linear_model import LinearModel
from torchdpreg.estimators.plot import Picture
from torchdpreg.estimators.report import FitRecord
from torchdpreg.estimators.summary import Score, Summary, Term, Unshown
from torchdpreg.migration.v1 import fit_as_first_released
from torchdpreg.privacy.accounting import as_number
from torchdpreg.privacy.gate import Terms
from torchdpreg.privacy.ledger import PrivacyLedger

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# What to do in place of asking a fit of curves for intervals.
SEE_BANDS = "plot() draws them with their bands; for a table of intervals, fit without curves."


class Regression(LinearModel):
    """A linear model with an optional intercept and ridge penalty."""

    _SURVEYS = True
    _EXTRAS: ClassVar[tuple[str, ...]] = ("sample_weight",)
    # For a module that was saved whole before there was a choice.
    missing, curves = "auto", False
    # (outputs, features + 1), the intercept last: the estimates before any shrinkage, and their
    # standard errors.
    unshrunk_: Tensor
    stderr_: Tensor
    # Shaped alike, each one's `Caveat`. Older states lack it.
    caveats_: Tensor | None
    # The training scores' titles, by buffer. Each has its error in the buffer's name + "stderr_".
    _SCORES: ClassVar[dict[str, str]]

    def __init__(
        self,
        *,
        epsilon: float,
        delta: float = 1e-6,
        fit_intercept: bool = True,
        ridge: float = 0.0,
        missing: str = "auto",
        curves: bool = False,
        neighbours: str = "add-remove",
        rows_per_person: int = 1,
        ledger: PrivacyLedger | None = None,
        seed: int | None = None,
    ) -> None:
        self.fit_intercept, self.ridge, self.missing = fit_intercept, ridge, missing
        self.curves = curves
        super().__init__(
            epsilon=epsilon,
            delta=delta,
            neighbours=neighbours,
            rows_per_person=rows_per_person,
            ledger=ledger,
            seed=seed,
        )

    def conf_int(self, level: float = 0.95) -> Tensor:
        """Confidence intervals (features, 2), or (targets, features, 2). They spend nothing.

        They cover sampling error, with unequal variances, as well as the privacy noise and the
        shrinkage. A coefficient that the budget could not resolve has an infinite end, and
        `summary` says why.
        """
        bounds = self._intervals(level)[:, :-1]
        return bounds[0] if len(bounds) == 1 else bounds

    def summary(self, level: float = 0.95) -> Summary:
        """A table of the intercept and coefficients, with errors and intervals. Print it."""
        record, bounds = self._fitted(), self._intervals(level)
        names = [*record.schema.feature_names, "intercept"]
        order = [-1] * record.settings["fit_intercept"] + list(range(len(names) - 1))
        columns = [self._estimates(), self.unshrunk_, self.stderr_, *bounds.unbind(2)]
        table = torch.stack(columns, dim=2).tolist()
        terms = [
            [Term(names[j], Caveat(int(caveats[j])), *numbers[j]) for j in order]
            for numbers, caveats in zip(table, self._caveats().tolist(), strict=True)
        ]
        scores = [self._scores(k) for k in range(len(terms))]
        return Summary(self.report(), level, terms, scores, Unshown.of(record.schema, self.mean_))

    def plot(self, level: float = 0.95, *, columns: Sequence[str] | None = None) -> "Figure":
        """A matplotlib figure of the curves and their bands, or the coefficients and intervals.

        It spends nothing, and shows only released values. By default it has the strongest columns.
        """
        return picture_of(self, level).draw(columns, shown=True)

    def _estimates(self) -> Tensor:
        intercepts = self.intercept_.reshape(-1, 1)
        return torch.cat([self.coef_.reshape(len(intercepts), -1), intercepts], dim=1)

    def _caveats(self) -> Tensor:
        if self.caveats_ is None:
            return self.stderr_.isinf().double() * Caveat.UNKNOWN
        return self.caveats_

    def _scores(self, output: int) -> list[Score]:
        def number(name: str) -> float:
            buffer = getattr(self, name)
            return math.nan if buffer is None else float(buffer.reshape(-1)[output])

        return [Score(title, number(n), number(n + "stderr_")) for n, title in self._SCORES.items()]

    def _optional_shapes(self, record: FitRecord) -> dict[str, tuple[int, ...]]:
        shapes = self._shapes(record)
        scores = {
            name + suffix: shapes.get("r2_", ())
            for name in self._SCORES
            for suffix in ("", "stderr_")
        }
        caveats = {"caveats_": shapes["stderr_"]} if "stderr_" in shapes else {}
        return super()._optional_shapes(record) | scores | caveats

    def _intervals(self, level: float) -> Tensor:
        self._fitted()
        self._require_line("A table of coefficients and intervals", SEE_BANDS)
        deviations = deviations_for(level)
        if self.stderr_ is None and self._fitted().schema.targets > 1:
            raise ValueError("Intervals are for one label a row. Fit a label alone to have them.")
        if self.stderr_ is None:
            raise ValueError("Intervals are for two classes. Fit one class against the rest.")
        reach, estimates = self.stderr_ * deviations, self._estimates()
        low = (self.unshrunk_ - reach).where(self._caveats() != Caveat.OPEN_BELOW, -math.inf)
        high = (self.unshrunk_ + reach).where(self._caveats() != Caveat.OPEN_ABOVE, math.inf)
        return torch.stack([low.minimum(estimates), high.maximum(estimates)], dim=2)

    def _terms(self) -> Terms:
        if not isinstance(self.fit_intercept, bool):
            raise TypeError("fit_intercept must be True or False.")
        if not 0 <= as_number("ridge", self.ridge) < math.inf:
            raise ValueError(f"ridge must be finite and not negative, not {self.ridge!r}.")
        if self.missing not in MISSING_RULES:
            raise ValueError(f"missing must be 'auto', 'drop' or 'keep', not {self.missing!r}.")
        if not isinstance(self.curves, bool):
            raise TypeError("curves must be True or False.")
        if self.curves and (self.ridge or not self.fit_intercept):
            raise ValueError(
                "Curves choose their own smoothing and need an intercept. Leave ridge and "
                "fit_intercept at their defaults, or fit without curves."
            )
        return super()._terms()

    def _settings(self) -> dict[str, Any]:
        settings = {"fit_intercept": self.fit_intercept, "ridge": float(self.ridge)}
        # The default is left unsaid, so that the first release's checkpoints still match.
        settings |= {"curves": True} if self.curves else {}
        return settings if self.missing == "auto" else settings | {"missing": self.missing}

    def _check_schema(self, schema: Schema) -> None:
        """Levels are looked up, so only the size of the fitted model limits them."""
        classes = len(self._classes() or ())
        outputs = classes if classes > 2 else schema.targets
        most = MAX_FEATURES * MAX_OUTPUTS // (MOST_KNOTS if self.curves else 1)
        if schema.width > MAX_FEATURES and outputs * schema.width > most:
            raise ValueError(
                f"A fit of so many levels{' with curves' * self.curves} takes at most {most:,} "
                f"coefficients, and {outputs:,} classes or targets times {schema.width:,} features "
                "are more. Declare fewer levels, or fit fewer classes or targets."
            )

    def _least_passes(self, schema: Schema | None) -> int:
        if schema is None:
            return self._LEAST_PASSES
        classes = self._problem(schema).class_weight is not None
        return super()._least_passes(schema) + (WEIGHT_PASSES if schema.weighted else classes)

    def _algorithm(
        self, budget: Budget, schema: Schema, public: PublicRows | None
    ) -> Steps[Result]:
        missing = "keep" if self.curves and self.missing == "auto" else self.missing
        return fit_table(budget, schema, self._problem(schema), missing, fit_regression, public)

    def _first_algorithm(self, budget: Budget, schema: Schema) -> Steps[Result]:
        return fit_as_first_released(budget, self._problem(schema))

    def _problem(self, schema: Schema) -> Problem:
        classes = len(self._classes() or ())
        return Problem(
            schema.width,
            schema.targets,
            schema.indicators,
            classes,
            self.fit_intercept,
            float(self.ridge),
            curves=self.curves,
        )


def picture_of(model: Regression, level: float = 0.95) -> Picture:
    """What `plot` draws."""
    record, bounds = model._fitted(), None
    deviations_for(level)
    if model._curves() is None and model.stderr_ is not None:
        bounds = model._intervals(level)[:, :-1].cpu().numpy()
    buffers = {
        name: each.cpu().numpy() for name, each in model.named_buffers() if name != "_anchor"
    }
    return Picture(record, buffers, bounds, float(level), model.report().private)


def deviations_for(level: float) -> float:
    """The half-width, in standard errors, of an interval at a user's `level`."""
    if not 0 < as_number("level", level) < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
    return float(ndtri((1 + level) / 2))
