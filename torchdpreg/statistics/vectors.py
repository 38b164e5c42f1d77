"""Sums that take many columns as one vector. Each term has length one at most, whatever the width.

All are continuous in a row, but for `UnitCheck` where a cell becomes zero.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchdpreg.rows import Rows
from torchdpreg.statistics.base import Counts, Statistic
from torchdpreg.statistics.frame import lengths


@dataclass(frozen=True, eq=False)
class UnitCheck(Statistic):
    """How a row's cells compare with their own geometric mean, leaving out zeros and gaps.

    A term has five parts, each within length `PART`. Three have an entry for each column: a mark if
    its cell is large; one if it is small, which is negative if it is faint; and its distance from
    the mean in octaves. Then come a vote, which is positive if those distances are long, and the
    part of the cells that count.
    """

    PART: ClassVar[float] = 5**-0.5
    # In octaves: a large cell over the length that the row would have if all were usual; a small
    # and a faint cell over a usual one; the most that a distance counts for; and the mean
    # distance at which the vote turns.
    LARGE: ClassVar[float] = 3.5
    SMALL: ClassVar[float] = -3.0
    FAINT: ClassVar[float] = -14.0
    FARTHEST: ClassVar[float] = 5.0
    SCATTERED: ClassVar[float] = 2.75
    columns: Tensor
    # Without marks for faint cells, it hardly matters whether a cell was rounded to zero.
    marks_faint: bool = True

    @property
    def bound(self) -> float:
        return 1.0

    @property
    def size(self) -> int:
        return 3 * len(self.columns) + 2

    @property
    def small_mark(self) -> float:
        """The most that a small cell adds. It leaves room for those that any row has by chance."""
        return self.PART / math.sqrt(4 + len(self.columns) / 16)

    def sum(self, rows: Rows) -> Tensor:
        octaves = rows.columns(self.columns).abs().log2_()
        present = octaves.isfinite()
        cells = present.sum(dim=1, keepdim=True).double()
        usual = octaves.nan_to_num_(0.0, 0.0, 0.0).sum(dim=1, keepdim=True) / cells.clamp(min=1)
        octaves.sub_(usual).mul_(present)
        large = _ramp(octaves - cells.clamp(min=1).log2() / 2, self.LARGE).mul_(self.PART)
        faint = 1 - _ramp(octaves, self.FAINT)
        small = 1 - _ramp(octaves, self.SMALL) - faint * (1 + self.marks_faint)
        # A few far cells are marked, and must not carry the vote.
        octaves.clamp_(-self.FARTHEST, self.FARTHEST)
        scatter = octaves.abs().sum(dim=1, keepdim=True) / cells.clamp(min=1)
        vote = (2 * _ramp(scatter, self.SCATTERED) - 1) * (cells > 1)
        totals = torch.cat([vote, cells / len(self.columns)], dim=1).sum(dim=0) * self.PART
        distances = octaves.mul_(1 - faint).mul_(self.PART / cells.clamp(min=1).sqrt())
        parts = (large, small.mul_(self.small_mark), distances)
        return torch.cat([*(_clipped_sum(part, self.PART) for part in parts), totals])


def _ramp(values: Tensor, middle: float) -> Tensor:
    """From 0 to 1, over the unit interval about `middle`."""
    return (values - (middle - 0.5)).clamp_(0, 1)


def _clipped_sum(terms: Tensor, radius: float) -> Tensor:
    return (radius / lengths(terms)).clamp_(max=1.0) @ terms


@dataclass(frozen=True, eq=False)
class VectorStatistic(Statistic):
    """A statistic of the vectors x[columns] - centre, in which a gap is zero."""

    columns: Tensor
    centre: Tensor

    @property
    def bound(self) -> float:
        return 1.0

    @property
    def size(self) -> int:
        return len(self.columns)

    def vectors(self, rows: Rows) -> Tensor:
        """Finite vectors. One too long to square has an infinite length, and so no direction."""
        return (rows.columns(self.columns) - self.centre).nan_to_num_(0.0, 0.0, 0.0)


@dataclass(frozen=True, eq=False)
class Directions(VectorStatistic):
    """The sum of the vectors, each scaled to length one."""

    def sum(self, rows: Rows) -> Tensor:
        vectors = self.vectors(rows)
        return lengths(vectors).reciprocal_() @ vectors


@dataclass(frozen=True, eq=False)
class Spreads(VectorStatistic, Counts):
    """The sum of the vectors' absolute values, each vector scaled to length one."""

    def sum(self, rows: Rows) -> Tensor:
        vectors = self.vectors(rows).abs_()
        return lengths(vectors).reciprocal_() @ vectors


@dataclass(frozen=True, eq=False)
class Lengths(VectorStatistic, Counts):
    """A histogram of the vectors' lengths, with each shared between the two nearest octaves.

    Bin `i` is for 2^(i - OCTAVES), and the bins at both ends hold all that lies beyond them.
    """

    OCTAVES: ClassVar[int] = 256

    @property
    def size(self) -> int:
        return 2 * self.OCTAVES + 1

    def sum(self, rows: Rows) -> Tensor:
        place = lengths(self.vectors(rows)).log2_().add_(self.OCTAVES).clamp_(0, self.size - 1)
        below = place.long().clamp_(max=self.size - 2)
        onward = place.sub_(below)
        counts = onward.new_zeros(self.size).scatter_add_(0, below, 1 - onward)
        return counts.scatter_add_(0, below + 1, onward)
