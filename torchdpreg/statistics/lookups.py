"""Coordinates that are looked up and never written out: a column's levels, and a curve's bends.

A row has one *place* in a table for each such column. A level is at its entry, and a value lies
between the entries of two knots. So a row's cost follows its columns, whatever the table's size.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdpreg.rows import Rows
from torchdpreg.statistics.views import View

# Sums by entry have no term that cancels another's coordinates, so they round as any sum does.
# Turning them into coordinates adds a rounding for each of a curve's knots. At 2^7 knots and
# `MAX_ROWS`, that is under 2^-14 of a row's length in two neighbouring totals together.
_MARGIN = 1 + 2.0**-13


@dataclass(frozen=True, eq=False)
class Table:
    """An entry for each level, with one coordinate of its own; then one for each knot.

    `gains` are the levels' coordinates. `bends` (knots, coordinates) are the knots', and no two
    curves share a coordinate. A row's coordinates are the sum of those at its places.
    """

    gains: Tensor
    bends: Tensor

    def __len__(self) -> int:
        return len(self.gains) + len(self.bends)

    def lengths(self, places: Tensor, others: Tensor) -> Tensor:
        """An upper bound on each row's length, with `others` for its other coordinates' length.

        Between two knots the squared length is convex, and so under the line that joins theirs.
        """
        return self._read(self._squares, places)[0].addcmul_(others, others).sqrt_().mul_(_MARGIN)

    def products(self, weights: Tensor, places: Tensor) -> Tensor:
        """`weights` (outputs, coordinates) times each row's coordinates, as (outputs, rows)."""
        levels, bends = weights.split([len(self.gains), self.bends.shape[1]], dim=1)
        return self._read(torch.cat([levels * self.gains, bends @ self.bends.T], dim=1), places)

    def sums(self, factors: Tensor, places: Tensor) -> Tensor:
        """For each output, the sum of the rows' coordinates times its `factors` (outputs, rows)."""
        levels, knots = self.tally(factors, places).split([len(self.gains), len(self.bends)], dim=1)
        return torch.cat([levels * self.gains, knots @ self.bends], dim=1)

    def tally(self, factors: Tensor, places: Tensor) -> Tensor:
        """The sums (outputs, entries) of `factors`. A row between two entries is shared by them."""
        index, totals = places.long().reshape(-1), factors.new_zeros(len(factors), len(self) + 1)
        onward = self._fractions(places)
        parts = [torch.ones_like(places)] if onward is None else [1 - onward, onward]
        for total, own in zip(totals, factors, strict=True):
            for step, part in enumerate(parts):
                total[step:].scatter_add_(0, index, (part * own[:, None]).reshape(-1))
        return totals[:, :-1]

    @cached_property
    def _squares(self) -> Tensor:
        return torch.cat([self.gains.square(), self.bends.square().sum(dim=1)])[None]

    def _fractions(self, places: Tensor) -> Tensor | None:
        """How far each place lies towards the next entry. Without curves, none does."""
        return places.frac() if len(self.bends) else None

    def _read(self, values: Tensor, places: Tensor) -> Tensor:
        """`values` (outputs, entries) at each row's places, summed over its columns."""
        index, onward = places.int().reshape(-1), self._fractions(places)
        ones, totals = places.new_ones(places.shape[1]), []
        for own in pad(values, (0, 1)):
            found = own.index_select(0, index)
            if onward is not None:
                found.lerp_(own[1:].index_select(0, index), onward.reshape(-1))
            totals.append(found.reshape(places.shape) @ ones)
        return torch.stack(totals)


@dataclass(frozen=True, eq=False, kw_only=True)
class AtLevels(View):
    """Rows with a place for each of the `columns`, which hold the codes of `sizes` levels.

    Whatever is no such code counts as the column's last level.
    """

    columns: Tensor
    sizes: tuple[int, ...]

    def apply(self, rows: Rows) -> Rows:
        codes, last = rows.x[:, self.columns].floor_(), rows.x.new_tensor(self.sizes) - 1
        starts = codes.new_tensor([0, *accumulate(self.sizes)][:-1])
        return replace(rows, places=codes.where((codes >= 0) & (codes <= last), last) + starts)


def products(weights: Tensor, rows: Rows) -> Tensor:
    """`weights` (outputs, coordinates) times each row. The constant stays the last coordinate."""
    if rows.table is None:
        return weights @ rows.x.T
    dense = rows.x.shape[1] - 1
    scores: Tensor = rows.table.products(weights[:, dense:-1], rows.places)
    return scores.addmm_(torch.cat([weights[:, :dense], weights[:, -1:]], dim=1), rows.x.T)
