"""Several labels a row: one logistic regression for each, in one descent under one clip.

A row has few labels, so its residuals together are not much longer than one label's would be.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchdpreg.algorithms.descent import Descent
from torchdpreg.algorithms.describe import quality
from torchdpreg.algorithms.heads.schedule import count_steps, relative_radius, with_momentum
from torchdpreg.algorithms.prepare import Prepared
from torchdpreg.algorithms.protocol import Budget, Steps, clamp, vector
from torchdpreg.algorithms.solve.geometry import Geometry
from torchdpreg.statistics.gradients import PlainGradient
from torchdpreg.statistics.losses import LabelsLoss
from torchdpreg.statistics.scores import LabelCounts

# The labels' counts aim for noise of this part of the rows, within these shares.
RATE_NOISE, RATE_SHARES = 0.005, (0.005, 0.05)
# Rows are shortened to this length beside their constant of one, since an intercept matters more
# to a rare label than any slope does.
LENGTH = 4.0
# The least radius, in the lengths of a row's residuals at the start. Clipping more would bias the
# chances of rare labels downwards.
RADIUS = 0.7
# The noise in a logit at which the descent stops.
LOGIT_NOISE = 1.5


def solve_labels(budget: Budget, prepared: Prepared) -> Steps[tuple[dict[str, Tensor], float]]:
    """The fit's tensors, and the part of the logits that was kept."""
    shape, rows, labels = prepared.shape, prepared.census.everything.rows, prepared.problem.targets
    shortening = max(math.sqrt(shape.mean_square) / LENGTH, 1.0)
    frame = replace(shape.frame, scale=shape.frame.scale * shortening)
    view, square = prepared.view(budget, frame, True), (shape.mean_square - 1) / shortening**2 + 1

    counts = LabelCounts(labels, math.sqrt(min(labels, 4)))
    share = clamp((counts.bound / (RATE_NOISE * rows * budget.mu)) ** 2, *RATE_SHARES)
    released = yield from budget.one("solve", view, counts, share * budget.left)
    least = clamp(released.noise / rows, 1 / (rows + 2), 0.5)
    rates = (vector(released.value) / rows).clamp(least, 1 - least)
    variances = rates * (1 - rates)

    scoring = quality.quality_share(budget, prepared) * view.keep
    share, ratio = budget.left - scoring, max(relative_radius(budget, prepared, labels), RADIUS)
    radius = ratio * math.sqrt(square * max(float(variances.sum()), 0.5))
    duration = LOGIT_NOISE * rows * budget.mu * math.sqrt(share) / (radius * math.sqrt(square))
    # A label's curvature starts as its variance, and is seldom over twice that.
    curvatures = (2 * variances).clamp(max=0.25)[:, None]
    stable = 1 / (curvatures * max(shape.greatest / shortening**2, 1.0))
    steps = count_steps(budget, prepared, view, labels, duration / float(stable.min()))
    schedule = with_momentum(radius, steps, duration, float(stable.min()))
    # A rare label's steps are longer, as far as the noise allows.
    gains = stable.clamp(max=duration / steps * (1 - schedule.momentum)) / schedule.step_size

    geometry, start = Geometry(prepared, frame), torch.zeros(labels, frame.width).double()
    start[:, -1] = rates.logit()
    descent = Descent.at(geometry.settle(start, 0.0))
    for step in range(steps):
        if step == schedule.averaged_from:
            descent.precision = 0.0
        statistic = PlainGradient(radius, LabelsLoss(descent.ahead))
        released = yield from budget.one("solve", view, statistic, share / steps)
        gradient = vector(released.value).reshape(start.shape) / rows
        if not prepared.problem.ridge:  # The penalty's step is the same for all labels.
            gradient *= gains
        descent.step(geometry, gradient, released.noise / rows, schedule.pace(step))

    raw = geometry.coefficients(descent.average)
    tensors = {"coef_": raw[:, :-1], "intercept_": raw[:, -1]}
    if scoring:
        mistakes = quality.mistakes(budget, prepared, LabelsLoss(descent.average), scoring)
        released = yield from budget.one("describe", view, mistakes, scoring)
        tensors |= quality.accuracy_and_loss(prepared.census, rows, mistakes, released)
    return tensors, 1.0
