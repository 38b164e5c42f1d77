"""Where the public rows say that each column lies."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from torchdpreg.algorithms.locate.column import Column
from torchdpreg.algorithms.problem import Problem
from torchdpreg.algorithms.protocol import Budget, Steps, vector
from torchdpreg.algorithms.public.check import check
from torchdpreg.algorithms.public.ranges import within_ranges
from torchdpreg.algorithms.public.samples import SAMPLE, from_samples, without_codes
from torchdpreg.algorithms.survey.count import Source
from torchdpreg.rows import Rows
from torchdpreg.statistics.strays import Strays

# A private value strays if it passes the public ones by this part of their range.
MARGIN = 0.5
# It also does if it is smaller than the least of k of them by a factor of 2 + this / k.
SMALLER = 62.0
# A range is too loose to give a scale to values that are this many times under its greatest.
LOOSE = 16.0
# The most of a column's strays that are put down to a small sample, and to a rough range.
USUAL_IN_SAMPLE, USUAL_IN_RANGE = 0.1, 0.3
# From this much of rows * mu / sqrt(columns) on, a search costs little and tells more than a range.
AMPLE = 50.0
# Values and their differences must lie within this factor of one, so that they can be squared.
_SQUARABLE = 1e140


class Given(NamedTuple):
    """The columns that need no search, and those that the public rows are wrong about."""

    columns: dict[int, Column]
    wrong: frozenset[int] = frozenset()


def given_columns(
    budget: Budget, source: Source, problem: Problem, wanted: list[int]
) -> Steps[Given]:
    """Those of the `wanted` columns, features first, that the public rows have and get right."""
    if problem.public is None:
        return Given({})
    every = torch.cat([problem.public.x, problem.public.y], dim=1).numpy()
    values = {j: np.sort(every[np.isfinite(every[:, j]), j]) for j in wanted}
    ample = source.rows * budget.mu > AMPLE * math.sqrt(len(wanted))
    values = {j: v for j, v in values.items() if _says_enough(v, j < problem.features, ample)}
    if not values:
        return Given({})
    *limits, usual, exposed = vector([_limits(own) for own in values.values()]).T
    statistic, numbers = Strays(torch.tensor(list(values)), *limits), np.array(list(values))
    verdict = yield from check(
        budget,
        source.view,
        statistic,
        source.rows,
        problem.features,
        usual.numpy(),
        exposed.numpy(),
    )
    trusted = {j: values[j] for j in numbers[verdict.trusted].tolist()}
    samples = {j: own for j, own in trusted.items() if len(own) >= SAMPLE}
    gappy = samples.keys() & range(problem.features * problem.keep_missing)
    present = {j: len(samples[j]) / len(every) for j in gappy}
    columns = yield from from_samples(budget, source, samples, present)
    wrong = set(numbers[verdict.wrong].tolist()) | (samples.keys() - columns.keys())
    ranges = {j: own for j, own in trusted.items() if j not in samples}
    return Given(columns | (yield from within_ranges(budget, source, ranges)), frozenset(wrong))


def usable_rows(
    problem: Problem, features: list[Column], targets: list[Column], labelled: bool
) -> Rows | None:
    """The public rows, with its column's centre for each cell that is missing or disputed."""
    if (rows := problem.public) is None:
        return None
    known = rows.x.isfinite() & ~torch.tensor([column.disputed for column in features])
    rows = replace(rows, x=rows.x.where(known, vector([column.centre for column in features])))
    wanted = known.any(dim=1)
    if labelled:
        wanted &= rows.y.isfinite().all(dim=1) & (not any(each.disputed for each in targets))
    return rows[wanted] if wanted.any() else None


def _says_enough(values: np.ndarray, is_feature: bool, ample: bool) -> bool:
    """Whether sorted `values` are worth using, beside a budget that is `ample` or not."""
    if len(values) < 2 or np.abs(values).max() > _SQUARABLE:
        return False
    extent = float(np.ptp(without_codes(values)))
    if len(values) >= SAMPLE:
        return extent > 1 / _SQUARABLE or (is_feature and not extent)
    # A range gives too rough a centre for a target: every prediction would have its error.
    return extent > 1 / _SQUARABLE and is_feature and not ample


def _limits(values: np.ndarray) -> list[float]:
    """Where private values are expected; and the parts that stray by chance and in other units."""
    body, usual = without_codes(values), min(3 / len(values), USUAL_IN_SAMPLE)
    margin, sizes = MARGIN * (body[-1] - body[0]), np.abs(body[body != 0])
    least = sizes.min() / (2 + SMALLER / len(sizes)) if len(sizes) else 0.0
    if len(values) < SAMPLE:
        least, usual = max(least, sizes.max() / LOOSE), USUAL_IN_RANGE
    return [body[0] - margin, body[-1] + margin, least, usual, max(len(sizes), 1) / len(body)]
