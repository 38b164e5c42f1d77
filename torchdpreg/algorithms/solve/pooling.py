"""Pooling the private estimates with those of public rows, by how well the two agree.

Either the public weights are the private ones, up to a difference of unknown size, or they have
nothing to do with them. The estimates' known variances give the odds of each, and spend nothing.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchdpreg.algorithms.protocol import vector
from torchdpreg.algorithms.solve.prior import Posterior
from torchdpreg.algorithms.solve.state import Estimates

# The sizes that the difference may have, over the scores' own, and the chance of each beforehand.
DIFFERENCES, CHANCES = (0.0, 0.125, 0.25, 0.5, 1.0), (0.6, 0.1, 0.1, 0.05, 0.05)
# The labels are said to be wrong once the chance of a relation is under the first number, unless
# their weights point along ours by the second in deviations: a few rows understate a strong signal.
REFUTED, ALIGNED_Z = 0.1, 2.0
# A variance that stands for no knowledge.
UNKNOWN = 1e30


class PublicWeights(NamedTuple):
    """The unshrunk weights that public rows give, and their variances, as in `Estimates`."""

    values: Tensor
    variances: Tensor

    def chances(self, own: Estimates, alone: Posterior, size: float) -> Tensor:
        """The chance of each of the `DIFFERENCES`. What they leave is that of no relation.

        `alone` is the posterior of our `own` estimates, for slopes of about this `size`.
        """
        known, errors = self.variances[:, :-1] < UNKNOWN, self._errors(size)

        def fits(gaps: Tensor, spreads: Tensor) -> Tensor:
            return -((spreads.log() + gaps.square() / spreads)[..., :-1] * known).sum((1, 2)) / 2

        related = fits(self.values - alone.mean, errors + alone.variance + own.sampling)
        unrelated = fits(self.values, errors) + math.log((1 - sum(CHANCES)) / len(CHANCES))
        return torch.cat([related + vector(CHANCES).log(), unrelated]).softmax(0)[: len(CHANCES)]

    def refuted(self, own: Estimates, alone: Posterior, size: float) -> bool:
        """Whether they are unlikely to be ours, and do not even clearly point the same way."""
        say = (alone.mean / self.variances)[:, :-1]
        along, variance = (say * self.values[:, :-1]).sum(), (say * alone.mean[:, :-1]).sum()
        unlikely = self.chances(own, alone, size).sum() < REFUTED
        return bool(unlikely and along < ALIGNED_Z * variance.sqrt())

    def pooled(self, own: Estimates, alone: Posterior, size: float) -> Estimates:
        """The two estimates as one. Ours have all the say once their noise is gone."""
        unsure, errors = 1 / (1 / own.privacy + 1 / alone.square), self._errors(size)
        say = torch.tensordot(self.chances(own, alone, size), unsure / (unsure + errors), 1)
        variances = (unsure * (1 / say - 1)).clamp(self.variances, vector(UNKNOWN))
        theirs = Estimates(self.values, variances, own.sampling).joined(*own)
        known = self.variances < UNKNOWN
        values, privacy = map(torch.where, [known] * 2, theirs[:2], own[:2])
        return Estimates(values, privacy, own.sampling)

    def _errors(self, size: float) -> Tensor:
        modes = max(self.values.shape[1] - 1, 1)
        return self.variances + (size * vector(DIFFERENCES)[:, None, None]).square() / modes
