"""What a fit of curves sees of the rows: how many lie at each knot, and how far along each is."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdpreg.rows import Rows
from torchdpreg.statistics.base import Counts
from torchdpreg.statistics.views import View


@dataclass(frozen=True, eq=False)
class KnotCounts(Counts):
    """In each column, a row shares a count of one between the two knots around its value.

    `knots` is (columns, knots), ascending; a column with fewer repeats its last. A value beyond
    them counts at the nearest, and one that is not finite counts as its column's `fill`.
    """

    columns: Tensor
    knots: Tensor
    fill: Tensor

    @property
    def bound(self) -> float:
        return math.sqrt(len(self.columns))

    @property
    def size(self) -> int:
        return self.knots.numel()

    def sum(self, rows: Rows) -> Tensor:
        x = rows.x[:, self.columns]
        x = torch.where(x.isfinite(), x, self.fill).T.contiguous()
        x = x.clamp_(self.knots[:, :1], self.knots[:, -1:])
        above = torch.searchsorted(self.knots, x).clamp_(1, self.knots.shape[1] - 1)
        low, high = self.knots.gather(1, above - 1), self.knots.gather(1, above)
        onward = ((x - low) / (high - low)).nan_to_num_(0.0).clamp_(0, 1)
        counts = torch.zeros_like(self.knots).scatter_add_(1, above, rows.weighed(onward))
        return counts.scatter_add_(1, above - 1, rows.weighed(1 - onward)).reshape(-1)


@dataclass(frozen=True, eq=False, kw_only=True)
class Ramps(View):
    """For each segment, the part of it that lies below the row's value in its column.

    A segment runs from `low` for `width`. A value that is not finite counts as `fill`.
    """

    columns: Tensor
    low: Tensor
    width: Tensor
    fill: Tensor

    def apply(self, rows: Rows) -> Rows:
        x = torch.where(rows.x.isfinite(), rows.x, self.fill).index_select(1, self.columns)
        return replace(rows, x=x.sub_(self.low).div_(self.width).clamp_(0, 1), norms=None)
