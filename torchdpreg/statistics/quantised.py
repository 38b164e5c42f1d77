"""Rows of eight-bit integers, and what all exact sums over them share.

A row's term is rounded to integers, and its norm is then taken from those integers. So the bound
holds whatever the rounding did, and the sum is exact in any order.

Rounding would turn a last-bit difference into a whole step, so a row's term must not depend on its
place in a block even in the last bit. Only correctly rounded operations on single entries, tables,
and sums that are exact may be used: no `exp`, no fused multiply-add, no sum of fractions.
"""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchdpreg.rows import Rows
from torchdpreg.statistics.base import BLOCK_ROWS, Statistic, Total
from torchdpreg.statistics.clipping import FAR, NODES, size_marks
from torchdpreg.statistics.moments import SecondMoment
from torchdpreg.statistics.products import exact_product
from torchdpreg.statistics.views import View

# The largest entry of a row.
TOP = 127
# Coordinates are clamped to this, which keeps all later float32 products finite.
FARTHEST = 1e12
# Covers the rounding of the few float32 operations between an exact norm and its use.
_MARGIN = 1 - 1e-5
# The tops of the bins in which a second moment counts its terms, in radii: 2% apart, from the
# profile's last node to where a term has faded out. Masses are counted in these parts.
_SIZES = torch.from_numpy(np.append(2.0 ** np.arange(-NODES / 2, 2 * np.log2(FAR), 1 / 32), np.inf))
_MASS_PARTS = 2**16


@dataclass(frozen=True, eq=False, kw_only=True)
class Quantised(View):
    """A frame's rows as int8, each in `steps` of its own that make its largest entry `TOP`."""

    def apply(self, rows: Rows) -> Rows:
        z = rows.x.to(torch.float32, copy=True).clamp_(-FARTHEST, FARTHEST)
        steps = z.abs().amax(dim=1).clamp_(min=1.0) / TOP
        integers = z.div_(steps[:, None]).round_().to(torch.int8).contiguous()
        squares = z.mul_(z).int().sum(dim=1, dtype=torch.int32)
        masses = None if rows.masses is None else rows.masses.float()
        return Rows(integers, rows.y.float(), squares.float().sqrt_(), masses=masses, steps=steps)


@dataclass(frozen=True, eq=False)
class Exact(Statistic):
    """A statistic of `Quantised` rows, whose `sum` is in integers."""

    @property
    def integers(self) -> int:
        """The number of entries in `sum`."""
        return self.size

    @abstractmethod
    def sum(self, rows: Rows) -> Tensor:
        """The flat integer sum of the terms of at most `BLOCK_ROWS` rows."""

    @abstractmethod
    def scaled(self, integers: Tensor) -> Tensor:
        """The statistic, as a public linear map of the summed `integers`, given in float64."""


class ExactTotal(Total):
    """The running, un-noised sum of an `Exact` statistic, in int64."""

    def __init__(self, statistic: Exact, device: torch.device) -> None:
        self._exact = statistic
        self._integers = torch.zeros(statistic.integers, dtype=torch.int64, device=device)

    def add(self, rows: Rows) -> None:
        for chunk in rows.split(BLOCK_ROWS):  # Few enough that a chunk's sum is within int32.
            self._integers += self._exact.sum(chunk)

    def finish(self) -> Tensor:
        return self._integers

    def value(self, total: Tensor) -> np.ndarray:
        return self._exact.scaled(total.cpu().double()).numpy()

    def erase(self) -> None:
        self._integers.zero_()


def measures(rows: Rows) -> tuple[Tensor, Tensor]:
    """The length of each row of integers, and the size of its steps."""
    if rows.norms is None or rows.steps is None:
        raise RuntimeError("An exact sum needs rows that came through Quantised. This is a bug.")
    return rows.norms, rows.steps


def within(whole: Tensor, limits: Tensor, dim: int, dtype: torch.dtype) -> Tensor:
    """Whole numbers as `dtype`, with each vector along `dim` cut to the length in `limits`.

    The cast rounds towards zero, so it never lengthens one. Lengths under 2^12 are exact.
    """
    lengths = (whole * whole).sum(dim=dim).sqrt_().clamp_(min=0.5)
    return whole.mul_((limits * _MARGIN / lengths).clamp_(max=1.0).unsqueeze(dim)).to(dtype)


@dataclass(frozen=True, eq=False)
class ExactMoment(Exact, SecondMoment):
    """A `SecondMoment` of rows rounded to a grid of sqrt(radius) / `TOP`.

    Each row is counted in a bin of sizes, and gets the marks and the limit of that bin's top.
    """

    @property
    def integers(self) -> int:
        return self.width**2 + len(_SIZES)

    def sum(self, rows: Rows) -> Tensor:
        norms, steps = measures(rows)
        tops, limits = _size_tables(norms.device)
        gains = steps * (TOP / self.radius**0.5)
        lengths = (norms * gains).clamp_(1e-10, FARTHEST)
        # Rounding adds a twelfth to each squared entry on average, and moves the length by under 1.
        slack = self.width / 8
        bins = torch.bucketize((lengths * lengths + slack).sqrt_() + 1, tops[:-1])
        parts = torch.full_like(norms, _MASS_PARTS)
        if rows.masses is not None:
            parts = (parts * rows.masses).floor_()
        roots = (parts / _MASS_PARTS).sqrt_()
        limits = limits[bins] * roots
        room = (limits - 1).clamp_(min=0.0)
        aims = torch.minimum((room * room - slack).clamp_(min=0.0).sqrt_(), lengths * roots)
        grid = rows.x.float().mul_((gains * aims / lengths)[:, None]).round_()
        grid = within(grid, limits, 1, torch.int8)
        counts = torch.zeros_like(tops, dtype=torch.int32).index_add_(0, bins, parts.int())
        return torch.cat([exact_product(grid.T, grid).reshape(-1), counts])

    def scaled(self, integers: Tensor) -> Tensor:
        gram, counts = integers.split([self.width**2, len(_SIZES)])
        marks = size_marks(_SIZES * self.radius, self.radius, counts / _MASS_PARTS)
        return torch.cat([gram * (self.radius / TOP**2), marks])


@cache
def _size_tables(device: torch.device) -> tuple[Tensor, Tensor]:
    """Each bin's top and its limit, as lengths on the grid."""
    limits = _SIZES.clamp(max=1.0) * (FAR / _SIZES).clamp(max=1.0)
    return (TOP * _SIZES.sqrt()).float().to(device), (TOP * limits.sqrt()).float().to(device)
