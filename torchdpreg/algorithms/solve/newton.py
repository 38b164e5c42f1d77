"""The end of least squares on many rows, where noise is negligible: one Newton step, in one pass.

The search phases have solved a sample. One pass over all rows then releases the gradient there and
the rows' second moment. Those are the normal equations of the whitened rows and their residuals, as
in the paper. A logistic loss is too flat along its signal for one noisy step to do.
"""

import math

import torch
from torch import Tensor

from torchdpreg.algorithms.protocol import Budget, Steps, clamp, vector
from torchdpreg.algorithms.shape.profile import unpack
from torchdpreg.algorithms.shape.shape import WIDE
from torchdpreg.algorithms.shape.spectrum import noise_level, symmetric
from torchdpreg.algorithms.solve.objective import Objective
from torchdpreg.algorithms.solve.phase import PHASES
from torchdpreg.algorithms.solve.state import Estimates, State
from torchdpreg.algorithms.solve.steps import Probe
from torchdpreg.statistics.gradients import Curvature
from torchdpreg.statistics.losses import SquaredLoss

# The step is taken if the second moment's noise and share add under this part of a weight's
# sampling variance, which is half that part of its error.
SLIP = 0.06
# Intervals take the same moment, so it gets at least this part of what is left.
LEAST_PART = 0.15


def newton_share(budget: Budget, objective: Objective, state: State) -> float:
    """The second moment's share, or 0 if the descent must go on in phases."""
    basis, census, clip = objective.basis, objective.census, state.clip
    prepared, snr, width = basis.prepared, objective.family.snr, len(basis) + 1
    loss = objective.family.gradient(state.centre, clip).loss
    if census.sample is census.everything or not isinstance(loss, SquaredLoss) or width > WIDE:
        return 0.0
    # A rare value's rows are long, so that clipping leaves their loss far from quadratic.
    rare = any(c.rarity * loss.leverage < 1 for c in prepared.features if not c.problem)
    plain = not (basis.knots or basis.looked_up or prepared.through_origin)
    if rare or not plain or prepared.shape.least < 0.5 or not state.settled:
        return 0.0
    # Variances, over sampling's: of the start, and of the step if either part had all the budget.
    _, privacy, sampling = state.estimates
    start = float((privacy / sampling).mean()) + census.everything.rows / census.sample.rows
    step = float(((clip.radius * clip.units / snr).square() / sampling).mean())
    slip = start * width / 2 * (_radius(objective, loss) / snr) ** 2
    part, left = max(1 / (1 + math.sqrt(step / slip)), LEAST_PART), budget.left - state.reserve
    return part * left if slip / part + step * part / (1 - part) < SLIP * left else 0.0


def newton_step(budget: Budget, objective: Objective, state: State, share: float) -> Steps[None]:
    """Spend all but the reserve, this `share` of it on the second moment, and end the descent."""
    clip, gains, rows = state.clip, state.gains, objective.census.everything.rows
    point = state.centre + objective.posterior(state).mean
    gradient = objective.family.gradient(objective.in_frame(state, point), clip)
    assert isinstance(gradient.loss, SquaredLoss)
    curvature = Curvature(_radius(objective, gradient.loss), gradient.loss, clip.radius)
    view = objective.view(budget, state, everything=True, reused=False)
    parts = (gradient, budget.left - state.reserve - share), (curvature, share)
    first, second = yield from budget.ask("solve", view, *parts)

    moment = symmetric(vector(second.value).reshape(curvature.shape)) / rows
    noise = second.noise / rows
    values, axes = torch.linalg.eigh(moment)
    values = values.clamp(min=noise_level(noise, view.width))
    hessian = (axes * values) @ axes.T / gains.outer(gains) / clip.units[:, :, None].square()
    inverse = torch.linalg.inv(hessian + objective.stiffness(state).diag_embed())

    (total, profile), units = unpack(gradient, first), gains * clip.units * rows
    step = _times(inverse, total / units + objective.penalty(state, point))
    slip = second.noise * (step / gains).norm(dim=1, keepdim=True) / clip.units
    optimum, variance = point - step, (first.noise**2 + slip.square() / 2) / units.square()
    state.record(Probe(optimum, -objective.penalty(state, optimum), variance), profile, 0.0)
    privacy = _times(inverse.square(), variance)
    state.estimates = Estimates(optimum - state.centre, privacy, state.estimates.sampling)
    state.stepper.weights = state.stepper.ahead = optimum
    state.phase, state.duration, state.moment = len(PHASES), math.inf, (moment, noise)


def _radius(objective: Objective, loss: SquaredLoss) -> float:
    """A squared length that takes in the tails. With less, the step would overshoot along them."""
    return clamp(objective.basis.prepared.shape.reach, loss.leverage / 2, loss.leverage)


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Each output's matrix times its vector."""
    return (matrices @ vectors[..., None])[..., 0]
