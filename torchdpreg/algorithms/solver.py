"""The descent that least squares and binary logistic regression share.

It runs in phases of a few steps. Search phases near the optimum, and after each the clip radius
and the frame are suited to what it found. The last phases are averaged.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchdpreg.algorithms.descent import Descent, Pace
from torchdpreg.algorithms.describe.inference import inference_share
from torchdpreg.algorithms.describe.optimum import tail_of
from torchdpreg.algorithms.prepare import Prepared
from torchdpreg.algorithms.protocol import Budget, Steps, clamp, vector
from torchdpreg.algorithms.shape.profile import Profile, unpack
from torchdpreg.algorithms.shape.shape import Shape
from torchdpreg.algorithms.solve.geometry import Geometry
from torchdpreg.algorithms.typos import suspicion
from torchdpreg.statistics.frame import Frame
from torchdpreg.statistics.gradients import Gradient

# A search phase takes 1 / sqrt(signal) of the budget, within these limits. The search ends once it
# is steady, or has taken half.
SEARCH_SHARES = (0.025, 0.2)
# The least number of search phases, and the number of averaged ones.
SEARCH_PHASES, MAIN_PHASES = 2, 3
# Steps in a phase, when the rows have under this many entries or are not well whitened.
MANY_STEPS, CHEAP_ENTRIES = 10, 1e6
# The descent runs until its noise could have moved a weight by this many of its expected size,
# and for at least this many time constants. Stopping there is a ridge that fits the noise.
DURATION, LEAST_DURATION = 1.4, 2.0
# A column's weight in a row follows this power of its slope; that of a zero slope is this part of
# an average one's.
FOCUS_POWER, FOCUS_FLOOR = 0.75, 0.3


@dataclass
class State:
    """Where a solver stands."""

    shape: Shape
    descent: Descent
    radius: float
    # Each output's residuals are divided by its units.
    units: Tensor
    steps: int
    # The budget that the solver began with, and the share set aside for intervals.
    whole: float
    reserve: float = 0.0
    # The phases done, the one at which averaging began, and the number of changes of frame.
    phase: int = 0
    averaged_from: float = math.inf
    frames: int = 0
    # The time constants that the descent has run.
    duration: float = 0.0
    # The part of the rows that were last clipped, the mean square of the clipped gradients, and
    # the `suspicion` of typos that their sizes raise.
    clipped: float = 0.0
    squared: float = 0.0
    typos: float = 0.0
    # The curvature along the signal, over the mean one, as far as the first gradient proves it.
    concentration: float = 1.0
    # For intervals: `Optimum.probed`, and the `tail_of` each averaged phase.
    probed: Tensor = field(default_factory=lambda: vector(0.0))
    tails: list[list[float]] = field(default_factory=list)

    def plain(self) -> dict[str, Any]:
        """The state as tensors and numbers."""
        return vars(self) | {"shape": self.shape.plain(), "descent": dict(vars(self.descent))}

    def reframe(self, shape: Shape, weights: Tensor) -> None:
        """Go on from `weights` in the frame of `shape`."""
        self.shape, self.frames = shape, self.frames + 1
        self.descent = replace(
            Descent.at(weights), damping=self.descent.damping, precision=self.descent.precision
        )


class Solver(ABC):
    """Minimises one loss. Subclasses say how its gradients are clipped."""

    # The expected size of the fitted scores: in the target's deviations, or in logits.
    SIZE: float

    def __init__(self, budget: Budget, prepared: Prepared) -> None:
        self.budget, self.prepared = budget, prepared
        self.rows = prepared.census.everything.rows
        saved = budget.recall("descent")
        self.state = self._start() if saved is None else self._restored(saved)

    @abstractmethod
    def first_radius(self, shape: Shape) -> float:
        """The clip radius before any gradient has been seen."""

    @abstractmethod
    def gradient(self, weights: Tensor) -> Gradient:
        """The clipped gradient at `weights`."""

    @abstractmethod
    def curvature(self) -> float:
        """The loss's mean second derivative in a row's score, once its gradient is clipped."""

    @abstractmethod
    def adapt(self, profile: Profile, rows: float, share: float) -> Steps[bool]:
        """Suit the state to the phase just done. Returns whether the search is steady."""

    @property
    def searching(self) -> bool:
        """Whether averaging has yet to begin."""
        return self.state.phase < self.state.averaged_from

    def signal(self, shape: Shape) -> float:
        """About how many noise deviations a mean gradient's entry has, for a unit residual."""
        size = self.prepared.problem.targets * shape.frame.width
        return self.rows * self.budget.mu / math.sqrt(size)

    def view(self, everything: bool) -> Frame:
        """The current frame over all the rows, or over the sample."""
        census = self.prepared.census
        everything |= census.sample is census.everything
        view = self.prepared.view(self.budget, self.state.shape.frame, everything)
        return view.named(f"frame {self.state.frames} {everything}")

    def solve(self) -> Steps[State]:
        """Search, then average."""
        budget, state = self.budget, self.state
        while self.searching:
            share = clamp(self.signal(state.shape) ** -0.5, *SEARCH_SHARES)
            share *= state.whole
            view, rows = self.view(everything=False), self.prepared.census.sample.rows
            steps = max(state.steps, 2 * view.keep)
            steady = budget.allows(view, steps + 1, MAIN_PHASES * state.steps + 1) <= steps
            if not steady:
                state.descent.precision = 0.0
                profile = yield from self._phase(view, rows, share, steps)
                self._focus()
                steady = yield from self.adapt(profile, rows, share)
                steady &= state.phase >= SEARCH_PHASES
            if steady or budget.left - share < state.whole / 2:
                state.averaged_from, state.descent.precision = state.phase, 0.0
                state.reserve = inference_share(budget, self.prepared)
            budget.save("descent", state.plain())
        while (phases := int(state.averaged_from) + MAIN_PHASES - state.phase) > 0:
            yield from self._main_phase(phases)
            budget.save("descent", state.plain())
        return state

    def _main_phase(self, phases: int) -> Steps[None]:
        state = self.state
        # With few steps the first phase only removes the error that the search left.
        settling = state.steps < 3 and phases == MAIN_PHASES
        share = (self.budget.left - state.reserve) / (2 * phases if settling else phases)
        profile = yield from self._phase(self.view(everything=True), self.rows, share, state.steps)
        state.clipped = profile.clipped() / self.rows
        state.squared = profile.mean_square(self.rows) * state.radius**2
        state.typos = suspicion(profile, self.rows)
        state.tails = [*state.tails, tail_of(profile, self.rows, state.radius)]
        if settling:
            state.descent.precision = 0.0
        if phases > 1:
            yield from self.adapt(profile, self.rows, share)

    def _phase(self, view: Frame, rows: float, share: float, steps: int) -> Steps[Profile]:
        """Some steps at one radius, and the profile of their gradients."""
        state, profiles = self.state, []
        geometry = Geometry(self.prepared, view)
        for _ in range(steps):
            statistic = self.gradient(state.descent.ahead)
            released = yield from self.budget.one("solve", view, statistic, share / steps)
            total, profile = unpack(statistic, released)
            gradient, noise = total * (state.units[:, None] / rows), released.noise / rows
            if not state.duration and self.prepared.is_vector:
                state.concentration = self.concentration(gradient, noise)
            probe = torch.stack([state.descent.ahead, gradient]) - state.probed
            state.probed = state.probed + probe / (1 + state.descent.precision * noise**2)
            pace = self._pace(gradient)
            if not geometry.through_origin:  # The intercept is never held back.
                gradient[:, -1] *= max(0.5 / (pace.stride * self.curvature()), 1.0)
            state.descent.step(geometry, gradient, noise, pace)
            state.duration += pace.stride * state.descent.damping * self.curvature()
            profiles.append(profile)
        state.phase += 1
        first, last = (profiles[k].rescaling(rows / 2, rows) for k in (0, -1))
        falling = last < first / 2 and profiles[-1].noise[0] < rows / 20
        return profiles[-1] if falling else Profile.mean(profiles)

    def _pace(self, gradient: Tensor) -> Pace:
        """The pace that the noise calls for."""
        state, shape, curvature = self.state, self.state.shape, self.curvature()
        noise = state.radius / (self.rows * self.budget.mu * math.sqrt(state.whole))
        patience = self.SIZE / math.sqrt(shape.frame.width) / noise
        duration = max(DURATION * patience * curvature, LEAST_DURATION)
        duration /= math.sqrt(state.concentration)
        stride = duration / ((SEARCH_PHASES + MAIN_PHASES) * state.steps)
        pace = Pace.of(stride, max(self.least() * 0.9, 1e-3), shape.greatest)
        # Far from the optimum the curvature misleads, so no step is longer than the fit itself.
        step = min(pace.step / curvature, self.longest() / max(float(gradient.norm()), 1e-300))
        return Pace(step, pace.momentum)

    def concentration(self, gradient: Tensor, noise: float) -> float:
        """`State.concentration`, from the `gradient` at zero."""
        return 1.0

    def least(self) -> float:
        """A bound on the least curvature in the frame, beside the mean one."""
        return self.state.shape.least

    def longest(self) -> float:
        """The longest step."""
        return math.inf

    def _focus(self) -> None:
        """In a frame of plain columns, give more of each row's length to those that matter.

        Their slopes then get less noise and more time, and the others stay nearer to zero.
        """
        shape, weights = self.state.shape, self.state.descent.average
        frame, variances = shape.frame, shape.covariance.diagonal()
        if frame.maps or not weights[:, :-1].any():
            return
        before = self.prepared.shape.frame.scale / frame.scale
        sizes = (weights[:, :-1] * before).square().sum(dim=0)
        gains = (sizes / sizes.mean() + FOCUS_FLOOR) ** (FOCUS_POWER / 2) / before
        gains *= (variances.sum() / (variances * gains.square()).sum()).sqrt()
        variances = variances * gains.square()
        focused = replace(
            shape,
            frame=replace(frame, scale=frame.scale / gains),
            covariance=torch.diag(variances),
            greatest=max(self.prepared.shape.greatest, 1.2 * float(variances.max())),
        )
        self.state.reframe(focused, weights / torch.cat([gains, vector([1.0])]))

    def _start(self) -> State:
        shape, outputs = self.prepared.shape, self.prepared.problem.targets
        entries = self.prepared.census.everything.length * outputs * shape.frame.width
        whitened = shape.least >= 0.5
        wanted = round(clamp(MANY_STEPS * CHEAP_ENTRIES / entries, 1, MANY_STEPS))
        view = self.prepared.view(self.budget, shape.frame, everything=True)
        phases = SEARCH_PHASES + MAIN_PHASES + 1
        steps = self.budget.allows(view, phases * (wanted if whitened else MANY_STEPS), reserve=1)
        zeros = torch.zeros(outputs, shape.frame.width, dtype=torch.float64)
        descent = Descent.at(Geometry(self.prepared, shape.frame).settle(zeros, 0.0))
        units, steps = vector([1.0] * outputs), max(steps // phases, 1)
        return State(shape, descent, self.first_radius(shape), units, steps, self.budget.left)

    def _restored(self, saved: dict[str, Any]) -> State:
        shape = Shape.restored(saved["shape"], self.prepared.census.sample.view)
        parts: dict[str, Any] = {"shape": shape, "descent": Descent(**saved["descent"])}
        return State(**saved | parts)
