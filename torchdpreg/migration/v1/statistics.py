"""The statistics that only the first release asked for."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdpreg.rows import Rows
from torchdpreg.statistics.histograms import ColumnHistogram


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
