"""The locating stage: a centre and a scale for each column, or the reason that it has none."""

import math
from dataclasses import replace
from typing import Any

from torchdpreg.algorithms.heads.route import Route, choose_route
from torchdpreg.algorithms.locate.column import CONSTANT, LONG_TAILED, LOOKED_UP, NOT_FOUND, Column
from torchdpreg.algorithms.locate.refine import refine
from torchdpreg.algorithms.locate.rounds import locate
from torchdpreg.algorithms.locate.targets import as_counts, with_exposure
from torchdpreg.algorithms.problem import Problem
from torchdpreg.algorithms.protocol import Budget, Steps, clamp
from torchdpreg.algorithms.public.columns import given_columns
from torchdpreg.algorithms.public.vectors import public_vector
from torchdpreg.algorithms.shape.shape import WIDE
from torchdpreg.algorithms.survey.count import Source

# With rows * mu / sqrt(columns) under this, not even a column that fills one bin can be found.
# Many alike columns are found together, so no more than WIDE of them count.
HOPELESS = 7.0
# With rows * mu under this, the rows that no count can see are a few in a hundred. In a long tail
# they would decide the slope; and if the target has no such tail, they would flatten it.
BLIND = 500.0
# So little of a tail shows then that a deviation of this many usual distances marks it.
SKEWED = 2.8
# A label says less than a number does, so a classifier's descent needs more of the budget. The
# shares of the later steps of locating are multiplied by this.
LABEL_FACTOR = 0.6


def find_columns(
    budget: Budget, source: Source, problem: Problem
) -> Steps[list[list[dict[str, Any]]]]:
    """The features, and the targets with any exposure. Class labels need no locating."""
    width = problem.features + (0 if problem.classes else problem.targets + problem.exposed)
    unknown = {*range(width)} - {*problem.rates, *problem.levels}
    hopeless = _is_hopeless(budget, source, len(unknown))
    if hopeless:
        route = Route(public_vector(problem, sorted(j for j in unknown if j < problem.features)))
    else:
        route = yield from choose_route(budget, source, problem)
    given = yield from given_columns(budget, source, problem, sorted(unknown - {*route.found}))
    hopeless &= _is_hopeless(budget, source, len(unknown - {*given.columns, *route.found}))
    skipped = [j for j in range(problem.features) if hopeless and j not in problem.rates]
    wanted = sorted({*range(width)} - {*skipped, *route.found, *problem.levels, *given.columns})
    factor = LABEL_FACTOR if problem.classes else 1.0
    found = dict(sorted((yield from locate(budget, source, problem, wanted, factor)).items()))
    rough = {j: c for j, c in found.items() if not c.problem and j not in problem.rates}
    sharp = yield from refine(budget, source, rough, factor, once=source.is_wide_stream(width))
    if sharp is rough:  # Too noisy for all the columns, but perhaps not for the targets.
        required = {j: rough[j] for j in rough if j >= problem.features}
        sharp = yield from refine(budget, source, required, factor, once=False)
    # A target that proved narrow is still worth fitting in its unit.
    found |= {j: c if j < problem.features else replace(c, problem=None) for j, c in sharp.items()}
    found |= given.columns | route.found | dict.fromkeys(problem.levels, Column(problem=LOOKED_UP))
    found |= {j: replace(found[j], faint=True) for j in route.faint}
    columns = [found.get(j, Column(problem=NOT_FOUND)) for j in range(width)]
    features, targets = columns[: problem.features], columns[problem.features :]
    blind = source.rows * budget.mu < BLIND and not problem.curves
    if blind and targets and not any(target.long_tailed for target in targets):
        features = [replace(c, problem=LONG_TAILED) if _may_hide_a_tail(c) else c for c in features]
    if problem.exposed:
        targets = with_exposure(*targets)
    if targets and all(target.problem for target in targets[: problem.targets]):
        exact = all(target.problem == CONSTANT for target in targets[: problem.targets])
        reason = "the target is constant" if exact and not hopeless else NOT_FOUND
        features = [Column(problem=reason)] * len(features)
    if problem.power is not None:
        targets[0] = as_counts(targets[0], source.rows * budget.mu)
    every = [vars(c) | {"disputed": j in given.wrong} for j, c in enumerate(features + targets)]
    return [every[: problem.features], every[problem.features :]]


def _is_hopeless(budget: Budget, source: Source, columns: int) -> bool:
    return source.rows * budget.mu < HOPELESS * math.sqrt(clamp(columns, 1, WIDE))


def _may_hide_a_tail(column: Column) -> bool:
    return not column.problem and column.deviation > SKEWED * column.usual
