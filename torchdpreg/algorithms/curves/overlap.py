"""The correlations of the leading modes. They speed the descent, and widen the bands."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdpreg.algorithms.count import Source
from torchdpreg.algorithms.curves.basis import Basis
from torchdpreg.algorithms.profile import unpack
from torchdpreg.algorithms.protocol import Budget, Steps, vector
from torchdpreg.algorithms.spectrum import symmetric
from torchdpreg.statistics.moments import SecondMoment

# The part of the budget left that the second moment takes, and its radius in mean squared lengths.
SHARE, RADIUS = 0.05, 1.5
# Bends are taken in while noise moves the eigenvalues by under the first number. The lines alone
# are worth measuring up to the second.
BENDS_NOISE, LINES_NOISE = 0.1, 0.4
# The most modes, and the most entries of the matrices that all outputs need together.
MOST_MODES, MOST_ENTRIES = 160, 2**22
# No eigenvalue is taken to be less: the modes that were not measured overlap with these too.
LEAST_EIGENVALUE = 0.02


@dataclass(frozen=True)
class Overlap:
    """The correlation `matrix` of some `modes`. All others are taken to be uncorrelated."""

    modes: Tensor
    matrix: Tensor

    def times(self, weights: Tensor) -> Tensor:
        """`weights` (outputs, modes) times the correlation matrix of all modes."""
        return weights.index_copy(1, self.modes, weights[:, self.modes] @ self.matrix)

    def inverses(self, ridge: Tensor) -> Tensor:
        """For each output, the inverse of the matrix with its `ridge` on the diagonal."""
        inverses: Tensor = torch.linalg.inv(self.matrix + torch.diag_embed(ridge[:, self.modes]))
        return inverses

    def solve(self, pulls: Tensor, ridge: Tensor, inverses: Tensor) -> Tensor:
        """The weights at which the correlations and the `ridge` balance `pulls`."""
        block = (inverses @ pulls[:, self.modes, None])[..., 0]
        return (pulls / (1 + ridge)).index_copy(1, self.modes, block)

    def inflated(self, privacy: Tensor, sampling: Tensor) -> Tensor:
        """Each weight's error variance, from those that it would have with no correlation."""
        inverse = torch.linalg.inv(self.matrix)
        block = privacy[:, self.modes] @ inverse.square() + sampling * inverse.diagonal()
        return (privacy + sampling).index_copy(1, self.modes, block)


def measure_overlap(
    budget: Budget, source: Source, basis: Basis, outputs: int
) -> Steps[dict[str, Tensor]]:
    """The fields of an `Overlap` of as many modes as the budget shows, lines first."""
    share, lines = SHARE * budget.left, len(basis.knots)
    # For m modes, noise moves the eigenvalues by about this times m^1.5.
    unit = math.sqrt(2) * RADIUS / (source.rows * budget.mu * math.sqrt(share))
    most = min(MOST_MODES, math.isqrt(MOST_ENTRIES // outputs), len(basis))
    number = min(max(int((BENDS_NOISE / unit) ** (2 / 3)), lines), most)
    affordable = unit * number**1.5 < LINES_NOISE and budget.allows(source.view, 1, reserve=3)
    if lines < 2 or number < lines or not affordable:
        return {"modes": torch.zeros(0, dtype=torch.int64), "matrix": vector([]).reshape(0, 0)}
    rank = torch.where(basis.is_line, math.inf, basis.smoothness)
    modes = rank.argsort(descending=True, stable=True)[:number].sort().values
    gains = basis.loudest[modes]
    statistic = SecondMoment(RADIUS * (float(gains.square().sum()) + 1), number + 1)
    released = yield from budget.one("whiten", basis.frame(modes, gains), statistic, share)
    moment = symmetric(unpack(statistic, released)[0])[:-1, :-1] / source.rows
    noise = released.noise / source.rows
    spreads = moment.diagonal().maximum(gains.square() / 4).clamp(min=2 * noise).sqrt()
    # An entry that noise could have made is shrunk to nothing.
    matrix = moment * moment.square() / (moment.square() + noise**2) / spreads.outer(spreads)
    values, axes = torch.linalg.eigh(matrix.fill_diagonal_(1.0))
    floor = max(unit * number**1.5, LEAST_EIGENVALUE)
    return {"modes": modes, "matrix": (axes * values.clamp(min=floor)) @ axes.T}
