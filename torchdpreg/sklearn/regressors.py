"""The regressions of numbers, for scikit-learn."""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.metrics import d2_pinball_score, d2_tweedie_score, r2_score
from sklearn.utils import Tags

from torchdpreg.data.arrays import split_columns
from torchdpreg.data.columns.convert import to_arrow
from torchdpreg.data.columns.features import values_of
from torchdpreg.data.columns.readings import NUMBERS
from torchdpreg.data.exposures import exposures_of
from torchdpreg.estimators.glm import PrivateGLM, least_target
from torchdpreg.estimators.linear import PrivateLinearRegression
from torchdpreg.estimators.quantile import PrivateQuantileRegression
from torchdpreg.estimators.regression import Regression
from torchdpreg.estimators.released import record_of
from torchdpreg.privacy.ledger import PrivacyLedger
from torchdpreg.sklearn.convert import array_like, as_numpy, weights_of
from torchdpreg.sklearn.wrapper import Wrapper


class _Regressor(RegressorMixin, Wrapper):  # type: ignore[misc]
    def predict(self, X: Any, *, clamp: bool = False) -> np.ndarray:
        """Predictions shaped like y. It spends nothing."""
        return as_numpy(self._model().predict(self._inputs(X), clamp=clamp))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        # The tag is about a few hundred rows, which are too few at an everyday epsilon.
        tags.regressor_tags.poor_score = True
        return tags

    def _score(
        self,
        metric: Callable[..., float],
        predicted: np.ndarray,
        given: tuple[Any, Any, Any],
        least: float = -np.inf,
    ) -> float:
        """A `metric` over the rows that have a prediction, and a target of at `least` that."""
        (x, y, weights), predicted = given, predicted.reshape(len(predicted), -1)
        readings = dict(record_of(self.model_).schema.target_readings)
        columns = map(to_arrow, split_columns(self._scored(x, y, len(predicted))))
        targets = np.stack(
            [values_of(c, readings.get(k, NUMBERS)) for k, c in enumerate(columns)], 1
        )
        weights = weights_of(x, weights, len(predicted))
        kept = (np.isfinite(targets + predicted) & (targets >= least)).all(axis=1)
        return float(metric(targets[kept], predicted[kept], sample_weight=weights[kept]))


class PrivateRegressor(_Regressor):
    """`PrivateLinearRegression` for scikit-learn, with the same arguments and NumPy out.

    Every fit is charged to `ledger_`, which clones share.

    Attributes:
        coef_, intercept_: as scikit-learn's, with a coefficient for each encoded feature.
        n_features_in_, feature_names_in_: the columns that were fitted, before encoding.
        model_: the fitted `PrivateLinearRegression`.
    """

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
        self.epsilon, self.delta = epsilon, delta
        self.fit_intercept, self.ridge, self.missing = fit_intercept, ridge, missing
        self.curves = curves
        self.neighbours, self.rows_per_person = neighbours, rows_per_person
        self.ledger, self.seed = ledger, seed

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R squared over the rows that have a target and a prediction. It is NOT private."""
        return self._score(r2_score, self.predict(X), (X, y, sample_weight))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _unfitted(self, arguments: dict[str, Any]) -> Regression:
        return PrivateLinearRegression(**arguments)


class PrivateGLMRegressor(_Regressor):
    """`PrivateGLM` for scikit-learn, with the same arguments and NumPy out.

    `fit` takes `exposure=` too. The attributes are as for `PrivateRegressor`.
    """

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
        self.epsilon, self.delta = epsilon, delta
        self.family, self.power = family, power
        self.fit_intercept, self.ridge, self.missing = fit_intercept, ridge, missing
        self.curves = curves
        self.neighbours, self.rows_per_person = neighbours, rows_per_person
        self.ledger, self.seed = ledger, seed

    def predict(self, X: Any, *, exposure: Any = None, clamp: bool = False) -> np.ndarray:
        """Each row's mean for an exposure of one, or for its own `exposure`. It spends nothing."""
        model = cast(PrivateGLM, self._model())
        return as_numpy(model.predict(self._inputs(X), exposure=array_like(exposure), clamp=clamp))

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, exposure: Any = None) -> float:
        """The part of the deviance that is explained, over the usable rows. It is NOT private.

        The null model is the best constant rate. `exposure` is by default the fit's column.
        """
        record = record_of(self._model())
        exposure = record.settings.get("exposure_column") if exposure is None else exposure
        if exposure is None and record.schema.exposed:
            raise ValueError("This model was fitted with exposures. Pass these rows' as exposure=.")
        rates, power = self.predict(X).astype(float).reshape(-1), record.settings["power"]
        marks = record.settings.get("exposure_na_values")
        given = exposures_of(X, array_like(exposure), len(rates), marks)
        exposures = np.ones_like(rates) if given is None else given.where(given > 0, np.nan).numpy()

        def explained(y: np.ndarray, both: np.ndarray, sample_weight: np.ndarray) -> float:
            # A total's deviance is its rate's, times the exposure to the power 2 - power.
            rates, exposures = both.T
            weights = sample_weight * exposures ** (2 - power)
            return float(
                d2_tweedie_score(y[:, 0] / exposures, rates, sample_weight=weights, power=power)
            )

        both = np.stack([rates, exposures], axis=1)
        return self._score(explained, both, (X, y, sample_weight), least_target(power))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags

    def _unfitted(self, arguments: dict[str, Any]) -> Regression:
        return PrivateGLM(**arguments)


class PrivateQuantileRegressor(_Regressor):
    """`PrivateQuantileRegression` for scikit-learn, with the same arguments and NumPy out.

    The attributes are as for `PrivateRegressor`.
    """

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
        self.epsilon, self.delta = epsilon, delta
        self.quantile = quantile
        self.fit_intercept, self.ridge, self.missing = fit_intercept, ridge, missing
        self.curves = curves
        self.neighbours, self.rows_per_person = neighbours, rows_per_person
        self.ledger, self.seed = ledger, seed

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The part of the pinball loss that is explained, over the usable rows. NOT private."""
        metric = partial(d2_pinball_score, alpha=record_of(self._model()).settings["quantile"])
        return self._score(metric, self.predict(X), (X, y, sample_weight))

    def _unfitted(self, arguments: dict[str, Any]) -> Regression:
        return PrivateQuantileRegression(**arguments)
