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

from torchdpreg.algorithms.count import KEPT_BYTES, Source
from torchdpreg.algorithms.curves.basis import Basis
from torchdpreg.algorithms.curves.objectives import Objective
from torchdpreg.algorithms.curves.overlap import Overlap
from torchdpreg.algorithms.curves.prior import Belief, believe
from torchdpreg.algorithms.descent import Pace
from torchdpreg.algorithms.profile import Profile, unpack
from torchdpreg.algorithms.protocol import Budget, Steps, clamp
from torchdpreg.statistics.frame import Frame

# The phases' shares of the budget, in proportion.
PHASES = (1.0, 2.0, 3.0, 5.0, 7.0)
# A phase has the most steps while the rows have under this many entries.
STEPS, CHEAP_ENTRIES = (4, 10), 2e6
# A phase runs for this many time constants for each noise deviation in a line's expected size, and
# for at least the second number. Stopping there is a ridge on directions whose curvature is unseen.
DURATION, LEAST_DURATION = 0.3, 2.0
# A mode gets half of a full gain's square when its expected square is this many noise variances.
FOCUS = 2.0
# No mode's squared gain is less, so that one that was overlooked can still show.
LEAST_GAIN = 0.02
# Earlier phases stood further from the optimum, so each new one leaves them this part of their say.
MEMORY = 0.8
# Passes over the prior and the weights in turn, for modes that are correlated.
SWEEPS = 3
# Rows in this frame are kept in memory up to this many bytes, if the driver can spare them.
MOST_BYTES = 2**29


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
    phase: int = 0
    # The factor on steps that have proved too long.
    damping: float = 1.0


class Smoother:
    """Finds the weights of the modes."""

    def __init__(
        self, budget: Budget, source: Source, basis: Basis, overlap: Overlap, objective: Objective
    ) -> None:
        self.budget, self.source, self.rows, self.basis = budget, source, source.rows, basis
        self.overlap, self.objective = overlap, objective
        zeros = torch.zeros(objective.outputs, len(basis) + 1, dtype=torch.float64)
        cap = objective.cap(self._signal(2 * len(basis.knots) + 1), 0.0, None, self.rows)
        # No evidence is evidence of zero, with a variance that dwarfs any weight.
        start = State(zeros, zeros, zeros + 1e12, zeros[:, :1], cap)
        saved = budget.recall("curves")
        self.state = start if saved is None else State(**saved)

    def solve(self) -> Steps[tuple[Tensor, Tensor]]:
        """The weights with the intercept, and their posterior variances."""
        while self.state.phase < len(PHASES) and self.budget.passes + self._is_kept() >= 1:
            yield from self._phase()
            self.budget.save("curves", dict(vars(self.state)))
        state = self.state
        weights, estimates, _ = self._posterior()
        variances = self.overlap.inflated(state.privacy, state.sampling)[:, :-1]
        return weights, believe(self.basis, estimates, variances, self.objective.size).variance

    def _is_kept(self) -> bool:
        return self.budget.is_kept(self.source.view)

    def _signal(self, squared_length: float) -> float:
        return self.rows * self.budget.mu / math.sqrt(self.objective.outputs * squared_length)

    def _posterior(self) -> tuple[Tensor, Tensor, Belief]:
        """The likeliest weights; each mode's estimate, given the others; and the belief in it."""
        state, overlap = self.state, self.overlap
        weights, variances = state.weights, (state.privacy + state.sampling)[:, :-1]
        for _ in range(SWEEPS if len(overlap.modes) else 1):
            estimates = (weights + state.evidence - overlap.times(weights))[:, :-1]
            belief = believe(self.basis, estimates, variances, self.objective.size)
            ridge = pad(1 / belief.kept.clamp(min=1e-15) - 1, (0, 1))
            weights = overlap.solve(state.evidence, ridge, overlap.inverses(ridge))
        return weights, estimates, belief

    def _gains(self, squares: Tensor, unit: Tensor) -> Tensor:
        """Each coordinate's gain, if one row of length one gives a weight this `unit` of noise."""
        loudest, gains = self.basis.loudest.square(), self.basis.loudest.square()
        for _ in range(SWEEPS):
            noise = unit.square() * (gains.sum() + 1) + self.state.sampling
            worth = (squares / (squares + FOCUS * noise)).amax(dim=0)
            gains = (worth / worth.max() if len(worth) else worth).clamp(min=LEAST_GAIN)
            gains = gains.minimum(loudest)
        return pad(gains.sqrt(), (0, 1), value=INTERCEPT_GAIN)

    def _view(self, gains: Tensor) -> Frame:
        frame = self.basis.frame(torch.arange(len(self.basis)), gains[:-1] / gains[-1])
        room = min(max(self.budget.spare_bytes, KEPT_BYTES), MOST_BYTES)
        keep = self.source.length * len(gains) * torch.float32.itemsize <= room
        return replace(frame, keep=keep, dtype=torch.float32).named(f"curves {self.state.phase}")

    def _steps(self, view: Frame) -> tuple[int, float]:
        """The next phase's steps and share. Short of passes, the first phases are left out."""
        budget, state = self.budget, self.state
        if not self._is_kept() and budget.passes < len(PHASES) - state.phase:
            state.phase = len(PHASES) - int(budget.passes)
        phases = PHASES[state.phase :]
        entries = self.source.length * view.width * self.objective.outputs
        wanted = round(clamp(STEPS[1] * CHEAP_ENTRIES / entries, *STEPS))
        steps = budget.allows(view, wanted * len(phases), reserve=0) // len(phases)
        return max(steps, 1), budget.left * phases[0] / sum(phases)

    def _phase(self) -> Steps[None]:
        state, objective, budget = self.state, self.objective, self.budget
        likeliest, _, belief = self._posterior()
        pulls, signal = self.overlap.times(likeliest), self._signal(2 * len(self.basis.knots) + 1)
        curvature = objective.curvature(likeliest, pulls, state.cap, signal)
        unit = state.cap / (curvature * self.rows * budget.mu * math.sqrt(budget.left))
        gains = self._gains(belief.square, unit)
        view, length = self._view(gains), float(gains.norm())
        steps, share = self._steps(view)
        # The variance that each weight's estimate will have after this phase.
        privacy = (unit * length / gains).square() * budget.left / share
        ahead = 1 / (MEMORY / state.privacy + 1 / privacy) + state.sampling
        ridge = pad(ahead[:, :-1] / belief.square, (0, 1))
        noise = float(privacy[:, -1].mean().sqrt() * gains[-1])
        pace = self._pace(noise, steps, gains, ridge)
        evidence, profile = yield from self._descend(
            view, gains, curvature, ridge, pace, steps, share
        )
        self._take_in(evidence, privacy)
        state.sampling = (
            objective.row_variance(likeliest, pulls, state.cap, profile, self.rows) / self.rows
        )
        state.cap = objective.cap(self._signal(length**2), state.cap, profile, self.rows)
        state.phase += 1

    def _pace(self, noise: float, steps: int, gains: Tensor, ridge: Tensor) -> Pace:
        columns = max(len(self.basis.knots), 1)
        duration = max(DURATION * self.objective.size / math.sqrt(columns) / noise, LEAST_DURATION)
        # Correlations that were not measured can add up to the number of columns.
        greatest = max(columns / (6 if len(self.overlap.modes) else 3), 1.5)
        return Pace.of(duration / steps, LEAST_CURVATURE, min(greatest, GREATEST))

    def _descend(
        self,
        view: Frame,
        gains: Tensor,
        curvature: Tensor,
        ridge: Tensor,
        pace: Pace,
        steps: int,
        share: float,
    ) -> Steps[tuple[Tensor, Profile]]:
        """Nesterov's method, preconditioned. Returns the mean evidence, and the mean profile."""
        state, overlap, gains = self.state, self.overlap, gains / gains[-1]
        inverses, length = overlap.inverses(ridge), float(gains.norm())
        ahead, last = state.weights, torch.zeros_like(ridge)
        evidence, profiles = torch.zeros_like(ridge), []
        for _ in range(steps):
            statistic = self.objective.gradient(ahead / gains, state.cap, length)
            released = yield from self.budget.one("solve", view, statistic, share / steps)
            total, profile = unpack(statistic, released)
            pull = total / (gains * curvature * self.rows) + ridge * ahead
            move = overlap.solve(pull, ridge, inverses)
            noise = (released.noise / (gains * curvature * self.rows)).square() / (1 + ridge)
            energy = float((pull * move).sum())
            # A pull that turns right round, by more than noise could, means too long a step.
            if energy > 9 * noise.sum() and (pull * last).sum() < -0.7 * energy:
                state.damping /= 2
            trust = min(pace.stride * state.damping * steps, 1.0)
            evidence += (overlap.times(ahead) + ridge * ahead - trust * pull) / steps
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


INTERCEPT_GAIN, LEAST_CURVATURE, GREATEST, SURPRISE = 1.0, 0.02, 100.0, 4.0
