"""The one rule that shrinks by the known noise: empirical Bayes on the modes' own estimates.

Each term has one of a ladder of prior variances, and bends also fall off at one of a few rates.
How common each rung is, is learnt from all terms of its kind together. Many classes share each
term's rung, since a column that tells one class apart moves the logits of all.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdpreg.algorithms.protocol import vector
from torchdpreg.algorithms.solve.basis import Basis
from torchdpreg.algorithms.solve.state import Estimates
from torchdpreg.algorithms.solve.terms import Term

# Before any evidence, a line and a first bend are about this large, in units of the scores'
# size / sqrt(lines). The logarithm of each is uncertain by the third number.
LINE_SIZE, BEND_SIZE, LOG_SPREAD = 0.4, 0.15, 1.2
# The ladder, in those uncertainties.
_RUNGS = torch.linspace(-3.0, 3.0, 13, dtype=torch.float64)
# The bends' variances follow these powers of a random walk's: rough, as it is, and smooth.
POWERS = (0.5, 1.0, 2.0)
# The first guess at how common each rung is counts for this many terms.
PSEUDO_COUNT = 4.0
_ROUNDS = 4


class Posterior(NamedTuple):
    """What the estimates say of each weight. All are (outputs, modes + 1)."""

    # The part of its estimate that is kept, what that leaves of it, and the variance about that.
    kept: Tensor
    mean: Tensor
    variance: Tensor
    # Its expected square, and its typical one, which unlikely large rungs do not inflate.
    square: Tensor
    typical: Tensor


def posterior(basis: Basis, estimates: Estimates, size: float, intercept_error: float) -> Posterior:
    """The posterior about the prior's mean, for slopes whose whole length is about `size`."""
    squares, errors = estimates.values.square(), estimates.errors(estimates.privacy, basis)
    kept, variance, usual = parts = squares.new_zeros(3, *squares.shape)
    for modes, terms, variances, odds in _ladders(basis, size):
        seen = squares[:, modes, None], errors[:, modes, None]
        parts[:, :, modes] = _posterior(
            *seen, terms, variances, odds / odds.sum(), basis.prepared.problem.classes > 2
        )
    # Only slopes take an intercept far from the best constant.
    intercepts = intercept_error**2 + (kept.square() * squares).sum(dim=1)
    kept[:, -1] = intercepts / (intercepts + errors[:, -1])
    known = kept.square() * squares
    square = torch.where(basis.by_kind(0, 1, 1, 0) > 0, usual, variance) + known
    square[:, -1] = intercepts
    if basis.prepared.through_origin:  # Then a reference's effect is whatever the origin needs.
        free = basis.levels.is_reference.nonzero()[:, 0] + basis.spans[1].start
        kept[:, free], square[:, free] = 1.0, math.inf
    return Posterior(kept, kept * estimates.values, variance, square, usual + known)


def _ladders(basis: Basis, size: float) -> Iterator[tuple[slice, Tensor, Tensor, Tensor]]:
    """For each kind of term: their modes and numbers, and their variances and odds by rung."""
    lines, odds = len(basis.correlations), (-_RUNGS.square() / 2).exp()
    columns = max(lines + len(basis.levels.sizes), 1)
    ladder = (size * (LOG_SPREAD * _RUNGS).exp()).square() / columns
    if basis.lines:
        shapes, terms = _stacked(basis.lines)
        # On a last rung, one line may be the whole fit.
        variances = pad(shapes * ladder * LINE_SIZE**2, (0, 1), value=size**2)
        yield basis.spans[0], terms, variances, torch.cat([odds, odds[:1] / lines])
    if len(levels := basis.levels):
        # Many levels measure their variance well, so rungs are put between the others. The last
        # are for a column that is the whole fit.
        rungs = torch.arange(-3.0, 3.1 + math.log(columns) / 2, 0.25, dtype=torch.float64)
        sizes = (LINE_SIZE * size * (LOG_SPREAD * rungs).exp()).square() / columns
        variances = levels.spreads.square()[:, None] * sizes
        yield basis.spans[1], levels.owners, variances, (-rungs.square() / 2).exp()
    if basis.bends:
        shapes, terms = _stacked(basis.bends)
        variances = (shapes ** vector(POWERS))[:, :, None] * ladder * BEND_SIZE**2
        yield basis.spans[2], terms, variances.flatten(1), odds.repeat(len(POWERS))


def _stacked(terms: Sequence[Term]) -> tuple[Tensor, Tensor]:
    """The modes' shapes as a column, and the number of each one's term."""
    sizes = torch.tensor([len(term.shape) for term in terms])
    return torch.cat([term.shape for term in terms])[:, None], torch.repeat_interleave(sizes)


def _posterior(
    squares: Tensor, errors: Tensor, terms: Tensor, priors: Tensor, chances: Tensor, tied: bool
) -> Tensor:
    """The part kept, the variance left and its typical size. `priors` is (modes, rungs)."""
    totals = priors + errors
    each = -(totals.log() + squares / totals) / 2
    fits = each.new_zeros(len(each), int(terms[-1]) + 1, len(chances)).index_add_(1, terms, each)
    fits = fits.sum(dim=0, keepdim=True) if tied else fits
    learnt = chances
    for _ in range(_ROUNDS):
        counts = (fits + learnt.log()).softmax(dim=2).sum(dim=1, keepdim=True)
        learnt = counts + PSEUDO_COUNT * chances
    weights, parts = (fits + learnt.log()).softmax(dim=2)[:, terms], priors / totals
    kept = (weights * parts).sum(dim=2, keepdim=True)
    unsure = (weights * (parts - kept).square()).sum(dim=2, keepdim=True)
    usual = (weights * (parts * errors).log()).sum(dim=2, keepdim=True).exp()
    return torch.stack([kept, kept * errors + unsure * squares, usual])[..., 0]
