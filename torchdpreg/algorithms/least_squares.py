"""Private least squares: clipped gradient descent whose radius follows the residuals."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdpreg.algorithms.descent import Descent, Geometry, Pace
from torchdpreg.algorithms.inference import Optimum, describe, inference_share
from torchdpreg.algorithms.locate import CONSTANT
from torchdpreg.algorithms.prepare import Prepared, prepare
from torchdpreg.algorithms.problem import Problem
from torchdpreg.algorithms.profile import Profile, unpack
from torchdpreg.algorithms.protocol import Budget, Result, Steps, clamp, vector
from torchdpreg.algorithms.shrink import add_fallback_advice, shrink
from torchdpreg.statistics.frame import Frame
from torchdpreg.statistics.gradients import Gradient, ResidualSquares
from torchdpreg.statistics.losses import SquaredLoss

# The radius leaves this many times sqrt(weights) / mu rows outside: about what the noise hides.
OUTSIDE = 0.6
# When the signal is weak it also leaves out (HEAVY / signal)^2 of the rows: noise then costs more
# than any bias.
HEAVY = 23.0
# The first radius, in typical gradient lengths, is this times signal^0.35.
FIRST_RADIUS = 0.2
# Rows are weighted down beyond this many times the squared length that the whitening clipped at,
# or this part of the one up to which the tails were looked at.
LEVERAGE, TAIL_LEVERAGE = 1.3, 0.35
# The search, which finds the radius and nears the optimum, has this many phases at least and at
# most. Each costs SEARCH_COST / sqrt(signal), within these limits.
SEARCH_PHASES, SEARCH_COST, SEARCH_SHARES = (2, 14), 0.5, (0.01, 0.09)
# The averaged descent that follows has this many phases, and the radius moves between them.
MAIN_PHASES = 3
# Steps in a phase: when passes are cheap or the whitening is unfinished, and otherwise.
MANY_STEPS, FEW_STEPS = 8, 1
# Passes are cheap under this many entries.
CHEAP_ENTRIES = 1e6
# The whole descent runs for this many times signal; stopping there is a ridge that fits the noise.
DURATION, LEAST_DURATION = 2.2, 8.0
# How far the iterates may stray, as a part of the residuals that the radius clips.
WOBBLE = 0.4
# Changes of the radius are halved once a profile has this part of the rows as its noise; in the
# averaged descent only this power of a change is made.
DOUBTFUL, MAIN_CHANGE = 0.125, 0.5
# Residuals this small, beside the target's spread, are rounding.
LEAST_RADIUS = 1e-13


@dataclass
class _State:
    descent: Descent
    radius: float
    units: Tensor
    leverage: float
    duration: float = 0.0

    def loss(self, weights: Tensor) -> SquaredLoss:
        return SquaredLoss(weights, self.units, self.leverage)


def fit_least_squares(budget: Budget, problem: Problem) -> Steps[Result]:
    """Fit one or several targets."""
    prepared = yield from prepare(budget, problem)
    shape, census = prepared.shape, prepared.census
    frame, rows = shape.frame, census.everything.rows
    size = problem.targets * frame.width
    signal = rows * budget.mu / math.sqrt(size)
    outside = OUTSIDE * math.sqrt(size) / budget.mu + rows * min((HEAVY / signal) ** 2, 0.5)
    geometry = Geometry(prepared, frame)
    start = torch.zeros(problem.targets, frame.width, dtype=torch.float64)
    radius = math.sqrt(problem.targets * shape.mean_square) * clamp(
        FIRST_RADIUS * signal**0.35, 0.5, 3.0
    )
    leverage = max(LEVERAGE * shape.radius, TAIL_LEVERAGE * shape.reach)
    state = _State(Descent(geometry, start), radius, vector([1.0] * problem.targets), leverage)

    cost = rows * size
    unfinished = shape.least < 0.5 or shape.noise > 0.3
    steps = (
        MANY_STEPS
        if unfinished
        else round(clamp(MANY_STEPS * CHEAP_ENTRIES / cost, FEW_STEPS, MANY_STEPS))
    )
    sample = prepared.view(budget, frame, everything=False)
    full = sample if census.sample is census.everything else prepared.view(budget, frame, True)
    steps = max(budget.allows(full, 6 * steps, reserve=1) // 6, 1)
    stride = max(
        DURATION * shape.patience * signal / math.sqrt(shape.mean_square), LEAST_DURATION
    ) / ((SEARCH_PHASES[0] + MAIN_PHASES) * steps)
    least = max(shape.least * 0.9, 1e-3)
    pace = Pace.of(stride, least, shape.greatest if unfinished else max(1.0, shape.greatest - 0.2))

    share = max(clamp(SEARCH_COST / math.sqrt(signal), *SEARCH_SHARES), 0.025 * prepared.spare)
    share, allowance = share * budget.left, 0.4 * budget.left
    search_steps = steps if sample is full else max(steps, 2 * sample.keep)
    for phase in range(SEARCH_PHASES[1]):
        if budget.allows(sample, search_steps + 1, MAIN_PHASES * steps + 1) <= search_steps:
            break
        allowance -= share
        state.descent.restart_average()
        profile = yield from _phase(
            budget, state, sample, census.sample.rows, pace, share, search_steps
        )
        mean_square = profile.mean_square(census.sample.rows) * state.radius**2
        change = _change(profile, outside, census.sample.rows)
        state.radius = max(state.radius * change, LEAST_RADIUS)
        if problem.targets > 1:
            allowance -= share / 3
            change = min(
                change,
                (yield from _balance(budget, state, sample, prepared, mean_square, share / 3)),
            )
        steady = 0.6 < change < 3.9 or state.radius == LEAST_RADIUS
        if allowance < share or (steady and phase + 1 >= SEARCH_PHASES[0]):
            break

    reserve = inference_share(budget, prepared)
    # A search on a sample has left only the sample's own error, which two full steps remove.
    phases = 2 if sample is not full and shape.noise < 0.15 and not unfinished else MAIN_PHASES
    state.descent.restart_average()
    for phase in range(phases):
        # With few steps the first only removes the error that the search left.
        settling = steps < 3 and phase == 0
        part = (budget.left - reserve) / (6 if settling else phases - phase)
        profile = yield from _phase(budget, state, full, rows, pace, part, steps)
        if settling:
            state.descent.restart_average()
        if phase + 1 < phases:
            change = _change(profile, outside, rows)
            damped = change if change > 3.9 or outside < 1 else change**MAIN_CHANGE
            state.radius = max(state.radius * damped, LEAST_RADIUS)

    descent = state.descent
    efficiency = 1 - min(profile.clipped() / rows, 0.4)
    duration = state.duration
    kept, weights = shrink(
        descent.average,
        frame,
        shape.covariance.diagonal(),
        state.units * descent.noise / efficiency,
        duration,
        profile.heavy_tails(rows),
    )
    weights = geometry.settle(weights, 0.0)
    for k, target in enumerate(prepared.targets):
        if target.problem:
            weights[k] = 0.0
    optimum = Optimum(
        geometry=geometry,
        view=sample,
        loss=state.loss(descent.average),
        clip_radius=state.radius,
        gradient_noise=descent.noise * rows,
        clipped_rows=outside,
        duration=duration,
        curvature=torch.block_diag(shape.covariance, vector(1.0)) * efficiency,
        units=state.units,
        mean_square=profile.mean_square(rows) * state.radius**2,
        weights=weights,
    )
    tensors = yield from describe(budget, prepared, optimum, reserve)
    tensors["covariance_"] = prepared.covariance()
    slopes = tensors["coef_"]
    tensors["cross_covariance_"] = slopes @ tensors["covariance_"] + slopes * (problem.ridge / rows)
    result = prepared.result(tensors, "a target is missing or infinite")
    add_fallback_advice(result, prepared, kept)
    if any(target.problem not in (None, CONSTANT) for target in prepared.targets):
        result.notes.append("A target's scale could not be found, so it is predicted as 0.")
    return result


def _change(profile: Profile, outside: float, rows: float) -> float:
    """The factor on the radius, nearer to one the noisier the profile is."""
    return float(
        profile.rescaling(outside, rows) ** (1 / (1 + (profile.noise[0] / rows / DOUBTFUL) ** 2))
    )


def _phase(
    budget: Budget, state: _State, view: Frame, rows: float, pace: Pace, share: float, steps: int
) -> Steps[Profile]:
    """Some steps at one radius. Returns the profile of the later ones."""
    profiles = []
    pace = pace.calmed(
        len(state.units) ** 0.5
        * view.width
        * math.sqrt(steps / share)
        / (rows * budget.mu)
        / WOBBLE
    )
    for _ in range(steps):
        statistic = Gradient(state.radius, state.loss(state.descent.ahead))
        released = yield from budget.one("solve", view, statistic, share / steps)
        total, profile = unpack(statistic, released)
        state.descent.step(total * (state.units[:, None] / rows), released.noise / rows, pace)
        profiles.append(profile)
    state.duration += pace.stride * steps
    moving = profiles[-1].rescaling(rows / 2, rows) < profiles[0].rescaling(rows / 2, rows) / 2
    return profiles[-1] if moving and profiles[-1].noise[0] < rows / 20 else Profile.mean(profiles)


def _balance(
    budget: Budget, state: _State, view: Frame, prepared: Prepared, mean_square: float, share: float
) -> Steps[float]:
    """Even out the targets' residuals, so that a noisy target does not drown an exact one.

    Returns the least factor that a target's units were given.
    """
    rows, targets = prepared.census.sample.rows, prepared.problem.targets
    cap = max(3 * mean_square / (targets * prepared.shape.mean_square), LEAST_RADIUS**2)
    statistic = ResidualSquares(state.loss(state.descent.weights), cap)
    if budget.terms.noise_scale(statistic, share) > rows / 20:
        return 1.0
    released = yield from budget.one("solve", view, statistic, share)
    squares = vector(released.value).clamp(min=0) + 2 * released.noise
    factors = (squares / squares.mean()).sqrt()
    state.units = (state.units * factors).clamp(min=LEAST_RADIUS)
    return float(factors.min())
