"""Clipped moments of the rows."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchdpreg.rows import Rows
from torchdpreg.statistics.base import Statistic
from torchdpreg.statistics.clipping import Clipped, clip_factors
from torchdpreg.statistics.frame import lengths

# Wider products are made in panels of this width, to skip the half that symmetry gives.
_PANEL = 192


def weighted_sums(weights: Tensor, rows: Tensor) -> Tensor:
    """`weights @ rows`. Each CPU thread takes the rows that are already in its own cache."""
    parts = torch.get_num_threads() if rows.is_cpu and 1 < len(weights) <= 64 else 1
    if parts == 1 or len(rows) % parts:
        return weights @ rows
    return torch.bmm(
        weights.unflatten(1, (parts, -1)).transpose(0, 1), rows.unflatten(0, (parts, -1))
    ).sum(dim=0)


def weighted_gram(rows: Tensor, weights: Tensor) -> Tensor:
    """The sum of `weight * outer(row, row)`."""
    width = rows.shape[1]
    weighted = rows * weights[:, None]
    if width < 2 * _PANEL:
        return weighted_sums(weighted.T, rows)
    gram = rows.new_empty(width, width)
    for start in range(0, width, _PANEL):
        end = start + _PANEL
        panel = weighted[:, start:end].T @ rows[:, start:]
        gram[start:end, start:] = panel
        gram[end:, start:end] = panel[:, _PANEL:].T
    return gram


@dataclass(frozen=True, eq=False)
class FirstMoment(Clipped):
    """The sum of z, each scaled down to length `radius`."""

    width: int

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.width,)

    def clipped_sum(self, rows: Rows, norms: Tensor) -> tuple[Tensor, Tensor]:
        return rows.weighed(clip_factors(norms, self.radius)) @ rows.x, norms


@dataclass(frozen=True, eq=False)
class SecondMoment(Clipped):
    """The sum of outer(z, z), each scaled down to Frobenius norm `radius`.

    That norm is the squared length of z, so `radius` is a squared length too.
    """

    replace_factor: ClassVar[float] = math.sqrt(2)
    width: int

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.width, self.width)

    def clipped_sum(self, rows: Rows, norms: Tensor) -> tuple[Tensor, Tensor]:
        sizes = torch.square(norms)
        return weighted_gram(rows.x, rows.weighed(clip_factors(sizes, self.radius))), sizes


@dataclass(frozen=True, eq=False)
class ColumnMoments(Statistic):
    """The sums of z and of |z| - `TYPICAL`, for z = (value - centre) / scale in some columns.

    Each z is clamped to `LIMIT`, and each row's term is scaled down to norm `radius`. A missing
    cell has z = 0.
    """

    LIMIT: ClassVar[float] = 8.0
    # About the mean of |z|. Taking it off shortens the terms.
    TYPICAL: ClassVar[float] = 0.7
    columns: Tensor
    centre: Tensor
    scale: Tensor
    radius: float

    @property
    def bound(self) -> float:
        return self.radius

    @property
    def size(self) -> int:
        return 2 * len(self.columns)

    def sum(self, rows: Rows) -> Tensor:
        z = (rows.columns(self.columns) - self.centre).mul_(1 / self.scale)
        z.nan_to_num_(0.0, 0.0, 0.0).clamp_(-self.LIMIT, self.LIMIT)
        sizes = z.abs().sub_(self.TYPICAL)
        factors = (self.radius / torch.hypot(lengths(z), lengths(sizes))).clamp_(max=1.0)
        return torch.cat([factors @ z, factors @ sizes])
