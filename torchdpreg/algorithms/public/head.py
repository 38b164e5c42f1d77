"""What labelled public rows tell a head: as few as the name of each class."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize, one_hot

from torchdpreg.algorithms.heads.temperature import MOSTLY_NOISE, Temperatures
from torchdpreg.algorithms.prepare import Prepared
from torchdpreg.algorithms.protocol import Budget, clamp
from torchdpreg.algorithms.public.vectors import directions_of
from torchdpreg.privacy.gate import Released

# The intercept's part of a row's squared length is the first over sqrt(classes), up to the second.
INTERCEPT, MOST_INTERCEPT = 0.4, 0.1
# The ridge, in rows of length one.
RIDGE = 10.0
# A class's logit is this many times a cosine, until a release finds its scale.
SHARPNESS = 12.0
# That release takes (this / (rows * mu))^2 of the budget, within these shares.
CHECK_SIGNAL, CHECK_SHARES = 60.0, (0.002, 0.02)
# A start that is too sure costs less than a model that is, so a greater scale takes little proof.
CAUTION = 0.4
# The labels are wrong if the loss rises with that scale by the first number of noise deviations.
# If noise could explain the rise, the scale is the second.
REFUTED_Z, UNSURE = 2.0, 0.4
# Two classes' errors are taken to correlate by this part of their public weights' cosine.
LIKENESS = 0.45
# Of rows * mu / (classes * sqrt(width)): at the first, steps add as much noise as they correct; at
# the second, one public row a class has half its say.
EVEN, OUTWEIGHED = 0.25, 0.7


class Guide(NamedTuple):
    """Where a descent starts, and the factor on its steps. By default it has no guide."""

    start: Tensor | None = None
    pace: float = 1.0
    likeness: float = 0.0
    refuted: bool = False

    def smoothed(self, gradient: Tensor) -> Tensor:
        """Each class's gradient, with a part of those of like classes, whose noise is another."""
        if self.start is None:
            return gradient
        axes = normalize(self.start[:, :-1])
        return gradient.lerp(torch.linalg.multi_dot([axes, axes.T, gradient]), self.likeness)


def with_strong_intercept(prepared: Prepared) -> Prepared:
    """The same rows, shorter beside their constant, so that few steps learn the classes' rates.

    Rows that were centred with noise keep an offset, which does that. Public rows may leave none.
    """
    shape = prepared.shape
    if prepared.problem.public is None:
        return prepared
    part = min(INTERCEPT / math.sqrt(prepared.problem.classes), MOST_INTERCEPT)
    square = clamp(part * shape.mean_square, 1.0, shape.greatest)
    frame = replace(shape.frame, scale=shape.frame.scale * math.sqrt(square))
    shape = replace(shape, covariance=shape.covariance / square, greatest=shape.greatest / square)
    return replace(prepared, shape=replace(shape, frame=frame))


def public_classifier(prepared: Prepared) -> Tensor | None:
    """A ridge classifier's weights (classes, width), with each class's slopes of one length."""
    if (rows := prepared.labelled_public()) is None:
        return None
    labels = one_hot(rows.y[:, 0].long(), prepared.problem.classes).double()
    if labels.any(dim=0).sum() < 2:
        return None
    z = directions_of(rows, prepared.shape.frame)
    gram = z.T @ z
    gram.diagonal().add_(RIDGE)
    slopes = torch.linalg.solve(gram, z.T @ (labels - labels.mean(dim=0)) * labels.any(dim=0)).T
    slopes = normalize(slopes) * SHARPNESS / math.sqrt(prepared.shape.mean_square)
    rates = labels.sum(dim=0).clamp(min=1).log()
    return torch.cat([slopes, (rates - rates.mean())[:, None]], dim=1)


def check_share(budget: Budget, prepared: Prepared) -> float:
    """The share with which to find that classifier's best scale."""
    return clamp((CHECK_SIGNAL / (prepared.census.everything.rows * budget.mu)) ** 2, *CHECK_SHARES)


def guide_by(budget: Budget, prepared: Prepared, weights: Tensor, slopes: Released) -> Guide:
    """The guide that these `weights` give, by the private loss's `slopes` along their scale."""
    if (scale := Temperatures.of(prepared).best(slopes, CAUTION)) < MOSTLY_NOISE:
        if slopes.value.sum() > REFUTED_Z * slopes.noise * math.sqrt(len(slopes.value)):
            return Guide(refuted=True)
        scale = UNSURE
    classes, public = prepared.problem.classes, prepared.problem.public
    assert public is not None
    size = classes * math.sqrt(prepared.shape.frame.width)
    signal = prepared.census.everything.rows * budget.mu / size
    examples = max(float(public.y.isfinite().sum()) / classes, 1.0)
    say, belief = 1 / (1 + (signal / OUTWEIGHED / math.sqrt(examples)) ** 1.5), min(scale, 1.0)
    pace = 1 - belief * (1 - signal / math.hypot(signal, EVEN))
    return Guide(weights * scale * say, pace, LIKENESS * belief * say)
