"""All the modes of a fit, side by side, and the frames in which the rows are clipped."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby

import numpy as np
import torch
from torch import Tensor

from torchdpreg.algorithms.prepare import Prepared
from torchdpreg.algorithms.protocol import Budget, vector
from torchdpreg.algorithms.solve.geometry import penalty_root
from torchdpreg.algorithms.solve.knots import Knots
from torchdpreg.algorithms.solve.levels import Levels
from torchdpreg.algorithms.solve.terms import Term, bends, lines
from torchdpreg.statistics.frame import DenseMap, Frame, SpikeMap
from torchdpreg.statistics.knots import AtKnots
from torchdpreg.statistics.lookups import Table
from torchdpreg.statistics.views import View

# A direction that whitening could not see is taken to have this variance.
UNSEEN_VARIANCE = 0.3
# Curves clamp each column, which breaks a near-exact relation between columns. So no direction of
# their lines is stretched more than this.
MOST_STRETCH = 10.0


@dataclass(frozen=True)
class Basis:
    """The lines' modes, which are whitened if the budget afforded it; then levels, then bends.

    Only the lines are written out in a frame's rows. The others are looked up in its table.
    """

    prepared: Prepared
    # A frame whose coordinates are the lines' modes times their `spreads`.
    base: Frame
    spreads: Tensor
    lines: list[Term]
    # The lines' correlations as far as they are known, and the ridge's curvature along each.
    correlations: Tensor
    penalty: Tensor
    levels: Levels
    # With curves: each column's knots, its bends' values (knots, bends), and the terms of those.
    knots: tuple[Knots, ...] = ()
    shapes: tuple[Tensor, ...] = ()
    bends: tuple[Term, ...] = ()

    def __len__(self) -> int:
        return int(self.spans[-1].stop)

    @cached_property
    def spans(self) -> tuple[slice, slice, slice]:
        """Where the weights of the lines, the levels and the bends are."""
        lines, bends = len(self.spreads), sum(shape.shape[1] for shape in self.shapes)
        levels = lines + len(self.levels)
        return slice(0, lines), slice(lines, levels), slice(levels, levels + bends)

    def by_kind(self, line: float, level: float, bend: float, intercept: float) -> Tensor:
        """For each weight, the value that is given for its kind."""
        sizes = torch.tensor([*(span.stop - span.start for span in self.spans), 1])
        return vector([line, level, bend, intercept]).repeat_interleave(sizes)

    @property
    def whitened(self) -> bool:
        """Whether the lines are."""
        return bool(self.prepared.shape.frame.maps)

    @property
    def looked_up(self) -> int:
        """The number of terms that are."""
        return len(self.levels.sizes) + len(self.bends)

    @cached_property
    def means(self) -> Tensor:
        """By weight: what a frame adds to the mode, so that a row has one level and not all."""
        means = self.by_kind(0.0, 0.0, 0.0, 0.0)
        means[self.spans[1]] = self.levels.rates / self.levels.spreads
        return means

    def most_gains(self, length: float) -> Tensor:
        """The greatest gain of each weight, if a column of levels may have this `length`."""
        lines, bends = ([term.gains for term in terms] for terms in (self.lines, self.bends))
        levels = (length * self.levels.spreads).clamp(max=1.0)
        return torch.cat([*lines, levels, *bends, vector([1.0])])

    def frame(self, gains: Tensor) -> Frame:
        """The frame whose coordinates are the modes times their `gains`, with no view under it."""
        (lines, levels, bends), frame = self.spans, self.base
        if self.looked_up:
            curved = [shape for shape in self.shapes if shape.shape[1]]
            values = torch.block_diag(frame.centre.new_zeros(0, 0), *curved) * gains[bends]
            frame = replace(frame, table=Table(gains[levels] / self.levels.spreads, values))
        factors = gains[lines] / self.spreads
        if not frame.maps:
            return replace(frame, scale=frame.scale / factors)
        last = frame.maps[-1]
        if isinstance(last, SpikeMap):  # Whitened lines keep their greatest gains.
            return frame
        step = DenseMap(last.matrix * factors, last.inverse / factors[:, None])
        return replace(frame, maps=(*frame.maps[:-1], step))

    def view(self, budget: Budget, gains: Tensor, everything: bool) -> Frame:
        """That frame over all the rows, or over the sample."""
        view = self.prepared.view(budget, self.frame(gains), everything, places=self.looked_up)
        parent = self.levels.view(view.parent)
        return replace(view, parent=self._at_knots(parent) if self.knots else parent)

    def slopes(self) -> Tensor:
        """The slopes (lines, columns) of each line's mode, on the columns that are used."""
        return self.base.to_standard(torch.diag(1 / self.spreads)) / self.base.scale

    def _at_knots(self, parent: View | None) -> AtKnots:
        fill, columns = vector([c.centre for c in self.prepared.features]), self.base.columns
        ranges = fill.repeat(2, 1)
        ranges[:, columns] = vector([each.places[[0, -1]].tolist() for each in self.knots]).T
        sizes = torch.tensor([len(each.places) for each in self.knots])
        padded = [
            np.pad(k.places, (0, int(sizes.max()) - len(k.places)), "edge") for k in self.knots
        ]
        curved = sizes > 2
        return AtKnots(
            parent=parent,
            ranges=ranges,
            fill=fill,
            columns=columns[curved],
            knots=vector(np.array(padded))[curved],
            starts=len(self.levels) + sizes[curved].cumsum(dim=0) - sizes[curved],
        )


def line_basis(prepared: Prepared, mu: float) -> Basis:
    """A mode for each coordinate of the prepared frame, and for each level."""
    frame, covariance, problem = prepared.shape.frame, prepared.shape.covariance, prepared.problem
    if frame.maps and (step := _last_map(prepared)) is not None:
        frame = frame.moved(covariance[0] * 0, step)
        covariance = step.apply(step.apply(covariance).T)
    variances, sizes = covariance.diagonal(), [1] * len(covariance)
    if frame.maps:
        # Wide rows show only their widest directions, and the rest are known to be narrow.
        seen_all = isinstance(prepared.shape.frame.maps[-1], DenseMap)
        variances = variances.clamp(min=UNSEEN_VARIANCE if seen_all else 1e-3)
    else:
        owners = (problem.owners.get(j, j) for j in frame.columns.tolist())
        sizes = [len(list(levels)) for _, levels in groupby(owners)]
    spreads, penalty = variances.sqrt().clamp(min=1e-6), torch.zeros_like(variances)
    if problem.ridge:
        penalty = penalty_root(prepared, frame).square().sum(dim=1) / spreads.square()
    terms = [lines(part) for part in spreads.split(sizes)] if sizes else []
    correlations = covariance / spreads.outer(spreads)
    return Basis(prepared, frame, spreads, terms, correlations, penalty, Levels.of(prepared, mu))


def _last_map(prepared: Prepared) -> DenseMap | SpikeMap | None:
    """What makes whitened rows modes: their ridge or covariance diagonal, or their stretch safe."""
    frame = prepared.shape.frame
    if prepared.problem.ridge:
        axes = torch.linalg.svd(penalty_root(prepared, frame), full_matrices=False).U
        return DenseMap(axes, axes.T)
    if not isinstance(last := frame.maps[-1], SpikeMap):
        if not prepared.problem.curves:
            return None
        standard = frame.to_standard(torch.eye(frame.width - 1, dtype=torch.float64))
        axes, stretches, _ = torch.linalg.svd(standard, full_matrices=False)
        factors = (MOST_STRETCH / stretches).clamp(max=1.0)
        return DenseMap(axes * factors, (axes / factors).T)
    # A reflection gives each wide direction a coordinate, and hardly moves the other coordinates.
    axes = last.basis
    places = axes.square().sum(dim=0).topk(len(axes)).indices
    left, _, right = torch.linalg.svd(axes[:, places])
    normals = (left.T @ axes).index_add(1, places, right)
    return SpikeMap(normals / normals.norm(dim=1, keepdim=True), -torch.ones_like(left[0]), 1.0)


def with_curves(basis: Basis, knots: list[Knots]) -> Basis:
    """`basis` with each column held to the range of its `knots`, and bent between them."""
    frame, features = basis.base, basis.prepared.features
    centres = [features[j].centre for j in frame.columns.tolist()]
    found = [bends(each, centre) for each, centre in zip(knots, centres, strict=True)]
    return replace(
        basis,
        # Clamped columns need no fence.
        base=replace(frame, fence=torch.full_like(frame.fence, math.inf), fill=None),
        knots=tuple(knots),
        shapes=tuple(vector(table) for _, table in found),
        bends=tuple(term for term, table in found if table.size),
    )
