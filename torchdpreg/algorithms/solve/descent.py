"""The one descent, for every family and term.

It runs in phases, and each gives an estimate of every weight with a known variance. The posterior
so far is the next phase's prior, which keeps the iterates calm. It also sets that phase's *gains*,
which give more of each row's length to the modes that matter.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdpreg.algorithms.protocol import Budget, Steps, clamp
from torchdpreg.algorithms.shape.profile import Profile, unpack
from torchdpreg.algorithms.solve.newton import newton_share, newton_step
from torchdpreg.algorithms.solve.objective import Objective
from torchdpreg.algorithms.solve.outliers import hedged, tempered
from torchdpreg.algorithms.solve.phase import PHASES, SEARCH_PHASES, Phase, plan_phase
from torchdpreg.algorithms.solve.state import Estimates, State
from torchdpreg.algorithms.solve.steps import Probe, Stepper, proven_curvature
from torchdpreg.privacy.gate import Released
from torchdpreg.statistics.base import Statistic


def descend(
    budget: Budget, objective: Objective, reserve: float, warm: tuple[Tensor, float] | None
) -> Steps[State]:
    """Spend all but the `reserve`. `warm` is a start, and the share that it is worth."""
    if (saved := budget.recall("solver")) is None:
        state = yield from _start(budget, objective, reserve, warm)
    else:
        state = State.restored(saved)
    while state.phase < len(PHASES):
        if state.phase == SEARCH_PHASES and (share := newton_share(budget, objective, state)):
            yield from newton_step(budget, objective, state, share)
            budget.save("solver", state.plain())
            break
        phase = plan_phase(budget, objective, state)
        probes, profile, gauged = yield from _steps(budget, objective, state, phase)
        _take_in(objective, state, phase, probes, profile)
        state.phase += 1
        if state.phase < len(PHASES):
            yield from _adapt_clip(budget, objective, state, phase, profile, gauged)
        budget.save("solver", state.plain())
    return state


def shrunk_weights(objective: Objective, state: State) -> tuple[Tensor, Tensor]:
    """The final weights, and the posterior variances of those of the modes."""
    basis, estimates = objective.basis, objective.estimates(state)
    posterior = objective.posterior(state)
    # A slope that noise explains is exactly zero, which no far row can turn into an error.
    exempt = basis.by_kind(basis.prepared.problem.curves, True, True, True) > 0
    scores = estimates.values.square() / estimates.privacy
    if basis.prepared.problem.classes > 2:
        scores = scores.mean(dim=0)
    kept = posterior.kept * ((scores > 1) | exempt)
    weights = state.unpivoted(state.centre + kept * estimates.values)
    rows = objective.census.everything.rows
    weights = hedged(weights, estimates.privacy, basis, state.profile(-1), rows)
    weights = tempered(weights, estimates.privacy, basis, objective.family.snr / rows)
    freedom = kept / objective.curvature(state, state.stepper.weights)
    return objective.feasible(weights, freedom), posterior.variance[:, :-1]


def _start(
    budget: Budget, objective: Objective, reserve: float, warm: tuple[Tensor, float] | None
) -> Steps[State]:
    """Find the best constant, which is the prior's mean."""
    basis, family, source = objective.basis, objective.family, objective.census.everything
    shape, gains = basis.prepared.shape, basis.most_gains(1.0)
    none = {key: getattr(shape.frame, key)[:0] for key in ("columns", "centre", "scale", "fence")}
    view = replace(shape.frame, parent=source.view, maps=(), fill=None, **none)
    centre = torch.zeros(family.outputs, len(basis) + 1, dtype=torch.float64)
    if budget.allows(view, 1, reserve=3):
        centre[:, -1:] = yield from family.constant(budget, view, source.rows)
    # Each curve is expected to take the room of its line and one bend, and levels that of a line.
    length = math.sqrt(shape.mean_square + basis.looked_up)
    clip = family.first_clip(length)
    # With no start, the estimates are zero, with a variance that dwarfs any weight.
    weights, share = warm or (centre, 1e-30)
    noise = clip.radius / (family.curvature(weights, clip) * family.snr * gains)
    estimates = Estimates(weights - centre, noise.square() / share, clip.units * 0)
    start = objective.feasible(weights, torch.ones_like(weights))
    return State(Stepper(start, start), centre, estimates, clip, gains, centre[:, :-1], reserve)


def _steps(
    budget: Budget, objective: Objective, state: State, phase: Phase
) -> Steps[tuple[list[Probe], Profile, list[Released]]]:
    """A phase's probes of the objective with its prior, their profile, and any gauges' releases."""
    stepper, hessian = state.stepper, phase.curvature + phase.prior
    units, share = state.gains * state.clip.units * phase.rows, phase.share / phase.steps
    gauged: list[Released] = []
    probes, plain, profiles, greatest = list[Probe](), list[Probe](), list[Profile](), 0.0
    for step in range(1, phase.steps + 1):
        point, weights = stepper.ahead, state.unpivoted(stepper.ahead)
        statistic = objective.family.gradient(objective.in_frame(state, weights), state.clip)
        parts: list[tuple[Statistic, float]] = [(statistic, share)]
        if step == phase.steps and phase.gauge_share:  # With the last step, which saves a pass.
            gauges = objective.family.gauges(statistic.loss.weights, state.clip)
            parts += [(gauge, part * phase.gauge_share) for gauge, part in gauges]
        released, *gauged = yield from budget.ask("solve", phase.view, *parts)
        total, profile = unpack(statistic, released)
        seen = Probe(weights, total / units, (released.noise / units).square())
        seen = seen.about(objective.basis.means)
        _, gradient, variance = seen.about(pad(state.pivots, (0, 1)))
        gradient += objective.penalty(state, point) + phase.prior * (point - phase.anchor)
        probe = Probe(point, objective.tangent(gradient, hessian), variance)
        if probes:
            probe, curvature = stepper.check(probes[-1], probe, hessian)
            greatest = max(greatest, curvature)
        elif torch.equal(point, state.centre):
            first, size = phase.without_prior(probe), objective.family.size
            stepper.lipschitz = proven_curvature(first, hessian, phase.curvature, size)
        if probe.point is point:  # The step was not taken back.
            plain.append(seen)
        time = stepper.advance(
            probe,
            hessian,
            phase.duration / phase.steps,
            phase.limits / phase.steps,
            objective.convexity,
        )
        if objective.public is not None and not probes and not state.phase:
            # The first step is to the public labels' fit, so that the next gradient checks it.
            stepper.leap(point, objective.feasible(phase.anchor, 1 / hessian), hessian)
        state.duration += time / state.concentration
        probes.append(probe)
        profiles.append(profile)
    if greatest:  # Clipping and the logistic loss flatten as the fit goes on.
        stepper.lipschitz = clamp(greatest, stepper.lipschitz / 2, stepper.lipschitz)
    profile = Profile.pooled(profiles, phase.rows)
    if state.phase >= SEARCH_PHASES:
        moves = torch.stack([each.point - phase.anchor for each in plain])
        jitter = moves[..., objective.basis.spans[1]].square().sum(dim=2).mean()
        state.record(Probe.mean(plain), profile, float(jitter))
    return probes, profile, gauged


def _take_in(
    objective: Objective, state: State, phase: Phase, probes: list[Probe], profile: Profile
) -> None:
    """Join a phase's estimates to the earlier ones. They are its optimum, with the prior undone."""
    family, curvature = objective.family, phase.curvature
    if torch.equal(probes[0].point, state.centre):
        # An embedding's signal often lies in its widest direction, where small weights fit it.
        first = phase.without_prior(probes[0])
        state.concentration = proven_curvature(first, curvature, curvature, family.size)
        curvature = objective.curvature(state, phase.anchor)
        state.stepper.lipschitz = max(state.stepper.lipschitz / state.concentration, 1.0)
    # Many levels would hide a line's gradient; and a level's is large if only its prior holds it.
    is_level = objective.basis.by_kind(0.0, 1.0, 0.0, 0.0).expand_as(curvature)
    groups = [1 - is_level, is_level * (curvature / (curvature + phase.prior)).square()]
    near = [probe for probe in probes if probe.is_near_optimum(groups)]
    state.settled = bool(near)
    point, gradient, variance = Probe.mean(near or probes[-1:])
    # Far from the optimum, only a step that suits the greatest curvature is safe.
    slack = 1.0 if near else max(state.stepper.lipschitz, 1.0)
    optimum = point - gradient / (slack * curvature + phase.prior)
    values = optimum + phase.prior * (optimum - phase.anchor) / curvature - state.centre
    spread = family.row_variance(objective.standard(state, point), state.clip, profile, phase.rows)
    sampling = spread / objective.census.everything.rows / state.concentration
    state.estimates = state.estimates.joined(values, variance / curvature.square(), sampling)
    if len(objective.basis.levels):
        _recentre_levels(objective, state)


def _recentre_levels(objective: Objective, state: State) -> None:
    """Shift each column's effects, which moves no score, so that a usual level's is zero.

    As for random effects, that is their mean by how well each is known, and not by its rows.
    """
    levels, span = objective.basis.levels, objective.basis.spans[1]
    kept, values = objective.posterior(state).kept[:, span], state.estimates.values
    shift = torch.zeros_like(values)
    means = levels.totals(kept * values[:, span] / levels.spreads) / levels.totals(kept)
    shift[:, span] = means.nan_to_num(0.0) * levels.spreads
    state.move(-shift)


def _adapt_clip(
    budget: Budget,
    objective: Objective,
    state: State,
    phase: Phase,
    profile: Profile,
    gauged: list[Released],
) -> Steps[None]:
    """Suit the clip to the residuals of the `phase` just done."""
    family, clip, units = objective.family, state.clip, state.clip.units
    if state.phase <= SEARCH_PHASES and budget.allows(phase.view, 1, reserve=len(PHASES)):
        weights = objective.in_frame(state, state.unpivoted(state.stepper.weights))
        share = phase.share / 3
        statistic = family.residual_sizes(weights, clip, profile, phase.rows)
        if statistic and budget.terms.noise_scale(statistic, share) < phase.rows / 20:
            # Even out several targets, so that a noisy one does not drown an exact one.
            released = yield from budget.one("solve", phase.view, statistic, share)
            squares = torch.from_numpy(released.value).clamp(min=0) + 2 * released.noise
            units = units * (squares / squares.mean()).sqrt()[:, None]
    state.clip = clip._replace(cap=family.next_cap(clip, profile, phase.rows), units=units)
    if gauged:
        state.clip, move = family.gauged(state.clip, gauged, phase.rows)
        if not objective.basis.prepared.through_origin:
            state.move(objective.basis.by_kind(0.0, 0.0, 0.0, move))
    # A tighter clip had less noise but more bias, and so gets no more say than its share.
    values, privacy, sampling = state.estimates
    state.estimates = Estimates(values, privacy * max(state.clip.cap / clip.cap, 1) ** 2, sampling)
