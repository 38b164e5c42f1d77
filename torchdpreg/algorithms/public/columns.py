"""Where the public rows say that each column lies."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from torchdpreg.algorithms.locate.column import CONSTANT, Column, column_of
from torchdpreg.algorithms.locate.density import Cells
from torchdpreg.algorithms.locate.refine import refine
from torchdpreg.algorithms.problem import Problem
from torchdpreg.algorithms.protocol import Budget, Steps, vector
from torchdpreg.algorithms.public.check import check
from torchdpreg.algorithms.public.ranges import within_ranges
from torchdpreg.algorithms.survey.count import Source
from torchdpreg.rows import Rows
from torchdpreg.statistics.strays import Strays

# So many values are a sample. Fewer only mark a range, and cannot show that a column is constant.
SAMPLE = 20
# A column's distribution is kept as this many cells between quantiles.
MOST_CELLS = 64
# A private value strays if it passes the public ones by this part of their range.
MARGIN = 0.5
# It also does if it is smaller than the least of k of them by a factor of 2 + this / k.
SMALLER = 62.0
# A range is too loose to give a scale to values that are this many times under its greatest.
LOOSE = 16.0
# The most of a column's strays that are put down to a small sample, and to a rough range.
USUAL_IN_SAMPLE, USUAL_IN_RANGE = 0.1, 0.3
# The error, in scales, that a sample's centre is taken to have.
SAMPLE_ERROR = 0.2
# A column is mostly one value if under this part of its public rows hold another.
MOSTLY_ONE = 0.25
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
    gappy = range(problem.features * problem.keep_missing)
    columns = {
        j: _column(own, len(own) / len(every) if j in gappy else 1.0)
        for j, own in trusted.items()
        if len(own) >= SAMPLE
    }
    # Clipped moments would lose the few other rows of a column that is mostly one value.
    spread = {j: c for j, c in columns.items() if not c.problem and c.rarity > MOSTLY_ONE}
    columns |= yield from refine(budget, source, spread, 1.0, once=True, error=SAMPLE_ERROR)
    ranges = {j: own for j, own in trusted.items() if j not in columns}
    columns |= yield from within_ranges(budget, source, ranges)
    return Given(columns, frozenset(numbers[verdict.wrong].tolist()))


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
    extent = float(np.ptp(_without_codes(values)))
    if len(values) >= SAMPLE:
        return extent > 1 / _SQUARABLE or (is_feature and not extent)
    # A range gives too rough a centre for a target: every prediction would have its error.
    return extent > 1 / _SQUARABLE and is_feature and not ample


def _without_codes(values: np.ndarray) -> np.ndarray:
    """Sorted `values`, less any that lie far off. In a sample, each end may be a slip."""
    distinct, counts = np.unique(values, return_counts=True)
    counts[[0, -1]] -= len(values) >= SAMPLE
    body = Cells(distinct, distinct, counts.astype(float)).without_codes()
    return values.compress((values >= body.low[0]) & (values <= body.high[-1]))


def _limits(values: np.ndarray) -> list[float]:
    """Where private values are expected; and the parts that stray by chance and in other units."""
    body, usual = _without_codes(values), min(3 / len(values), USUAL_IN_SAMPLE)
    margin, sizes = MARGIN * (body[-1] - body[0]), np.abs(body[body != 0])
    least = sizes.min() / (2 + SMALLER / len(sizes)) if len(sizes) else 0.0
    if len(values) < SAMPLE:
        least, usual = max(least, sizes.max() / LOOSE), USUAL_IN_RANGE
    return [body[0] - margin, body[-1] + margin, least, usual, max(len(sizes), 1) / len(body)]


def _column(values: np.ndarray, present: float) -> Column:
    """The column of these sorted values, which are the `present` part of its cells."""
    body = _without_codes(values)
    if body[0] == body[-1]:
        return Column(float(body[0]), 0.0, problem=CONSTANT)
    edges = np.quantile(body, np.linspace(0, 1, min(len(body), MOST_CELLS + 1)))
    ends, counts = np.unique(np.c_[edges[:-1], edges[1:]], axis=0, return_counts=True)
    commonest = int(np.unique(body, return_counts=True)[1].max())
    return replace(
        column_of(Cells(ends[:, 0], ends[:, 1], counts.astype(float)), present),
        centre=float(body.mean()),
        deviation=float(body.std() * math.sqrt(present)),
        reach=float(np.abs(body - body.mean()).max()),
        rarity=present * (1 - commonest / len(body)) if commonest > 1 else 1.0,
        has_codes=False,
    )
