"""How a frame measures the targets, which depends on what is fitted to them."""

import math
import sys
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from torchdpreg.algorithms.locate.column import CONSTANT, NOT_FOUND, Column
from torchdpreg.algorithms.locate.density import Cells
from torchdpreg.algorithms.problem import Problem
from torchdpreg.algorithms.protocol import clamp, vector
from torchdpreg.statistics.frame import Frame

# Counts that all seem to be zero are taken to have this many noise deviations of events.
UNSEEN = 3.0
# A quantile's slopes need the rows beyond it to be this many noise deviations, or this part of all.
TAIL_SIGNAL, MOST_TAIL = 100.0, 0.2


def as_counts(target: Column, signal: float) -> Column:
    """A log link needs a mean to start from. If none was found, take the target to count in ones.

    `signal` is the number of rows over the least noise in a count of them.
    """
    if not target.problem or target.centre > 0:
        return target
    rate = min(UNSEEN / signal, 1.0) if target.problem == CONSTANT else 1.0
    return Column(rate, math.sqrt(rate), reach=1.0, guessed=True)


def within_reach(problem: Problem, signal: float) -> Problem:
    """The problem, with the nearest quantile that has enough rows beyond it for fitting slopes."""
    tail, quantile = min(TAIL_SIGNAL / signal, MOST_TAIL), problem.quantile
    if quantile is None or not problem.fit_intercept or tail <= quantile <= 1 - tail:
        return problem
    return replace(problem, quantile=clamp(quantile, tail, 1 - tail), far_quantile=quantile)


def with_exposure(target: Column, exposure: Column) -> list[Column]:
    """The two columns, where the target has a problem only if its rate does."""
    if exposure.problem not in (None, CONSTANT) or (exposure.centre <= 0 and not exposure.cells):
        return [replace(target, problem=NOT_FOUND), exposure]
    varies = target.problem == CONSTANT and target.centre > 0 and not exposure.problem
    return [replace(target, problem=None) if varies else target, exposure]


def target_axes(problem: Problem, targets: list[Column]) -> dict[str, Any]:
    """The fields of a `Frame` that are about y. Any exposure is the last of the `targets`."""
    centres, scales, fences = (
        vector([(c.centre, c.scale, c.fence) for c in targets]).reshape(-1, 3).T
    )
    if problem.quantile is not None:  # A far value counts as any other on its side does.
        centres, fences = vector([_quantile(targets[0], problem.quantile)]), fences + math.inf
    if problem.power is None:
        return {"target_centre": centres, "target_scale": scales, "target_fence": fences}
    units = vector([_mean(column) or 1.0 for column in targets])
    return {
        "target_centre": units[:1].log() - units[1:].log().sum(),
        "target_scale": vector([1.0]),
        "target_fence": fences + units,
        "target_units": units,
    }


def framed_ridge(problem: Problem, frame: Frame) -> float:
    """The ridge that stands to the loss in the `frame` as the user's does to the raw loss."""
    factor = vector(1.0)
    if problem.quantile is not None:
        factor = frame.target_scale[0]
    elif problem.power is not None and frame.target_units is not None:
        factor = frame.target_units[0] ** (problem.power - 2)
    return min(float(factor * problem.ridge), sys.float_info.max) if problem.ridge else 0.0


def positive_part(column: Column, mean: float) -> float:
    """The part of the rows whose value is not nothing beside the `mean`."""
    if column.guessed:
        return min(mean, 1.0)
    if not column.cells:
        return 1.0
    cells = _cells(column)
    return float(cells.count[cells.high > mean / 100].sum() / cells.mass) or 1.0


def bulk_range(column: Column, quantile: float) -> float:
    """The range of a column's middle rows and this `quantile`, or infinity if it shows none."""
    if column.problem or len(column.cells) < 4:
        return math.inf
    low, high = (_cells(column).quantile(end(quantile, p)) for end, p in ((min, 0.1), (max, 0.9)))
    return high - low if high - low > column.deviation * 1e-9 else math.inf


def _cells(column: Column) -> Cells:
    return Cells(*np.array(column.cells).T)


def _mean(column: Column) -> float:
    """A positive guess at the mean of a column with no negative value, or else 0."""
    if column.problem:
        return max(column.centre, 0.0)
    # A mean that is small beside its deviation can be lost in the moments' noise.
    counted = _cells(column).mean_and_deviation()[0] if column.cells else 0.0
    return max(column.centre, counted / 2, column.deviation / 1000)


def _quantile(column: Column, part: float) -> float:
    """A guess at the value that this `part` of the rows lie under. Few cells show no shape."""
    if column.problem:
        return column.centre
    if (len(column.cells) < 4 and column.rarity == 1) or not column.cells:
        return column.centre + float(ndtri(part)) * column.deviation
    return _cells(column).quantile(part)
