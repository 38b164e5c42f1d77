"""Nesterov's method in a closed loop: each released gradient checks the step that led to it.

Two gradients give the curvature along the step between them (a secant), and by the trapezoid rule
how far the loss moved. Both tests allow for the gradients' known noise, and spend nothing.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

# Noise deviations by which the loss must have risen before a step is taken back.
RISE_Z = 2.0
# The same for a squared length. A secant's is tested at every step, and the greatest is kept.
ENERGY_Z = 4.0
# A probe is near the optimum while its gradient's square is under this many times the noise's.
NEAR = 10.0
# Beyond this, momentum only rings.
MOST_MOMENTUM = 0.9


class Probe(NamedTuple):
    """A point, the gradient there, and the noise variance in each of its entries."""

    point: Tensor
    gradient: Tensor
    variance: Tensor

    def is_near_optimum(self, groups: list[Tensor]) -> bool:
        """Whether the gradient is so small that averaging it gains more than its distance costs.

        Its entries are judged together in each of the `groups`, which weigh them.
        """
        scores = self.gradient.square() / self.variance
        return all((scores * each).sum() <= NEAR * each.count_nonzero() for each in groups)

    def about(self, points: Tensor) -> "Probe":
        """With the gradient for modes from which `points` are taken. The intercept's is zero."""
        point, gradient, variance = self
        return Probe(
            point, gradient - points * gradient[:, -1:], variance + points**2 * variance[:, -1:]
        )

    @staticmethod
    def mean(probes: list["Probe"]) -> "Probe":
        """Their mean. Where the loss is quadratic, that is a probe too."""
        point, gradient, variance = (
            torch.stack(part).mean(0) for part in zip(*probes, strict=True)
        )
        return Probe(point, gradient, variance / len(probes))


def energy_bounds(values: Tensor, variances: Tensor) -> tuple[float, float]:
    """Bounds on the squared length that `values` had before noise of these `variances`."""
    energy = float((values.square() - variances).sum())
    margin = ENERGY_Z * math.sqrt(2) * float(variances.norm())
    return max(energy - margin, 0.0), max(energy + margin, 0.0)


def proven_curvature(first: Probe, hessian: Tensor, curvature: Tensor, size: float) -> float:
    """The least curvature, over the `hessian`, that a gradient at the best constant allows.

    With any less, a step would gain more than the whole loss of scores of this `size` (Polyak).
    """
    units = (hessian * curvature[:, -1:] * size**2 * len(hessian))[:, :-1]
    least, _ = energy_bounds(first.gradient[:, :-1] / units.sqrt(), first.variance[:, :-1] / units)
    return max(least, 1.0)


@dataclass
class Stepper:
    """Where a descent stands. Curvatures are relative to the diagonal `hessian` that it expects."""

    weights: Tensor
    # The point at which the next gradient is taken.
    ahead: Tensor
    # The greatest curvature that was measured. No step size is over its inverse.
    lipschitz: float = 1.0
    # The steps since the momentum was last dropped.
    run: int = 0

    def check(self, last: Probe, probe: Probe, hessian: Tensor) -> tuple[Probe, float]:
        """The probe to go on from, and the most that the curvature along the last step can be.

        A step that raised the loss is taken back, as far as the least loss along it.
        """
        step, change = probe.point - last.point, probe.gradient - last.gradient
        length = float((step.square() * hessian).sum())
        if not length > 0:
            return probe, self.lipschitz
        # A step follows the last gradient's noise, so noise alone can show a curvature of two.
        bounds = energy_bounds(change / hessian.sqrt(), 2 * probe.variance / hessian)
        least, most = (math.sqrt(bound / length) for bound in bounds)
        self.lipschitz = max(self.lipschitz, least)

        slope, bend = float((last.gradient * step).sum()), float((change * step).sum())
        error = math.sqrt(float((step.square() * probe.variance).sum()) / 2)
        if slope + bend / 2 > RISE_Z * error:
            part = -slope / bend if slope < 0 else 0.0
            probe = Probe(last.point + part * step, last.gradient + part * change, probe.variance)
            self.weights, self.run = probe.point, 0
        return probe, most

    def leap(self, start: Tensor, end: Tensor, hessian: Tensor) -> None:
        """Have the last step, from `start`, go to `end`. A far shorter one would measure noise."""
        taken, offered = (((each - start).square() * hessian).sum() for each in (self.weights, end))
        if 4 * offered > taken:
            self.weights = self.ahead = end

    def advance(
        self, probe: Probe, hessian: Tensor, time: float, limits: Tensor, convexity: float
    ) -> float:
        """Step from `probe`, for as much of this `time` as is stable. Returns the time gained.

        In a time of one, a weight of the expected curvature would reach its optimum. The least
        curvature is known to be `convexity`, which limits the momentum that can help. No weight
        gains more time than its entry in `limits`.
        """
        size = min(time, 1 / self.lipschitz)
        root = math.sqrt(min(convexity * size, 1.0))
        useful = min((1 - root) / (1 + root), self.run / (self.run + 2), MOST_MOMENTUM)
        momentum = min(1 - size / time, useful)
        moved = probe.point - (limits * (1 - momentum)).clamp(max=size) * probe.gradient / hessian
        self.ahead = moved + momentum * (moved - self.weights)
        self.weights, self.run = moved, self.run + 1
        return size / (1 - momentum)
