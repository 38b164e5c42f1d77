"""Private binary logistic regression: descent in a frame that follows the loss's curvature.

Only rows near the decision boundary carry information, and with a rare class they lie far from
the mean. So the frame is centred and whitened again, on the rows as the curvature weighs them.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchdpreg.algorithms.protocol import Budget, Steps, clamp, vector
from torchdpreg.migration.v1.descent import Descent, Geometry, Pace
from torchdpreg.migration.v1.inference import Optimum, describe, inference_share
from torchdpreg.migration.v1.prepare import Prepared
from torchdpreg.migration.v1.profile import unpack
from torchdpreg.migration.v1.shrink import shrink
from torchdpreg.migration.v1.spectrum import noise_level, symmetric, trust
from torchdpreg.statistics.frame import DenseMap, Frame
from torchdpreg.statistics.gradients import Curvature, PlainGradient
from torchdpreg.statistics.losses import BinaryLoss

# The search has this many phases at least and at most. Each costs SEARCH_COST / sqrt(signal),
# within these limits, and ends with a new frame.
SEARCH_PHASES, SEARCH_COST, SEARCH_SHARES = (3, 10), 0.3, (0.02, 0.09)
# Steps in a search phase when passes are cheap, and otherwise. The main phase has four times that.
MANY_STEPS, FEW_STEPS, CHEAP_ENTRIES = 7, 2, 1e6
# The radius, in typical gradient lengths, is RADIUS_GROWTH * sqrt(signal), and at least this.
LEAST_RADIUS, RADIUS_GROWTH = 0.5, 0.22
# At this many times sqrt(signal * mu), the noise is still far under the sampling error.
FREE_RADIUS = 0.12
# The whole descent runs for this many times signal; stopping there is a ridge that fits the noise.
DURATION, LEAST_DURATION = 2.3, 5.0
# How far the iterates may stray, in logits.
WOBBLE = 1.2
# The longest step, in logits: Newton's step overshoots where the curvature is small.
LONGEST_STEP = 2.0
# The curvature is released once its noise level, beside its size, is under this.
USEFUL_NOISE = 0.7
# A new frame whitens the plain covariance by this much over sqrt(signal), and the curvature by
# the rest.
CAUTION = 1.0
# Rows in a heavy tail flatten the likelihood's slopes, so clipping must take less from them: the
# radius grows by up to the first number, and the second stands for CAUTION.
TAIL_RADIUS, TAIL_CAUTION = 1.7, 3.0
# One new frame stretches no direction's variance more than this.
MOST_STRETCH = 10.0

_NODES, _WEIGHTS = (vector(part) for part in np.polynomial.hermite_e.hermegauss(81))


@dataclass
class _Model:
    """The current frame and weights, and the rows' mean and covariance in that frame."""

    frame: Frame
    weights: Tensor
    mean: Tensor
    covariance: Tensor
    # The measured curvature, over what Gaussian rows would give.
    correction: float = 1.0

    def gaussian_curvature(self, weights: Tensor) -> Tensor:
        """The mean of 4 p (1 - p) outer(z, z), were the rows Gaussian. It costs no budget."""
        slopes = weights[0, :-1]
        pull = self.covariance @ slopes
        spread = math.sqrt(max(float(pull @ slopes), 1e-12))
        # Past this spread the nodes would step over the boundary, so they move in with it.
        squeeze = min(1.0, 4 / spread)
        offset = float(weights[0, -1] + self.mean @ slopes)
        nodes = _NODES * squeeze - (1 - squeeze**2) * clamp(offset / spread, -4, 4)
        density = _WEIGHTS * squeeze * torch.exp((_NODES.square() - nodes.square()) / 2)
        chances = torch.sigmoid(offset + spread * nodes)
        masses = density * 4 * chances * (1 - chances) / math.sqrt(2 * math.pi) + 1e-12
        first = float(masses @ nodes / masses.sum())
        variance = float(masses @ (nodes - first).square() / masses.sum())
        axis = pull / spread
        centre = torch.cat([self.mean + first * axis, vector([1.0])])
        around = torch.block_diag(self.covariance + (variance - 1) * axis.outer(axis), vector(0.0))
        curvature: Tensor = (around + centre.outer(centre)) * masses.sum()
        return curvature

    def weight(self, weights: Tensor) -> float:
        """The mean of 4 p (1 - p)."""
        return clamp(float(self.gaussian_curvature(weights)[-1, -1]) * self.correction, 1e-6, 1.0)

    def reframe(self, curvature: Tensor, floor: float) -> None:
        """Move to the frame in which `curvature` is a multiple of the identity."""
        curvature = curvature / curvature[-1, -1]
        origin = curvature[-1, :-1]
        values, vectors = torch.linalg.eigh(curvature[:-1, :-1] - origin.outer(origin))
        step = DenseMap.dividing(vectors, values.clamp(min=max(floor, 1 / MOST_STRETCH)).sqrt())
        slopes = self.weights[:, :-1]
        intercept = self.weights[:, -1:] + slopes @ origin[:, None]
        self.weights = torch.cat([slopes @ step.inverse, intercept], dim=1)
        self.mean = step.apply(self.mean - origin)
        self.covariance = step.matrix @ self.covariance @ step.matrix
        self.frame = self.frame.moved(origin, step)


def _centred(moment: Tensor) -> Tensor:
    return moment[:-1, :-1] - moment[-1, :-1].outer(moment[-1, :-1]) / moment[-1, -1]


class _Solver:
    def __init__(self, budget: Budget, prepared: Prepared) -> None:
        self.budget, self.prepared = budget, prepared
        frame = prepared.shape.frame
        self.width, self.rows = frame.width, prepared.census.everything.rows
        zeros = torch.zeros(1, self.width, dtype=torch.float64)
        self.model = _Model(frame, zeros, zeros[0, :-1], torch.eye(self.width - 1).double())
        wanted = round(
            clamp(MANY_STEPS * CHEAP_ENTRIES / (self.rows * self.width), FEW_STEPS, MANY_STEPS)
        )
        if prepared.shape.least < 0.5:
            wanted = MANY_STEPS
        full = prepared.view(budget, frame, everything=True)
        self.steps = max(budget.allows(full, 8 * wanted, reserve=1) // 8, 1)
        self.duration = 0.0

    def signal(self) -> float:
        """About how many noise deviations one logit is, in each direction."""
        return self.rows * self.model.weight(self.model.weights) / 4 * self.budget.mu / self.width

    def radius(self) -> tuple[float, float]:
        """The clip radius, and the mean factor that it puts on a row."""
        signal = self.signal()
        ratio = max(RADIUS_GROWTH * math.sqrt(signal), LEAST_RADIUS)
        if self.prepared.shape.heavy_tailed:
            ratio *= clamp(ratio, 1.0, TAIL_RADIUS)
        ratio = max(ratio, FREE_RADIUS * math.sqrt(signal * self.budget.mu))
        efficiency = ratio / math.hypot(ratio, 0.8) if ratio < 3 else 1.0
        return 0.75 * ratio * math.sqrt(self.width), efficiency

    def phase(
        self, view: Frame, rows: float, share: float, steps: int, settle: int
    ) -> Steps[Descent]:
        """Descend, and average all but the first `settle` steps."""
        model, shape = self.model, self.prepared.shape
        radius, efficiency = self.radius()
        descent = Descent(Geometry(self.prepared, model.frame), model.weights)
        stride = max(DURATION * self.signal(), LEAST_DURATION) / (
            (SEARCH_PHASES[0] + 4) * self.steps
        )
        pace = Pace.of(stride, max(shape.least * 0.7, 0.01), max(shape.greatest, 1.25))
        noise = radius * math.sqrt(steps / share) / (rows * self.budget.mu)
        wobble = 4 * noise * math.sqrt(self.width) / (efficiency * model.weight(model.weights))
        pace = pace.calmed(wobble / WOBBLE)
        for step in range(steps):
            if step == settle:
                descent.restart_average()
            statistic = PlainGradient(radius, BinaryLoss(descent.ahead))
            released = yield from self.budget.one("solve", view, statistic, share / steps)
            gradient = unpack(statistic, released)[0] / rows
            size = pace.step * 4 / (efficiency * model.weight(descent.average))
            size = min(size, LONGEST_STEP / max(float(gradient.norm()), 1e-300))
            descent.step(gradient, released.noise / rows, Pace(size, pace.momentum))
        self.duration += pace.stride * steps
        model.weights = descent.average
        return descent

    def follow_curvature(self, view: Frame, rows: float, share: float) -> Steps[None]:
        """Reframe by the curvature: as measured if that is affordable, else as modelled."""
        model = self.model
        radius, efficiency = self.radius()
        modelled = model.gaussian_curvature(model.weights) * efficiency
        curvature, floor = modelled * model.correction, 0.0
        statistic = Curvature(self.prepared.shape.radius, BinaryLoss(model.weights), radius)
        noise = self.budget.terms.noise_scale(statistic, share) / rows
        if noise_level(noise, self.width) < USEFUL_NOISE * float(curvature[-1, -1]):
            released = yield from self.budget.one("whiten", view, statistic, share)
            change = symmetric(unpack(statistic, released)[0]) / rows - curvature
            curvature += change * trust(change, noise**2 * self.width * (self.width + 1) / 2)
            curvature[-1, -1].clamp_(min=2 * noise)
            model.correction = float(curvature[-1, -1] / modelled[-1, -1])
            floor = 0.7 * noise_level(noise, self.width) / float(curvature[-1, -1])
        # Rows of little curvature now could gain much, so no direction may ignore them wholly.
        everyone = torch.block_diag(model.covariance, vector(0.0)) * curvature[-1, -1]
        caution = TAIL_CAUTION if self.prepared.shape.heavy_tailed else CAUTION
        caution = min(caution / math.sqrt(self.signal()), 1.0)
        model.reframe(
            curvature + caution * (everyone - torch.block_diag(_centred(curvature), vector(0.0))),
            floor,
        )


def solve_binary(budget: Budget, prepared: Prepared) -> Steps[tuple[dict[str, Tensor], float]]:
    """The fit's tensors, and the part of the slopes that was kept."""
    solver = _Solver(budget, prepared)
    model, census, steps = solver.model, prepared.census, solver.steps
    whole, allowance = budget.left, 0.5 * budget.left
    for phase in range(SEARCH_PHASES[1]):
        view = prepared.view(budget, model.frame, everything=False)
        if budget.allows(view, steps + 1, reserve=2 * steps + 1) <= steps:
            break
        share = whole * max(
            clamp(SEARCH_COST / math.sqrt(solver.signal()), *SEARCH_SHARES), 0.03 * prepared.spare
        )
        before, left = model.weights, budget.left
        descent = yield from solver.phase(view, census.sample.rows, share, steps, steps // 2)
        moved = float((model.weights - before).norm())
        wobble = 4 * descent.noise * math.sqrt(solver.width) / model.weight(model.weights)
        yield from solver.follow_curvature(view, census.sample.rows, share / 2)
        allowance -= left - budget.left
        if allowance < share or (phase + 1 >= SEARCH_PHASES[0] and moved < max(0.1, 3 * wobble)):
            break

    weight = model.weight(model.weights)
    reserve = inference_share(budget, prepared, weight)
    radius, efficiency = solver.radius()
    view = prepared.view(budget, model.frame, everything=True)
    steps = max(budget.allows(view, 4 * steps if steps > FEW_STEPS else 4, reserve=1), 1)
    descent = yield from solver.phase(
        view, solver.rows, budget.left - reserve, steps, int(2 < steps <= 4)
    )
    identity = torch.eye(solver.width, dtype=torch.float64)
    noise = vector([4 * descent.noise / (weight * efficiency)])
    kept, weights = shrink(
        descent.average, model.frame, identity.diagonal()[1:], noise, solver.duration
    )
    optimum = Optimum(
        geometry=descent.geometry,
        view=view
        if census.sample is census.everything
        else prepared.view(budget, model.frame, False, False),
        loss=BinaryLoss(descent.average),
        weights=descent.geometry.settle(weights, 0.0),
        units=vector([1.0]),
        clip_radius=radius,
        clipped_rows=0.0,
        gradient_noise=descent.noise * solver.rows,
        duration=solver.duration,
        curvature=identity * weight * efficiency,
        curvature_unit=0.25,
    )
    return (yield from describe(budget, prepared, optimum, reserve)), kept
