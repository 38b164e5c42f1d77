"""The correlations of the leading modes. They speed the descent, and widen the bands."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdpreg.algorithms.curves.basis import Basis
from torchdpreg.algorithms.protocol import Budget, Steps, clamp, vector
from torchdpreg.algorithms.shape.profile import unpack
from torchdpreg.algorithms.shape.spectrum import symmetric
from torchdpreg.algorithms.survey.count import Source
from torchdpreg.statistics.moments import SecondMoment

# The part of the budget left that the second moment takes, and its radius in mean squared lengths.
SHARE, RADIUS = 0.05, 1.5
# Bends are taken in while noise moves the eigenvalues by under the first number. The lines alone
# are worth measuring up to the second.
BENDS_NOISE, LINES_NOISE = 0.1, 0.6
# The most modes, and the most entries of the matrices that all outputs need together.
MOST_MODES, MOST_ENTRIES = 160, 2**22
# Clipping leaves at least this part of the rows' weight.
LEAST_WEIGHT = 0.7
# No eigenvalue is taken to be less: the modes that were not measured overlap with these too.
LEAST_EIGENVALUE = 0.02
# Nor is any taken to be under this part of what noise could move it by.
FLOOR = 0.6
# A mode's variance is one, give or take this, and within these limits.
VARIANCE_ERROR, VARIANCES = 0.3, (0.5, 4.0)


@dataclass(frozen=True)
class Overlap:
    """The second moment of some `modes`, the constant last. Others count as uncorrelated."""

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

    def posterior(
        self, evidence: Tensor, privacy: Tensor, sampling: Tensor, priors: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The weights' posterior mean under independent Gaussian `priors`, and then each weight's
        own estimate and its variance, under the priors of the others.

        The `evidence` is the weights times the matrix, plus noise: independent `privacy` noise, and
        `sampling` noise that is correlated as the modes are.
        """
        noise, modes, matrix = privacy + sampling, self.modes, self.matrix
        own = priors[:, modes]
        spread = (matrix * own[:, None]) @ matrix + sampling[..., None] * matrix
        spread = spread + torch.diag_embed(privacy[:, modes])
        solved = torch.linalg.solve(spread, matrix.expand_as(spread))
        pulls, precisions = (evidence[:, None, modes] @ solved)[:, 0], (solved * matrix).sum(dim=1)
        return (
            (evidence * priors / (priors + noise)).index_copy(1, modes, pulls * own),
            evidence.index_copy(1, modes, pulls / precisions),
            noise.index_copy(1, modes, (1 / precisions - own).maximum(noise[:, modes] / 2)),
        )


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
    moment = symmetric(unpack(statistic, released)[0]) / source.rows
    # The constant counts too, since a mode's mean is only about zero.
    modes, gains = pad(modes, (0, 1), value=len(basis)), pad(gains, (0, 1), value=1.0)
    floor = max(FLOOR * unit * number**1.5, LEAST_EIGENVALUE)
    return {"modes": modes, "matrix": _denoised(moment, released.noise / source.rows, gains, floor)}


def _denoised(moment: Tensor, noise: float, gains: Tensor, floor: float) -> Tensor:
    """The modes' second moment, from that of the modes times their `gains`."""
    weight, expected = clamp(float(moment[-1, -1]), LEAST_WEIGHT, 1.0), gains.square()
    trust = 1 / (1 + (noise / (VARIANCE_ERROR * expected)).square())
    variances = (1 + trust * (moment.diagonal() / weight / expected - 1)).clamp(*VARIANCES)
    spreads = gains * (variances * weight).sqrt()
    # An entry that noise could have made is shrunk to nothing.
    matrix = moment * moment.square() / (moment.square() + noise**2) / spreads.outer(spreads)
    values, axes = torch.linalg.eigh(matrix.fill_diagonal_(1.0))
    floored: Tensor = (axes * values.clamp(min=floor)) @ axes.T
    return floored * variances.outer(variances).sqrt()
