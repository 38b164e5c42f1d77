"""Private regression of counts and amounts, with a log link."""

import math
from dataclasses import replace
from typing import Any, ClassVar, Unpack

import torch
from torch import Tensor

from torchdpreg.algorithms.problem import Problem
from torchdpreg.data.exposures import exposures_of
from torchdpreg.data.formats.dialect import TextOptions
from torchdpreg.data.schema import Schema
from torchdpreg.estimators.linear_model import PredictOptions
from torchdpreg.estimators.one_target import OneTarget
from torchdpreg.estimators.summary import Summary
from torchdpreg.passes.devices import float64_place
from torchdpreg.privacy.accounting import as_number
from torchdpreg.privacy.gate import Terms
from torchdpreg.privacy.ledger import PrivacyLedger

# The power of the mean that each family's variance follows. Tweedie's is a default.
POWERS = {"poisson": 1.0, "gamma": 2.0, "tweedie": 1.5}


class PrivateGLM(OneTarget):
    """Poisson, gamma or Tweedie regression with (epsilon, delta)-differential privacy.

    The mean is `exposure * exp(X @ coef + intercept)`, and the fit minimises
    `sum(deviance) + ridge * sum(coef^2)`. Calling the module gives the linear predictor.

    Args:
        family: "poisson" for counts, "gamma" for positive amounts, or "tweedie" for amounts with
            zeros. A row whose target is negative, or for gamma zero, is unusable.
        power: for "tweedie", the power of the mean that the variance follows; by default 1.5.
        The others are as for `PrivateLinearRegression`.

    Attributes:
        coef_, intercept_: as for `PrivateLinearRegression`, on the scale of the logarithm.
        d2_: the part of the training deviance that is explained, or NaN if none was afforded.
    """

    _BUFFERS = (*OneTarget._BUFFERS, "d2_", "d2_stderr_")
    _EXTRAS = ("sample_weight", "exposure")
    _SCORES: ClassVar[dict[str, str]] = {"d2_": "Deviance explained"}
    d2_: Tensor | None

    def __init__(
        self,
        *,
        epsilon: float,
        delta: float = 1e-6,
        family: str = "poisson",
        power: float | None = None,
        fit_intercept: bool = True,
        ridge: float = 0.0,
        missing: str = "auto",
        curves: bool = False,
        neighbours: str = "add-remove",
        rows_per_person: int = 1,
        ledger: PrivacyLedger | None = None,
        seed: int | None = None,
    ) -> None:
        self.family, self.power = family, power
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

    def predict(self, X: Any, *, exposure: Any = None, **options: Unpack[PredictOptions]) -> Tensor:
        """Each row's mean for an exposure of one, or for its own `exposure`. It spends nothing.

        That is given as for `fit`. The other keywords are those of the other regressions.
        """
        logs = super().predict(X, **options)
        dialect = TextOptions(
            options.get("encoding"), options.get("delimiter"), options.get("decimal")
        )
        marks = self._fitted().settings.get("exposure_na_values")
        exposures = exposures_of(X, exposure, logs.numel(), marks, options.get("names"), dialect)
        return means_of(logs, exposures)

    def summary(self, level: float = 0.95) -> Summary:
        """A table of the coefficients and their rate ratios, with intervals. Print it."""
        return replace(super().summary(level), ratios=True)

    def _power(self) -> float:
        if not isinstance(self.family, str) or self.family not in POWERS:
            raise ValueError(
                f"family must be 'poisson', 'gamma' or 'tweedie', not {self.family!r}."
            )
        if self.power is None:
            return POWERS[self.family]
        if self.family != "tweedie":
            raise ValueError("power is for family='tweedie'. Choose that, or leave power out.")
        if not 1 <= as_number("power", self.power) <= 2:
            raise ValueError(f"power must be from 1 (Poisson) to 2 (gamma), not {self.power!r}.")
        return float(self.power)

    def _terms(self) -> Terms:
        self._power()
        return super()._terms()

    def _least_target(self) -> float:
        return least_target(self._power())

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {"family": self.family, "power": self._power()}

    def _problem(self, schema: Schema) -> Problem:
        return replace(super()._problem(schema), power=self._power(), exposed=schema.exposed)

    def _adopt(self, settings: dict[str, Any]) -> None:
        self.family = settings["family"]
        self.power = settings["power"] if self.family == "tweedie" else None


def least_target(power: float) -> float:
    """The least target in the range of the family of this `power`."""
    return math.ulp(0.0) if power == 2 else 0.0


def means_of(logs: Tensor, exposures: Tensor | None = None) -> Tensor:
    """exp(`logs`) times any `exposures`, held to the positive numbers that their dtype has."""
    kind, means = torch.finfo(logs.dtype), logs.to(float64_place(logs.device)).double()
    if exposures is None:
        return means.exp().clamp(kind.tiny, kind.max).to(logs.dtype).to(logs.device)
    exposures = exposures.to(means.device).reshape(means.shape)
    means = (means.clamp(-1e300, 1e300) + exposures.log()).exp().clamp(kind.tiny, kind.max)
    means = means.masked_fill(exposures == 0, 0.0).masked_fill(exposures.isinf(), math.nan)
    return means.to(logs.dtype).to(logs.device)
