"""Counts: of rows, and of each column's values by octave or in equal bins."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdpreg.rows import Rows
from torchdpreg.statistics.base import Counts


@dataclass(frozen=True, eq=False)
class RowCount(Counts):
    """Rows that are (usable, unusable for a feature, unusable for the target or label)."""

    @property
    def bound(self) -> float:
        return 1.0

    @property
    def size(self) -> int:
        return 3

    def sum(self, rows: Rows) -> Tensor:
        if torch.isfinite(rows.x.sum() + rows.y.sum()):
            return rows.x.new_tensor([len(rows), 0, 0])
        kinds = torch.where(
            rows.y.isfinite().all(dim=1), 1 - rows.x.isfinite().all(dim=1).long(), 2
        )
        return torch.bincount(kinds, minlength=3).double()


@dataclass(frozen=True, eq=False)
class ColumnHistogram(Counts):
    """A row adds a column's weight to at most one of that column's bins."""

    columns: Tensor
    weights: Tensor
    bins: int

    @property
    def bound(self) -> float:
        return float(self.weights.norm())

    @property
    def size(self) -> int:
        return len(self.columns) * self.bins

    def _flat(self, index: Tensor) -> Tensor:
        """Each column's bin numbers as positions in the sum. `index` is overwritten."""
        index += torch.arange(len(self.columns), device=index.device, dtype=index.dtype) * self.bins
        return index.reshape(-1)

    def _weighted(self, index: Tensor) -> Tensor:
        counts = torch.bincount(self._flat(index), minlength=self.size).reshape(-1, self.bins)
        return (counts * self.weights[:, None]).reshape(-1)


@dataclass(frozen=True, eq=False)
class OctaveHistogram(ColumnHistogram):
    """Each column's values by sign and nearest power of two.

    A column's bins are two halves, positive then negative, of `bins / 2` each. Within a half,
    bin `i` holds magnitudes within a factor of sqrt(2) of 2^(i - bins / 4), and the last bin all
    that is larger. The first positive bin holds zero and all that is too small, and the first
    negative bin the missing cells.
    """

    def sum(self, rows: Rows) -> Tensor:
        return self._weighted(self._octaves(rows.columns(self.columns)))

    def _octaves(self, values: Tensor) -> Tensor:
        half, reach = self.bins // 2, self.bins // 4
        top = ((values * math.sqrt(2)).contiguous().view(torch.int64) >> 52).to(torch.int32)
        index = (top & 0x7FF).sub_(1023 - reach).clamp_(0, half - 1)
        index += top.bitwise_right_shift_(31).bitwise_and_(half).mul_(index.sign())
        return index.masked_fill_(~values.isfinite(), half)


@dataclass(frozen=True, eq=False)
class StrayHistogram(OctaveHistogram):
    """The octaves of `value - origin`, for the values further than `near` from their origin.

    A row with k such values adds 1 / sqrt(k) for each, and `weights` is not used. So the noise
    does not grow with the number of columns, and a few rows can be seen.
    """

    origin: Tensor
    near: Tensor

    @property
    def bound(self) -> float:
        return 1.0

    def sum(self, rows: Rows) -> Tensor:
        offsets = rows.columns(self.columns) - self.origin
        stray = ((offsets.abs() > self.near) & offsets.isfinite()).double()
        stray *= stray.sum(dim=1, keepdim=True).clamp_(min=1).rsqrt_()
        places = self._flat(self._octaves(offsets))
        return stray.new_zeros(self.size).index_add_(0, places, stray.reshape(-1))


@dataclass(frozen=True, eq=False)
class RangeHistogram(ColumnHistogram):
    """Each column's values in bins of equal `width` from `low`.

    The first bin holds all that lies below the others, and the missing cells; the last holds all
    that lies above.
    """

    low: Tensor
    width: Tensor

    def sum(self, rows: Rows) -> Tensor:
        steps = (rows.columns(self.columns) - self.low).div_(self.width).floor_()
        index = steps.add_(1).nan_to_num_(0.0).clamp_(0, self.bins - 1).to(torch.int32)
        return self._weighted(index)
