"""The frame: public coordinates in which the rows are centred and about equally spread."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchdpreg.rows import Rows, pick_columns
from torchdpreg.statistics.lookups import Table
from torchdpreg.statistics.views import View

# Rows longer than this count as overflowed, which keeps all later products finite.
LONGEST = 1e60
# Added to each length, so that squares that underflow cannot make it too small.
SHORTEST = 1e-100
# Rows within this many times the usual length skip the fences, which saves a sweep over x.
_ORDINARY = 8.0
# Rows with fewer coordinates are laid out by column, since a loop along one is mostly overhead.
_SHORT_ROWS = 64


@dataclass(frozen=True, eq=False)
class DenseMap:
    """`rows @ matrix`, with a left inverse. It may drop directions."""

    matrix: Tensor
    inverse: Tensor

    @staticmethod
    def dividing(axes: Tensor, spreads: Tensor) -> "DenseMap":
        """The symmetric map that divides by `spreads` along the orthonormal columns of `axes`."""
        return DenseMap((axes / spreads) @ axes.T, (axes * spreads) @ axes.T)

    def apply(self, rows: Tensor) -> Tensor:
        return rows @ self.matrix

    def transposed(self, rows: Tensor) -> Tensor:
        return rows @ self.matrix.T

    def undo(self, rows: Tensor) -> Tensor:
        return rows @ self.inverse


@dataclass(frozen=True, eq=False)
class SpikeMap:
    """Scales the orthonormal rows of `basis` by `gains`, and all other directions by `gain`."""

    basis: Tensor
    gains: Tensor
    gain: float

    def apply(self, rows: Tensor) -> Tensor:
        along = (self.basis @ rows.T).T * (self.gains - self.gain)
        return torch.addmm(rows, along, self.basis, beta=self.gain)

    transposed = apply

    def undo(self, rows: Tensor) -> Tensor:
        return SpikeMap(self.basis, 1 / self.gains, 1 / self.gain).apply(rows)


@dataclass(frozen=True, eq=False, kw_only=True)
class Frame(View):
    """z = (maps((x[columns] - centre) / scale), 1), and y = (y - target_centre) / target_scale.

    z is rounded to `dtype` before its length is taken, so a kept copy can be small. A row is left
    out if it overflows, or if it lies beyond a column's fence, as a missing-value code does.
    With `fill`, a feature that is not finite takes its column's value there. With a `table`, the
    rows keep their places in it, and their lengths take in the coordinates there.

    With `target_units`, which a log link has, each column of y is only divided by its unit. The
    target's centre and scale are then those of the logarithm of its mean.
    """

    columns: Tensor
    centre: Tensor
    scale: Tensor
    fence: Tensor
    target_centre: Tensor
    target_scale: Tensor
    target_fence: Tensor
    maps: tuple[DenseMap | SpikeMap, ...] = ()
    dtype: torch.dtype = torch.float64
    fill: Tensor | None = None
    table: Table | None = None
    target_units: Tensor | None = None

    @property
    def width(self) -> int:
        """The number of coordinates of z, the constant one included."""
        widths = [step.matrix.shape[1] for step in self.maps if isinstance(step, DenseMap)]
        return (widths[-1] if widths else len(self.columns)) + 1

    def apply(self, rows: Rows) -> Rows:
        whole = len(self.columns) == rows.x.shape[1]
        x = rows.x if whole else pick_columns(rows.x, self.columns)
        if self.fill is not None:
            x = filled(x, self.fill)
        stored = self._coordinates(x).to(self.dtype)
        norms = lengths(stored.double())
        units = self.target_units
        y = rows.y - self.target_centre if units is None else rows.y.clone()
        fits = (y.abs() <= self.target_fence).all(dim=1)
        y /= self.target_scale if units is None else units
        ordinary = norms < _ORDINARY * math.sqrt(self.width)
        if not x.is_cpu:  # Picking out the long rows would make the device wait.
            fits &= ordinary | self._inside(x, norms)
        elif not ordinary.all():
            fits[~ordinary] &= self._inside(x[~ordinary], norms[~ordinary])
        framed = Rows(stored, y, norms, masses=rows.masses)
        if self.table is not None and (places := rows.places) is not None:
            norms = self.table.lengths(places, norms)
            framed = replace(framed, norms=norms, places=places, table=self.table)
        return framed.without(~fits)

    def _inside(self, x: Tensor, norms: Tensor) -> Tensor:
        return ((x - self.centre).abs() <= self.fence).all(dim=1) & (norms < LONGEST)

    def _coordinates(self, x: Tensor) -> Tensor:
        if self._folded is not None:
            centred, folded = x - self.centre, self._folded
            z = (folded @ centred.T).T if len(folded) < _SHORT_ROWS else centred @ folded.T
        elif self._low_rank is not None:
            gains, down, up = self._low_rank
            z = x.new_empty(len(x), self.width)
            body = torch.sub(x, self.centre, out=z[:, :-1]).mul_(gains)
            if len(up):
                body.addmm_((down @ body.T).T, up)
        else:
            z = (x - self.centre).div_(self.scale)
            for step in self.maps:
                z = step.apply(z)
            z = torch.nn.functional.pad(z, (0, 1))
        z[:, -1] = 1.0
        return z

    @cached_property
    def _low_rank(self) -> tuple[Tensor, Tensor, Tensor] | None:
        """With no dense map: s = (x - centre) * gains, and z = s + s @ down.T @ up."""
        gains = 1 / self.scale
        down = up = gains.new_zeros(0, len(gains))
        for step in self.maps:
            if isinstance(step, DenseMap):
                return None
            down = torch.cat([down, step.basis + step.basis @ up.T @ down])
            up = torch.cat([up, step.basis * (step.gains / step.gain - 1)[:, None]])
            gains = gains * step.gain
        return gains, down, up

    @cached_property
    def _folded(self) -> Tensor | None:
        """The scales and a lone dense map as one matrix, with a spare row for the constant."""
        if len(self.maps) != 1 or not isinstance(self.maps[0], DenseMap):
            return None
        matrix = self.maps[0].matrix.T / self.scale
        return torch.cat([matrix, matrix.new_zeros(1, matrix.shape[1])])

    def to_standard(self, slopes: Tensor) -> Tensor:
        """Slopes on z, one model a row, as slopes on (x - centre) / scale."""
        for step in reversed(self.maps):
            slopes = step.transposed(slopes)
        return slopes

    def to_offsets(self, points: Tensor) -> Tensor:
        """Points of z, without the constant, as offsets from the centre in the units of x."""
        for step in reversed(self.maps):
            points = step.undo(points)
        return points * self.scale

    def moved(self, origin: Tensor, step: DenseMap | SpikeMap | None) -> "Frame":
        """The frame whose coordinates are `step(z - origin)`."""
        maps = self.maps if step is None else (*self.maps, step)
        if len(maps) > 1 and isinstance(maps[-1], DenseMap) and isinstance(maps[-2], DenseMap):
            first, second = maps[-2], maps[-1]
            merged = DenseMap(first.matrix @ second.matrix, second.inverse @ first.inverse)
            maps = (*maps[:-2], merged)
        return replace(self, centre=self.centre + self.to_offsets(origin[None])[0], maps=maps)


def filled(x: Tensor, fill: Tensor) -> Tensor:
    """`x`, with its column's `fill` for each value that is not finite."""
    return x if x.is_cpu and x.sum().isfinite() else torch.where(x.isfinite(), x, fill)


def lengths(rows: Tensor) -> Tensor:
    """An upper bound on each row's length, up to relative rounding; NaN or inf if it overflows."""
    if rows.stride(1) != 1:  # vector_norm is slow across a column-major layout.
        return (rows * rows).sum(dim=1).sqrt_().add_(SHORTEST)
    norms: Tensor = torch.linalg.vector_norm(rows, dim=1)
    return norms.add_(SHORTEST)
