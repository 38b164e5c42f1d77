"""Private quantile regression."""

from dataclasses import replace
from typing import Any, ClassVar

from torchdpreg.algorithms.problem import Problem
from torchdpreg.data.schema import Schema
from torchdpreg.estimators.one_target import OneTarget
from torchdpreg.privacy.accounting import as_number
from torchdpreg.privacy.gate import Terms
from torchdpreg.privacy.ledger import PrivacyLedger


class PrivateQuantileRegression(OneTarget):
    """Quantile regression with (epsilon, delta)-differential privacy, and no bounds on the data.

    The fit minimises `sum(pinball loss) + ridge / 2 * sum(coef^2)`. A target counts only by the
    side of the fit that it lies on, so it needs no mean and no variance.

    Args:
        quantile: the part of the targets that are to lie under their predictions.
        The others are as for `PrivateLinearRegression`.

    Attributes:
        coef_, intercept_: as for `PrivateLinearRegression`.
    """

    _SCORES: ClassVar[dict[str, str]] = {}
    # The smoothing narrows once a phase, so none may be left out.
    _LEAST_PASSES = 20

    def __init__(
        self,
        *,
        epsilon: float,
        delta: float = 1e-6,
        quantile: float = 0.5,
        fit_intercept: bool = True,
        ridge: float = 0.0,
        missing: str = "auto",
        curves: bool = False,
        neighbours: str = "add-remove",
        rows_per_person: int = 1,
        ledger: PrivacyLedger | None = None,
        seed: int | None = None,
    ) -> None:
        self.quantile = quantile
        super().__init__(
            epsilon=epsilon,
            delta=delta,
            fit_intercept=fit_intercept,
            ridge=ridge,
            missing=missing,
            curves=curves,
            neighbours=neighbours,
            rows_per_person=rows_per_person,
            ledger=ledger,
            seed=seed,
        )

    def _terms(self) -> Terms:
        if not 1e-9 <= as_number("quantile", self.quantile) <= 1 - 1e-9:
            raise ValueError(
                f"quantile must be between 0 and 1, and 1e-9 from either, not {self.quantile!r}."
            )
        return super()._terms()

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {"quantile": float(self.quantile)}

    def _problem(self, schema: Schema) -> Problem:
        return replace(super()._problem(schema), quantile=float(self.quantile))

    def _adopt(self, settings: dict[str, Any]) -> None:
        self.quantile = settings["quantile"]
