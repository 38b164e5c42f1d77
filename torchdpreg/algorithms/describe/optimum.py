"""What a solver knows where its descent ended. Intervals start from it, since it is free."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist, fmean

from torch import Tensor

from torchdpreg.algorithms.protocol import clamp
from torchdpreg.algorithms.shape.profile import Profile
from torchdpreg.algorithms.solve.geometry import Geometry
from torchdpreg.statistics.frame import Frame
from torchdpreg.statistics.losses import ScalarLoss

# A tail is measured from the size that this many noise deviations of rows pass (and at least the
# second number of rows), in to the size that SPAN times as many pass.
OUTERMOST, SPAN = (2.5, 20.0), 8.0


@dataclass(frozen=True)
class Optimum:
    """The end of a descent."""

    geometry: Geometry
    view: Frame
    # The loss at the weights before shrinkage, and the final weights.
    loss: ScalarLoss
    weights: Tensor
    # Each output's residuals were divided by its units.
    units: Tensor
    clip_radius: float
    # The mean of the points at which the averaged steps took gradients, and of those gradients.
    probed: Tensor
    # The noise in each entry of that mean gradient.
    gradient_noise: float
    duration: float
    # The expected mean of a Curvature, and what turns it into the loss's Hessian.
    curvature: Tensor
    curvature_unit: float = 1.0
    # The `tail_of` each averaged phase.
    tails: Sequence[Sequence[float]] = ((1.0, 0.0),)

    @property
    def typical(self) -> float:
        """The length that a third of the gradients pass: their deviation, if they are Gaussian."""
        return self.tails[-1][0]

    @property
    def heaviness(self) -> float:
        """How far the gradients' extreme-value index exceeds a Gaussian's."""
        return clamp(fmean(tail[1] for tail in self.tails), 0.0, 0.5)


def tail_of(profile: Profile, rows: float, radius: float) -> list[float]:
    """One phase's `Optimum.typical` and `Optimum.heaviness`."""
    outer = min(max(OUTERMOST[0] * profile.noise[0], OUTERMOST[1]), rows / 2 / SPAN)
    sizes = [profile.rescaling(count, rows) for count in (outer, SPAN * outer, rows / 3)]
    bell = [NormalDist().inv_cdf(count / 2 / rows) for count in (outer, SPAN * outer)]
    return [radius * sizes[2], math.log(sizes[0] / sizes[1] * bell[1] / bell[0]) / math.log(SPAN)]
