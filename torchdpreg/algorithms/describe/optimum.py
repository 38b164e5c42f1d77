"""What the solver knows where its descent ended. Intervals start from it, since it is free."""

import math
from dataclasses import dataclass
from statistics import NormalDist, fmean

import torch
from torch import Tensor

from torchdpreg.algorithms.protocol import Budget, clamp, vector
from torchdpreg.algorithms.shape.profile import Profile
from torchdpreg.algorithms.solve.families.base import Shift
from torchdpreg.algorithms.solve.geometry import Geometry
from torchdpreg.algorithms.solve.levels import Levels
from torchdpreg.algorithms.solve.objective import Objective
from torchdpreg.algorithms.solve.state import State
from torchdpreg.statistics.frame import Frame
from torchdpreg.statistics.losses import Loss

# A tail is measured from the size that this many noise deviations of rows pass (and at least the
# second number of rows), in to the size that SPAN times as many pass.
OUTERMOST, SPAN = (2.5, 20.0), 8.0


@dataclass(frozen=True)
class Optimum:
    """The end of a descent, in the frame of its last phase.

    The losses have a weight for every coordinate. All else is of the lines and the intercept alone.
    """

    geometry: Geometry
    view: Frame
    # The loss at the weights before shrinkage, and the final weights.
    loss: Loss
    weights: Tensor
    # The variance of each output's final scores, each row at its curvature.
    explained: Tensor
    # Each output's residuals were divided by its units.
    units: Tensor
    clip_radius: float
    # The rows' mean squared length.
    mean_square: float
    # The mean of the points at which the later steps took gradients, and of those gradients.
    probed: Tensor
    # The noise in each entry of that mean gradient, over its output's units.
    gradient_noise: Tensor
    duration: float
    # The expected mean of a Curvature, and what turns it into the loss's Hessian.
    curvature: Tensor
    curvature_unit: float
    # That mean and the noise in its entries, if the descent measured it.
    moment: tuple[Tensor, float] | None
    # The length that a third of the gradients pass: their deviation, if they are Gaussian.
    typical: float
    # How far the gradients' extreme-value index exceeds a Gaussian's.
    heaviness: float
    # The levels that were looked up; and as above, for the effects of those.
    levels: Levels
    level_probed: Tensor
    level_noise: Tensor
    # The mean variance, over the rows, of the effects at which those gradients were taken.
    jitter: float
    # The weights of the best constant, and how the final intercept was calibrated.
    null: Tensor
    shift: Shift
    # The residuals' variance over the mean of a Curvature, and the family's `unevenness`.
    dispersion: float
    unevenness: float


def optimum_of(
    budget: Budget, objective: Objective, state: State, weights: Tensor, shift: Shift
) -> Optimum:
    """The end of a descent with no curves, whose final `weights` are those of the modes."""
    basis, family = objective.basis, objective.family
    gains, clip, view = state.gains, state.clip, objective.view(budget, state, everything=False)
    points, gradients, variances = (
        torch.stack(part) for part in zip(*(step["probe"] for step in state.trail), strict=True)
    )
    # A phase under a tighter clip than the last had less noise but more bias.
    slack = vector([max(clip.radius / step["radius"], 1.0) for step in state.trail])
    precisions = 1 / (variances[:, 0, -1] * slack.square())
    parts = (precisions / precisions.sum())[:, None, None]
    point, gradient = (parts * points).sum(dim=0), (parts * gradients).sum(dim=0)
    noise = ((parts.square() * variances).sum(dim=0).sqrt() * clip.units)[0]
    loss = family.gradient(objective.in_frame(state, point), clip).loss
    unit = loss.curvature_unit
    mean = float((family.curvature(point, clip) * clip.units.square())[0]) / unit
    rows = objective.census.everything.rows
    tails = [_tail(state.profile(k), rows, step["radius"]) for k, step in enumerate(state.trail)]
    levels, span = basis.levels, basis.spans[1]
    dense, gradient = [*range(span.start), -1], gradient * clip.units.square()
    correlations = torch.block_diag(basis.correlations, vector(1.0))
    lines, effects = weights[:, : span.start], levels.effects(weights[:, span])
    explained = (lines @ basis.correlations * lines).sum(dim=1) + effects.square() @ levels.rates
    pulls = gradient[:, span] * levels.spreads + gradient[:, -1:] * levels.rates
    # For a logistic loss clipping makes that less than its unit. The slack allows for reweighting.
    dispersion = unit
    if family.calibrates:
        variance = float(family.row_variance(point, clip, state.profile(-1), rows))
        dispersion = variance * mean * unit**2
    return Optimum(
        geometry=Geometry(basis.prepared, view),
        view=view,
        loss=loss,
        weights=objective.in_frame(state, weights),
        explained=explained * mean,
        units=clip.units[:, 0],
        clip_radius=clip.radius,
        mean_square=clip.length**2,
        probed=torch.stack([point / gains, gradient * gains])[..., dense],
        gradient_noise=(noise * gains)[dense],
        duration=state.duration,
        curvature=correlations * gains[dense].outer(gains[dense]) * mean,
        curvature_unit=unit,
        moment=state.moment,
        typical=tails[-1][0],
        heaviness=clamp(fmean(tail[1] for tail in tails), 0.0, 0.5),
        levels=levels,
        level_probed=torch.stack([levels.effects(point[:, span]), pulls]),
        level_noise=noise[span] * levels.spreads,
        jitter=float(parts.flatten() @ vector([step.get("jitter", 0.0) for step in state.trail])),
        null=state.centre,
        shift=shift,
        dispersion=dispersion,
        unevenness=family.unevenness(float(explained[0]), dispersion, clip),
    )


def _tail(profile: Profile, rows: float, radius: float) -> tuple[float, float]:
    """One phase's `Optimum.typical` and `Optimum.heaviness`."""
    outer = min(max(OUTERMOST[0] * profile.noise[0], OUTERMOST[1]), rows / 2 / SPAN)
    sizes = [profile.rescaling(count, rows) for count in (outer, SPAN * outer, rows / 3)]
    bell = [NormalDist().inv_cdf(count / 2 / rows) for count in (outer, SPAN * outer)]
    return radius * sizes[2], math.log(sizes[0] / sizes[1] * bell[1] / bell[0]) / math.log(SPAN)
