"""NaivePCE, the recursive private preconditioner, and covariance from paired differences."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdpreg.algorithms.protocol import Budget, Steps, vector
from torchdpreg.algorithms.shape.spectrum import symmetric
from torchdpreg.statistics.pairs import Pairs, Projected, TruncatedSecondMoment

# Each round lowers the bound on the largest eigenvalue by this factor, as in the paper.
SHRINKAGE = 0.7
# Preconditioning stops at this bound. The paper's 1000 would leave 250 times the final noise.
FINAL_KAPPA = 4.0
# The part of a covariance's budget that the preconditioner gets. Its many rounds need only a
# constant accuracy each.
PRECONDITIONER_SHARE = 0.6


@dataclass(frozen=True)
class Differences:
    """`width` columns of the paired differences from `start`, optionally of one `half` only.

    `tails` is how much wider than a Gaussian's their tails may be, as a factor on the variance.
    """

    pairs: Pairs
    start: int
    width: int
    half: int | None = None
    tails: float = 1.0

    @property
    def count(self) -> int:
        """The public number of differences."""
        return self.pairs.count if self.half is None else (self.pairs.count + 1 - self.half) // 2


@dataclass(frozen=True)
class Preconditioner:
    """A matrix A, and the bound `kappa` on A Sigma A^T. A is not symmetric."""

    matrix: Tensor
    kappa: float


def naive_pce(
    budget: Budget, data: Differences, known: Preconditioner, share: float, stage: str
) -> Steps[Tensor]:
    """The covariance of A z: truncate, add Gaussian noise, and project on the PSD cone."""
    # The chi-squared tail bound of Laurent and Massart, at a chance of 1 / sqrt(count).
    tail = math.log(data.count + 1) / 2
    radius = data.tails * known.kappa * (data.width + 2 * math.sqrt(data.width * tail) + 2 * tail)
    view = Projected(parent=data.pairs, matrix=known.matrix, start=data.start, half=data.half)
    released = yield from budget.one(stage, view, TruncatedSecondMoment(radius, data.width), share)
    noisy = symmetric(vector(released.value).reshape(data.width, data.width)) / data.count
    values, vectors = torch.linalg.eigh(noisy)
    projected: Tensor = (vectors * values.clamp(min=0)) @ vectors.T
    return projected


def precondition(
    budget: Budget, data: Differences, low: float, high: float, share: float
) -> Steps[Preconditioner]:
    """From `low I <= Sigma <= high I`, find A with about `I <= A Sigma A^T <= FINAL_KAPPA I`."""
    identity = torch.eye(data.width, dtype=torch.float64)
    known = Preconditioner(identity / math.sqrt(low), high / low)
    rounds = rounds_for(low, high)
    for _ in range(rounds):
        estimate = yield from naive_pce(budget, data, known, share / rounds, "precondition")
        values, vectors = torch.linalg.eigh(estimate)
        wide = vectors[:, values >= known.kappa / 2]
        halving = identity - (1 - math.sqrt(0.5)) * wide @ wide.T
        known = Preconditioner(halving @ known.matrix, known.kappa * SHRINKAGE)
    return known


def rounds_for(low: float, high: float) -> int:
    """The number of preconditioning rounds for these bounds."""
    return max(0, math.ceil(math.log(high / low / FINAL_KAPPA) / -math.log(SHRINKAGE)))


@dataclass(frozen=True)
class Covariance:
    """An estimate of A Sigma A^T, with its preconditioner."""

    known: Preconditioner
    preconditioned: Tensor

    def matrix(self) -> Tensor:
        """The estimate of Sigma: A^-1 (A Sigma A^T) A^-T."""
        half = torch.linalg.solve(self.known.matrix, self.preconditioned)
        return symmetric(torch.linalg.solve(self.known.matrix, half.T))


def learn_covariance(
    budget: Budget, data: Differences, low: float, high: float, share: float
) -> Steps[Covariance]:
    """Precondition, then run NaivePCE once more."""
    early = share * PRECONDITIONER_SHARE if rounds_for(low, high) else 0.0
    known = yield from precondition(budget, data, low, high, early)
    return Covariance(
        known, (yield from naive_pce(budget, data, known, share - early, "covariance"))
    )
