"""The one descent, for every family and term.

It runs in phases, and each gives an estimate of every weight with a known variance. The posterior
so far is the next phase's prior, which keeps the iterates calm. It also sets that phase's *gains*,
which give more of each row's length to the modes that matter.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdpreg.algorithms.protocol import Budget, Steps, clamp, vector
from torchdpreg.algorithms.shape.profile import Profile, unpack
from torchdpreg.algorithms.solve.basis import Basis
from torchdpreg.algorithms.solve.families import Clip, Family
from torchdpreg.algorithms.solve.geometry import Geometry
from torchdpreg.algorithms.solve.outliers import hedged
from torchdpreg.algorithms.solve.prior import Posterior, Prior
from torchdpreg.algorithms.solve.state import Estimates, State
from torchdpreg.algorithms.solve.steps import SECANT_Z, Probe, Stepper
from torchdpreg.statistics.frame import Frame

# The phases' shares of the budget, in proportion. Those before the second number only search: they
# may read a sample, and intervals do not rest on them.
PHASES, SEARCH_PHASES = (1.0, 2.0, 3.0, 5.0, 7.0), 2
# A phase has at most this many steps, and fewer as its rows pass this many entries.
MOST_STEPS, CHEAP_ENTRIES = 10, 1.5e6
# A phase runs for this time for each noise deviation in a line's expected size, and for at least
# the second number. Stopping there is a ridge on directions whose curvature is unseen.
DURATION, LEAST_DURATION = 0.2, 1.0
# A mode's squared gain is a half when its typical square is this many noise variances.
FOCUS = 3.0
# The least squared gain of a line and of a bend, so that one that was overlooked can still show.
LEAST_GAINS = (0.2, 0.01)
KAL=1.
ZERO=1.
CON=1
INF=2
PIV=1
TY=1


class Phase(NamedTuple):
    """Some steps on one quadratic model of the loss. Tensors broadcast against the weights."""

    view: Frame
    rows: float
    share: float
    steps: int
    duration: float
    # The expected curvature of the loss with the caller's ridge.
    curvature: Tensor
    # The mean of the phase's prior, and its curvature.
    anchor: Tensor
    prior: Tensor


class Solver:
    """Finds the weights (outputs, modes + 1) of the modes, with the intercept last."""

    def __init__(self, budget: Budget, basis: Basis, family: Family) -> None:
        self.budget, self.basis, self.family = budget, basis, family
        self.census = basis.prepared.census
        self._most_gains = pad(basis.most_gains, (0, 1), value=1.0)
        self._geometry = Geometry(basis.prepared, basis.frame(basis.most_gains))
        self._convexity = 0.0 if basis.bends else basis.prepared.shape.least * family.convexity

    def solve(self, reserve: float, warm: tuple[Tensor, float] | None = None) -> Steps[None]:
        """Spend all but the `reserve`. `warm` is a start, and the share that it is worth."""
        if (saved := self.budget.recall("solver")) is None:
            self.state = yield from self._start(reserve, warm)
        else:
            self.state = State.restored(saved)
        while self.state.phase < len(PHASES):
            yield from self._run(self._plan())
            self.budget.save("solver", self.state.plain())

    def result(self) -> tuple[Tensor, Tensor]:
        """The shrunk weights, and the posterior variances of those of the modes."""
        estimates, posterior = self.state.estimates, self._posterior()
        # A slope that noise explains is exactly zero, which no far row can turn into an error.
        seen = estimates.values.square() > ZERO*estimates.privacy
        kept = posterior.kept * pad(seen[:, :-1], (0, 1), value=True)
        freedom = kept / self._curvature(self.state.stepper.weights)
        weights, rows = self.state.centre + kept * estimates.values, self.census.everything.rows
        if not self.basis.prepared.problem.classes and TY:
            weights = hedged(weights, estimates.privacy, self.basis, self.state.profiles()[-1], rows)
        return self._feasible(self.state.unpivoted(weights), freedom), posterior.variance[:, :-1]

    def view(self, everything: bool) -> Frame:
        """The current frame over all the rows, or over the sample."""
        everything |= self.census.sample is self.census.everything
        view = self.basis.view(self.budget, self.state.gains[:-1], everything)
        return view.named(f"modes {self.state.framed} {everything}")

    def _start(self, reserve: float, warm: tuple[Tensor, float] | None) -> Steps[State]:
        basis, family, source = self.basis, self.family, self.census.everything
        frame = basis.prepared.shape.frame
        none = {name: getattr(frame, name)[:0] for name in ("columns", "centre", "scale", "fence")}
        view = replace(frame, parent=source.view, maps=(), fill=None, **none)
        centre = torch.zeros(family.outputs, len(basis) + 1, dtype=torch.float64)
        if self.budget.allows(view, 1, reserve=3):
            centre[:, -1:] = yield from family.constant(self.budget, view, source.rows)
        # Each curve is expected to take the room of its line and one bend.
        length = math.sqrt(basis.prepared.shape.mean_square + len(basis.bends))
        clip = Clip(family.first_cap(length), length, centre.new_ones(family.outputs, 1))
        # With no start, the estimates are zero, with a variance that dwarfs any weight.
        weights, share = warm or (centre, 1e-30)
        noise = clip.radius / (family.curvature(weights, clip) * family.snr * self._most_gains)
        estimates = Estimates(weights - centre, noise.square() / share, clip.units * 0)
        start = self._feasible(weights, torch.ones_like(weights))
        return State(Stepper(start, start), centre, estimates, clip, self._most_gains, centre[:, :-1], reserve)

    def _plan(self) -> Phase:
        """Set the gains, and suit the next phase to the noise and to the passes that are left."""
        state, family, budget = self.state, self.family, self.budget
        passes = math.inf if budget.is_kept(self.census.everything.view) else budget.passes - 1
        state.phase = int(max(state.phase, len(PHASES) - max(passes, 1)))
        everything, left = state.phase >= SEARCH_PHASES, budget.left - state.reserve
        source = self.census.everything if everything else self.census.sample
        share = left * PHASES[state.phase] / sum(PHASES[state.phase :])

        posterior = self._posterior()
        anchor = state.centre + posterior.kept * state.estimates.values
        if self._geometry.origin is None and PIV:
            plain = state.unpivoted(anchor)
            state.pivot(PIV*family.tilt(self._stretched(anchor)) * state.concentration * anchor[:, :-1], anchor)
            anchor = 2 * plain - state.unpivoted(plain)
        curvature = self._curvature(anchor)
        # The noise in a weight of gain one, if rows had length one and had the whole budget.
        unit = state.clip.cap / (state.clip.units * curvature * family.snr)
        self._focus(posterior.typical, unit / math.sqrt(left))
        noise = unit * state.clip.length * family.snr / (source.rows * budget.mu * math.sqrt(share))
        errors = state.estimates.errors((noise / state.gains).square(), self.basis)
        prior = KAL*curvature * errors / posterior.square

        size = max(family.size, float(anchor[:, :-1].norm()) / math.sqrt(family.outputs))
        line = size / math.sqrt(max(len(self.basis.correlations), 1))
        snr = line / float(noise[:, -1].log().mean().exp())
        duration = DURATION * snr + LEAST_DURATION*math.sqrt(snr)
        view = self.view(everything)
        steps = self._count_steps(view, source.length, duration)
        return Phase(view, source.rows, share, steps, duration, curvature, anchor, prior)

    def _focus(self, squares: Tensor, unit: Tensor) -> None:
        """Set each mode's gain by its typical square, beside the noise that all the gains make."""
        state, basis = self.state, self.basis
        # New gains take a pass, so large rows get them only twice.
        large = self.census.everything.length * len(basis) > CHEAP_ENTRIES
        fixed = basis.whitened and not basis.bends
        if state.framed < 0 or not (fixed or (large and state.phase != SEARCH_PHASES)):
            gains = most = self._most_gains.square()
            least = vector(LEAST_GAINS)[basis.is_bend.long()]
            least[-1], least[~basis.is_bend & basis.whitened] = 1.0, math.inf
            for _ in range(3):
                noise = unit.square() * gains.sum() + state.estimates.sampling
                gains = (squares / (squares + FOCUS * noise)).amax(dim=0).clamp(least, most)
            state.gains, state.framed = gains.sqrt(), state.phase
        state.clip = state.clip._replace(length=float(state.gains.norm()))

    def _count_steps(self, view: Frame, length: float, duration: float) -> int:
        """As many steps as the `duration` needs, if they are cheap. Two can check each other."""
        cheap = MOST_STEPS * CHEAP_ENTRIES / (length * view.width * self.family.outputs)
        needed = 2 * duration * self.state.stepper.lipschitz
        wanted = round(clamp(min(cheap, needed), 2 if self._convexity > 0.25 else 4, MOST_STEPS))
        phases = len(PHASES) - self.state.phase
        return max(self.budget.allows(view, wanted * phases, reserve=1) // phases, 1)

    def _run(self, phase: Phase) -> Steps[None]:
        """Descend, take in the phase's estimates, and suit the clip to the residuals."""
        state, family = self.state, self.family
        probes, profile = yield from self._descend(phase)
        curvature = phase.curvature
        if state.phase == 0 and CON:
            state.concentration = _concentration(probes[0], curvature * family.size)
            curvature = self._curvature(phase.anchor)
        point, gradient, variance = (torch.stack(part).mean(0) for part in zip(*probes, strict=True))
        gradient, variance = gradient - phase.prior * (point - phase.anchor), variance / phase.steps
        if state.phase >= SEARCH_PHASES:
            plain = gradient - self._penalty() * point
            plain = plain + pad(state.pivots * plain[:, -1:], (0, 1))
            probe = [state.unpivoted(point), plain, variance - pad(state.pivots.square() * variance[:, -1:], (0, 1))]
            sizes = [vector(profile.counts), vector(profile.noise)]
            state.trail = [*state.trail, {"probe": probe, "sizes": sizes, "radius": state.clip.radius}]
        # Each estimate is a Newton step from the phase's mean point.
        values = point - gradient / curvature - state.centre
        spread = family.row_variance(self._stretched(point), state.clip, profile, phase.rows)
        sampling = spread / self.census.everything.rows / state.concentration
        state.estimates = state.estimates.joined(values, variance / curvature.square(), sampling)
        state.phase += 1
        if state.phase < len(PHASES):
            clip = state.clip._replace(cap=family.next_cap(state.clip, profile, phase.rows))
            if state.phase <= SEARCH_PHASES and self.budget.allows(phase.view, 1, len(PHASES)):
                at = point / state.gains, state.clip, profile
                units = yield from family.units(self.budget, phase.view, *at, phase.rows, phase.share)
                clip = clip._replace(units=units)
            state.estimates=state.estimates._replace(privacy=state.estimates.privacy*max(clip.cap/state.clip.cap,1)**INF)
            state.clip = clip

    def _descend(self, phase: Phase) -> Steps[tuple[list[Probe], Profile]]:
        """The probes of the loss with its ridge and prior, and the profile of the gradients."""
        state, stepper, clip = self.state, self.state.stepper, self.state.clip
        units, penalty = state.gains * clip.units * phase.rows, self._penalty()
        hessian, share = phase.curvature + phase.prior, phase.share / phase.steps
        probes, profiles, greatest = list[Probe](), list[Profile](), 0.0
        for _ in range(phase.steps):
            point = stepper.ahead
            statistic = self.family.gradient(state.unpivoted(point) / state.gains, clip)
            released = yield from self.budget.one("solve", phase.view, statistic, share)
            total, profile = unpack(statistic, released)
            gradient, variance = total / units, (released.noise / units).square()
            gradient[:, :-1] -= state.pivots * gradient[:, -1:]
            variance[:, :-1] += state.pivots.square() * variance[:, -1:]
            gradient += penalty * point + phase.prior * (point - phase.anchor)
            probe = Probe(point, self._tangent(gradient, hessian), variance)
            if probes:
                probe, curvature = stepper.check(probes[-1], probe, hessian)
                greatest = max(greatest, curvature)
            time = stepper.advance(probe, hessian, phase.duration / phase.steps, self._convexity)
            state.duration += time / state.concentration
            probes.append(probe)
            profiles.append(profile)
        if greatest:  # Clipping and the logistic loss flatten as the fit goes on.
            stepper.lipschitz = clamp(greatest, stepper.lipschitz / 2, stepper.lipschitz)
        return probes, Profile.pooled(profiles, phase.rows)

    def _posterior(self) -> Posterior:
        size = self.family.size / math.sqrt(self.state.concentration)
        prior = Prior(self.basis, size, self.family.intercept_error)
        return prior.posterior(self.state.estimates)

    def _stretched(self, weights: Tensor) -> Tensor:
        """Weights that would give the same scores on uncorrelated modes."""
        plain = self.state.unpivoted(weights)
        return torch.cat([plain[:, :-1] * math.sqrt(self.state.concentration), plain[:, -1:]], dim=1)

    def _curvature(self, weights: Tensor) -> Tensor:
        """The expected curvature along each weight, the caller's ridge included."""
        loss = self.family.curvature(self._stretched(weights), self.state.clip)
        along = pad(self.basis.spreads * 0 + self.state.concentration, (0, 1), value=1.0)
        return loss * along + self._penalty()

    def _penalty(self) -> Tensor:
        return pad(self.basis.penalty, (0, 1)) / self.state.clip.units.square()

    def _tangent(self, gradient: Tensor, hessian: Tensor) -> Tensor:
        """The `gradient` less the part that would move the fit off the origin."""
        if self._geometry.origin is None:
            return gradient
        origin = self._geometry.origin / self._most_gains
        push = origin / hessian
        return gradient - origin * ((gradient * push).sum(dim=1) / (push @ origin))[:, None]

    def _feasible(self, weights: Tensor, freedom: Tensor) -> Tensor:
        """The `weights`, moved as far as each is free to, so that a missing intercept is zero."""
        if (origin := self._geometry.origin) is None:
            return weights
        gains = self._most_gains
        return self._geometry.feasible(weights / gains, origin * freedom / gains.square()) * gains


def _concentration(first: Probe, unit: Tensor) -> float:
    """The least curvature along the signal that the `first` gradient proves, and at least one.

    Along a direction of curvature h, that gradient has a square of at most h in this `unit`. An
    embedding's signal often lies in its widest direction, where small weights fit it quickly.
    """
    squares, noise = (part[:, :-1] / unit[:, :-1].square() for part in (first[1].square(), first[2]))
    energy = float((squares - noise).sum()) - SECANT_Z * math.sqrt(2) * float(noise.norm())
    return max(energy / len(squares), 1.0)
