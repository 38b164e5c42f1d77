"""Private softmax regression, for several classes or for wide features."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchdpreg.algorithms.column import SPARSE
from torchdpreg.algorithms.descent import Descent, Pace
from torchdpreg.algorithms.geometry import Geometry
from torchdpreg.algorithms.prepare import Prepared
from torchdpreg.algorithms.protocol import Budget, Steps, clamp, vector
from torchdpreg.algorithms.shape import WIDE
from torchdpreg.privacy.gate import Released
from torchdpreg.statistics.base import Statistic
from torchdpreg.statistics.exact_softmax import ExactGradient, ExactSlopes, Logits
from torchdpreg.statistics.gradients import PlainGradient, TemperatureSlopes
from torchdpreg.statistics.losses import SoftmaxLoss
from torchdpreg.statistics.quantised import TOP, Quantised
from torchdpreg.statistics.views import View

# The radius, in row lengths, is RADIUS_GROWTH * sqrt(sampling variance / noise variance), within
# these limits. A small radius favours accuracy, and a large one the true likelihood.
RADIUS_GROWTH, RADII = 0.15, (0.25, 6.0)
# The descent runs until its noise alone would have moved a logit by this much.
LOGIT_NOISE = 1.5
# When passes are dear, a step is worth taking for each this much of rows * mu, within these limits.
STEP_WORTH, FEW_STEPS = 750.0, (20, 40)
# The steps when passes are cheap, and the products that make a pass cheap.
MANY_STEPS, CHEAP_PRODUCTS = 200, 2e6
# Momentum remembers this part of the steps, and is at most the second number.
MEMORY, MOST_MOMENTUM = 1 / 6, 0.9
# The stable step in a whitened frame. Clipping flattens the loss, and allows longer ones.
STABLE_STEP = 2.5
# The later part of the iterates that is averaged.
AVERAGED = 0.3
# Clipping leaves logits too large or too small. One release finds the best of these scales.
SCALES = tuple(2.0 ** np.arange(-3, 1.1, 0.5))
SCALING_SHARE, SCALING_CAP = 0.02, 8.0
# Wide rows that cannot be kept are read this often in all, if that leaves the least steps.
STREAM_PASSES, LEAST_STEPS = 16, 6
# Up to this many classes a product waits for memory, so a second plane of bits costs little.
FEW_CLASSES = 32
# The largest coordinate of a dense row, in deviations of the widest one.
PEAK = 4.0


@dataclass(frozen=True)
class _Sums:
    """The rows and their statistics: in float64, or with `planes` in integers."""

    view: View
    planes: int = 0
    span: float = TOP

    @staticmethod
    def of(budget: Budget, prepared: Prepared) -> "_Sums":
        shape, source = prepared.shape, prepared.census.everything
        if shape.frame.width <= WIDE:
            return _Sums(prepared.view(budget, shape.frame, everything=True))
        frame = prepared.view(budget, shape.frame, everything=True, reused=False)
        keep = source.length * frame.width <= budget.spare_bytes
        view = Quantised(parent=frame, keep=keep).named("quantised")
        sparse = any(c.rarity < SPARSE and not c.problem for c in prepared.features)
        if sparse or prepared.problem.classes <= FEW_CLASSES:
            return _Sums(view, planes=2)
        peak = max(PEAK * math.sqrt(shape.covariance.diagonal().max()), 1.0)
        return _Sums(view, planes=1, span=TOP * max(math.sqrt(shape.mean_square) / peak, 1.0))

    def gradient(self, weights: Tensor, radius: float) -> Statistic:
        if not self.planes:
            return PlainGradient(radius, SoftmaxLoss(weights))
        return ExactGradient(radius, Logits.of(weights, self.planes), self.span)

    def slopes(self, weights: Tensor) -> Statistic:
        if not self.planes:
            return TemperatureSlopes(SoftmaxLoss(weights), SCALES, SCALING_CAP)
        return ExactSlopes(Logits.of(weights, self.planes), SCALES, SCALING_CAP)


def _steps(budget: Budget, prepared: Prepared, sums: _Sums) -> int:
    """Many steps if they are cheap, and else as few as reach the optimum."""
    source = prepared.census.everything
    products = source.length * prepared.problem.classes * prepared.shape.frame.width
    few = clamp(source.rows * budget.mu / STEP_WORTH, *FEW_STEPS)
    wanted = round(clamp(MANY_STEPS * CHEAP_PRODUCTS / products, few, MANY_STEPS))
    if sums.planes and not sums.view.keep:
        wanted = min(wanted, max(STREAM_PASSES - budget.passes_used, LEAST_STEPS))
    return max(budget.allows(sums.view, wanted, reserve=0), 1)


def solve_softmax(budget: Budget, prepared: Prepared) -> Steps[tuple[dict[str, Tensor], float]]:
    """The fit's tensors, and the part of the logits that was kept, if they were mostly noise."""
    shape, rows, classes = prepared.shape, prepared.census.everything.rows, prepared.problem.classes
    sums, width = _Sums.of(budget, prepared), shape.frame.width
    size, length = classes * width, math.sqrt(shape.mean_square)
    ratio = clamp(RADIUS_GROWTH * budget.mu * math.sqrt(rows / size), *RADII)
    radius, steps = ratio * length, _steps(budget, prepared, sums)
    share = budget.left * (1 - SCALING_SHARE * (ratio < 1.5))
    duration = LOGIT_NOISE * rows * budget.mu * math.sqrt(share) / (radius * length)
    stable = STABLE_STEP / (max(shape.greatest - 0.5, 1.0) * min(1.0, ratio) ** 2)
    momentum = clamp(1 - 1 / (MEMORY * steps), 0.0, MOST_MOMENTUM)
    pace = Pace(min(duration / steps * (1 - momentum), stable), momentum)

    if classes == 2:  # The ridge is on the two logits' difference, whose square is twice theirs.
        prepared = replace(
            prepared, problem=replace(prepared.problem, ridge=2 * prepared.problem.ridge)
        )
    geometry = Geometry(prepared, shape.frame)
    descent = Descent.at(torch.zeros(classes, width, dtype=torch.float64))
    for step in range(steps):
        if step == int(steps * (1 - AVERAGED)):
            descent.precision = 0.0
        parts = [(sums.gradient(descent.ahead, radius), share / steps)]
        if step == steps - 1 and ratio < 1.5:  # One more step changes the best scale little.
            parts.append((sums.slopes(descent.average), budget.left - share / steps))
        released, *slopes = yield from budget.ask("solve", sums.view, *parts)
        gradient = vector(released.value).reshape(classes, width) / rows
        # The true gradient sums to zero over the classes, so what is left there is noise.
        gradient -= gradient.mean(dim=0)
        descent.step(geometry, gradient, released.noise / rows, pace, 0.0)

    scale = _best_scale(slopes[0]) if slopes else 1.0
    raw = geometry.coefficients(descent.average * scale)
    if classes == 2:
        raw = raw[1:] - raw[:1]
    tensors = {"coef_": raw[:, :-1], "intercept_": raw[:, -1]}
    if classes == 2:
        tensors |= {"unshrunk_": raw, "stderr_": torch.full_like(raw, math.inf)}
    return tensors, scale if scale <= SCALES[1] else 1.0


def _best_scale(released: Released) -> float:
    """The scale of the logits at which the loss stops falling."""
    # The loss at each scale, up to a constant; a scale far from one must beat the noise to win.
    losses = np.cumsum(released.value) - released.value / 2
    best = int(np.argmin(losses + released.noise * np.abs(np.log2(SCALES))))
    if best in (0, len(SCALES) - 1):
        return float(SCALES[best])
    before, here, after = losses[best - 1 : best + 2]
    bend = max(before - 2 * here + after, released.noise)
    return float(SCALES[best] * 2 ** (clamp((before - after) / (2 * bend), -0.5, 0.5) / 2))
