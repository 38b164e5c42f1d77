"""How far, and in how many steps, a classifier on wide rows descends.

The descent is stopped early, once its noise alone would have moved a logit by a set amount. That
is a ridge that fits the noise, and needs no guess at the signal.
"""

import math
from dataclasses import dataclass

from torchdpreg.algorithms.prepare import Prepared
from torchdpreg.algorithms.protocol import Budget, clamp
from torchdpreg.algorithms.shape.shape import WIDE
from torchdpreg.statistics.views import View

# The radius, in row lengths, is RADIUS_GROWTH * sqrt(sampling variance / noise variance), within
# these limits. A small radius favours accuracy, and a large one the true likelihood.
RADIUS_GROWTH, RADII = 0.15, (0.25, 6.0)
# The noise in a logit at which the descent stops, and the classes below which that is less: the
# logits of fewer classes span less.
LOGIT_NOISE, USUAL_CLASSES = 1.5, 10
# Narrow rows come here only from a checkpoint of version 0.2, which took a step for each this much
# of rows * mu, within these limits.
STEP_WORTH, FEW_STEPS = 750.0, (20, 40)
# On wide rows, momentum makes this many steps go as far as one stable stride, within these limits.
STEPS_A_STRIDE, WIDE_STEPS = 0.4, (10, 20)
# The steps when passes are cheap, and the products that make a pass cheap.
MANY_STEPS, CHEAP_PRODUCTS = 200, 2e6
# Under this many products, a step takes about a tenth of a second on one core.
QUICK_PRODUCTS = 2e9
# A fit of wide rows that cannot be kept makes this many passes, if that leaves the least steps.
STREAM_PASSES, LEAST_STEPS = 15, 6
# The stable step in a whitened frame. Clipping flattens the loss, and allows longer ones.
STABLE_STEP = 2.5
# Momentum remembers this part of the steps, and is at most the second number. If stable steps
# would fall short, it rises as far as the third.
MEMORY, MOST_MOMENTUM, HURRIED_MOMENTUM = 1 / 6, 0.9, 0.7
# The loss is most curved at the start, so the step takes this many to reach its length.
WARM_UP = 3
# The later part of the iterates that is averaged.
AVERAGED = 0.3
# A vector's noise, and not its curvature, limits its steps until they are this many stable ones.
# It then does best with plain steps, this radius and noise, and no averaging, which wastes budget.
PLAIN_STEP, PLAIN_RADIUS, PLAIN_NOISE, PLAIN_CLASSES = 2.0, 0.35, 1.05, 25
# Until it is measured, the greatest curvature is a worst case, and seldom within this of the truth.
UNMEASURED = 10.0


@dataclass(frozen=True)
class Schedule:
    """A descent's clip radius and steps."""

    radius: float
    steps: int
    step_size: float
    momentum: float = 0.0
    # Whether the steps start gently, and the last iterates are averaged.
    smooth: bool = False

    def size_at(self, step: int) -> float:
        """The size of step number `step`."""
        return self.step_size * (min((step + 1) / WARM_UP, 1.0) if self.smooth else 1.0)

    @property
    def averaged_from(self) -> int:
        """The first step whose iterate counts in the result."""
        return int(self.steps * (1 - AVERAGED)) if self.smooth else self.steps - 1


def is_quick(prepared: Prepared) -> bool:
    """Whether a softmax step takes so few products that a little accuracy is worth more of them."""
    entries = prepared.census.everything.length * prepared.shape.frame.width
    return entries * prepared.problem.classes < QUICK_PRODUCTS


def relative_radius(budget: Budget, prepared: Prepared, outputs: int) -> float:
    """The clip radius, in row lengths."""
    size = outputs * prepared.shape.frame.width
    signal = budget.mu * math.sqrt(prepared.census.everything.rows / size)
    return clamp(RADIUS_GROWTH * signal, *RADII)


def softmax_schedule(budget: Budget, prepared: Prepared, view: View, share: float) -> Schedule:
    """The schedule that spends `share` on the rows of `view`."""
    shape, classes = prepared.shape, prepared.problem.classes
    ratio, length = relative_radius(budget, prepared, classes), math.sqrt(shape.mean_square)
    # The time in which noise moves a logit by one, times the relative radius.
    time = prepared.census.everything.rows * budget.mu * math.sqrt(share) / shape.mean_square

    def stable(ratio: float) -> float:
        # More classes than usual share out the curvature.
        step = STABLE_STEP / (max(shape.greatest - 0.5, 1.0) * min(1.0, ratio) ** 2)
        return step * math.sqrt(max(classes / USUAL_CLASSES, 1.0))

    if prepared.is_vector and ratio < PLAIN_RADIUS:
        duration = PLAIN_NOISE * min(classes / PLAIN_CLASSES, 1.0) ** 0.25 * time / PLAIN_RADIUS
        slack = UNMEASURED if shape.noise == math.inf else 1.0
        needed = duration / (PLAIN_STEP * slack * stable(PLAIN_RADIUS))
        strides = math.inf if is_quick(prepared) else math.ceil(needed) / STEPS_A_STRIDE
        if (steps := _count_steps(budget, prepared, view, classes, strides)) >= needed:
            return Schedule(PLAIN_RADIUS * length, steps, duration / steps)
    duration = LOGIT_NOISE * time / ratio
    if shape.frame.width > WIDE:
        duration *= math.sqrt(min(classes / USUAL_CLASSES, 1.0))
    steps = _count_steps(budget, prepared, view, classes, duration / stable(ratio))
    return _with_momentum(ratio * length, steps, duration, stable(ratio))


def _with_momentum(radius: float, steps: int, duration: float, stable: float) -> Schedule:
    """The schedule that comes nearest to `duration` with no step over `stable`."""
    momentum = clamp(1 - 1 / (MEMORY * steps), 0.0, MOST_MOMENTUM)
    momentum = max(momentum, min(1 - stable * steps / duration, HURRIED_MOMENTUM))
    return Schedule(radius, steps, min(duration / steps * (1 - momentum), stable), momentum, True)


def _count_steps(
    budget: Budget, prepared: Prepared, view: View, outputs: int, strides: float
) -> int:
    """Many steps if they are cheap, and else as few as go these stable `strides`."""
    source, width = prepared.census.everything, prepared.shape.frame.width
    few = clamp(source.rows * budget.mu / STEP_WORTH, *FEW_STEPS)
    if width > WIDE:
        few = clamp(strides * STEPS_A_STRIDE, *WIDE_STEPS)
    products = source.length * outputs * width
    wanted = round(clamp(MANY_STEPS * CHEAP_PRODUCTS / products, few, MANY_STEPS))
    if width > WIDE and not view.keep:
        wanted = min(wanted, max(STREAM_PASSES - budget.passes_used, LEAST_STEPS))
    return max(budget.allows(view, wanted, reserve=0), 1)
