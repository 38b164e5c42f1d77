"""The paper's algorithms as modules, on the same gate, drivers and ledger as the defaults."""

from typing import Any, ClassVar, Unpack

from torch import Tensor

from torchdpreg.algorithms.protocol import Budget, Result, Steps
from torchdpreg.data.public.rows import PublicRows
from torchdpreg.data.schema import Schema
from torchdpreg.estimators.base import Estimator
from torchdpreg.estimators.gaussian import Moments
from torchdpreg.estimators.linear_model import (
    LinearModel,
    PredictOptions,
    linear_shapes,
    outputs_of,
)
from torchdpreg.estimators.logistic import labels_of, probabilities_of
from torchdpreg.estimators.report import FitRecord
from torchdpreg.paper import algorithms
from torchdpreg.privacy.accounting import as_number, mu_for
from torchdpreg.privacy.gate import Terms
from torchdpreg.privacy.ledger import PrivacyLedger
from torchdpreg.privacy.records import Cost

# The parts of epsilon and delta for the Laplace releases. The part of delta is small so that a
# ledger of many such fits still has a finite epsilon at the same delta.
LAPLACE_EPSILON, LAPLACE_DELTA = 0.25, 1e-3
# The default bounds on the covariance of (x, y): the lower, and the upper as a factor on kappa.
JOINT_BOUNDS = (0.01, 100.0)
# Bounds past these would take hundreds of rounds, and overflow in the end.
LEAST_BOUND, GREATEST_BOUND = 1e-15, 1e15


def _bound(name: str, value: object, least: float = LEAST_BOUND) -> float:
    if not least <= (number := as_number(name, value)) <= GREATEST_BOUND:
        raise ValueError(f"{name} must be between {least:g} and {GREATEST_BOUND:g}, not {value!r}.")
    return number


class PaperEstimator(Estimator):
    """An algorithm of the paper. Neighbours replace one row, and the number of rows is public.

    Args:
        kappa: a bound such that I <= covariance of x <= kappa I. A wrong one costs accuracy,
            never privacy.
        The others are as for `PrivateLinearRegression`; (epsilon, delta) is the final guarantee.
    """

    _LEAST_PASSES = 6
    _USES_LAPLACE: ClassVar[bool] = True

    def __init__(
        self,
        *,
        epsilon: float,
        kappa: float,
        delta: float = 1e-6,
        neighbours: str = "replace",
        rows_per_person: int = 1,
        ledger: PrivacyLedger | None = None,
        seed: int | None = None,
    ) -> None:
        self.kappa = kappa
        super().__init__(
            epsilon=epsilon,
            delta=delta,
            neighbours=neighbours,
            rows_per_person=rows_per_person,
            ledger=ledger,
            seed=seed,
        )

    def _terms(self) -> Terms:
        _bound("kappa", self.kappa, least=1.0)
        if self.neighbours != "replace":
            raise ValueError(
                "The paper's algorithms treat the number of rows as public, so neighbours must be "
                "'replace'. The default estimators support 'add-remove'."
            )
        return super()._terms()

    def _cost(self, epsilon: float, delta: float) -> Cost:
        if not self._USES_LAPLACE:
            return super()._cost(epsilon, delta)
        laplace = Cost(epsilon=epsilon * LAPLACE_EPSILON, delta=delta * LAPLACE_DELTA)
        return laplace + Cost(mu=mu_for(epsilon - laplace.epsilon, delta - laplace.delta))


class LearnGaussianHD(PaperEstimator, Moments):
    """A Gaussian's mean and covariance, with a bound on the covariance and none on the mean."""

    _TAILS: ClassVar[float] = 1.0

    def _algorithm(
        self, budget: Budget, schema: Schema, public: PublicRows | None
    ) -> Steps[Result]:
        return algorithms.learn_moments(budget, schema.width, self.kappa, self._TAILS)


class LearnSubGaussianHD(LearnGaussianHD):
    """`LearnGaussianHD`, with truncation wide enough for sub-gaussian rows."""

    _TAILS = algorithms.SUB_GAUSSIAN_TAILS


class PaperRegression(PaperEstimator, LinearModel):
    """One target, and as in the paper no intercept: `intercept_` is 0."""

    _BUFFERS: ClassVar[tuple[str, ...]] = (
        "coef_",
        "intercept_",
        "rows_",
        "mean_",
        "scale_",
        "covariance_",
    )

    def _check_schema(self, schema: Schema) -> None:
        super()._check_schema(schema)
        if schema.targets != 1:
            raise ValueError("The paper's algorithms take one target. Use PrivateLinearRegression.")

    def _shapes(self, record: FitRecord) -> dict[str, tuple[int, ...]]:
        schema = record.schema
        outputs = () if schema.flat_target else (1,)
        return linear_shapes(schema, outputs) | {"covariance_": (schema.width,) * 2}


class PrivLearnLSE(PaperRegression):
    """The least-squares estimate for bounded labels and Gaussian features of any mean.

    Args:
        label_bound: labels are clamped to within this of zero.
        product_kappa: a bound on the covariance of y x. By default it is
            label_bound^2 (kappa + |mean|^2), with the released mean.
    """

    def __init__(
        self, *, label_bound: float, product_kappa: float | None = None, **arguments: Any
    ) -> None:
        self.label_bound, self.product_kappa = label_bound, product_kappa
        super().__init__(**arguments)

    def _terms(self) -> Terms:
        _bound("label_bound", self.label_bound)
        if self.product_kappa is not None:
            _bound("product_kappa", self.product_kappa)
        return super()._terms()

    def _algorithm(
        self, budget: Budget, schema: Schema, public: PublicRows | None
    ) -> Steps[Result]:
        return algorithms.learn_lse(
            budget, schema.width, self.kappa, self.label_bound, self.product_kappa
        )


class PrivLearnBinary(PaperRegression):
    """The direction of a binary model on centred Gaussian features; labels are -1/+1 or 0/1.

    `coef_` estimates k beta, and `direction_` is its unit vector.

    Args:
        link: "logistic" solves for k from released values, so that `coef_` estimates beta itself
            and the module gives logits.
    """

    _BUFFERS = (*PaperRegression._BUFFERS, "direction_")
    direction_: Tensor

    def __init__(self, *, link: str | None = None, **arguments: Any) -> None:
        self.link = link
        super().__init__(**arguments)

    def predict(self, X: Any, **options: Unpack[PredictOptions]) -> Any:
        """Labels, as -1/+1 or 0/1: whichever a noisy count says that the fit was given."""
        return labels_of(outputs_of(self, X, **options), self._fitted().settings["classes"])

    def predict_proba(self, X: Any, **options: Unpack[PredictOptions]) -> Tensor:
        """Probabilities (..., 2) of the negative and the positive label."""
        if self._fitted().settings["link"] is None:
            raise ValueError("A direction gives no probabilities. Fit with link='logistic'.")
        return probabilities_of(outputs_of(self, X, **options))

    def _terms(self) -> Terms:
        if self.link not in (None, "logistic"):
            raise ValueError(f"link must be None or 'logistic', not {self.link!r}.")
        return super()._terms()

    def _settings(self) -> dict[str, Any]:
        return {"link": self.link}

    def _algorithm(
        self, budget: Budget, schema: Schema, public: PublicRows | None
    ) -> Steps[Result]:
        return algorithms.learn_binary(budget, schema.width, self.kappa, self.link == "logistic")

    def _shapes(self, record: FitRecord) -> dict[str, tuple[int, ...]]:
        return super()._shapes(record) | {"direction_": (record.schema.width,)}


class PrivLearnLinear(PaperRegression):
    """The coefficients and `noise_variance_` of a linear model with Gaussian features and errors.

    Args:
        joint_bounds: (low, high) such that low I <= covariance of (x, y) <= high I. By default it
            is (0.01, 100 kappa).
    """

    _BUFFERS = (*PaperRegression._BUFFERS, "joint_covariance_", "noise_variance_")
    _USES_LAPLACE = False
    noise_variance_: Tensor

    def __init__(
        self, *, joint_bounds: tuple[float, float] | None = None, **arguments: Any
    ) -> None:
        self.joint_bounds = joint_bounds
        super().__init__(**arguments)

    def _terms(self) -> Terms:
        if self.joint_bounds is not None:
            if not isinstance(self.joint_bounds, tuple | list) or len(self.joint_bounds) != 2:
                raise TypeError("joint_bounds must be a pair (low, high).")
            _bound(
                "joint_bounds[1]",
                self.joint_bounds[1],
                _bound("joint_bounds[0]", self.joint_bounds[0]),
            )
        return super()._terms()

    def _algorithm(
        self, budget: Budget, schema: Schema, public: PublicRows | None
    ) -> Steps[Result]:
        bounds = self.joint_bounds or (JOINT_BOUNDS[0], JOINT_BOUNDS[1] * self.kappa)
        return algorithms.learn_linear(budget, schema.width, self.kappa, bounds)

    def _shapes(self, record: FitRecord) -> dict[str, tuple[int, ...]]:
        joint = (record.schema.width + 1,) * 2
        return super()._shapes(record) | {"joint_covariance_": joint, "noise_variance_": ()}
