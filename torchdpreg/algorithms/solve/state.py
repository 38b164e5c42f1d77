"""Where the descent stands between two phases, and its form in a checkpoint."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor
from torch.nn.functional import pad

from torchdpreg.algorithms.protocol import vector
from torchdpreg.algorithms.shape.profile import Profile
from torchdpreg.algorithms.solve.basis import Basis
from torchdpreg.algorithms.solve.families import Clip
from torchdpreg.algorithms.solve.steps import Probe, Stepper

# Earlier estimates lose their say where they differ from a new one by over this many deviations:
# they were made further from the optimum.
OUTDATED_Z = 3.0


class Estimates(NamedTuple):
    """The unshrunk weights less the prior's mean, and their variances by their two causes."""

    values: Tensor
    privacy: Tensor
    sampling: Tensor

    def joined(self, values: Tensor, privacy: Tensor, sampling: Tensor) -> "Estimates":
        """The mean with later estimates, by their precision."""
        gap, earlier = values - self.values, self.privacy
        earlier = earlier + (gap.square() - OUTDATED_Z**2 * (earlier + privacy)).clamp(min=0)
        part = earlier / (earlier + privacy)
        return Estimates(self.values + part * gap, part * privacy, sampling)

    def errors(self, privacy: Tensor, basis: Basis) -> Tensor:
        """The variances to shrink by, at this much noise.

        Only curves and looked-up levels are smoothed for sampling too, so that lines tend to the
        non-private ones.
        """
        curves = basis.prepared.problem.curves
        errors = privacy + self.sampling * basis.by_kind(curves, 1.0, 1.0, curves)
        errors[:, basis.spans[1]] *= basis.levels.doubts
        return errors

    def are_noise(self) -> bool:
        """Whether the slopes' squares are within a deviation of what noise alone would give."""
        scores = (self.values.square() / self.privacy)[:, :-1]
        return bool((scores - 1).sum() < math.sqrt(2 * scores.numel()))


@dataclass
class State:
    """All that the next phase needs. Weights are (outputs, modes + 1), with the intercept last."""

    stepper: Stepper
    # The prior's mean.
    centre: Tensor
    estimates: Estimates
    clip: Clip
    gains: Tensor
    # Only rows near a boundary carry information, and with a rare class they lie far from the mean.
    # So each intercept here is the score at this point (outputs, modes), where they are centred.
    pivots: Tensor
    # The share of the budget that the descent must leave.
    reserve: float
    # The phase that set the gains, and the phases done.
    framed: int = -1
    phase: int = 0
    # The curvature along the signal, over that of one mode.
    concentration: float = 1.0
    # Whether the last phase ended near its optimum.
    settled: bool = False
    # For intervals: the time that has been run; and for each phase after the search, the mean of
    # its probes of the loss alone, its profile, its clip radius, and its levels' jitter.
    duration: float = 0.0
    trail: list[dict[str, Any]] = field(default_factory=list)
    # The mean of a `Curvature` and the noise in its entries, if one was released.
    moment: tuple[Tensor, float] | None = None

    def unpivoted(self, weights: Tensor) -> Tensor:
        """`weights`, with each intercept as the score where all modes are zero."""
        return weights - _at(self.pivots, weights)

    def pivot(self, pivots: Tensor, weights: Tensor) -> Tensor:
        """Move to new `pivots`, and take `weights` along. The estimates follow their slopes."""
        move, stepper = pivots - self.pivots, self.stepper
        stepper.weights = stepper.weights + _at(move, stepper.weights)
        stepper.ahead = stepper.ahead + _at(move, stepper.ahead)
        values, *variances = self.estimates
        self.estimates = Estimates(values + _at(move, weights), *variances)
        self.pivots = pivots
        return weights + _at(move, weights)

    def move(self, change: Tensor) -> None:
        """Add a `change` to the weights and to their estimates."""
        stepper, (values, *variances) = self.stepper, self.estimates
        stepper.weights, stepper.ahead = stepper.weights + change, stepper.ahead + change
        self.estimates = Estimates(values + change, *variances)

    def record(self, probe: Probe, profile: Profile, jitter: float) -> None:
        """Add a phase to the trail."""
        sizes = [vector(profile.counts), vector(profile.noise)]
        step = {"probe": probe, "sizes": sizes, "radius": self.clip.radius, "jitter": jitter}
        self.trail = [*self.trail, step]

    def profile(self, place: int) -> Profile:
        """The profile at this `place` in the trail."""
        return Profile(*(part.numpy() for part in self.trail[place]["sizes"]))

    def plain(self) -> dict[str, Any]:
        """The state as tensors and numbers."""
        return vars(self) | {"stepper": dict(vars(self.stepper))}

    @staticmethod
    def restored(plain: dict[str, Any]) -> "State":
        """The inverse of `plain`, whose tuples may have become lists."""
        parts: dict[str, Any] = {
            "stepper": Stepper(**plain["stepper"]),
            "estimates": Estimates(*plain["estimates"]),
            "clip": Clip(*plain["clip"]),
        }
        return State(**plain | parts)


def _at(points: Tensor, weights: Tensor) -> Tensor:
    """What the slopes of `weights` add to each intercept at its own point."""
    return pad((points * weights[:, :-1]).sum(dim=1, keepdim=True), (points.shape[1], 0))
