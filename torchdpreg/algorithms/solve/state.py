"""Where the descent stands between two phases, and its form in a checkpoint."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdpreg.algorithms.shape.profile import Profile
from torchdpreg.algorithms.solve.basis import Basis
from torchdpreg.algorithms.solve.families import Clip
from torchdpreg.algorithms.solve.steps import Stepper

# Earlier estimates lose their say where they differ from a new one by over this many deviations:
# they were made further from the optimum.
OUTDATED_Z = 3.0
SAMP=1.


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

        Bends are smoothed for sampling too. A line's shrinking ends with the noise, so that the fit
        tends to the non-private one.
        """
        return privacy + torch.where(basis.is_bend, self.sampling, (SAMP*privacy).minimum(self.sampling))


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
    # For intervals: the time that has been run; and for each phase after the search, the mean of
    # its probes, its profile and its clip radius.
    duration: float = 0.0
    trail: list[dict[str, Any]] = field(default_factory=list)

    def unpivoted(self, weights: Tensor) -> Tensor:
        """`weights`, with each intercept as the score where all modes are zero."""
        return weights - _at(self.pivots, weights)

    def pivot(self, pivots: Tensor, weights: Tensor) -> None:
        """Move to new `pivots`. Estimates of the intercepts follow the slopes of `weights`."""
        move, stepper = pivots - self.pivots, self.stepper
        stepper.weights, stepper.ahead = (w + _at(move, w) for w in (stepper.weights, stepper.ahead))
        self.estimates = self.estimates._replace(values=self.estimates.values + _at(move, weights))
        self.pivots = pivots

    def profiles(self) -> list[Profile]:
        """The profiles in the trail."""
        return [Profile(*(part.numpy() for part in step["sizes"])) for step in self.trail]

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
