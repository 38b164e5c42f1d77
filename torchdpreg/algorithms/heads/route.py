"""Whether wide rows are a vector in one unit, and which columns stand apart from it."""

import math
from typing import NamedTuple

import numpy as np
import torch

from torchdpreg.algorithms.heads.centre import locate_vector
from torchdpreg.algorithms.locate.column import FAINT, Column
from torchdpreg.algorithms.locate.significance import deviations
from torchdpreg.algorithms.problem import Problem
from torchdpreg.algorithms.protocol import Budget, Steps, clamp
from torchdpreg.algorithms.shape.shape import WIDE
from torchdpreg.algorithms.shape.spectrum import noise_energy
from torchdpreg.algorithms.survey.count import Source
from torchdpreg.statistics.vectors import UnitCheck

# The check aims for this many noise deviations in a count of all rows, within these shares.
SIGNAL, SHARES = 30.0, (0.002, 0.02)
# The chance that noise sets some column apart, which would cost the budget to locate it.
FALSE_ALARM = 1e-3
# A column is large if it is so in this part of the rows, and small if in this part: any vector has
# some small cells, but one large cell swamps its row.
LARGE_ROWS, SMALL_ROWS = 0.002, 0.3
# With more than this part of the columns apart, they are a table.
MOST_APART = 0.25
# Rows with under this part of their cells other than zero are sparse, as rectified features and
# pixels are. They are a table if the columns account for this part of the cells' scatter.
DENSE, BY_COLUMN = 0.75, 0.4
# A dense column's size may be all offset, so only centring shows how the spreads vary. Embeddings'
# vary by under the first number. Past it they are a table after all, if the budget can locate its
# units: if their variation times rows * mu / sqrt(columns) passes the second.
VARIATION, WORTH = 0.25, 25.0
# With rows * mu / sqrt(columns) over this, locating some columns takes under 2% of the budget.
CHEAP = 2000.0


class Route(NamedTuple):
    """The columns that need no locating of their own, and the faint ones among those that do."""

    found: dict[int, Column]
    faint: frozenset[int] = frozenset()


def choose_route(budget: Budget, source: Source, problem: Problem) -> Steps[Route]:
    """The features that are a vector, by one cheap release. A table of mixed units has none."""
    known = problem.indicators | problem.rates.keys() | problem.levels.keys()
    columns = np.array([j for j in range(problem.features) if j not in known])
    if len(columns) < WIDE or problem.curves:
        return Route({})
    # A backbone's faint columns are dead units, which do no harm in the vector's own unit.
    statistic = UnitCheck(torch.from_numpy(columns), marks_faint=budget.exact)
    power = source.rows * budget.mu
    share = clamp((SIGNAL / power) ** 2, *SHARES)
    released = yield from budget.one("locate", source.view, statistic, share)
    (large, small, distances), totals = released.value[:-2].reshape(3, -1), released.value[-2:]
    threshold = float(deviations(FALSE_ALARM / statistic.size)) * released.noise
    whole = source.rows * statistic.PART
    is_small = np.abs(small) > max(threshold, SMALL_ROWS * source.rows * statistic.small_mark)
    apart = is_small | (large > max(threshold, LARGE_ROWS * whole))
    vote, density = totals / whole
    embedded, sparse = problem.vectors or not budget.exact, density < DENSE
    if vote > 0 or apart.mean() > MOST_APART:
        return Route({})
    if sparse and not embedded and _differ(distances / whole, released.noise / whole, density):
        return Route({})
    shared, public = columns[~apart].tolist(), problem.public
    guess = None if public is None else public.x[:, shared].nanmean(dim=0).nan_to_num(0.0, 0.0, 0.0)
    found, variation = yield from locate_vector(budget, source, shared, guess)
    worth = max(VARIATION, WORTH * math.sqrt(len(columns)) / power)
    if not sparse and not embedded and variation > worth:
        return Route({})
    # A network's dead units are faint, and so is a table's column in a far smaller unit.
    faint = columns[is_small & (small < 0)].tolist() if found else []
    if power < CHEAP * math.sqrt(len(faint)):
        return Route(found | dict.fromkeys(faint, Column(problem=FAINT)))
    return Route(found, frozenset(faint))


def _differ(distances: np.ndarray, noise: float, density: float) -> bool:
    """Whether the cells of sparse columns, with these mean `distances`, surely differ in size."""
    by_chance = noise_energy(noise, len(distances), float(deviations(FALSE_ALARM)))
    # A column's mean counts its zeros, and its square does so twice.
    return bool(distances @ distances - by_chance > BY_COLUMN * max(density, noise))
