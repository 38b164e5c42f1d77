"""From weights on a frame to coefficients, with the ridge penalty and the intercept rule."""

import math

import torch
from torch import Tensor

from torchdpreg.algorithms.prepare import Prepared
from torchdpreg.statistics.frame import Frame

# A penalty this many times the data's curvature holds a slope at zero as well as any larger one.
_STIFFEST = 1e14


def ridge_per_row(prepared: Prepared) -> float:
    """One row's part of the ridge, on a column whose scale is one."""
    return min(prepared.problem.ridge / prepared.census.everything.rows, _STIFFEST)


def penalty_root(prepared: Prepared, frame: Frame) -> Tensor:
    """The matrix R for which one row's part of the ridge is |slopes @ R|^2 / 2."""
    per_row = prepared.problem.ridge / prepared.census.everything.rows
    roots = (math.sqrt(per_row) / frame.scale).clamp(max=math.sqrt(_STIFFEST))
    return frame.to_standard(torch.eye(frame.width - 1, dtype=torch.float64)) * roots


def fully_penalised(prepared: Prepared, raw: Tensor) -> Tensor:
    """Coefficients and intercepts, with the part of the ridge that `penalty_root` left out."""
    frame, raw = prepared.shape.frame, raw.clone()
    per_row = prepared.problem.ridge / prepared.census.everything.rows
    if per_row:
        raw[:, frame.columns] *= (frame.scale * math.sqrt(_STIFFEST / per_row)).clamp(max=1) ** 2
    return raw


def projected(values: Tensor, normal: Tensor, push: Tensor, offsets: Tensor | float) -> Tensor:
    """Each row of `values`, moved along `push` until `values @ normal + offsets` is zero."""
    gaps = (values * normal).sum(dim=1) + offsets
    return values - push * (gaps / (push * normal).sum(dim=-1))[:, None]


class Geometry:
    """Links weights (outputs, width) on a frame to coefficients in the data's units."""

    def __init__(self, prepared: Prepared, frame: Frame) -> None:
        self.prepared, self.frame = prepared, frame
        # The point x = 0, in the frame, if the fit must pass through it.
        self.origin: Tensor | None = None
        if prepared.through_origin:
            origin = (-frame.centre / frame.scale)[None]
            for step in frame.maps:
                origin = step.apply(origin)
            self.origin = torch.cat([origin[0], origin.new_ones(1)])

    def feasible(self, weights: Tensor, push: Tensor | None = None) -> Tensor:
        """`weights`, moved along `push` or by the least, until a missing intercept is zero."""
        if self.origin is None:
            return weights
        push = self.origin if push is None else push
        return projected(
            weights, self.origin, push, self.frame.target_centre / self.frame.target_scale
        )

    def linear_part(self, weights: Tensor) -> Tensor:
        """Changes of weights, as changes of (coefficients, intercept) for a target of scale one."""
        frame, problem = self.frame, self.prepared.problem
        slopes = frame.to_standard(weights[:, :-1]) / frame.scale
        raw = weights.new_zeros(len(weights), problem.features + 1)
        raw[:, frame.columns] = slopes
        raw[:, -1] = weights[:, -1] - slopes @ frame.centre
        if (ones := self.prepared.stand_in) is not None:
            raw[:, :-1] += raw[:, -1:] * ones
        if not problem.fit_intercept:
            raw[:, -1] = 0.0
        return raw

    def coefficients(self, weights: Tensor) -> Tensor:
        """(outputs, features + 1): the coefficients and then the intercept, in the data's units."""
        shifted = weights * self.frame.target_scale[:, None]
        shifted[:, -1] += self.frame.target_centre
        return self.linear_part(shifted)
