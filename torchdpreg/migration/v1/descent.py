"""Noisy gradient descent in a frame, with the ridge penalty and the intercept rule built in."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdpreg.algorithms.protocol import clamp
from torchdpreg.migration.v1.locate import CONSTANT
from torchdpreg.migration.v1.prepare import Prepared
from torchdpreg.statistics.frame import Frame

# Beyond this, momentum only rings.
MOST_MOMENTUM = 0.92
# A penalty this many times the data's curvature holds a slope at zero as well as any larger one.
_STIFFEST = 1e14


class Geometry:
    """Links weights (outputs, width) on a frame to coefficients in the data's units."""

    def __init__(self, prepared: Prepared, frame: Frame) -> None:
        problem, self.frame = prepared.problem, frame
        self._features = problem.features
        constants = [
            (j, column.centre)
            for j, column in enumerate(prepared.features)
            if column.problem == CONSTANT and column.centre != 0
        ]
        # Without an intercept, a constant column of the caller's own stands in for it.
        self.stand_in = constants[0] if constants and not problem.fit_intercept else None
        self.through_origin = not problem.fit_intercept and self.stand_in is None
        self._fit_intercept = problem.fit_intercept
        # The point x = 0, in the frame.
        origin = (-frame.centre / frame.scale)[None]
        for step in frame.maps:
            origin = step.apply(origin)
        self.origin = torch.cat([origin[0], origin.new_ones(1)])
        self._stiffness: Tensor | None = None
        self._axes: Tensor | None = None
        if problem.ridge > 0 and frame.width > 1:
            per_row = problem.ridge / prepared.census.everything.rows
            roots = (math.sqrt(per_row) / frame.scale).clamp(max=math.sqrt(_STIFFEST))
            slopes = frame.to_standard(torch.eye(frame.width - 1, dtype=torch.float64))
            axes, singular, _ = torch.linalg.svd(slopes * roots, full_matrices=False)
            self._stiffness = singular.square()
            self._axes = torch.cat([axes, axes.new_zeros(1, axes.shape[1])])

    def penalty_gradient(self, weights: Tensor) -> Tensor:
        """The ridge penalty's gradient, for one row."""
        if self._axes is None or self._stiffness is None:
            return torch.zeros_like(weights)
        return (weights @ self._axes * self._stiffness) @ self._axes.T

    def settle(self, weights: Tensor, step: float) -> Tensor:
        """The proximal step for the ridge penalty and for a missing intercept."""
        weights = self._shrink(weights, step)
        if not self.through_origin:
            return weights
        push = self._shrink(self.origin[None], step)[0]
        offsets = weights @ self.origin + self.frame.target_centre / self.frame.target_scale
        return weights - torch.outer(offsets, push / (push @ self.origin))

    def _shrink(self, weights: Tensor, step: float) -> Tensor:
        if self._axes is None or self._stiffness is None:
            return weights
        lost = 1 - 1 / (1 + step * self._stiffness)
        return weights - (weights @ self._axes * lost) @ self._axes.T

    def linear_part(self, weights: Tensor) -> Tensor:
        """Changes of weights, as changes of (coefficients, intercept) for a target of scale one."""
        frame = self.frame
        slopes = frame.to_standard(weights[:, :-1]) / frame.scale
        raw = weights.new_zeros(len(weights), self._features + 1)
        raw[:, frame.columns] = slopes
        raw[:, -1] = weights[:, -1] - slopes @ frame.centre
        return self._place_intercept(raw)

    def coefficients(self, weights: Tensor) -> Tensor:
        """(outputs, features + 1): the coefficients and then the intercept, in the data's units."""
        shifted = weights * self.frame.target_scale[:, None]
        shifted[:, -1] += self.frame.target_centre
        return self.linear_part(shifted)

    def _place_intercept(self, raw: Tensor) -> Tensor:
        if self.stand_in is not None:
            column, value = self.stand_in
            raw[:, column] = raw[:, -1] / value
        if not self._fit_intercept:
            raw[:, -1] = 0.0
        return raw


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


class Descent:
    """Nesterov's method. Gradients are taken at `ahead`; `average` is the estimate."""

    def __init__(self, geometry: Geometry, weights: Tensor) -> None:
        self.geometry = geometry
        self.weights = self.ahead = self.average = geometry.settle(weights, 0.0)
        self._damping, self._last = 1.0, torch.zeros_like(weights)
        self.restart_average()

    def restart_average(self) -> None:
        """Forget the iterates so far."""
        self._precision = 0.0

    @property
    def noise(self) -> float:
        """The noise in each entry of the averaged mean gradient."""
        return float(self._precision**-0.5)

    def step(self, gradient: Tensor, noise: float, pace: Pace) -> None:
        """Follow a mean `gradient` whose entries have this `noise`."""
        size = pace.step * self._damping
        moved = self.geometry.settle(self.ahead - size * gradient, size)
        pull = (self.ahead - moved) / size
        energy = float(self._last.square().sum())
        # A gradient that turns right round, by more than noise could, means too long a step.
        if energy > 9 * noise**2 * pull.numel() and (pull * self._last).sum() < -0.7 * energy:
            self._damping /= 2
        self._last = pull
        self.ahead = moved + pace.momentum * (moved - self.weights)
        self.weights = moved
        self._precision += noise**-2
        self.average = self.average + (moved - self.average) * (noise**-2 / self._precision)
