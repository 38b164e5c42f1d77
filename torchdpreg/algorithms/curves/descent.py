"""The descent over the modes' weights, in phases.

Each phase gives a noisy estimate of every weight, with a known variance. From all phases so far the
prior says how much of each to keep. That sets the next phase's ridge, and gives more of each row's
length to the modes that matter, so that they get less noise.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdpreg.algorithms.curves.basis import Basis
from torchdpreg.algorithms.curves.objectives import Logits, Objective
from torchdpreg.algorithms.curves.overlap import Overlap
from torchdpreg.algorithms.curves.prior import Belief, believe
from torchdpreg.algorithms.descent import Pace
from torchdpreg.algorithms.protocol import Budget, Steps, clamp, vector
from torchdpreg.algorithms.shape.profile import Profile, unpack
from torchdpreg.algorithms.survey.count import KEPT_BYTES, Source
from torchdpreg.statistics.frame import Frame

# The phases' shares of the budget, in proportion.
PHASES = (1.0, 2.0, 3.0, 5.0, 7.0)
# The least and most steps in a phase. It has the most while the rows have under this many entries.
STEPS, CHEAP_ENTRIES = (4, 10), 1.5e6
# New gains take a pass. From this many entries on, only this phase renews them.
DEAR_ENTRIES, REFRAMED = 1e6, 2
# A phase runs for this many time constants for each noise deviation in a line's expected size, and
# for at least the second number. Stopping there is a ridge on directions whose curvature is unseen.
DURATION, LEAST_DURATION = 0.5, 1.6
# The curvatures that a step must suit, beside those that were measured: the least, and the greatest
# for few columns. For many, the greatest is one for each so many: if measured, and if not.
LEAST_CURVATURE, GREATEST_CURVATURE, COLUMNS_ALIKE = 0.02, 3.0, (6, 4)
# A mode's squared gain is a half when its typical square is this many noise variances.
FOCUS = 3.0
# No mode's squared gain is less, so that one that was overlooked can still show.
LEAST_GAIN = 0.01
# Earlier phases stood further from the optimum, so each new one leaves them this part of their say.
# They lose more where they differ from it by over this many variances.
MEMORY, SURPRISE = 0.95, 4.0
# The intercept's expected size, beside that of the scores.
INTERCEPT_SIZE = 2.0
# The same for its distance from the logit of a class's share. Left free, it drifts to where the
# loss is flat, and the slopes then follow the noise.
GUESS_ERROR = 0.4
# The classes' shares take this over rows * mu of the budget, and at most the second number.
RATE_COST, RATE_SHARE = 6.0, 0.12
# The slopes are halved when their squares are only this part of their variances.
CAUTION = 0.25
# Rounds of the two fixed-point iterations: for the prior, and for the gains.
SWEEPS = 3
# The rows of a phase are kept in memory up to this many bytes, if the driver can spare them.
MOST_BYTES = 2**29
# Up to this many entries they are in float64, which any driver has room for.
WIDE_ENTRIES = KEPT_BYTES // 8


@dataclass
class State:
    """Where the descent stands. The tensors are (outputs, modes + 1), with the intercept last."""

    weights: Tensor
    # The estimate of the weights times their correlations, and its variance from privacy noise.
    evidence: Tensor
    privacy: Tensor
    # The variance from sampling, as (outputs, 1).
    sampling: Tensor
    cap: float
    # The intercepts' first guess. The weights and the evidence are measured from it.
    offset: Tensor
    # Each coordinate's gain, and the phase that set them.
    gains: Tensor
    framed: int = -1
    # Whether the offset is the classes' released shares.
    guessed: bool = False
    phase: int = 0
    # The factor on steps that have proved too long.
    damping: float = 1.0


@dataclass(frozen=True)
class Phase:
    """Some steps over one view, whose coordinates are the modes times their `gains`."""

    view: Frame
    gains: Tensor
    curvature: Tensor
    ridge: Tensor
    pace: Pace
    steps: int
    share: float


class Smoother:
    """Finds the weights of the modes."""

    def __init__(
        self, budget: Budget, source: Source, basis: Basis, overlap: Overlap, objective: Objective
    ) -> None:
        self.budget, self.source, self.rows, self.basis = budget, source, source.rows, basis
        self.overlap, self.objective = overlap, objective
        zeros = torch.zeros(objective.outputs, len(basis) + 1, dtype=torch.float64)
        cap = objective.cap(self._usual_signal(), 0.0, None, self.rows)
        # No evidence is evidence of zero, with a variance that dwarfs any weight.
        start = State(zeros, zeros, zeros + 1e12, zeros[:, :1], cap, zeros, zeros[0])
        saved = budget.recall("curves")
        self.state = start if saved is None else State(**saved)

    def solve(self) -> Steps[tuple[Tensor, Tensor]]:
        """The weights with the intercept, and their posterior variances."""
        if self.budget.recall("curves") is None and isinstance(self.objective, Logits):
            yield from self._find_rates(self.objective)
        while self.state.phase < len(PHASES) and self.budget.passes + self._is_kept() >= 1:
            yield from self._phase()
            self.budget.save("curves", dict(vars(self.state)))
        weights, belief = self._posterior()
        weights = weights + self.state.offset
        # Weak evidence is also where the columns' scales and curvatures are least known.
        energy = weights[:, :-1].square().sum(dim=1, keepdim=True)
        kept = energy / (energy + CAUTION * belief.variance.sum(dim=1, keepdim=True) + 1e-300)
        if not isinstance(self.objective, Logits):
            return weights * pad(
                kept.expand(-1, len(self.basis)), (0, 1), value=1.0
            ), belief.variance
        kept = kept * self.objective.credit(self.state.offset[:, -1], len(self.basis.knots))
        shrunk = torch.cat([weights[:, :-1] * kept, weights[:, -1:]], dim=1)
        error = self.state.privacy[:, -1:].sqrt()
        return self.objective.recentred(weights, shrunk, self.overlap.times, error), belief.variance

    def _find_rates(self, objective: Logits) -> Steps[None]:
        """Start from the classes' shares: with a rare class the loss is far from quadratic."""
        state, view = self.state, self.basis.frame(torch.arange(0), vector([]))
        if self.budget.allows(view, 1, reserve=len(PHASES)):
            statistic = objective.gradient(state.weights[:, -1:], objective.first_residual, 1.0)
            share = min(RATE_COST / (self.rows * self.budget.mu), RATE_SHARE) * self.budget.left
            released = yield from self.budget.one("solve", view, statistic, share)
            noise = released.noise / self.rows
            logits = objective.intercepts(vector(released.value) / self.rows, noise)[:, None]
            state.offset, state.guessed = pad(logits, (len(self.basis), 0)), True

    def _is_kept(self) -> bool:
        return self.budget.is_kept(self.source.view)

    def _entries(self) -> float:
        return self.source.length * (len(self.basis) + 1)

    def _signal(self, squared_length: float) -> float:
        return self.rows * self.budget.mu / math.sqrt(self.objective.outputs * squared_length)

    def _usual_signal(self) -> float:
        """The signal if each column takes the room of a line and one bend."""
        return self._signal(2 * len(self.basis.knots) + 1)

    def _posterior(self) -> tuple[Tensor, Belief]:
        """The likeliest weights, and the belief in each mode, by expectation propagation."""
        state, size = self.state, self.objective.size
        priors = torch.full_like(state.weights, size**2 / max(len(self.basis.knots), 1))
        priors[:, -1:] = self._intercept_prior(torch.zeros_like(priors))
        seen = state.evidence, state.privacy, state.sampling
        for _ in range(SWEEPS if len(self.overlap.modes) else 1):
            _, estimates, variances = self.overlap.posterior(*seen, priors)
            belief = believe(self.basis, estimates[:, :-1], variances[:, :-1], size)
            priors[:, :-1] = belief.prior
            priors[:, -1:] = self._intercept_prior(belief.square - belief.variance)
        return self.overlap.posterior(*seen, priors)[0], belief

    def _intercept_prior(self, squares: Tensor) -> Tensor:
        """The intercepts' variances. Only slopes, with these `squares`, take them from a guess."""
        size = GUESS_ERROR if self.state.guessed else INTERCEPT_SIZE * self.objective.size
        return size**2 + squares.sum(dim=1, keepdim=True)

    def _gains(self, squares: Tensor, unit: Tensor) -> Tensor:
        """Each coordinate's gain, if one row of length one gives a weight this `unit` of noise."""
        gains = loudest = self.basis.loudest.square()
        for _ in range(SWEEPS):
            noise = unit.square() * (gains.sum() + 1) + self.state.sampling
            worth = (squares / (squares + FOCUS * noise)).amax(dim=0)
            gains = worth.clamp(min=LEAST_GAIN).minimum(loudest)
        return pad(gains.sqrt(), (0, 1), value=1.0)

    def _view(self, gains: Tensor) -> Frame:
        frame = self.basis.frame(torch.arange(len(self.basis)), gains[:-1])
        room = min(max(self.budget.spare_bytes, KEPT_BYTES), MOST_BYTES)
        # Narrower rows must be widened at every step, so only large ones are.
        dtype = torch.float64 if self._entries() < WIDE_ENTRIES else torch.float32
        keep = self._entries() * dtype.itemsize <= room
        return replace(frame, keep=keep, dtype=dtype).named(f"curves {self.state.framed}")

    def _steps(self, view: Frame) -> tuple[int, float]:
        """The next phase's steps and share. Short of passes, the first phases are left out."""
        budget, state = self.budget, self.state
        if not self._is_kept() and budget.passes < len(PHASES) - state.phase:
            state.phase = len(PHASES) - int(budget.passes)
        phases = PHASES[state.phase :]
        entries = self._entries() * self.objective.outputs
        wanted = round(clamp(STEPS[1] * CHEAP_ENTRIES / entries, *STEPS))
        steps = budget.allows(view, wanted * len(phases), reserve=0) // len(phases)
        return max(steps, 1), budget.left * phases[0] / sum(phases)

    def _phase(self) -> Steps[None]:
        state, objective, budget, rows = self.state, self.objective, self.budget, self.rows
        likeliest, belief = self._posterior()
        likeliest = likeliest + state.offset
        pulls = self.overlap.times(likeliest)
        curvature = objective.curvature(likeliest, pulls, state.cap, self._usual_signal())
        unit = state.cap / (curvature * rows * budget.mu * math.sqrt(budget.left))
        if state.framed < 0 or state.phase == REFRAMED or self._entries() < DEAR_ENTRIES:
            state.gains, state.framed = self._gains(belief.typical, unit), state.phase
        gains, view, length = state.gains, self._view(state.gains), float(state.gains.norm())
        steps, share = self._steps(view)
        # The variance that this phase's noise gives each weight.
        privacy = (unit * length / gains).square() * budget.left / share
        pace = self._pace(float(privacy[:, -1].mean().sqrt()), steps)
        phase = Phase(view, gains, curvature, self._ridge(belief, privacy), pace, steps, share)
        evidence, profile = yield from self._descend(phase)
        self._take_in(evidence, privacy)
        state.sampling = objective.row_variance(likeliest, pulls, state.cap, profile, rows) / rows
        state.cap = objective.cap(self._signal(length**2), state.cap, profile, rows)
        state.phase += 1

    def _ridge(self, belief: Belief, privacy: Tensor) -> Tensor:
        """Noise over signal, once a phase with this noise is done. It keeps the iterates calm."""
        noise = 1 / (MEMORY / self.state.privacy + 1 / privacy) + self.state.sampling
        squares = torch.where(self.basis.is_line, belief.square, belief.typical)
        intercepts = self._intercept_prior(belief.square - belief.variance)
        return noise / torch.cat([squares, intercepts], dim=1)

    def _pace(self, noise: float, steps: int) -> Pace:
        columns = max(len(self.basis.knots), 1)
        duration = max(DURATION * self.objective.size / math.sqrt(columns) / noise, LEAST_DURATION)
        alike = COLUMNS_ALIKE[not len(self.overlap.modes)]
        return Pace.of(duration / steps, LEAST_CURVATURE, max(columns / alike, GREATEST_CURVATURE))

    def _descend(self, phase: Phase) -> Steps[tuple[Tensor, Profile]]:
        """Nesterov's method, preconditioned. Returns the mean evidence, and the mean profile."""
        state, overlap, gains, ridge = self.state, self.overlap, phase.gains, phase.ridge
        inverses, length, pace = overlap.inverses(ridge), float(gains.norm()), phase.pace
        units, share = gains * phase.curvature * self.rows, phase.share / phase.steps
        ahead, last = state.weights, torch.zeros_like(ridge)
        evidence, profiles = torch.zeros_like(ridge), []
        for _ in range(phase.steps):
            statistic = self.objective.gradient((ahead + state.offset) / gains, state.cap, length)
            released = yield from self.budget.one("solve", phase.view, statistic, share)
            total, profile = unpack(statistic, released)
            pull = total / units + ridge * ahead
            move = overlap.solve(pull, ridge, inverses)
            noise = ((released.noise / units).square() / (1 + ridge)).sum()
            energy = float((pull * move).sum())
            # A pull that turns right round, by more than noise could, means too long a step.
            if energy > 9 * noise and (pull * last).sum() < -0.7 * energy:
                state.damping /= 2
            # The evidence looks a Newton step ahead, but no further than the phase itself goes.
            trust = min(pace.stride * state.damping * phase.steps, 1.0)
            evidence += (overlap.times(ahead) + ridge * ahead - trust * pull) / phase.steps
            moved = ahead - pace.step * state.damping * move
            ahead = moved + pace.momentum * (moved - state.weights)
            state.weights, last = moved, move
            profiles.append(profile)
        return evidence, Profile.mean(profiles)

    def _take_in(self, evidence: Tensor, privacy: Tensor) -> None:
        """Merge a phase's evidence with the earlier, less of which is kept where they disagree."""
        state = self.state
        gap, earlier = evidence - state.evidence, state.privacy / MEMORY
        earlier = earlier + (gap.square() - SURPRISE * (earlier + privacy)).clamp(min=0)
        state.evidence = state.evidence + gap * earlier / (earlier + privacy)
        state.privacy = 1 / (1 / earlier + 1 / privacy)
