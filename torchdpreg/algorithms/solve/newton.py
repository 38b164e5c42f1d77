"""The end of a descent on many rows, where noise is negligible: one Newton step, in one pass.

The search phases have solved a sample. One pass over all rows then releases the gradient there and
the rows' second moment, weighted by the loss's curvature. For least squares these are the normal
equations of the whitened rows and their residuals, as in the paper.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdpreg.algorithms.protocol import Budget, Steps, clamp, vector
from torchdpreg.algorithms.shape.profile import unpack
from torchdpreg.algorithms.shape.shape import WIDE
from torchdpreg.algorithms.shape.spectrum import noise_level, symmetric
from torchdpreg.algorithms.solve.objective import Objective
from torchdpreg.algorithms.solve.phase import PHASES
from torchdpreg.algorithms.solve.state import Estimates, State
from torchdpreg.algorithms.solve.steps import Probe
from torchdpreg.statistics.gradients import Curvature
from torchdpreg.statistics.losses import ScalarLoss

# The step is taken if the Hessian's error and share add under this part of a weight's sampling
# variance, which is half that part of its error.
SLIP = 0.06
# Intervals take the same Hessian, so it gets at least this part of what is left.
LEAST_PART = 0.15


def newton_share(budget: Budget, objective: Objective, state: State) -> float:
    """The second moment's share, or 0 if the descent must go on in phases."""
    basis, census, clip = objective.basis, objective.census, state.clip
    prepared, family, width = basis.prepared, objective.family, len(basis) + 1
    loss, leverage = family.gradient(state.centre, clip).loss, family.leverage(clip)
    if census.sample is census.everything or not isinstance(loss, ScalarLoss) or width > WIDE:
        return 0.0
    # A rare value's rows are long, so that clipping leaves their loss far from quadratic.
    rare = any(c.rarity * leverage < 1 for c in prepared.features if not c.problem)
    plain = not (basis.knots or basis.looked_up or prepared.through_origin)
    if rare or not plain or prepared.shape.least < 0.5 or not state.settled:
        return 0.0
    # Variances, over sampling's: of the start, and of the step if the gradient had all the budget.
    curvature, sampling = (
        objective.curvature(state, state.stepper.weights),
        state.estimates.sampling,
    )
    rows, left = census.everything.rows, budget.left - state.reserve
    start = float((state.estimates.privacy / sampling).mean()) + rows / census.sample.rows
    noise = clip.radius / (clip.units * curvature * family.snr)
    step = float((noise.square() / sampling).mean())
    mean = float((curvature * clip.units.square()).min()) / loss.GREATEST
    slip = start * width / 2 * (_radius(objective, state) / (mean * family.snr)) ** 2
    part = max(1 / (1 + math.sqrt(step / slip)), LEAST_PART)
    return part * left if slip / part + step * part / (1 - part) < SLIP * left else 0.0


def newton_step(budget: Budget, objective: Objective, state: State, share: float) -> Steps[None]:
    """Spend all but the reserve, this `share` of it on the second moment, and end the descent."""
    family, clip, census = objective.family, state.clip, objective.census
    weights = state.centre + objective.posterior(state).kept * state.estimates.values
    point = state.unpivoted(weights)
    gradient = family.gradient(objective.in_frame(state, point), clip)
    loss = gradient.loss
    assert isinstance(loss, ScalarLoss)
    view, rows = (
        objective.view(budget, state, everything=True, reused=False),
        census.everything.rows,
    )
    first, second = yield from budget.ask(
        "solve",
        view,
        (gradient, budget.left - state.reserve - share),
        (Curvature(_radius(objective, state), loss, clip.radius), share),
    )

    moment = symmetric(vector(second.value).reshape(view.width, -1)) / rows
    noise = second.noise / rows
    state.moment = (moment, noise)
    values, axes = torch.linalg.eigh(moment)
    values = values.clamp(min=noise_level(noise, view.width))
    unit = loss.GREATEST / clip.units[:, :, None].square() / state.gains.outer(state.gains)
    hessian = (axes * values) @ axes.T * unit + objective.stiffness(state).diag_embed()
    inverse = torch.linalg.inv(hessian)

    total, profile = unpack(gradient, first)
    units = state.gains * clip.units * rows
    optimum = point - _times(inverse, total / units + objective.penalty(state, point))
    step = ((optimum - point) / state.gains).norm(dim=1, keepdim=True)
    slip = (noise * step * loss.GREATEST / clip.units.square() / state.gains).square() / 2
    variance = (first.noise / units).square() + slip
    state.record(Probe(optimum, -objective.penalty(state, optimum), variance), profile, 0.0)

    # Shrinkage and the intercept are about the pivots.
    turn = torch.eye(view.width, dtype=torch.float64).repeat(len(point), 1, 1)
    turn[:, -1] += pad(state.pivots, (0, 1))
    weights, privacy = _times(turn, optimum), _times((turn @ inverse).square(), variance)
    state.estimates = Estimates(weights - state.centre, privacy, state.estimates.sampling)
    state.stepper.weights = state.stepper.ahead = weights
    state.phase, state.duration = len(PHASES), math.inf


def _radius(objective: Objective, state: State) -> float:
    """A squared length that takes in the tails. With less, the step would overshoot along them."""
    most = objective.family.leverage(state.clip)
    return clamp(objective.basis.prepared.shape.reach, most / 2, most)


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Each output's matrix times its vector."""
    return (matrices @ vectors[..., None])[..., 0]
