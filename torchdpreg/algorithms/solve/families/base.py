"""What the descent asks of a family.

Weights are (outputs, modes + 1), on modes of variance one, with the intercept last.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from torchdpreg.algorithms.locate.column import SCALES
from torchdpreg.algorithms.prepare import Prepared
from torchdpreg.algorithms.protocol import Budget, Steps
from torchdpreg.algorithms.shape.profile import Profile
from torchdpreg.privacy.gate import Released
from torchdpreg.statistics.base import Statistic
from torchdpreg.statistics.frame import Frame
from torchdpreg.statistics.gradients import Gradient, ResidualSquares

# Each of many levels has only its own rows' signal, and would clip far more of them. But clipping
# biases the lines too, so the signal falls with this power of the number of levels.
DILUTION = 0.75


class Clip(NamedTuple):
    """Gradients are clipped at `cap` times the rows' root mean squared `length`.

    Each output's residuals are first divided by its `units`, which are (outputs, 1). A loss with a
    kink is smoothed over a `width`. A family that measures its `curvature` keeps it here.
    """

    cap: float
    length: float
    units: Tensor
    width: float = 0.0
    curvature: float = 1.0

    @property
    def radius(self) -> float:
        """The clip radius."""
        return self.cap * self.length


class Shift(NamedTuple):
    """A measured move of an intercept and its error.

    Beforehand it was put at the `guess`, give or take the `expected` size. A bias of about the size
    `unseen` may be beyond the measurement.
    """

    value: float = 0.0
    error: float = 0.0
    expected: float = 0.0
    guess: float = 0.0
    unseen: float = 0.0

    def shrunk(self, variance: float = 0.0) -> "Shift":
        """The part of it to make, for an intercept whose own noise has this `variance`."""
        prior = max(self.expected**2 + variance, (self.value - self.guess) ** 2 - self.error**2)
        part = prior / (prior + self.error**2) if prior else 0.0
        return self._replace(
            value=self.guess + part * (self.value - self.guess), error=part * self.error
        )


class Family(ABC):
    """A loss for these outputs. `snr` is rows * mu: a count of all rows over its least noise."""

    # The expected deviation of the fitted scores, and of the intercept about `constant`.
    size: float
    intercept_error: float
    # The part of the mean curvature that whitened rows have in every direction.
    convexity = 0.05
    # Whether the intercept is measured again at the final slopes, which clipping would bias.
    calibrates = False

    def __init__(self, prepared: Prepared, outputs: int, snr: float) -> None:
        self.outputs, self.snr, self._rows = outputs, snr, prepared.census.everything.rows
        levels = sum(sum(map(math.sqrt, rates)) ** 2 for rates in prepared.levels.values())
        self._dilution: float = max(levels / SCALES, 1.0) ** DILUTION

    @property
    def prior_size(self) -> float:
        """The expected deviation of one output's scores."""
        return self.size

    @property
    def spread(self) -> float:
        """About the deviation of the residuals at the best constant."""
        return self.size

    def signal(self, length: float) -> float:
        """About how many noise deviations a mean gradient's entry has, for a cap of one."""
        return self.snr / math.sqrt(self.outputs) / length / self._dilution

    @abstractmethod
    def constant(self, budget: Budget, view: Frame, rows: float) -> Steps[Tensor]:
        """The best intercepts (outputs, 1) with no slope. `view` has no column."""

    @abstractmethod
    def gradient(self, weights: Tensor, clip: Clip) -> Gradient:
        """The clipped gradient at `weights`."""

    @abstractmethod
    def first_cap(self, length: float) -> float:
        """The cap before any gradient has been seen."""

    def first_clip(self, length: float) -> Clip:
        """The clip before any gradient has been seen."""
        units = torch.ones(self.outputs, 1, dtype=torch.float64)
        return Clip(self.first_cap(length), length, units)

    def gauges(self, weights: Tensor, clip: Clip) -> list[tuple[Statistic, float]]:
        """What would show the curvature if the weights cannot, each with its part of a share."""
        return []

    def gauged(self, clip: Clip, released: list[Released], rows: float) -> tuple[Clip, float]:
        """The `clip` with what its `gauges` showed, and the move of the intercept that suits it."""
        return clip, 0.0

    def shift(
        self,
        budget: Budget,
        view: Frame,
        weights: Tensor,
        clip: Clip,
        profile: Profile,
        rows: float,
        share: float,
    ) -> Steps[Shift]:
        """If it `calibrates`: how far the intercept is from its best, beside the final slopes."""
        raise NotImplementedError

    def next_cap(self, clip: Clip, profile: Profile, rows: float) -> float:
        """The cap after gradients that had this `clip` and `profile`."""
        return self.first_cap(clip.length)

    def residual_sizes(
        self, weights: Tensor, clip: Clip, profile: Profile, rows: float
    ) -> ResidualSquares | None:
        """What would show each output's mean squared residual, if their units may differ."""
        return None

    @abstractmethod
    def curvature(self, weights: Tensor, clip: Clip) -> Tensor:
        """Each output's mean second derivative once clipped, as (outputs, 1)."""

    def unevenness(self, explained: float, dispersion: float, clip: Clip) -> float:
        """How many times the mean curvature those rows have that hold most of it.

        The scores have a variance of `explained`, and the residuals of `dispersion` curvatures.
        """
        return 1.0

    def tilt(self, weights: Tensor) -> Tensor:
        """The rows' mean, weighted by their curvature, as (outputs, 1) multiples of the slopes."""
        return torch.zeros_like(weights[:, :1])

    @abstractmethod
    def row_variance(self, weights: Tensor, clip: Clip, profile: Profile, rows: float) -> Tensor:
        """The variance (outputs, 1) of the estimate of a weight that one row would give."""
