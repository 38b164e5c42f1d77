"""All the modes of a fit, side by side, and the frames in which the rows are clipped."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor
from torch.nn.functional import pad

from torchdpreg.algorithms.prepare import Prepared
from torchdpreg.algorithms.protocol import Budget, vector
from torchdpreg.algorithms.solve.geometry import penalty_root
from torchdpreg.algorithms.solve.knots import Knots
from torchdpreg.algorithms.solve.terms import Term, bends, lines
from torchdpreg.statistics.frame import DenseMap, Frame, SpikeMap
from torchdpreg.statistics.knots import Ramps

# A direction that whitening could not see is taken to have this variance.
UNSEEN_VARIANCE = 0.3
# Curves clamp each column, which breaks a near-exact relation between columns. So no direction of
# their lines is stretched more than this.
MOST_STRETCH = 10.0


@dataclass(frozen=True)
class Basis:
    """The lines' modes, which are whitened if the budget afforded it, and then the bends."""

    prepared: Prepared
    # A frame whose coordinates are the modes times their `spreads`.
    base: Frame
    spreads: Tensor
    lines: list[Term]
    # The lines' correlations as far as they are known, and the ridge's curvature along each.
    correlations: Tensor
    penalty: Tensor
    # With curves: each column's knots, the terms of those that bend, and the view under `base`.
    knots: tuple[Knots, ...] = ()
    bends: tuple[Term, ...] = ()
    ramps: Ramps | None = None

    def __len__(self) -> int:
        return len(self.spreads)

    @property
    def whitened(self) -> bool:
        """Whether the lines are."""
        return bool(self.prepared.shape.frame.maps)

    @cached_property
    def is_bend(self) -> Tensor:
        """Whether each weight, the intercept last, is a bend's."""
        return pad(torch.arange(len(self)) >= len(self.correlations), (0, 1))

    @cached_property
    def most_gains(self) -> Tensor:
        """The greatest gain of each mode."""
        return torch.cat([vector([]), *(term.gains for term in (*self.lines, *self.bends))])

    def frame(self, gains: Tensor) -> Frame:
        """The frame whose coordinates are the modes times their `gains`, with no view under it."""
        frame, factors = self.base, gains / self.spreads
        if not frame.maps:
            return replace(frame, scale=frame.scale / factors)
        if isinstance(
            last := frame.maps[-1], SpikeMap
        ):  # Whitened lines keep their greatest gains.
            return frame
        step = DenseMap(last.matrix * factors, last.inverse / factors[:, None])
        return replace(frame, maps=(*frame.maps[:-1], step))

    def view(self, budget: Budget, gains: Tensor, everything: bool) -> Frame:
        """That frame over all the rows, or over the sample."""
        view = self.prepared.view(budget, self.frame(gains), everything)
        if self.ramps is None:
            return view
        return replace(view, parent=replace(self.ramps, parent=view.parent))

    def slopes(self) -> Tensor:
        """Each mode's slopes (modes, inputs) on the columns that are used, or on their ramps."""
        return self.base.to_standard(torch.diag(1 / self.spreads)) / self.base.scale


def line_basis(prepared: Prepared) -> Basis:
    """A mode for each coordinate of the prepared frame."""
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
    return Basis(prepared, frame, spreads, terms, covariance / spreads.outer(spreads), penalty)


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
    columns = frame.columns.tolist()
    segments = [
        # A column's mean ramps add up to the lines' own centre, which whitening relies on.
        (j, low, width, mean + (centre - each.masses @ each.places) / np.ptp(each.places))
        for j, each, centre in zip(columns, knots, frame.centre.tolist(), strict=True)
        for low, width, mean in zip(
            each.places, np.diff(each.places), each.ramp_means(), strict=False
        )
    ]
    owner, low, width, mean = vector(segments).reshape(-1, 4).T
    fill = vector([column.centre for column in features])
    ramps = Ramps(columns=owner.long(), low=low, width=width, fill=fill)
    # Clamped columns need no fence.
    over = {"columns": torch.arange(len(low)), "centre": mean, "fence": low * 0 + math.inf}
    basis = replace(basis, knots=tuple(knots), ramps=ramps)
    if len(segments) == len(columns):
        return replace(basis, base=replace(frame, **over, scale=frame.scale / width, fill=None))
    rises = (owner[:, None] == frame.columns) * width[:, None] / frame.scale
    for step in frame.maps:
        rises = step.apply(rises)
    found = [bends(each, features[j].centre) for j, each in zip(columns, knots, strict=True)]
    bent = vector(block_diag(*(np.diff(table, axis=0) for _, table in found)))
    rises, ones = torch.cat([rises, bent], dim=1), bent.new_ones(bent.shape[1])
    step = DenseMap(rises, torch.linalg.pinv(rises))
    return replace(
        basis,
        base=replace(frame, **over, scale=torch.ones_like(low), fill=None, maps=(step,)),
        spreads=torch.cat([basis.spreads, ones]),
        penalty=torch.cat([basis.penalty, ones * 0]),
        bends=tuple(term for term, table in found if table.size),
    )
