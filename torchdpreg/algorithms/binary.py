"""Private binary logistic regression: descent in a frame that follows the loss's curvature.

Only rows near the decision boundary carry information, and with a rare class they lie far from
the mean. So a whitened frame is centred and whitened again, on the rows as the curvature weighs
them. The curvature is that of Gaussian rows, which costs no budget.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchdpreg.algorithms.describe.inference import describe
from torchdpreg.algorithms.describe.optimum import Optimum
from torchdpreg.algorithms.prepare import Prepared
from torchdpreg.algorithms.protocol import Budget, Steps, clamp, vector
from torchdpreg.algorithms.shape.profile import Profile
from torchdpreg.algorithms.shape.shape import Shape
from torchdpreg.algorithms.shrink import shrink
from torchdpreg.algorithms.solve.geometry import Geometry
from torchdpreg.algorithms.solver import Solver
from torchdpreg.statistics.frame import DenseMap
from torchdpreg.statistics.gradients import Gradient, PlainGradient
from torchdpreg.statistics.losses import BinaryLoss

# The radius, in row lengths, is RADIUS_GROWTH * sqrt(signal), and at least the second number.
RADIUS_GROWTH, LEAST_RADIUS = 0.17, 0.35
# A new frame stretches the variance along the slopes by at most this.
MOST_STRETCH = 4.0
# A class of under FEWEST / (4 mu) rows cannot be told from one of that size.
FEWEST = 40.0

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(41)


def _weighed(offset: float, spread: float) -> tuple[float, float, float]:
    """For logits `offset + spread * t` with t standard normal: the mean of 4 p (1 - p), and the
    mean and variance of t under that weight."""
    # Past this spread the nodes would step over the boundary, so they move in with it.
    squeeze = min(1.0, 3 / spread)
    nodes = _NODES * squeeze - (1 - squeeze**2) * clamp(offset / spread, -4, 4)
    density = _WEIGHTS * squeeze * np.exp((_NODES**2 - nodes**2) / 2) / math.sqrt(2 * math.pi)
    masses = density * (1 - np.tanh((offset + spread * nodes) / 2) ** 2) + 1e-12
    mean = float(masses @ nodes / masses.sum())
    return float(masses.sum()), mean, float(masses @ (nodes - mean) ** 2 / masses.sum())


class _Binary(Solver):
    SIZE = 1.5

    def recentred(self, weights: Tensor) -> Tensor:
        """Shrunk `weights`, with the intercept at which the mean chance is as it was."""
        (offset, spread), (now, narrower) = self._logits(), self._logits(weights)
        # The mean of a logistic curve over a Gaussian is nearly a flatter logistic curve.
        wanted = offset * math.sqrt((8 + math.pi * narrower**2) / (8 + math.pi * spread**2))
        return torch.cat([weights[:, :-1], weights[:, -1:] + wanted - now], dim=1)

    def _logits(self, at: Tensor | None = None) -> tuple[float, float]:
        """The mean and standard deviation of the rows' logits."""
        shape, weights = self.state.shape, (self.state.descent.average if at is None else at)[0]
        mean = (self.prepared.shape.frame.centre - shape.frame.centre) / shape.frame.scale
        offset = weights[-1] + shape.frame.to_standard(weights[None, :-1])[0] @ mean
        variance = float(weights[:-1] @ shape.covariance @ weights[:-1])
        return float(offset), math.sqrt(max(variance, 1e-12))

    def information(self) -> float:
        """A row's mean curvature before clipping, beside the most that it can be."""
        return clamp(
            _weighed(*self._logits())[0], FEWEST / (self.rows * self.budget.mu + FEWEST), 1.0
        )

    def _radius(self, shape: Shape, information: float) -> float:
        length = math.sqrt(shape.mean_square)
        signal = self.signal(shape) * information / 4 / length
        return length * max(RADIUS_GROWTH * math.sqrt(signal), LEAST_RADIUS)

    def first_radius(self, shape: Shape) -> float:
        return self._radius(shape, 1.0)

    def gradient(self, weights: Tensor) -> Gradient:
        return PlainGradient(self.state.radius, BinaryLoss(weights))

    def curvature(self) -> float:
        ratio = self.state.radius / math.sqrt(self.state.shape.mean_square)
        return self.information() / 4 * ratio / math.sqrt(math.hypot(ratio**2, 0.5))

    def least(self) -> float:
        return self.state.shape.least / 2

    def longest(self) -> float:
        return self.SIZE

    def adapt(self, profile: Profile, rows: float, share: float) -> Steps[bool]:
        yield from ()
        state = self.state
        if not self.searching:
            return True
        noise = state.descent.noise * math.sqrt(state.shape.frame.width) / self.curvature()
        steady = float((state.descent.weights - state.descent.average).norm()) < max(0.1, 2 * noise)
        if state.shape.frame.maps:
            self._follow_curvature()
        state.radius = self._radius(self.prepared.shape, self.information())
        return steady

    def _follow_curvature(self) -> None:
        """Reframe the whitened rows about the decision boundary."""
        first, frame = self.prepared.shape, self.state.shape.frame
        (offset, spread), weights = self._logits(), self.state.descent.average
        _, mean, variance = _weighed(offset, spread)
        slopes = frame.to_standard(weights[:, :-1])
        for step in first.frame.maps:
            slopes = slopes @ step.inverse.T if isinstance(step, DenseMap) else step.undo(slopes)
        axis = slopes[0] / slopes.norm().clamp(min=1e-300)
        origin = mean * (first.covariance @ slopes[0]) / spread
        gain = max(variance, 1 / MOST_STRETCH) ** -0.5
        identity, along = torch.eye(len(axis), dtype=torch.float64), axis.outer(axis)
        step = DenseMap(identity + (gain - 1) * along, identity + (1 / gain - 1) * along)
        shape = replace(
            first,
            frame=first.frame.moved(origin, step),
            covariance=step.matrix @ first.covariance @ step.matrix,
            greatest=max(first.greatest, 1.5),
        )
        intercept = offset + slopes @ origin[:, None]
        self.state.reframe(shape, torch.cat([slopes / gain, intercept], dim=1))


def solve_binary(budget: Budget, prepared: Prepared) -> Steps[tuple[dict[str, Tensor], float]]:
    """The fit's tensors, and the part of the slopes that was kept."""
    solver = _Binary(budget, prepared)
    state = yield from solver.solve()
    descent, curvature = state.descent, solver.curvature()
    geometry = Geometry(prepared, state.shape.frame)
    noise = vector([descent.noise / curvature])
    sampling = vector([2 / math.sqrt(solver.rows * solver.information())])
    kept, weights = shrink(descent.average, state.shape, noise, sampling, state.duration)
    weights = solver.recentred(weights)
    # A whitened frame has followed the curvature, which is then as the covariance first was.
    covariance = (prepared if state.shape.frame.maps else state).shape.covariance
    optimum = Optimum(
        geometry=geometry,
        view=solver.view(everything=False),
        loss=BinaryLoss(descent.average),
        weights=geometry.settle(weights, 0.0),
        units=state.units,
        clip_radius=state.radius,
        probed=state.probed,
        gradient_noise=descent.noise,
        duration=state.duration,
        curvature=torch.block_diag(covariance, vector(1.0)) * 4 * curvature,
        curvature_unit=0.25,
    )
    return (yield from describe(budget, prepared, optimum, state.reserve)), kept
