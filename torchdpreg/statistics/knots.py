"""What a fit of curves sees of the rows: how many lie at each knot, and where each lies."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchdpreg.rows import Rows
from torchdpreg.statistics.base import Counts
from torchdpreg.statistics.frame import filled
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
        places = _places(self.knots, filled(rows.x[:, self.columns], self.fill))
        below = places.long().clamp_(max=self.knots.shape[1] - 2)
        onward = places - below
        counts = torch.zeros_like(self.knots).scatter_add_(1, below + 1, rows.weighed(onward))
        return counts.scatter_add_(1, below, rows.weighed(1 - onward)).reshape(-1)


@dataclass(frozen=True, eq=False, kw_only=True)
class AtKnots(View):
    """Rows held to `ranges` (2, features), with a further place for each of the `columns`.

    Their `knots` are as for a `KnotCounts`, and their entries in the table begin at `starts`. A
    value that is not finite counts as its feature's `fill`.
    """

    ranges: Tensor
    fill: Tensor
    columns: Tensor
    knots: Tensor
    starts: Tensor

    def apply(self, rows: Rows) -> Rows:
        x = filled(rows.x, self.fill).clamp(*self.ranges)
        if not len(self.columns):
            return replace(rows, x=x)
        places = _places(self.knots, x[:, self.columns]).add_(self.starts[:, None]).T
        every = [places] if rows.places is None else [rows.places, places]
        return replace(rows, x=x, places=torch.cat(every, dim=1).contiguous())


def _places(knots: Tensor, x: Tensor) -> Tensor:
    """Finite values (rows, columns) as numbers of knots (columns, rows), with their fractions."""
    x = x.T.contiguous().clamp(knots[:, :1], knots[:, -1:])
    passed = np.zeros(x.shape, np.int16)  # Among so few knots, a search would take longer.
    for inner in knots.T[1:-1, :, None].numpy():
        passed += x.numpy() > inner
    below = torch.from_numpy(passed).long()
    onward = x.sub_(knots.gather(1, below)).div_(knots.diff(dim=1).gather(1, below))
    return onward.nan_to_num_(0.0).clamp_(0, 1).add_(below)
