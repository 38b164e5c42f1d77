"""Intervals beside levels that were looked up, whose Hessian is too large to release whole.

Within a column no row has two levels, so their block is diagonal. One release gives the lines' mean
in each level, and taking those means off leaves the lines' own curvature and gradient (Frisch,
Waugh and Lovell). How two such columns overlap is not seen, so then no level has an interval.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdpreg.algorithms.describe.caveats import Caveat
from torchdpreg.algorithms.describe.hessian import Hessian
from torchdpreg.algorithms.describe.optimum import Optimum
from torchdpreg.algorithms.describe.sandwich import STEP_ERROR, Errors, sandwich
from torchdpreg.algorithms.prepare import Prepared
from torchdpreg.algorithms.protocol import Budget, vector
from torchdpreg.algorithms.solve.geometry import Geometry
from torchdpreg.privacy.gate import Released
from torchdpreg.statistics.gradients import LevelCurvature
from torchdpreg.statistics.losses import ScalarLoss

# The radius, in root mean squared terms.
RADIUS = 2.0
# The relative error of a level's curvature as its share of the rows gives it: for least squares,
# and for the other losses, whose curvature depends on the level's own targets.
SQUARES_ERROR, UNEVEN_ERROR = 0.15, 0.6
# Noise in the levels' effects flattens a logistic curve, and the slopes grow to make up for it: by
# this part, for each unit of its variance.
STEEPENING = math.pi / 16
# Means that noise all but hides are stretched no more than this.
MOST_STRETCH = 2.0
# A curvature is seen if it is this many of its errors.
SEEN_Z = 2.0


def level_curvature(optimum: Optimum) -> LevelCurvature:
    """What `within_levels` needs released."""
    assert isinstance(optimum.loss, ScalarLoss)
    square = float(optimum.curvature.trace()) * len(optimum.levels.sizes)
    radius = RADIUS * math.sqrt(square * optimum.unevenness)
    return LevelCurvature(radius, optimum.loss, optimum.clip_radius, len(optimum.levels))


class _AtReference(Geometry):
    """With each level's score at its own `means` held: the slopes, the intercept, the levels."""

    def __init__(self, optimum: Optimum, means: Tensor) -> None:
        super().__init__(optimum.geometry.prepared, optimum.geometry.frame)
        self._first, self._contrasts = means[:, :1], optimum.levels.contrasts(means)

    def linear_part(self, weights: Tensor) -> Tensor:
        slopes = weights[:, :-1]
        lines = super().linear_part(torch.cat([slopes, -slopes @ self._first], dim=1))
        return torch.cat([lines, -slopes @ self._contrasts], dim=1)


class _Means(NamedTuple):
    """The lines' means (lines, levels) in one column's levels, and the curvature between those."""

    offsets: Tensor
    between: Tensor

    @staticmethod
    def of(pulls: Tensor, masses: Tensor, noise: float) -> "_Means":
        """From the means times the `masses`, with this `noise`. They are shrunk by how much the
        levels are seen to differ, and then stretched to follow the true means one for one.
        """
        values, axes = torch.linalg.eigh(pulls @ pulls.T)
        spreads = ((values - len(masses) * noise**2) / masses.square().sum()).clamp(min=0)[:, None]
        unsure = spreads * noise**2 / (spreads * masses.square() + noise**2)
        kept = unsure * (masses / noise).square()
        offsets = axes.T @ pulls * kept / masses
        between = offsets * masses @ offsets.T + (unsure @ masses).diag()
        stretches = (masses.sum() / (kept @ masses)).clamp(max=MOST_STRETCH)
        return _Means(axes * stretches @ offsets, axes @ between @ axes.T)


def within_levels(
    budget: Budget,
    prepared: Prepared,
    optimum: Optimum,
    hessian: Hessian,
    meats: Tensor,
    released: Released,
) -> Errors:
    """As `sandwich`, with the levels after the intercept."""
    levels, rows = optimum.levels, prepared.census.sample.rows
    whole = hessian.matrix(hessian.likely)
    sums, noise = vector(released.value).reshape(-1, len(levels)) / rows, released.noise / rows
    expected = levels.spreads.square() * whole[-1, -1]
    doubts = (
        expected * (SQUARES_ERROR if prepared.problem.is_least_squares else UNEVEN_ERROR)
    ).square()
    trusted = doubts / (doubts + noise**2)
    masses = (expected + trusted * (sums[-1] - expected)).maximum(expected / 100)

    centre = whole[:-1, -1:] / whole[-1, -1]
    parts = (each.split(levels.sizes, dim=-1) for each in (sums[:-1] - masses * centre, masses))
    columns = [_Means.of(pulls, own, noise) for pulls, own in zip(*parts, strict=True)]
    offsets = torch.cat([each.offsets for each in columns], dim=1)
    between = torch.stack([each.between for each in columns]).sum(dim=0)

    (point, gradient), (effects, slopes) = optimum.probed, optimum.level_probed
    noises = optimum.level_noise.square()
    partialled = replace(
        optimum,
        geometry=_AtReference(optimum, centre + offsets),
        probed=torch.stack([point, gradient - pad(slopes @ offsets.T, (0, 1))]),
    )
    within = _less(hessian, pad(between, (0, 1, 0, 1)), noise, offsets)
    turn = within.matrix(within.cautious.sqrt()) @ hessian.matrix(hessian.cautious.rsqrt())
    people = prepared.census.everything.rows / budget.terms.rows_per_person
    carried = pad(offsets * noises @ offsets.T, (0, 1, 0, 1)) * people
    found = sandwich(budget, prepared, partialled, within, turn @ meats @ turn.T + carried)

    # Each level's score at its own mean does not depend on the slopes.
    steps = slopes / masses / optimum.curvature_unit
    scores = point[:, -1:] + effects + point[:, :-1] @ (centre + offsets) - steps
    row = meats[:, -1:, -1] / whole[-1, -1]
    variances = (row * masses / people + noises) / masses.square()
    variances = variances * (optimum.units[:, None] / optimum.curvature_unit).square()
    variances += steps.square() * (STEP_ERROR**2 + trusted * (noise / masses).square())
    if prepared.problem.classes:
        lines = slice(prepared.problem.features)
        drift = found.centres[:, lines] * STEEPENING * optimum.jitter
        found.errors[:, lines] = found.errors[:, lines].hypot(drift)
    unseen = masses < SEEN_Z * noise * trusted.sqrt()
    return _with_levels(found, optimum, scores, variances, unseen | (levels.rates <= 0))


def _with_levels(
    found: Errors, optimum: Optimum, scores: Tensor, variances: Tensor, unseen: Tensor
) -> Errors:
    """What the slopes left to the intercept and the levels, with the levels' own parts added."""
    levels, frame = optimum.levels, optimum.geometry.frame
    own, scale = slice(-len(levels) - 1, None), frame.target_scale[:, None]
    centres = torch.cat([scores[:, :1], levels.contrasts(scores)], dim=1) * scale
    centres[:, 0] += frame.target_centre
    found.centres[:, own] += centres
    variances = torch.cat([variances[:, :1], variances + levels.references(variances)], dim=1)
    found.errors[:, own] = found.errors[:, own].hypot(variances.sqrt() * scale)
    unseen = torch.cat([unseen[:1], unseen | levels.references(unseen)])
    found.caveats[:, own].masked_fill_(unseen, Caveat.UNRESOLVED)
    if len(levels.sizes) > 1:
        found.caveats[:, own] = Caveat.TOO_WIDE
    return found


def _less(hessian: Hessian, between: Tensor, noise: float, offsets: Tensor) -> Hessian:
    """The `hessian` less the part that lies `between` levels, whose means have these `offsets`."""
    values, axes = torch.linalg.eigh(hessian.matrix(hessian.likely) - between)
    along = (hessian.axes.T @ axes).square()
    taken = (axes[:-1].T @ offsets).norm(dim=1)
    # Where little is taken, the Hessian's own error is allowed for already.
    errors = (2 * noise * taken).hypot(hessian.noise * (1 - values / (hessian.likely @ along)))
    margins = (hessian.likely - hessian.cautious) @ along + errors
    floor = (SEEN_Z * errors).clamp(min=1e-9 * float(hessian.likely.max()))
    unseen = (values < floor) | (hessian.unseen.double() @ along > 0.5)
    cautious = (values - margins).maximum(values / 2).maximum(floor / 2)
    return Hessian(
        axes,
        values.maximum(floor),
        cautious,
        unseen,
        math.hypot(hessian.noise, noise * float(taken.max())),
    )
