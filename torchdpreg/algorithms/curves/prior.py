"""How large each line and bend is likely to be, learnt from their own noisy estimates.

A column's line has one of a ladder of variances, and so have its bends, which also fall off at one
of a few rates. How common each rung is, is learnt from all columns together (empirical Bayes).
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdpreg.algorithms.curves.basis import Basis
from torchdpreg.algorithms.protocol import vector

# Before any evidence, a line and a first bend are about this large, in units of the scores'
# size / sqrt(columns). The logarithm of each is uncertain by the third number.
LINE_SIZE, BEND_SIZE, LOG_SPREAD = 0.4, 0.15, 1.2
# The ladder, in those uncertainties.
RUNGS = torch.linspace(-3.0, 3.0, 13, dtype=torch.float64)
# The bends' variances follow these powers of a random walk's: rough, as it is, and smooth.
POWERS = (0.5, 1.0, 2.0)
# The first guess at how common each rung is counts for this many columns.
CONVICTION, ROUNDS = 4.0, 4


@dataclass(frozen=True)
class Belief:
    """What the evidence says of each mode's weight. All are (outputs, modes)."""

    # The variance of the Gaussian prior that would shrink its estimate as much.
    prior: Tensor
    # The variance that is left.
    variance: Tensor
    # Its expected square; and its typical square, which unlikely large rungs do not inflate.
    square: Tensor
    typical: Tensor


def believe(basis: Basis, estimates: Tensor, variances: Tensor, size: float) -> Belief:
    """The posterior, given `estimates` with these error `variances`, and the scores' `size`."""
    unit = size / math.sqrt(max(len(basis.knots), 1))
    ladder, odds = (unit * (LOG_SPREAD * RUNGS).exp()).square(), (-RUNGS.square() / 2).exp()
    shapes = basis.smoothness[~basis.is_line, None] ** vector(POWERS)
    bends = (shapes[:, :, None] * ladder * BEND_SIZE**2).flatten(1)
    # A line that few rows carry would otherwise be free to move those rows very far.
    lines = ladder * (LINE_SIZE * basis.loudest[basis.is_line, None]).square()
    kinds = (
        (basis.is_line, lines, odds),
        (~basis.is_line, bends, odds.repeat(len(POWERS))),
    )
    parts = estimates.new_zeros(4, *estimates.shape)
    for modes, priors, chances in kinds:
        if modes.any():
            groups = basis.owner[modes].unique(return_inverse=True)[1]
            seen = estimates[:, modes, None].square(), variances[:, modes, None]
            parts[:, :, modes] = _posterior(*seen, groups, priors, chances / chances.sum())
    return Belief(*parts)


def _posterior(
    squares: Tensor, variances: Tensor, groups: Tensor, priors: Tensor, chances: Tensor
) -> Tensor:
    """A `Belief`'s parts, if the modes of a group share a column of `priors` (modes, rungs)."""
    totals = priors + variances
    each = -(totals.log() + squares / totals) / 2
    fits = each.new_zeros(len(each), int(groups.max()) + 1, len(chances))
    fits.index_add_(1, groups, each)
    learnt = chances
    for _ in range(ROUNDS):
        counts = (fits + learnt.log()).softmax(dim=2).sum(dim=1, keepdim=True)
        learnt = counts + CONVICTION * chances
    weights, parts = (fits + learnt.log()).softmax(dim=2)[:, groups], priors / totals
    kept = (weights * parts).sum(dim=2, keepdim=True)
    unsure = (weights * (parts - kept).square()).sum(dim=2, keepdim=True)
    variance = kept * variances + unsure * squares
    prior = kept * variances / (weights * variances / totals).sum(dim=2, keepdim=True)
    usual = (weights * (parts * variances).log()).sum(dim=2, keepdim=True).exp()
    known = kept.square() * squares
    return torch.stack([prior, variance, variance + known, usual + known])[..., 0]
