"""Private linear regression."""

import math
from collections.abc import Sequence
from typing import ClassVar, cast

import torch
from torch import Tensor

from torchdpreg.estimators.covariance import Covariance, looked_up_spans
from torchdpreg.estimators.curves import curve_shapes
from torchdpreg.estimators.linear_model import OPTIONAL_BUFFERS, linear_shapes
from torchdpreg.estimators.regression import SEE_BANDS, Regression, deviations_for
from torchdpreg.estimators.report import FitRecord


class PrivateLinearRegression(Regression):
    """Least squares with (epsilon, delta)-differential privacy, and no bounds on the data.

    The guarantee holds for every input; only accuracy depends on the data. The fit minimises
    `sum((y - X @ coef - intercept)^2) + ridge * sum(coef^2)`, as scikit-learn's `Ridge` does.

    Args:
        epsilon, delta: the guarantee of each call to `fit`.
        fit_intercept: whether to fit an intercept, which is never penalised.
        ridge: the penalty, on coefficients in the data's own units.
        missing: "drop" leaves out rows with a missing feature. "keep" fits an effect for a missing
            cell, and predicts on such rows. "auto" is "drop" unless that loses over half the rows.
        curves: whether each numeric column gets a curve, and not a slope; see docs/curves.md.
            `coef_` and `intercept_` are then the nearest straight lines, and "auto" is "keep".
        neighbours: "add-remove", which hides the number of rows too, or "replace".
        rows_per_person: the most rows that one person has; the guarantee is then the person's.
        ledger: a `PrivacyLedger` to charge; by default a new one.
        seed: for tests only. It makes the noise predictable, and the fit not private.

    Attributes:
        coef_: (features,), or (targets, features) if y has two dimensions.
        intercept_: (), or (targets,).
        r2_: shaped as `intercept_`; the training R squared, or NaN if the budget was too small.
        rows_, mean_, covariance_, cross_covariance_: the released sufficient statistics.
    """

    _BUFFERS = (
        *("coef_", "intercept_", "unshrunk_", "stderr_", "caveats_", "r2_", "r2_stderr_"),
        *("rows_", "mean_", "scale_", "covariance_", "_other_covariance", "cross_covariance_"),
        *OPTIONAL_BUFFERS,
    )
    _SCORES: ClassVar[dict[str, str]] = {"r2_": "R-squared"}
    r2_: Tensor
    r2_stderr_: Tensor | None
    rows_: Tensor
    cross_covariance_: Tensor
    # If levels were looked up: the other features' covariance, in place of the buffer of all.
    _other_covariance: Tensor | None

    @property
    def covariance_(self) -> Tensor:
        """(features, features). If levels were looked up, it is built anew on each access."""
        if self._other_covariance is None:
            return cast(Tensor, self._buffers["covariance_"])
        return self._covariance().whole()

    def r2_conf_int(self, level: float = 0.95) -> Tensor:
        """An interval (2,), or (targets, 2), for the training R squared. It spends nothing.

        It covers the privacy noise, and allows for a long tail. Where the fit did not measure that,
        it runs from minus infinity to one.
        """
        self._require_line("r2_conf_int", SEE_BANDS)
        errors = math.nan if self.r2_stderr_ is None else self.r2_stderr_
        reach = deviations_for(level) * errors
        low, high = (self.r2_ - reach).nan_to_num(-math.inf), (self.r2_ + reach).nan_to_num(1.0)
        return torch.stack([low, high.clamp(max=1.0)], dim=-1)

    def ridge_path(self, penalties: Tensor | Sequence[float] | float) -> tuple[Tensor, Tensor]:
        """Coefficients and intercepts at other values of `ridge`. It spends nothing.

        They are shaped as `coef_` and `intercept_`, after the dimensions of `penalties`, and are
        differentiable in `penalties`. At the fitted `ridge` they are the fitted ones.
        """
        self._require_line("ridge_path", "They choose their own smoothing.")
        settings = self._fitted().settings
        ridges = torch.as_tensor(penalties, dtype=torch.float64, device=self.coef_.device)
        if not bool((ridges.isfinite() & (ridges >= 0)).all()):
            raise ValueError("Every penalty must be finite and not negative.")
        covariance, fitted = self._covariance(), self.coef_.reshape(-1, len(self.mean_))
        mass, path = self.rows_ * settings.get("mean_weight", 1.0), []
        for ridge in ridges.reshape(-1):
            pull = covariance.solve(fitted, mass, ridge, centred=settings["fit_intercept"])
            path.append(fitted - (ridge - settings["ridge"]) * pull)
        shape = (*ridges.shape, *self.coef_.shape)
        coefs = torch.stack(path).reshape(shape) if path else fitted.new_zeros(shape)
        return coefs, self.intercept_ + (self.coef_ - coefs) @ self.mean_ * settings[
            "fit_intercept"
        ]

    def _covariance(self) -> Covariance:
        matrix = self.covariance_ if self._other_covariance is None else self._other_covariance
        return Covariance.of(self._fitted(), matrix, self.mean_, self.rows_)

    def _install(self, record: FitRecord, tensors: dict[str, Tensor]) -> None:
        """A fit gives the covariance that it has as "covariance_", whichever features it covers."""
        if "covariance_" in tensors:
            tensors = tensors | {"_other_covariance": tensors["covariance_"]}
        super()._install(record, tensors)

    def _shapes(self, record: FitRecord) -> dict[str, tuple[int, ...]]:
        schema, width = record.schema, record.schema.width
        outputs = () if schema.flat_target else (schema.targets,)
        if record.settings.get("curves"):
            shapes = linear_shapes(schema, outputs) | curve_shapes(record, outputs)
            return shapes | {"target_range_": (2, *outputs)}
        table, others = (schema.targets, width + 1), width - sum(map(len, looked_up_spans(record)))
        return linear_shapes(schema, outputs) | {
            "unshrunk_": table,
            "stderr_": table,
            "r2_": outputs,
            "covariance_" if others == width else "_other_covariance": (others, others),
            "cross_covariance_": (*outputs, width),
        }
