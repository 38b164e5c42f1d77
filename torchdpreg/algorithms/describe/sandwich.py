"""Estimates free of shrinkage, and their errors from sampling, noise and clipping.

The averaged steps released the mean gradient G at the mean point A, with known noise. So the
optimum is A - G / H for the Hessian H, whatever the ridge, and whether or not the descent settled.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdpreg.algorithms.describe.caveats import Caveat
from torchdpreg.algorithms.describe.hessian import Hessian
from torchdpreg.algorithms.describe.optimum import Optimum
from torchdpreg.algorithms.locate.column import SPARSE
from torchdpreg.algorithms.prepare import Prepared
from torchdpreg.algorithms.protocol import Budget, vector
from torchdpreg.statistics.losses import TweedieLoss

# The relative error of the step to the optimum, since the Hessian changes along the way.
STEP_ERROR = 0.2
# A coefficient is unresolved if unseen directions carry this part of its variance, and collinear if
# it leans this much on a direction that was dropped.
UNRESOLVED_PART, LEANING = 0.9, 0.02
# A row that no release can see lies this many radii out, for each unit of the tail's heaviness.
# Under a log link, their pulls on any slope add up to the second number.
HIDDEN_INFLUENCE, SKEWED_INFLUENCE = 10.0, 4.0
# Weights may follow a feature, so the rows whose weight was capped can all pull one way, by about
# this many typical gradients.
CAPPED_INFLUENCE = 2.0
# A calibration is made at the shrunk slopes, and is capped too. So it may be off by this part.
SHIFT_ERROR = 0.5
# What clipping takes grows with the mean, so it flattens Poisson slopes by about this part for each
# unit that it lowers the intercept. Gamma's residuals do not grow with the mean.
FLATTENING = 1.0


@dataclass(frozen=True)
class Errors:
    """By output, in the data's units: the features, the intercept, and any looked-up levels."""

    centres: Tensor
    errors: Tensor
    caveats: Tensor


def sandwich(
    budget: Budget, prepared: Prepared, optimum: Optimum, hessian: Hessian, meats: Tensor
) -> Errors:
    """`meats` (outputs, width, width) are the covariances of one row's clipped gradient."""
    geometry, (point, gradient) = optimum.geometry, optimum.probed
    step = gradient @ _inverse(optimum, hessian, hessian.likely)
    effects = geometry.linear_part(_inverse(optimum, hessian, hessian.cautious)).T
    # Statistics never see whose a row is, so a person's rows are taken to be copies of each other.
    people = prepared.census.everything.rows / budget.terms.rows_per_person
    biases = hessian.matrix(hessian.cautious / hessian.cautious.mean())
    biases *= _clipping_bias(budget, prepared, optimum) ** 2
    # The meats hold each row's mass twice, and the weight that was lost pulls with all of it.
    capped = (CAPPED_INFLUENCE * prepared.problem.lost_weight) ** 2 / prepared.problem.mass
    biases = biases + meats * capped
    from_rows = ((effects @ (meats / people + biases)) * effects).sum(dim=2).clamp(min=0)
    slip = hessian.noise * optimum.curvature_unit * step.norm(dim=1) / optimum.units
    from_noise = (optimum.gradient_noise.square() + slip[:, None].square()) @ effects.square().T
    errors = (from_rows + from_noise).sqrt() * optimum.units[:, None]
    errors = errors.hypot(STEP_ERROR * geometry.linear_part(step))

    caveats = torch.zeros_like(errors)
    parts = (effects @ hessian.axes).square()
    unresolved = parts[:, hessian.unseen].sum(dim=1) > UNRESOLVED_PART * parts.sum(dim=1)
    caveats[:, unresolved] = Caveat.UNRESOLVED
    centres = geometry.coefficients(geometry.feasible(point - step))
    return Errors(centres, errors * geometry.frame.target_scale[:, None], caveats)


def calibrated(found: Errors, optimum: Optimum) -> Errors:
    """With the intercept moved as the fit's was, and the errors widened by what that shows."""
    shift, one = optimum.shift, torch.zeros(1, optimum.view.width, dtype=torch.float64)
    one[0, -1] = optimum.view.target_scale[0]
    moved = pad(optimum.geometry.linear_part(one), (0, len(optimum.levels)))
    doubt = math.hypot(shift.error, SHIFT_ERROR * shift.value, SHIFT_ERROR * shift.unseen)
    errors = found.errors.hypot(moved * doubt)
    if isinstance(optimum.loss, TweedieLoss):
        slopes = optimum.probed[0] - one * optimum.probed[0]
        lines = optimum.geometry.linear_part(slopes)
        effects = torch.cat([lines, found.centres[:, lines.shape[1] :]], dim=1)
        flattening = FLATTENING * max(shift.value, 0.0) * (2 - optimum.loss.power)
        errors = errors.hypot(effects * flattening)
    return Errors(found.centres + moved * shift.value, errors, found.caveats)


def _inverse(optimum: Optimum, hessian: Hessian, values: Tensor) -> Tensor:
    """The inverse Hessian, within the weights that the fit may take."""
    geometry, inverse = optimum.geometry, hessian.matrix(1 / values) / optimum.curvature_unit
    if geometry.origin is None:
        return inverse
    push = inverse @ geometry.origin
    return inverse - torch.outer(push, push) / (push @ geometry.origin)


def _clipping_bias(budget: Budget, prepared: Prepared, optimum: Optimum) -> float:
    """The likely size of what clipping took from an entry of the mean gradient.

    About sqrt(width) / mu rows lie beyond the radius, too few for any release to see. The heavier
    the tail before them, the further out they lie. Among bell-shaped columns their pulls on a
    slope cancel, but not where a few rows decide a column, and only in part under a log link, whose
    far residuals all have one sign.
    """
    used = [column for column in prepared.features if not column.problem]
    influence = 0.0 if prepared.problem.power is None else SKEWED_INFLUENCE
    if any(column.long_tailed or column.rarity < SPARSE for column in used):
        influence = HIDDEN_INFLUENCE
    rows = prepared.census.everything.rows
    return influence * optimum.heaviness * optimum.clip_radius / (rows * budget.mu)


def not_identified(prepared: Prepared, levels: int) -> Tensor:
    """The caveats, as in `Errors`, that no budget for errors could lift."""
    frame, dropped = prepared.shape.frame, prepared.shape.dropped
    caveats = vector([Caveat.LEFT_OUT * bool(column.problem) for column in prepared.features] + [0])
    caveats[frame.columns[dropped.norm(dim=0) > LEANING]] = Caveat.COLLINEAR
    moves_intercept = bool((dropped @ (frame.centre / frame.scale)).norm() > LEANING)
    caveats[-1] = Caveat.COLLINEAR * (moves_intercept and prepared.problem.fit_intercept)
    if (ones := prepared.stand_in) is not None and ones.count_nonzero() == 1:
        caveats[:-1][ones != 0] = Caveat.COLLINEAR * moves_intercept
    caveats = torch.cat([caveats, caveats.new_zeros(levels)]).repeat(prepared.problem.targets, 1)
    unfound = [k for k, target in enumerate(prepared.targets) if target.problem or target.guessed]
    caveats[unfound] = Caveat.NO_TARGET
    return caveats
