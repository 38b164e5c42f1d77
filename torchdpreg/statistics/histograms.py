"""Counts: of rows, and of each column's values by magnitude or in equal bins."""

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
class MagnitudeHistogram(ColumnHistogram):
    """Each column's values by sign and binary exponent. The rows must be usable.

    A column's bins are two halves, positive then negative, of `bins / 2` each. Within a half,
    bin `i` holds magnitudes in [2^e, 2^(e + 1)) for `e = i - bins / 4`. The first bin of the
    positive half holds zero and all that is too small; the first of the negative half holds
    exactly 1, the mark of an indicator. The last bin of a half holds all that is too large.
    """

    def sum(self, rows: Rows) -> Tensor:
        return self._weighted(self._index(rows.columns(self.columns).contiguous()))

    def _index(self, values: Tensor) -> Tensor:
        half, reach = self.bins // 2, self.bins // 4
        top = (values.view(torch.int64) >> 52).to(torch.int32)
        index = (top & 0x7FF).sub_(1023 - reach).clamp_(0, half - 1)
        index += top.bitwise_right_shift_(31).bitwise_and_(half).mul_(index.sign())
        return index.add_(values == 1, alpha=half - reach)


@dataclass(frozen=True, eq=False)
class SparseMagnitudeHistogram(MagnitudeHistogram):
    """A `MagnitudeHistogram`, with weights of 1, of the values that are not zero.

    A row with more than `most` such values is scaled down. For one-hot columns this needs far
    less noise than counting every column's zeros does.
    """

    most: int

    @property
    def bound(self) -> float:
        return math.sqrt(self.most)

    def sum(self, rows: Rows) -> Tensor:
        index = self._index(rows.columns(self.columns).contiguous())
        present = (index != 0).double()
        present *= (self.most / present.sum(dim=1, keepdim=True).clamp_(min=self.most)).sqrt_()
        return torch.bincount(self._flat(index), present.reshape(-1), minlength=self.size)


@dataclass(frozen=True, eq=False)
class RangeHistogram(ColumnHistogram):
    """Each column's values in bins of equal `width` from `low`. The rows must be usable.

    The first and last bins hold all that lies below and above the others.
    """

    low: Tensor
    width: Tensor

    def sum(self, rows: Rows) -> Tensor:
        steps = (rows.columns(self.columns) - self.low).div_(self.width).floor_()
        index = steps.add_(1).nan_to_num_(0.0).clamp_(0, self.bins - 1).to(torch.int32)
        return self._weighted(index)
