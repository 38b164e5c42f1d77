"""The end of a descent on many rows, where noise is negligible: one Newton step, in one pass.

The search phases have solved a sample. One pass over all rows then releases the gradient there and
the rows' second moment, weighted by the loss's curvature. For least squares that is the normal
equations of the whitened rows and their residuals, as in the paper.
"""

import math

import torch
from torch.nn.functional import pad

from torchdpreg.algorithms.protocol import Budget, Steps, vector
from torchdpreg.algorithms.shape.profile import unpack
from torchdpreg.algorithms.shape.shape import WIDE
from torchdpreg.algorithms.shape.spectrum import noise_level, symmetric
from torchdpreg.algorithms.solve.objective import Objective
from torchdpreg.algorithms.solve.phase import PHASES
from torchdpreg.algorithms.solve.state import Estimates, State
from torchdpreg.algorithms.solve.steps import Probe
from torchdpreg.statistics.gradients import Curvature
from torchdpreg.statistics.losses import ScalarLoss

# The second moment takes what keeps its noise under this part of a sampling error in the step, and
# there is no such step if that is over the second part of what is left.
SLIP, MOST_PART = 0.2, 0.4
# Intervals take it as their Hessian, and want this noise level or less.
FINE_LEVEL = 0.1


def newton_share(budget: Budget, objective: Objective, state: State) -> float:
    """The second moment's share, or 0 if the descent must go on step by step."""
    basis, census, clip = objective.basis, objective.census, state.clip
    prepared, family = basis.prepared, objective.family
    loss, leverage = family.gradient(state.centre, clip).loss, family.leverage(clip)
    if census.sample is census.everything or not isinstance(loss, ScalarLoss):
        return 0.0
    # A rare value's rows are long, so that clipping leaves their loss far from quadratic.
    rare = any(c.rarity * leverage < 1 for c in prepared.features if not c.problem)
    plain = not (basis.knots or basis.looked_up or prepared.through_origin)
    if rare or not plain or prepared.shape.least < 0.5 or len(basis) >= WIDE or not state.settled:
        return 0.0
    mean = float((objective.curvature(state, state.stepper.weights) * clip.units.square()).min())
    noise = leverage * loss.GREATEST / (mean * census.everything.rows * budget.mu)
    # The step is about as long as the sample's error, and a typical direction has half the level.
    errors = float((state.estimates.privacy / state.estimates.sampling).mean())
    errors = math.sqrt(errors + census.everything.rows / census.sample.rows)
    level, most = noise_level(noise, len(basis) + 1), MOST_PART * (budget.left - state.reserve)
    needed = (level / 2 * errors / SLIP) ** 2
    return min(max(needed, (level / FINE_LEVEL) ** 2), most) if needed < most else 0.0


def newton_step(budget: Budget, objective: Objective, state: State, share: float) -> Steps[None]:
    """Spend all but the reserve, this `share` of it on the second moment, and end the descent."""
    family, clip, rows = objective.family, state.clip, objective.census.everything.rows
    weights = state.centre + objective.posterior(state).kept * state.estimates.values
    point = state.unpivoted(weights)
    gradient = family.gradient(objective.in_frame(state, point), clip)
    loss = gradient.loss
    assert isinstance(loss, ScalarLoss)
    parts = (
        (gradient, budget.left - state.reserve - share),
        (Curvature(family.leverage(clip), loss, clip.radius), share),
    )
    view = objective.view(budget, state, everything=True, reused=False)
    first, second = yield from budget.ask("solve", view, *parts)

    total, profile = unpack(gradient, first)
    moment = symmetric(vector(second.value).reshape(view.width, -1)) / rows
    state.moment = (moment, second.noise / rows)
    values, axes = torch.linalg.eigh(moment)
    values = values.clamp(min=noise_level(second.noise / rows, view.width))
    unit = loss.GREATEST / clip.units[:, :, None].square() / state.gains.outer(state.gains)
    hessian = (axes * values) @ axes.T * unit
    inverse = torch.linalg.inv(hessian + objective.stiffness(state).diag_embed())

    units = state.gains * clip.units * rows
    slope = total / units + objective.penalty(state, point)
    optimum = point - (inverse @ slope[..., None])[..., 0]
    slip = (
        second.noise * loss.GREATEST * ((optimum - point) / state.gains).norm(dim=1, keepdim=True)
    )
    variance = (first.noise**2 + (slip / clip.units).square() / 2) / units.square()
    state.record(Probe(optimum, -objective.penalty(state, optimum), variance), profile, 0.0)

    # Shrinkage and the intercept are about the pivots.
    turn = torch.eye(view.width, dtype=torch.float64).repeat(len(point), 1, 1)
    turn[:, -1] += pad(state.pivots, (0, 1))
    weights = (turn @ optimum[..., None])[..., 0]
    privacy = ((turn @ inverse).square() @ variance[..., None])[..., 0]
    state.estimates = Estimates(weights - state.centre, privacy, state.estimates.sampling)
    state.stepper.weights = state.stepper.ahead = weights
    state.phase, state.duration = len(PHASES), math.inf
