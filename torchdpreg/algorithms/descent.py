"""Noisy gradient descent with momentum, and the average of its iterates."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdpreg.algorithms.protocol import clamp
from torchdpreg.algorithms.solve.geometry import Geometry

# Beyond this, momentum only rings.
MOST_MOMENTUM = 0.9


@dataclass(frozen=True)
class Pace:
    """A step size and a momentum."""

    step: float
    momentum: float = 0.0

    @staticmethod
    def of(stride: float, least: float, greatest: float) -> "Pace":
        """The stable pace nearest to `stride` a step, for curvatures in [least, greatest]."""
        if stride * greatest <= 1:
            return Pace(stride)
        root = math.sqrt(min(least / greatest, 1.0))
        useful = min((1 - root) / (1 + root), MOST_MOMENTUM)
        return Pace(1 / greatest, clamp(1 - 1 / (greatest * stride), 0.0, useful))

    def calmed(self, wobble: float) -> "Pace":
        """A pace at which the iterates stray by at most one, if a unit stride strays by `wobble`.

        Far from the optimum clipped gradients pull weakly, and averaging no longer cancels noise.
        """
        stride = min(self.stride, 2 / wobble**2)
        return Pace(min(self.step, stride), max(1 - self.step / stride, 0.0))

    @property
    def stride(self) -> float:
        """How far a steady unit gradient moves the weights in one step."""
        return self.step / (1 - self.momentum)


@dataclass
class Descent:
    """Nesterov's method. Gradients are taken at `ahead`; `average` is the estimate."""

    weights: Tensor
    ahead: Tensor
    average: Tensor
    # The last step's pull, and the factor on steps that have proved too long.
    pull: Tensor
    damping: float = 1.0
    # The summed precision of the gradients in the average.
    precision: float = 0.0

    @staticmethod
    def at(weights: Tensor) -> "Descent":
        """A descent at rest."""
        return Descent(weights, weights, weights, torch.zeros_like(weights))

    @property
    def noise(self) -> float:
        """The noise in each entry of the averaged mean gradient."""
        return float(self.precision**-0.5)

    def step(self, geometry: Geometry, gradient: Tensor, noise: float, pace: Pace) -> None:
        """Follow a mean `gradient` whose entries have this `noise`."""
        size = pace.step * self.damping
        moved = geometry.settle(self.ahead - size * gradient, size)
        pull = (self.ahead - moved) / size
        energy = float(self.pull.square().sum())
        # A gradient that turns right round, by more than noise could, means too long a step.
        if energy > 9 * noise**2 * pull.numel() and (pull * self.pull).sum() < -0.7 * energy:
            self.damping /= 2
        self.pull = pull
        self.ahead = moved + pace.momentum * (moved - self.weights)
        self.weights = moved
        self.precision += noise**-2
        self.average = self.average + (moved - self.average) * (noise**-2 / self.precision)
