"""The one descent, for every family and term.

It runs in phases, and each gives an estimate of every weight with a known variance. From all the
estimates so far, the prior sets the next phase's ridge, which keeps the iterates calm, and its
gains, which give more of each row's length to the modes that matter.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdpreg.algorithms.protocol import Budget, Steps, clamp, vector
from torchdpreg.algorithms.shape.profile import Profile, unpack
from torchdpreg.algorithms.solve.basis import Basis
from torchdpreg.algorithms.solve.families import LEAST_CAP, Clip, Family, Squares
from torchdpreg.algorithms.solve.geometry import Geometry
from torchdpreg.algorithms.solve.prior import Posterior, Prior
from torchdpreg.algorithms.solve.steps import Probe, Stepper
from torchdpreg.statistics.frame import Frame
from torchdpreg.statistics.gradients import ResidualSquares

# The phases' shares of the budget, in proportion. Those before the second number only search: they
# may read a sample, and intervals do not rest on them.
PHASES, SEARCH_PHASES = (1.0, 2.0, 3.0, 5.0, 7.0), 2
# A phase has at most this many steps, and fewer as its rows pass this many entries.
MOST_STEPS, CHEAP_ENTRIES = 10, 1.5e6
# A phase runs for this time for each noise deviation in a line's expected size, and for at least
# the second number. Stopping there is a ridge on directions whose curvature is unseen.
DURATION, LEAST_DURATION = 0.3, 1.6
# A mode's squared gain is a half when its typical square is this many noise variances.
FOCUS = 3.0
# The least squared gain of a line and of a bend, so that one that was overlooked can still show.
LEAST_GAINS = (0.2, 0.01)
# Earlier estimates lose their say where they differ from a new one by over this many deviations:
# they stood further from the optimum.
OUTDATED_Z = 3.0
ZERO=1.
SQ=1
SAMP=1.
STEPF=2.
TAIL=0


@dataclass
class State:
    """Where the descent stands. Tensors are (outputs, modes + 1), with the intercept last."""

    stepper: Stepper
    # The prior's mean, the weights' estimates less that, and their variances from privacy noise.
    centre: Tensor
    estimates: Tensor
    privacy: Tensor
    # Their variances from sampling, as (outputs, 1).
    sampling: Tensor
    clip: Clip
    # The share of the budget that it must leave.
    reserve: float
    # Each coordinate's gain, the phase that set them, and the phases done.
    gains: Tensor
    framed: int = -1
    phase: int = 0
    # For intervals: the time that has been run; and for each phase after the search, its mean point
    # and gradient, the noise variance in that gradient, its clip radius and its profile.
    duration: float = 0.0
    trail: list[dict[str, Any]] = field(default_factory=list)

    def plain(self) -> dict[str, Any]:
        """The state as tensors and numbers."""
        return vars(self) | {"stepper": dict(vars(self.stepper)), "clip": list(self.clip)}

    @staticmethod
    def restored(plain: dict[str, Any]) -> "State":
        """The inverse of `plain`."""
        parts: dict[str, Any] = {"stepper": Stepper(**plain["stepper"])}
        return State(**plain | parts | {"clip": Clip(*plain["clip"])})


class Phase(NamedTuple):
    """Some steps on one quadratic model of the loss. Tensors broadcast against the weights."""

    view: Frame
    rows: float
    share: float
    steps: int
    duration: float
    # The expected curvature of the caller's ridge, of that and the loss, and of those and the prior.
    penalty: Tensor
    curvature: Tensor
    hessian: Tensor


class Solver:
    """Finds the weights of the modes."""

    def __init__(self, budget: Budget, basis: Basis, family: Family) -> None:
        self.budget, self.basis, self.family = budget, basis, family
        self.census, self.prior = basis.prepared.census, Prior(basis, family.size)
        self._is_bend = pad(~basis.is_line, (0, 1))
        self._geometry = Geometry(basis.prepared, basis.frame(basis.most_gains))
        self._most_gains = pad(basis.most_gains, (0, 1), value=1.0)

    def solve(self, reserve: float, warm: tuple[Tensor, float] | None = None) -> Steps[None]:
        """Spend all but the `reserve`. `warm` is weights to start from, and the share they are worth."""
        budget = self.budget
        if (saved := budget.recall("solver")) is None:
            self.state = yield from self._start(reserve, warm)
        else:
            self.state = State.restored(saved)
        while self.state.phase < len(PHASES):
            yield from self._phase()
            budget.save("solver", self.state.plain())

    def result(self) -> tuple[Tensor, Posterior]:
        """The shrunk weights, and the posterior of those of the modes."""
        state, (kept, posterior) = self.state, self._kept()
        # A slope that noise explains is exactly zero, which no far row can turn into an error.
        kept[:, :-1] *= (state.estimates.square() > ZERO*state.privacy)[:, :-1]
        weights = state.centre + kept * state.estimates
        return self._feasible(weights, kept / (1 + self._penalty() / self._curvature())), posterior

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
        # Each curve is expected to take the room of a line and one bend.
        gains = self._most_gains
        length = math.sqrt(float(gains[~self._is_bend].square().sum()) + len(basis.bends))
        ones = centre.new_ones(family.outputs, 1)
        clip = Clip(family.first_cap(length), length, ones)
        # No estimate is an estimate of zero, with a variance that dwarfs any weight.
        weights, privacy = centre, torch.full_like(centre, 1e12)
        if warm is not None:
            weights, share = warm
            noise = clip.radius / (family.curvature(weights, clip) * family.snr * gains)
            privacy = noise.square() / share
        start = self._feasible(weights, torch.ones_like(weights))
        return State(Stepper(start, start), centre, weights - centre, privacy, ones * 0, clip, reserve, gains)

    def _phase(self) -> Steps[None]:
        state, family = self.state, self.family
        phase = self._plan()
        mean, profile = yield from self._descend(phase)
        # The estimate looks a Newton step ahead, but no further than the phase itself went.
        estimates = (phase.hessian * (mean.point - state.centre) - mean.gradient) / phase.curvature
        self._merge(estimates, mean.variance / phase.curvature.square())
        likeliest = state.centre + self._kept()[0] * state.estimates
        variance = family.row_variance(likeliest, state.clip, profile, phase.rows)
        state.sampling = variance / self.census.everything.rows
        state.phase += 1
        if state.phase < len(PHASES):
            clip = state.clip._replace(cap=family.next_cap(state.clip, profile, phase.rows))
            state.clip = yield from self._balanced(clip, phase, profile)

    def _plan(self) -> Phase:
        """Set the gains, and suit the next phase to the noise and to the passes that are left."""
        state, family, budget = self.state, self.family, self.budget
        passes = math.inf if budget.is_kept(self.census.everything.view) else budget.passes - 1
        state.phase = int(max(state.phase, len(PHASES) - max(passes, 1)))
        left, (kept, posterior) = budget.left - state.reserve, self._kept()
        likeliest = state.centre + kept * state.estimates
        loss, penalty = family.curvature(likeliest, state.clip), self._penalty()
        # The noise in a weight, if a row had length one and all that is left were spent.
        unit = state.clip.cap / (state.clip.units * loss * family.snr * math.sqrt(left))
        self._focus(posterior.square, unit)

        everything = state.phase >= SEARCH_PHASES
        source = self.census.everything if everything else self.census.sample
        share = left * PHASES[state.phase] / sum(PHASES[state.phase :])
        noise = unit * state.clip.length * math.sqrt(left / share) * family.snr
        noise = noise / (source.rows * budget.mu)
        privacy = (noise / state.gains * loss / (loss + penalty)).square()
        errors = self._errors(1 / (1 / state.privacy + 1 / privacy))
        squares=posterior.square if not SQ else torch.where(self.basis.is_line,posterior.variance+(kept*state.estimates)[:,:-1].square(),posterior.square)
        ridge = errors / torch.cat([squares, self._intercept_prior(kept)], dim=1)

        size = max(family.size, float(likeliest[:, :-1].norm()) / math.sqrt(family.outputs))
        line = size / math.sqrt(max(len(self.basis.correlations), 1))
        duration = max(DURATION * line / float(noise.log().mean().exp()), LEAST_DURATION)
        view = self.view(everything)
        steps = self._steps(view, source.length, duration)
        curvature = loss + penalty
        hessian = curvature * (1 + ridge)
        return Phase(view, source.rows, share, steps, duration, penalty, curvature, hessian)

    def _focus(self, squares: Tensor, unit: Tensor) -> None:
        """Set each mode's gain by its typical square, beside the noise that all the gains make."""
        state, basis = self.state, self.basis
        # New gains take a pass, so large rows get them only twice.
        large = self.census.everything.length * len(basis) > CHEAP_ENTRIES
        fixed = basis.whitened and not basis.bends
        if state.framed < 0 or not (fixed or (large and state.phase != SEARCH_PHASES)):
            gains = most = basis.most_gains.square()
            least = torch.where(basis.is_line, most * 0 + LEAST_GAINS[0], LEAST_GAINS[1])
            least = torch.where(basis.is_line & basis.whitened, most, least)
            for _ in range(3):
                noise = unit.square() * (gains.sum() + 1) + state.sampling
                gains = (squares / (squares + FOCUS * noise)).amax(dim=0).clamp(least, most)
            state.gains, state.framed = pad(gains.sqrt(), (0, 1), value=1.0), state.phase
        state.clip = state.clip._replace(length=float(state.gains.norm()))

    def _steps(self, view: Frame, length: float, duration: float) -> int:
        """As many steps as the `duration` needs, if they are cheap. Two can check each other."""
        cheap = MOST_STEPS * CHEAP_ENTRIES / (length * view.width * self.family.outputs)
        least = 2 if self._convexity() > 0.25 else 4
        needed = STEPF * duration * self.state.stepper.lipschitz
        wanted = round(clamp(min(cheap, needed), least, MOST_STEPS))
        phases = len(PHASES) - self.state.phase
        return max(self.budget.allows(view, wanted * phases, reserve=1) // phases, 1)

    def _descend(self, phase: Phase) -> Steps[tuple[Probe, Profile]]:
        """The mean of the steps' probes, with the gradient cut to their time; and their profile."""
        state, stepper, clip = self.state, self.state.stepper, self.state.clip
        units, prior = state.gains * clip.units * phase.rows, phase.hessian - phase.curvature
        probes, profiles = list[Probe](), list[Profile]()
        greatest = time = 0.0
        for _ in range(phase.steps):
            point = stepper.ahead
            statistic = self.family.gradient(point / state.gains, clip)
            released = yield from self.budget.one(
                "solve", phase.view, statistic, phase.share / phase.steps
            )
            total, profile = unpack(statistic, released)
            gradient = total / units + phase.penalty * point + prior * (point - state.centre)
            probe = Probe(point, self._tangent(gradient, phase.hessian), (released.noise / units).square())
            if probes:
                probe, curvature = stepper.check(probes[-1], probe, phase.hessian)
                greatest = max(greatest, curvature)
            stride = phase.duration / phase.steps
            time += stepper.advance(probe, phase.hessian, stride, self._convexity())
            probes.append(probe)
            profiles.append(profile)
        if greatest:  # Clipping and the logistic loss flatten as the fit goes on.
            stepper.lipschitz = clamp(greatest, stepper.lipschitz / 2, stepper.lipschitz)
        point, gradient, variance = (torch.stack(part).mean(0) for part in zip(*probes, strict=True))
        variance, profile = variance / phase.steps, Profile.pooled(profiles, phase.rows)
        state.duration += time
        if state.phase >= SEARCH_PHASES:
            plain = gradient - phase.penalty * point - prior * (point - state.centre)
            step = {"probe": [point, plain, variance], "radius": clip.radius}
            step |= {"profile": [vector(profile.counts), vector(profile.noise)]}
            state.trail = [*state.trail, step]
        return Probe(point, gradient * min(time, 1.0), variance), profile

    def _merge(self, estimates: Tensor, privacy: Tensor) -> None:
        """Average a phase's `estimates` with the earlier ones, by their precision."""
        state = self.state
        gap, earlier = estimates - state.estimates, state.privacy
        earlier = earlier + (gap.square() - OUTDATED_Z**2 * (earlier + privacy)).clamp(min=0)
        state.estimates = state.estimates + gap * earlier / (earlier + privacy)
        state.privacy = 1 / (1 / earlier + 1 / privacy)

    def _balanced(self, clip: Clip, phase: Phase, profile: Profile) -> Steps[Clip]:
        """Even out several targets' residuals, so that a noisy one does not drown an exact one."""
        state, budget, share = self.state, self.budget, phase.share / 3
        if not isinstance(self.family, Squares) or len(clip.units) < 2 or state.trail:
            return clip
        usual = profile.mean_square(phase.rows) * state.clip.cap**2 / len(clip.units)
        loss = self.family.gradient(state.stepper.weights / state.gains, clip).loss
        statistic = ResidualSquares(loss, max(3 * usual, LEAST_CAP**2))
        noisy = budget.terms.noise_scale(statistic, share) > phase.rows / 20
        if noisy or not budget.allows(phase.view, 1, reserve=len(PHASES)):
            return clip
        released = yield from budget.one("solve", phase.view, statistic, share)
        squares = vector(released.value).clamp(min=0) + 2 * released.noise
        return clip._replace(units=clip.units * (squares / squares.mean()).sqrt()[:, None])

    def _errors(self, privacy: Tensor) -> Tensor:
        """The variances to shrink by. For a line they vanish with the noise, as a curve's do not."""
        sampling = self.state.sampling
        return privacy + torch.where(self._is_bend, sampling, (SAMP*privacy).minimum(sampling))

    def _kept(self) -> tuple[Tensor, Posterior]:
        """The part of each estimate to keep, and the modes' posterior."""
        errors = self._errors(self.state.privacy)
        posterior = self.prior.posterior(self.state.estimates[:, :-1], errors[:, :-1])
        prior = self._intercept_prior(pad(posterior.kept, (0, 1)))
        return torch.cat([posterior.kept, prior / (prior + errors[:, -1:])], dim=1), posterior

    def _intercept_prior(self, kept: Tensor) -> Tensor:
        """The intercepts' variances. Only slopes take them far from the best constant."""
        slopes = (kept * self.state.estimates)[:, :-1]
        return self.family.intercept_error**2 + slopes.square().sum(dim=1, keepdim=True)

    def _curvature(self) -> Tensor:
        return self.family.curvature(self.state.stepper.weights, self.state.clip)

    def _penalty(self) -> Tensor:
        return pad(self.basis.penalty, (0, 1)) / self.state.clip.units.square()

    def _convexity(self) -> float:
        least = 0.0 if self.basis.bends else self.basis.prepared.shape.least
        return least * self.family.convexity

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
