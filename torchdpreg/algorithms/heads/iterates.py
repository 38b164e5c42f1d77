"""A head's iterates. Its steps are too noisy to measure a curvature, so they follow a schedule."""

import torch
from torch import Tensor

from torchdpreg.algorithms.heads.schedule import Schedule
from torchdpreg.algorithms.solve.geometry import Geometry, penalty_root


class Iterates:
    """Nesterov's method with a proximal step. Gradients are taken at `ahead`."""

    def __init__(self, geometry: Geometry, schedule: Schedule, start: Tensor | None = None) -> None:
        self.geometry, self._schedule = geometry, schedule
        problem, frame = geometry.prepared.problem, geometry.frame
        zeros = torch.zeros(problem.classes, frame.width, dtype=torch.float64)
        self.ahead = self.average = self._weights = zeros if start is None else start
        self._last = zeros
        # The factor on steps that have proved too long.
        self._damping = 1.0
        self._axes, self._stiffness = zeros.T[:, :0], zeros[0, :0]
        if problem.ridge:
            axes, roots, _ = torch.linalg.svd(penalty_root(geometry.prepared, frame), False)
            self._axes = torch.cat([axes, axes.new_zeros(1, axes.shape[1])])
            # Two classes have the ridge on their logits' difference, whose square is twice theirs.
            self._stiffness = roots.square() * (2 if problem.classes == 2 else 1)

    def step(self, number: int, gradient: Tensor, noise: float) -> None:
        """Take step `number` along a mean `gradient` whose entries have this `noise`."""
        schedule, origin = self._schedule, self.geometry.origin
        size = schedule.size_at(number) * self._damping
        push = None if origin is None else self._shrunk(origin, size)
        moved = self.geometry.feasible(self._shrunk(self.ahead - size * gradient, size), push)
        descent, energy = (self.ahead - moved) / size, float(self._last.square().sum())
        # A gradient that turns right round, by more than noise could, means too long a step.
        if energy > 9 * noise**2 * descent.numel() and (descent * self._last).sum() < -0.7 * energy:
            self._damping /= 2
        self.ahead = moved + schedule.momentum * (moved - self._weights)
        self._weights, self._last = moved, descent
        self.average = self.average.lerp(moved, 1 / max(number + 1 - schedule.averaged_from, 1))

    def _shrunk(self, weights: Tensor, size: float) -> Tensor:
        lost = 1 - 1 / (1 + size * self._stiffness)
        return weights - (weights @ self._axes * lost) @ self._axes.T
