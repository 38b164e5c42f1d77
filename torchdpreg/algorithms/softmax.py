"""Private softmax regression, for several classes or for wide features."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchdpreg.algorithms import quality
from torchdpreg.algorithms.column import SPARSE
from torchdpreg.algorithms.descent import Descent, Pace
from torchdpreg.algorithms.geometry import Geometry
from torchdpreg.algorithms.prepare import Prepared
from torchdpreg.algorithms.protocol import Budget, Steps, clamp, vector
from torchdpreg.algorithms.shape import WIDE
from torchdpreg.privacy.gate import Released
from torchdpreg.statistics.base import Statistic
from torchdpreg.statistics.exact_softmax import ExactGradient, ExactMistakes, ExactSlopes, Logits
from torchdpreg.statistics.gradients import PlainGradient, TemperatureSlopes
from torchdpreg.statistics.losses import SoftmaxLoss
from torchdpreg.statistics.quantised import TOP, Quantised
from torchdpreg.statistics.scores import Mistakes
from torchdpreg.statistics.views import View

# The radius, in row lengths, is RADIUS_GROWTH * sqrt(sampling variance / noise variance), within
# these limits. A small radius favours accuracy, and a large one the true likelihood.
RADIUS_GROWTH, RADII = 0.15, (0.25, 6.0)
# The descent runs until its noise alone would have moved a logit by this much.
LOGIT_NOISE = 1.5
# When passes are dear, a step is worth taking for each this much of rows * mu, within these limits.
STEP_WORTH, FEW_STEPS = 750.0, (20, 40)
# On wide rows, momentum makes this many steps go as far as one stable stride, within these limits.
STEPS_A_STRIDE, WIDE_STEPS = 0.4, (10, 20)
# The steps when passes are cheap, and the products that make a pass cheap.
MANY_STEPS, CHEAP_PRODUCTS = 200, 2e6
# Momentum remembers this part of the steps, and is at most the second number.
MEMORY, MOST_MOMENTUM = 1 / 6, 0.9
# The stable step in a whitened frame. Clipping flattens the loss, and allows longer ones.
STABLE_STEP = 2.5
# More classes than this share out the curvature, and allow a longer step still.
USUAL_CLASSES = 10
# If stable steps would fall short, momentum rises as far as this.
HURRIED_MOMENTUM = 0.7
# The loss is most curved at the start, so the step takes this many to reach its length.
WARM_UP = 3
# The later part of the iterates that is averaged.
AVERAGED = 0.3
# Clipping leaves logits too large or too small. One release finds the best of these scales.
SCALES = tuple(2.0 ** np.arange(-3, 1.1, 0.5))
SCALING_SHARE, SCALING_CAP = 0.02, 8.0
# A fit of wide rows that cannot be kept makes this many passes, if that leaves the least steps.
STREAM_PASSES, LEAST_STEPS = 15, 6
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

    def like(self, statistic: Mistakes) -> Statistic:
        if not self.planes:
            return statistic
        return ExactMistakes(Logits.of(statistic.loss.weights, self.planes), statistic.cap)


def _scoring_share(budget: Budget, prepared: Prepared, sums: _Sums) -> float:
    """The share for the model's accuracy and log loss, or 0 if they would take a dear pass."""
    kept = any(view.keep for view in sums.view.chain())
    affordable = kept or (not sums.planes and budget.passes == math.inf)
    return quality.quality_share(budget, prepared) * affordable


def _steps(budget: Budget, prepared: Prepared, sums: _Sums, strides: float) -> int:
    """Many steps if they are cheap, and else as few as go these stable `strides`."""
    source = prepared.census.everything
    products = source.length * prepared.problem.classes * prepared.shape.frame.width
    few = clamp(source.rows * budget.mu / STEP_WORTH, *FEW_STEPS)
    if sums.planes:
        few = clamp(strides * STEPS_A_STRIDE, *WIDE_STEPS)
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
    radius = ratio * length
    scoring = _scoring_share(budget, prepared, sums)
    scaling = (budget.left - scoring) * SCALING_SHARE * (ratio < 1.5)
    share = budget.left - scoring - scaling
    duration = LOGIT_NOISE * rows * budget.mu * math.sqrt(share) / (radius * length)
    if sums.planes:  # The logits of fewer classes span less, and bear less noise.
        duration *= math.sqrt(min(classes / USUAL_CLASSES, 1.0))
    stable = STABLE_STEP / (max(shape.greatest - 0.5, 1.0) * min(1.0, ratio) ** 2)
    stable *= math.sqrt(max(classes / USUAL_CLASSES, 1.0))
    steps = _steps(budget, prepared, sums, duration / stable)
    momentum = clamp(1 - 1 / (MEMORY * steps), 0.0, MOST_MOMENTUM)
    momentum = max(momentum, min(1 - stable * steps / duration, HURRIED_MOMENTUM))
    stride = min(duration / steps * (1 - momentum), stable)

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
        if step == steps - 1 and scaling:  # One more step changes the best scale little.
            parts.append((sums.slopes(descent.average), scaling))
        released, *slopes = yield from budget.ask("solve", sums.view, *parts)
        gradient = vector(released.value).reshape(classes, width) / rows
        # The true gradient sums to zero over the classes, so what is left there is noise.
        gradient -= gradient.mean(dim=0)
        pace = Pace(stride * min((step + 1) / WARM_UP, 1.0), momentum)
        descent.step(geometry, gradient, released.noise / rows, pace)

    scale = _best_scale(slopes[0]) if slopes else 1.0
    weights = descent.average * scale
    raw = geometry.coefficients(weights)
    if classes == 2:
        raw = raw[1:] - raw[:1]
    tensors = {"coef_": raw[:, :-1], "intercept_": raw[:, -1]}
    if classes == 2:
        tensors |= {"unshrunk_": raw, "stderr_": torch.full_like(raw, math.inf)}
    if scoring:
        statistic = quality.mistakes(budget, prepared, SoftmaxLoss(weights), scoring)
        released = yield from budget.one("describe", sums.view, sums.like(statistic), scoring)
        census = replace(prepared.census, sample=prepared.census.everything)
        tensors |= quality.accuracy_and_loss(census, statistic, released)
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
