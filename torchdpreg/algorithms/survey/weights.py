"""Weighted fits: find a cap for the weights, balance the classes, and solve on the rows' masses.

A row's mass is its weight over the cap, so it lies in [0, 1]. Each term is clipped as in any fit
and then multiplied by the mass. No sensitivity changes, and clipping cannot undo the weights. To
the solver the rows are worth their summed mass, and it plans for that many.
"""

import math
import sys
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import torch

from torchdpreg.algorithms.problem import Problem
from torchdpreg.algorithms.protocol import Budget, Result, Steps, clamp, vector
from torchdpreg.algorithms.shape.shape import WIDE
from torchdpreg.algorithms.survey.count import fits_in_memory
from torchdpreg.algorithms.survey.kinds import DETECTION_Z
from torchdpreg.algorithms.survey.levels import share_for
from torchdpreg.algorithms.transformed import transformed
from torchdpreg.data.design import Weighted, WeightsAlone
from torchdpreg.data.transforms import Transform
from torchdpreg.privacy.gate import Released
from torchdpreg.statistics.base import Statistic
from torchdpreg.statistics.histograms import OctaveHistogram, RangeHistogram
from torchdpreg.statistics.views import Usable
from torchdpreg.statistics.weights import WeightSums

Ask = Callable[[Statistic], Steps[Released]]

# The passes that weights add, at most: their octaves, their top, and their sums.
WEIGHT_PASSES = 3
# Each release aims for noise of this part of the rows, since a few heavy rows or a rare class can
# hold half the weight; and it takes at most the second number of the budget.
NOISE, SHARE = 0.0005, 0.04
# Weights are located from 2^-OCTAVES to 2^OCTAVES.
OCTAVES = 256
# An octave is significant above this z-score. One of the 512 is so by chance in 10^5 fits.
OCTAVE_Z = 5.5
# The cap is chosen among STEPS values an octave, from 2^LOWEST to 2^HIGHEST times the top octave.
STEPS, LOWEST, HIGHEST = 4, -1, 3
# A higher cap adds noise and a lower one bias. They balance with about this many times
# sqrt(features) / mu rows above it.
TRIMMED = 1.0
# The mass that the cap takes from a smooth tail, for each row within half an octave above the cap.
TAIL_MASS = 0.5
# Those rows are significant above this z-score. A false positive only widens the intervals.
TAIL_Z = 1.5

# On wide rows, a class of under this many times sqrt(features) / mu rows is limited by the noise.
# Weighing others down to less would lose them, and gain it nothing.
ENOUGH = 2.0
# So their counts need no more than this share.
HEAD_SHARE = 0.01

NOT_FOUND = (
    "There are too few rows for this budget to find the size of the weights, so they were "
    "ignored. Rows of weight zero were still left out."
)
NOT_BALANCED = (
    "Some classes have too few rows for this budget, so they got less weight than "
    "class_weight='balanced' asks for."
)


@dataclass
class WeightSummary:
    """What was found of the weights. Checkpoints store these fields by name."""

    # None if there are no sample weights, or they could not be found.
    cap: float | None = None
    # The classes' weights over the largest, if they differ.
    factors: list[float] = field(default_factory=list)
    # The rows' mean mass, and the weight that a mass of one stands for.
    mean: float = 1.0
    unit: float = 1.0
    # The part of the total weight that the cap is thought to have removed.
    lost: float = 0.0
    # The standard error of the logarithm of the ratio of two balanced classes' weights.
    doubt: float = 0.0
    warnings: list[str] = field(default_factory=list)


def fit_weighted(
    budget: Budget,
    transform: Transform,
    problem: Problem,
    solve: Callable[[Budget, Problem], Steps[Result]],
) -> Steps[Result]:
    """`solve` on the rows in `transform`, under the sample and class weights if there are any."""
    schema = transform.schema
    if not schema.weighted and problem.class_weight is None:
        return (yield from transformed(transform, solve(budget, problem)))
    alone = WeightsAlone(schema, transform, problem.keep_missing)
    steps = transformed(alone, _weigh(budget, problem, schema.weighted))
    found = WeightSummary(**(yield from budget.stage("weights", steps)))
    ridge = min(problem.ridge / found.unit, sys.float_info.max)
    problem = replace(
        problem, weighted=schema.weighted, mass=found.mean, lost_weight=found.lost, ridge=ridge
    )
    if problem.public is not None and found.factors:
        masses = vector(found.factors)[problem.public.y[:, 0].nan_to_num(0.0).long()]
        problem = replace(problem, public=replace(problem.public, masses=masses))
    weighted = Weighted(schema, transform, found.cap, tuple(found.factors))
    result = yield from transformed(weighted, solve(budget, problem))
    if "stderr_" in result.tensors and problem.fit_intercept:
        # An error in the classes' weights shifts the intercept by as much.
        errors = result.tensors["stderr_"]
        errors[:, -1] = errors[:, -1].hypot(vector(found.doubt))
    result.settings |= {"mean_weight": found.mean * found.unit}
    result.warnings += found.warnings
    if found.cap is not None:
        result.notes.append(f"Rows were weighted. Any weight over {found.cap:.3g} counts as that.")
    return result


def _weigh(budget: Budget, problem: Problem, sampled: bool) -> Steps[dict[str, Any]]:
    if problem.counts is None:
        raise RuntimeError("Weights are found after the rows are counted. This is a bug.")
    rows = max(float(problem.counts.value[0]), problem.counts.noise, 1.0)
    view = Usable(keep=sampled and fits_in_memory(rows, 3)).named("weights")
    head = problem.features >= WIDE and not sampled

    def ask(statistic: Statistic) -> Steps[Released]:
        share = share_for(budget, statistic, NOISE * rows, HEAD_SHARE if head else SHARE)
        return budget.one("weights", view, statistic, share)

    found, beyond = WeightSummary(), 0.0
    if sampled:
        trimmed = min(TRIMMED * math.sqrt(problem.features + 1) / budget.mu, rows / 4)
        found.cap, beyond = yield from _find_cap(ask, trimmed)
        found.warnings += [NOT_FOUND] * (found.cap is None)
    # Every weight passes the least float, so that cap counts the rows.
    cap = sys.float_info.min if found.cap is None else found.cap
    classes = 1 if problem.class_weight is None else problem.classes
    released = yield from ask(WeightSums(cap, classes))
    sums, factors, scale = released.value.clip(min=0), np.ones(1), 1.0
    if problem.class_weight == "balanced":
        factors = _balance(found, released, head * ENOUGH * math.sqrt(problem.features) / budget.mu)
        scale = max(sums.sum(), released.noise) / max(sums @ factors, released.noise)
    elif problem.class_weight is not None:
        scale = max(problem.class_weight)
        factors = np.array(problem.class_weight) / scale
    found.factors = factors.tolist() if classes > 1 else []
    found.mean = clamp(max(float(sums @ factors), released.noise) / rows, 1 / rows, 1.0)
    found.lost = TAIL_MASS * beyond / max(float(sums.sum()), released.noise)
    found.unit = float((found.cap or 1.0) * scale)
    return asdict(found)


def _find_cap(ask: Ask, trimmed: float) -> Steps[tuple[float | None, float]]:
    """The least cap with no more than `trimmed` weights above it, as far as the noise can tell.

    With it comes the number of weights within half an octave above it, if they stand out.
    """
    first, second, one = (
        torch.tensor([0], device="cpu"),
        torch.tensor([1], device="cpu"),
        vector([1.0]),
    )
    released = yield from ask(OctaveHistogram(first, one, 4 * OCTAVES))
    # The bins at both ends hold all that lies beyond them, and so give no size.
    counts = released.value[1 : 2 * OCTAVES - 1]
    significant = np.where(counts > OCTAVE_Z * released.noise, counts, 0.0)
    if not significant.any():
        return None, 0.0
    from_top = significant[::-1].cumsum()[::-1]
    top = int(np.flatnonzero(from_top >= min(trimmed, from_top[0]))[-1]) + 1 - OCTAVES

    # The edges lie a hair above the powers of two, so that weights of 1 get a cap of 1.
    bins, low = STEPS * (HIGHEST - LOWEST), top + LOWEST
    statistic = RangeHistogram(second, one, bins + 2, vector([low + 1e-9]), one / STEPS)
    released = yield from ask(statistic)
    above = released.value[:0:-1].cumsum()[::-1]
    noise = released.noise * np.sqrt(np.arange(bins + 1, 0, -1))
    too_low = np.flatnonzero(above > np.maximum(trimmed, DETECTION_Z * noise))
    # The top octave is known to hold weights, so with no further evidence the cap is its middle.
    step = min(int(too_low[-1]) + 1, bins) if len(too_low) else -LOWEST * STEPS
    near = released.value[step + 1 :][: STEPS // 2]
    seen = near.sum() > TAIL_Z * released.noise * math.sqrt(len(near))
    return float(2.0 ** (low + step / STEPS)), float(near.sum()) * bool(seen)


def _balance(found: WeightSummary, released: Released, least: float) -> np.ndarray:
    """Factors that give each class the mass of the lightest one that can be seen, or `least`."""
    sums = released.value
    seen = sums[sums > DETECTION_Z * released.noise]
    found.warnings += [NOT_BALANCED] * bool(len(seen) < len(sums) or sums.min() < least)
    if len(seen) < 2:
        return np.ones(len(sums))
    lightest = max(float(seen.min()), least)
    sums = sums.clip(min=lightest)
    found.doubt = released.noise * float(np.linalg.norm(1 / sums))
    factors: np.ndarray = lightest / sums
    return factors
