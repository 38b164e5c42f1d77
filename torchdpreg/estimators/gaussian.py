"""A private mean and covariance."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import MultivariateNormal

from torchdpreg.algorithms.gaussian import fit_gaussian
from torchdpreg.algorithms.problem import Problem
from torchdpreg.algorithms.protocol import Budget, Result, Steps
from torchdpreg.algorithms.table import fit_table
from torchdpreg.data.inputs import features_from
from torchdpreg.data.public.rows import PublicRows
from torchdpreg.data.schema import Schema
from torchdpreg.estimators.base import Estimator
from torchdpreg.estimators.report import FitRecord
from torchdpreg.migration.v1 import fit_as_first_released
from torchdpreg.passes.devices import onto

# The least eigenvalue of the correlation matrix, and the relative spread of a constant column,
# in a distribution, which must have a density.
_LEAST_EIGENVALUE, _LEAST_SPREAD = 1e-13, 1e-9


class Moments(Estimator):
    """An estimator of `mean_` (features,) and `covariance_` (features, features)."""

    _BUFFERS = ("rows_", "mean_", "covariance_")
    _SUPERVISED = False
    mean_: Tensor
    covariance_: Tensor

    def to_distribution(self) -> MultivariateNormal:
        """The fitted Gaussian, in float64. Directions of no variance are given a tiny one."""
        self._fitted()
        units = self.covariance_.diagonal().sqrt()
        constant = units == 0
        units = torch.where(constant, _LEAST_SPREAD * self.mean_.abs().clamp(min=1), units)
        correlation = self.covariance_ / units / units[:, None] + torch.diag(constant.double())
        values, vectors = torch.linalg.eigh(correlation)
        # QR of a square root gives the Cholesky factor without squaring the condition number.
        upper = torch.linalg.qr((vectors * values.clamp(min=_LEAST_EIGENVALUE).sqrt()).T).R
        lower = (upper * upper.diagonal().sign()[:, None]).T
        return MultivariateNormal(
            self.mean_.clone(), scale_tril=lower * units[:, None], validate_args=False
        )

    def forward(self, x: Any) -> Tensor:
        """The log density of each row of `x` (..., features). It spends nothing."""
        rows = features_from(x, self._fitted().schema).to(self._home)
        density: Tensor = self.to_distribution().log_prob(rows.double())
        dtype = rows.dtype if rows.is_floating_point() else self._anchor.dtype
        return onto(density.to(dtype), self._anchor.device)

    def _shapes(self, record: FitRecord) -> dict[str, tuple[int, ...]]:
        width = record.schema.width
        return {"rows_": (), "mean_": (width,), "covariance_": (width, width)}


class PrivateGaussian(Moments):
    """A mean and covariance with (epsilon, delta)-differential privacy, and no bounds.

    The arguments are as for `PrivateLinearRegression`. A column that the report lists as left out
    has variance 0.
    """

    _SURVEYS = True

    def _algorithm(
        self, budget: Budget, schema: Schema, public: PublicRows | None
    ) -> Steps[Result]:
        return fit_table(budget, schema, Problem(schema.width, 0), "drop", fit_gaussian, public)

    def _first_algorithm(self, budget: Budget, schema: Schema) -> Steps[Result]:
        return fit_as_first_released(budget, Problem(schema.width, 0, schema.indicators))
