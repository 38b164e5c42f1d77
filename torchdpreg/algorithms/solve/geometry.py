"""From weights on a frame to coefficients, with the ridge penalty and the intercept rule."""

import math

import torch
from torch import Tensor

from torchdpreg.algorithms.locate.column import CONSTANT
from torchdpreg.algorithms.prepare import Prepared
from torchdpreg.statistics.frame import Frame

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
