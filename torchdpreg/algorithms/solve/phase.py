"""Planning a phase of the descent from the posterior so far: its gains, prior, length and steps."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchdpreg.algorithms.locate.column import SCALES
from torchdpreg.algorithms.protocol import Budget, clamp
from torchdpreg.algorithms.solve.objective import Objective
from torchdpreg.algorithms.solve.state import State
from torchdpreg.algorithms.solve.steps import Probe
from torchdpreg.statistics.frame import Frame

# The phases' shares of the budget, in proportion. Those before the second number only search: they
# may read a sample, and intervals do not rest on them.
PHASES, SEARCH_PHASES = (1.0, 2.0, 3.0, 5.0, 7.0), 2
# A phase has at most this many steps, and fewer as its rows pass this many entries.
MOST_STEPS, CHEAP_ENTRIES = 10, 1.5e6
# A gauge aims for this many noise deviations in a count of all rows, for at most this part of
# what is left.
GAUGE_SIGNAL, GAUGE_SHARE = 1000.0, 0.025
# A look-up counts as this many entries.
LOOK_UP = 8
# If a line's expected size is z noise deviations, a phase runs for a time of sqrt(z) + z * this.
# Stopping there is a ridge on directions whose curvature is unseen.
DURATION = 0.2
# A mode's squared gain is a half when its typical square is this many noise variances.
FOCUS = 3.0
# The least squared gain of a line and of a bend, so that one that was overlooked can still show.
LEAST_GAINS = (0.2, 0.01)
# However many levels a column has, it adds what one line does to a row's length. It may add as much
# as a line's farthest rows, but only where that saves this part of the residuals' variance.
LEVEL_LENGTHS, WORTH = (1.0, 2.0, SCALES), 0.005


class Phase(NamedTuple):
    """Some steps at one clip, under one Gaussian prior."""

    view: Frame
    rows: float
    share: float
    steps: int
    duration: float
    # The most time for each weight. With more, a level or a rare class would only follow each
    # step's noise, out to where the loss is far from quadratic.
    limits: Tensor
    # The objective's expected curvature; and the prior's mean and curvature.
    curvature: Tensor
    anchor: Tensor
    prior: Tensor
    # The share of the family's gauges, besides that of the steps.
    gauge_share: float

    def without_prior(self, probe: Probe) -> Probe:
        """A probe of the objective with this prior, as one of the objective alone."""
        point, gradient, variance = probe
        return Probe(point, gradient - self.prior * (point - self.anchor), variance)


def plan_phase(budget: Budget, objective: Objective, state: State) -> Phase:
    """The next phase, for which the `state` is made ready. Short of passes, some are left out."""
    family, census = objective.family, objective.census
    # Passes must be left to describe the fit, and for a phase's steps to check each other.
    spare, kept = int(state.reserve > 0) + family.calibrates, budget.is_kept(census.everything.view)
    if not kept and budget.passes < math.inf:
        each = 1 if objective.view(budget, state, everything=True).keep else 3
        state.phase = max(state.phase, len(PHASES) - max(int(budget.passes - spare) // each, 1))
    everything, left = state.phase >= SEARCH_PHASES, budget.left - state.reserve
    source = census.everything if everything else census.sample
    share = left * PHASES[state.phase] / sum(PHASES[state.phase :])
    gauge_share = 0.0
    if state.phase + 1 < len(PHASES) and family.gauges(state.centre, state.clip):
        gauge_share = min((GAUGE_SIGNAL / (source.rows * budget.mu)) ** 2, GAUGE_SHARE * left)
        share *= 1 - gauge_share / left

    posterior = objective.posterior(state)
    anchor = state.centre + posterior.mean
    if not objective.basis.prepared.through_origin:
        tilt = family.tilt(objective.standard(state, anchor)) * state.concentration
        tilt = tilt * objective.basis.by_kind(1.0, 0.0, 1.0, 0.0)[:-1]  # No level is Gaussian.
        anchor = state.pivot(tilt * anchor[:, :-1], anchor)
    curvature = objective.curvature(state, anchor)
    # The noise in a weight of gain one, if rows had length one and had the whole budget.
    unit = state.clip.cap / (state.clip.units * curvature * family.snr)
    _focus(objective, state, posterior.typical, unit / math.sqrt(left))
    noise = unit * state.clip.length * family.snr / (source.rows * budget.mu * math.sqrt(share))
    errors = state.estimates.errors((noise / state.gains).square(), objective.basis)

    size = max(family.prior_size, float(anchor[:, :-1].norm()) / math.sqrt(family.outputs))
    line = size / math.sqrt(max(len(objective.basis.correlations), 1))
    limits = _duration(line / noise[:, -1:]).repeat(1, len(state.gains))
    duration, span = float(limits.max()), objective.basis.spans[1]
    limits[:, span] = 1 + _duration(posterior.typical.sqrt() * state.gains / noise)[:, span]

    view = objective.view(budget, state, everything)
    cheap = MOST_STEPS * CHEAP_ENTRIES / (source.length * _entries(objective) * family.outputs)
    needed = 2 * duration * state.stepper.lipschitz
    sampled = census.sample is not census.everything
    least = 8 if sampled and not everything else 4
    if objective.convexity > 0.25:
        # Whitened squares need two steps, to check each other, or one once a sample has done so.
        least = 1 if sampled and everything else 2
    elif sampled and everything and objective.basis.knots:
        least = 1  # A direction that is still slow hardly changes the curves' sum.
    wanted = round(clamp(min(cheap, needed), least, MOST_STEPS))
    phases = len(PHASES) - state.phase
    steps = max(budget.allows(view, wanted * phases, reserve=spare) // phases, 1)
    prior = curvature * errors / posterior.square
    return Phase(
        view, source.rows, share, steps, duration, limits, curvature, anchor, prior, gauge_share
    )


def _duration(deviations: Tensor) -> Tensor:
    return deviations.sqrt() + DURATION * deviations


def _focus(objective: Objective, state: State, squares: Tensor, unit: Tensor) -> None:
    """Set each mode's gain by its typical square, beside the noise that all the gains make."""
    basis = objective.basis
    # New gains take a pass, so large rows get them only twice. Whitened lines keep theirs.
    large = objective.census.everything.length * _entries(objective) > CHEAP_ENTRIES
    fixed = (basis.whitened and not basis.looked_up) or (large and state.phase != SEARCH_PHASES)
    if state.framed < 0 or not fixed:
        lengths = LEVEL_LENGTHS if len(basis.levels) else LEVEL_LENGTHS[:1]
        tried = [_gains(objective, state, squares, unit, length) for length in lengths]
        errors = [unit.square() * gains.sum() / gains + state.estimates.sampling for gains in tried]
        risks = torch.stack([(squares * each / (squares + each)).sum() for each in errors])
        residuals = state.estimates.sampling.sum() * objective.census.everything.rows
        enough = risks <= risks.min() + WORTH * residuals
        state.gains, state.framed = tried[int(enough.long().argmax())].sqrt(), state.phase
    state.clip = state.clip._replace(length=float(state.gains.norm()))


def _gains(
    objective: Objective, state: State, squares: Tensor, unit: Tensor, length: float
) -> Tensor:
    """The squared gains, if a column of levels has at most this `length`."""
    basis, (line, bend) = objective.basis, LEAST_GAINS
    gains = most = basis.most_gains(length).square()
    least = basis.by_kind(math.inf if basis.whitened else line, line, bend, 1.0)
    least[basis.spans[1]] *= basis.levels.spreads.square()
    for _ in range(3):
        noise = unit.square() * gains.sum() + state.estimates.sampling
        gains = (squares / (squares + FOCUS * noise)).amax(dim=0).clamp(least, most)
    return gains


def _entries(objective: Objective) -> int:
    """About the work on one row for one output. A look-up takes that of several lines."""
    return objective.basis.base.width + LOOK_UP * objective.basis.looked_up
