"""Counts: of rows, and of each column's values by octave or in equal bins."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchdpreg.rows import Rows
from torchdpreg.statistics.base import Counts

# The values that a float64's sign and exponent can take together.
_HEADS = 2**12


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
        return counts.double().mul_(self.weights[:, None]).reshape(-1)


@dataclass(frozen=True, eq=False)
class OctaveHistogram(ColumnHistogram):
    """Each column's values by sign and nearest power of two.

    A column's bins are two halves, positive then negative, of `bins / 2` each. Within a half,
    bin `i` holds magnitudes within a factor of sqrt(2) of 2^(i - bins / 4), and the last bin all
    that is larger. The first positive bin holds zero and all that is too small, and the first
    negative bin the missing cells, with the few values that are within sqrt(2) of overflow.
    """

    def sum(self, rows: Rows) -> Tensor:
        block = torch.zeros(self.size, dtype=torch.float64, device="cpu")
        self.add_to(block, rows)
        return block

    def add_to(self, block: Tensor, rows: Rows) -> None:
        """Most bins stay empty, so only those that the rows are in are touched."""
        octaves = _octaves(rows.columns(self.columns), self.bins)
        block.view(-1, self.bins).T.scatter_add_(0, octaves, self.weights.expand_as(octaves))


def _octaves(values: Tensor, bins: int) -> Tensor:
    heads = (values * math.sqrt(2)).contiguous().numpy().view(np.uint64)
    heads >>= np.uint64(52)
    return torch.from_numpy(_octave_of_head(bins).take(heads.view(np.int64), mode="wrap"))


@cache
def _octave_of_head(bins: int) -> np.ndarray:
    """The bin for each value of a float64's sign and exponent."""
    half = bins // 2
    negative, exponent = np.divmod(np.arange(_HEADS), _HEADS // 2)
    index = (exponent - 1023 + bins // 4).clip(0, half - 1)
    index += half * negative * (index > 0)
    return np.where(exponent == _HEADS // 2 - 1, half, index).astype(np.int64)


@dataclass(frozen=True, eq=False)
class OutlierHistogram(Counts):
    """The octaves of `value - origin`, for the values further than `near` from their origin.

    The bins are those of an `OctaveHistogram`. A row with k such values adds 1 / sqrt(k) for each.
    So the noise does not grow with the number of columns, and a few rows can be seen.
    """

    columns: Tensor
    bins: int
    origin: Tensor
    near: Tensor

    @property
    def bound(self) -> float:
        return 1.0

    @property
    def size(self) -> int:
        return len(self.columns) * self.bins

    def sum(self, rows: Rows) -> Tensor:
        block = torch.zeros(self.size, dtype=torch.float64, device="cpu")
        self.add_to(block, rows)
        return block

    def add_to(self, block: Tensor, rows: Rows) -> None:
        values = rows.columns(self.columns)
        beyond = (values - self.origin).abs_().numpy() > self.near.numpy()
        row, column = map(torch.from_numpy, np.divmod(np.flatnonzero(beyond), len(self.columns)))
        offsets = values[row, column] - self.origin[column]
        terms = offsets.isfinite().double()
        outliers = terms.new_zeros(len(rows)).scatter_add_(0, row, terms)
        terms *= outliers.clamp_(min=1).rsqrt_()[row]
        block.scatter_add_(0, column * self.bins + _octaves(offsets, self.bins), terms)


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
