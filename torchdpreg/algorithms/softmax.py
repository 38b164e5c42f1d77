"""Private softmax regression, for several classes or for wide features."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchdpreg.algorithms.descent import Descent, Pace
from torchdpreg.algorithms.geometry import Geometry
from torchdpreg.algorithms.prepare import Prepared
from torchdpreg.algorithms.profile import unpack
from torchdpreg.algorithms.protocol import Budget, Steps, clamp
from torchdpreg.statistics.frame import Frame
from torchdpreg.statistics.gradients import PlainGradient, TemperatureSlopes
from torchdpreg.statistics.losses import SoftmaxLoss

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


def solve_softmax(budget: Budget, prepared: Prepared) -> Steps[tuple[dict[str, Tensor], float]]:
    """The fit's tensors, and the part of the logits that was kept, if they were mostly noise."""
    shape, rows, classes = prepared.shape, prepared.census.everything.rows, prepared.problem.classes
    view = prepared.view(budget, shape.frame, everything=True)
    size, length = classes * view.width, math.sqrt(shape.mean_square)
    ratio = clamp(RADIUS_GROWTH * budget.mu * math.sqrt(rows / size), *RADII)
    radius = ratio * length
    few = clamp(rows * budget.mu / STEP_WORTH, *FEW_STEPS)
    products = prepared.census.everything.length * size
    wanted = round(clamp(MANY_STEPS * CHEAP_PRODUCTS / products, few, MANY_STEPS))
    steps = max(budget.allows(view, wanted, reserve=1), 1)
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
    descent = Descent.at(torch.zeros(classes, view.width, dtype=torch.float64))
    for step in range(steps):
        if step == int(steps * (1 - AVERAGED)):
            descent.precision = 0.0
        statistic = PlainGradient(radius, SoftmaxLoss(descent.ahead))
        released = yield from budget.one("solve", view, statistic, share / steps)
        gradient = unpack(statistic, released)[0] / rows
        # The true gradient sums to zero over the classes, so what is left there is noise.
        gradient -= gradient.mean(dim=0)
        descent.step(geometry, gradient, released.noise / rows, pace, 0.0)

    scale = 1.0
    if ratio < 1.5:
        scale = yield from _best_scale(budget, view, descent.average)
    raw = geometry.coefficients(descent.average * scale)
    if classes == 2:
        raw = raw[1:] - raw[:1]
    tensors = {"coef_": raw[:, :-1], "intercept_": raw[:, -1]}
    if classes == 2:
        tensors |= {"unshrunk_": raw, "stderr_": torch.full_like(raw, math.inf)}
    return tensors, scale if scale <= SCALES[1] else 1.0


def _best_scale(budget: Budget, view: Frame, weights: Tensor) -> Steps[float]:
    """The scale of the logits at which the loss stops falling."""
    statistic = TemperatureSlopes(SoftmaxLoss(weights), SCALES, SCALING_CAP)
    released = yield from budget.one("describe", view, statistic, budget.left)
    # The loss at each scale, up to a constant; a scale far from one must beat the noise to win.
    losses = np.cumsum(released.value) - released.value / 2
    best = int(np.argmin(losses + released.noise * np.abs(np.log2(SCALES))))
    if best in (0, len(SCALES) - 1):
        return float(SCALES[best])
    before, here, after = losses[best - 1 : best + 2]
    bend = max(before - 2 * here + after, released.noise)
    return float(SCALES[best] * 2 ** (clamp((before - after) / (2 * bend), -0.5, 0.5) / 2))
