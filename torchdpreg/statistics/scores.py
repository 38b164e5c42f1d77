"""Sums that say how well a finished model fits its rows."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdpreg.rows import Rows
from torchdpreg.statistics.base import Counts, Statistic
from torchdpreg.statistics.clipping import clip_factors
from torchdpreg.statistics.frame import LONGEST, SHORTEST, lengths
from torchdpreg.statistics.losses import Loss

# A row turns from right to wrong over this margin in logits, so that the sum is continuous in it.
_RAMP = 1e-3


@dataclass(frozen=True, eq=False)
class ExplainedSquares(Statistic):
    """For each output, the sum of (y - intercept)^2 - residual^2 over its cap, within [-1, 1].

    A far y enters this only to the first power, so its tail is lighter than either square's.
    """

    loss: Loss
    caps: Tensor

    @property
    def bound(self) -> float:
        return math.sqrt(self.size)

    @property
    def size(self) -> int:
        return len(self.loss.weights)

    def sum(self, rows: Rows) -> Tensor:
        intercepts = self.loss.weights[:, -1:]
        fitted = self.loss.scores(rows) - intercepts
        targets = (rows.y.T - intercepts).clamp_(-LONGEST, LONGEST)
        terms = fitted * (2 * targets - fitted) / self.caps.clamp(min=SHORTEST)[:, None]
        return rows.weighed(terms * clip_factors(terms.abs() + SHORTEST, 1.0)).sum(dim=1)


@dataclass(frozen=True, eq=False)
class ExplainedDeviance(Statistic):
    """The sum of one output's deviance under a `null` model, less its own, over `cap`.

    Each row's is within [-1, 1].
    """

    loss: Loss
    null: Loss
    cap: float

    @property
    def bound(self) -> float:
        return 1.0

    @property
    def size(self) -> int:
        return 1

    def sum(self, rows: Rows) -> Tensor:
        terms = (self.null.deviances(rows) - self.loss.deviances(rows)) / max(self.cap, SHORTEST)
        return rows.weighed(terms * clip_factors(terms.abs() + SHORTEST, 1.0)).sum(dim=1)


@dataclass(frozen=True, eq=False)
class Mistakes(Counts):
    """The rows whose label is not the likeliest, and the sum of min(log loss / cap, 1).

    A row with several labels adds its mean over them.
    """

    loss: Loss
    cap: float

    @property
    def bound(self) -> float:
        return math.sqrt(2)

    @property
    def size(self) -> int:
        return 2

    def sum(self, rows: Rows) -> Tensor:
        logits, labels = self.loss.scores(rows), rows.y.T
        if len(logits) == len(labels):
            logits, labels = torch.stack([torch.zeros_like(logits), logits]), labels.clamp(0, 1)
        else:
            logits = logits[:, None]
        labels = labels[None]
        logits -= logits.gather(0, labels.long())
        losses = logits.logsumexp(dim=0) / self.cap
        rivals = logits.scatter_(0, labels.long(), -math.inf).amax(dim=0)
        terms = torch.stack([rivals / _RAMP + 0.5, losses]).clamp_(0, 1).mean(dim=1)
        return rows.weighed(terms).sum(dim=1)


@dataclass(frozen=True, eq=False)
class LabelCounts(Counts):
    """The sum of the rows' `labels` labels of 0 or 1, each row's scaled down to length `radius`."""

    labels: int
    radius: float

    @property
    def bound(self) -> float:
        return self.radius

    @property
    def size(self) -> int:
        return self.labels

    def sum(self, rows: Rows) -> Tensor:
        labels = rows.y.clamp(0, 1)
        return rows.weighed((self.radius / lengths(labels)).clamp_(max=1.0)) @ labels
