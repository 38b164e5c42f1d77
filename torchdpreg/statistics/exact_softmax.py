"""The softmax loss's derivatives on `Quantised` rows, as exact sums of integers."""

import math
from dataclasses import dataclass
from functools import cache
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from torchdpreg.rows import Rows
from torchdpreg.statistics.clipping import clip_factors
from torchdpreg.statistics.products import exact_product
from torchdpreg.statistics.quantised import FARTHEST, TOP, Exact, measures, within

# The largest integer in one plane of int8, and in two. The second keeps squared lengths exact.
TOPS = {1: TOP, 2: 4000}
# Logits are rounded to ticks of this size, and the odds of this many ticks are in a table.
TICK, _TICKS = 1 / 32, 4096
# The odds of the likeliest class. Those of 4,096 classes sum within int32.
_BEST_ODDS = 2**18
# A residual's length is taken on a grid of this many steps, where its square is exact.
_LENGTH_STEPS = 2048
# A slope or a loss is counted in this many parts of its cap.
_PARTS = 2**12
_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True, eq=False)
class Logits:
    """Public weights as integers in `planes` planes, with each class's step and bias in ticks."""

    integers: Tensor
    steps: Tensor
    biases: Tensor
    planes: int

    @classmethod
    def of(cls, weights: Tensor, planes: int) -> Self:
        """From weights (classes, width) whose last column is the bias."""
        ticks = weights.float().div_(TICK).nan_to_num_(0.0).clamp_(-FARTHEST, FARTHEST)
        biases = ticks[:, -1:].clone()
        ticks[:, -1] = 0.0
        steps = ticks.abs().amax(dim=1, keepdim=True).clamp_(min=1 / FARTHEST) / TOPS[planes]
        return cls(_split(ticks.div_(steps).round_(), planes), steps, biases, planes)

    @property
    def shape(self) -> tuple[int, int]:
        """(classes, width)."""
        return len(self.steps), self.integers.shape[1]

    def gaps(self, rows: Rows) -> Tensor:
        """(classes, rows): the ticks by which each logit is under its row's greatest."""
        ticks = _joined(exact_product(self.integers, rows.x.T).float(), self.planes)
        ticks.mul_(self.steps).mul_(measures(rows)[1]).add_(self.biases)
        return torch.sub(ticks.amax(dim=0), ticks, out=ticks).clamp_(max=_TICKS - 1).round_().int()


@dataclass(frozen=True, eq=False)
class ExactGradient(Exact):
    """The sum of outer(residual, z), each within Frobenius norm `radius`.

    The residual takes in the row's step and clip factor, and is rounded to integers of one unit
    for all rows. A row of integers shorter than `span` is clipped further, or its residual would
    not fit its planes. No row is shorter than `TOP`.
    """

    radius: float
    logits: Logits
    span: float = TOP

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the sum."""
        return self.logits.shape

    @property
    def bound(self) -> float:
        return self.radius

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def unit(self) -> float:
        """What one in the integer sum stands for."""
        return self.radius / (TOPS[self.logits.planes] * self.span)

    def sum(self, rows: Rows) -> Tensor:
        planes = self.logits.planes
        sums = exact_product(_split(self.residuals(rows), planes), rows.x)
        return (sums if planes == 1 else _joined(sums.long(), planes)).reshape(-1)

    def scaled(self, integers: Tensor) -> Tensor:
        return integers.mul_(self.unit)

    def residuals(self, rows: Rows) -> Tensor:
        """(classes, rows): integers whose length, times the row's, is within `radius / unit`."""
        (norms, steps), classes = measures(rows), self.shape[0]
        odds = _looked_up(_odds(1.0, norms.device)[0], self.logits.gaps(rows))
        totals = odds.sum(dim=0, dtype=torch.int32)
        residuals = odds.float().scatter_add_(0, rows.y.T.long(), -totals.float()[None])
        coarse = (residuals * (_LENGTH_STEPS / totals.float())).round_()
        lengths = (coarse.mul_(coarse).sum(dim=0).sqrt_() + math.sqrt(classes) / 2) / _LENGTH_STEPS

        limits = (self.span / norms.clamp(min=self.span)) * TOPS[self.logits.planes]
        # Rounding adds to the squared length, by less where most entries are under one.
        room = (limits - 1).clamp_(min=1.0)
        aims = (room * room - room.clamp(max=classes / 10) * 2).clamp_(min=0.25).sqrt_()
        gains = (steps / self.unit).clamp_(1 / FARTHEST, FARTHEST)
        gains *= rows.weighed(clip_factors(lengths * gains / aims, 1.0))
        residuals.mul_(gains / totals.float()).add_(_dither(classes, totals, steps)).floor_()
        return within(residuals, limits, 0, torch.int8 if self.logits.planes == 1 else torch.int16)


@dataclass(frozen=True, eq=False)
class ExactSlopes(Exact):
    """The loss's derivative in log(scale) as the logits take each of `scales`, within `cap`."""

    logits: Logits
    scales: tuple[float, ...]
    cap: float

    @property
    def bound(self) -> float:
        return self.cap * math.sqrt(self.size)

    @property
    def size(self) -> int:
        return len(self.scales)

    def sum(self, rows: Rows) -> Tensor:
        gaps, slopes = self.logits.gaps(rows), []
        own = gaps.gather(0, rows.y.T.long())[0].float()
        for scale in self.scales:
            odds, moments = (
                _looked_up(table, gaps).sum(dim=0, dtype=torch.int32).float()
                for table in _odds(scale, gaps.device)
            )
            slopes.append(own * (scale * TICK) - moments / odds)
        parts = rows.weighed((torch.stack(slopes) / self.cap).clamp_(-1, 1)) * _PARTS
        return parts.round_().int().sum(dim=1, dtype=torch.int32)

    def scaled(self, integers: Tensor) -> Tensor:
        return integers.mul_(self.cap / _PARTS)


@dataclass(frozen=True, eq=False)
class ExactMistakes(Exact):
    """The rows whose label is not the likeliest, and the sum of min(log loss / cap, 1).

    A label that ties with others is right by its share of the tie.
    """

    replace_factor: ClassVar[float] = math.sqrt(2)
    logits: Logits
    cap: float

    @property
    def bound(self) -> float:
        return math.sqrt(2)

    @property
    def size(self) -> int:
        return 2

    def sum(self, rows: Rows) -> Tensor:
        gaps = self.logits.gaps(rows)
        own = gaps.gather(0, rows.y.T.long())[0]
        odds = _odds(1.0, gaps.device)[0]
        totals = _looked_up(odds, gaps).sum(dim=0, dtype=torch.int32)
        # The table, read backwards, is a logarithm: the ticks from one to the likeliest's chance.
        best = (_BEST_ODDS**2 * math.exp(TICK / 2) / totals.float()).int()
        ticks = own + torch.bucketize(-best, -odds).int()
        wrong = 1 - (own == 0).float() / (gaps == 0).sum(dim=0).float()
        terms = torch.stack([wrong, ticks.float() * (TICK / self.cap)]).clamp_(0, 1)
        return (rows.weighed(terms) * _PARTS).round_().int().sum(dim=1, dtype=torch.int32)

    def scaled(self, integers: Tensor) -> Tensor:
        return integers.div_(_PARTS)


@cache
def _odds(scale: float, device: torch.device) -> tuple[Tensor, Tensor]:
    """For each gap in ticks, as integers: its odds, and those times the scaled gap in logits."""
    gaps = np.arange(_TICKS) * (TICK * scale)
    odds = np.exp(-gaps) * _BEST_ODDS
    tables = torch.from_numpy(np.rint([odds, odds * gaps]).astype(np.int32)).to(device)
    return tables[0], tables[1]


def _looked_up(table: Tensor, index: Tensor) -> Tensor:
    return table.index_select(0, index.reshape(-1)).reshape(index.shape)


def _dither(classes: int, totals: Tensor, steps: Tensor) -> Tensor:
    """Offsets in [0, 1) that make rounding unbiased, or the many small chances would be lost.

    They are a hash of the row's own numbers. The bound does not rest on them, so they need not
    be secret. A step's last bits are left out, since the row's place in a block can change them.
    """
    bits = (totals ^ (steps.view(torch.int32) >> 8)) & 0x7FFF
    hashes = (bits * round(_GOLDEN * 2**16)) & 0xFFFF
    turns = torch.arange(classes, dtype=torch.float32, device=steps.device).mul_(_GOLDEN).frac_()
    return (turns[:, None] + hashes.float() / 2**16).frac_()


def _split(whole: Tensor, planes: int) -> Tensor:
    """Whole numbers as int8. In two planes, the rows of 256s come before those of ones."""
    if planes == 1:
        return whole.to(torch.int8)
    whole = whole.to(torch.int16)
    high = (whole + 128) >> 8
    return torch.cat([high, whole - high * 256]).to(torch.int8)


def _joined(products: Tensor, planes: int) -> Tensor:
    """The product with whole numbers, from that with their planes. `products` is overwritten."""
    if planes == 1:
        return products
    high, low = products.chunk(2)
    return high.mul_(256).add_(low)
