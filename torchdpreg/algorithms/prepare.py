"""The stages that every default fit starts with: count, locate, whiten, take in tails."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch

from torchdpreg.algorithms.heads.faint import drop_faint
from torchdpreg.algorithms.heads.route import Route, choose_route
from torchdpreg.algorithms.locate.column import (
    CONSTANT,
    LONG_TAILED,
    NOT_FOUND,
    SCALES,
    Column,
    is_vector,
)
from torchdpreg.algorithms.locate.histograms import locate
from torchdpreg.algorithms.locate.refine import refine
from torchdpreg.algorithms.problem import Problem
from torchdpreg.algorithms.protocol import Budget, Result, Steps, vector
from torchdpreg.algorithms.shape.shape import WIDE, Shape
from torchdpreg.algorithms.shape.spectrum import symmetric
from torchdpreg.algorithms.shape.tails import take_in_tails
from torchdpreg.algorithms.shape.whiten import unwhitened, whiten
from torchdpreg.algorithms.survey.count import Census, Source, count, fits_in_memory
from torchdpreg.statistics.frame import Frame

# With rows * mu / sqrt(columns) under this, not even a column that fills one bin can be found.
# Many alike columns are found together, so no more than WIDE of them count.
HOPELESS = 7.0
# With rows * mu under this, the rows that no count can see are a few in a hundred. In a long tail
# they would decide the slope; and if the target has no such tail, they would flatten it.
BLIND = 500.0
# A target known to lie within this part of its size is taken to be constant.
RESOLVED = 1e-9
# A solver reads its frame many times, so that may take this many times the memory of raw rows.
FRAME_ROOM = 2


@dataclass(frozen=True)
class Prepared:
    """Where the rows lie and what shape they have."""

    problem: Problem
    census: Census
    features: list[Column]
    targets: list[Column]
    shape: Shape

    @property
    def is_vector(self) -> bool:
        """Whether most features are one vector, as an embedding's are."""
        return is_vector(self.features)

    def view(self, budget: Budget, frame: Frame, everything: bool, reused: bool = True) -> Frame:
        """`frame` over all rows or the sample, kept in memory if it is `reused` and small."""
        source = self.census.everything if everything else self.census.sample
        keep, dtype = fits_in_memory(source.length / FRAME_ROOM, frame.width), torch.float64
        if frame.width > WIDE and reused:
            dtype = torch.float32
            keep = keep or source.length * frame.width * dtype.itemsize <= budget.spare_bytes
        return replace(frame, parent=source.view, keep=keep and reused, dtype=dtype)

    def covariance(self) -> torch.Tensor:
        """The features' covariance in their own units. Columns left out have variance zero."""
        frame, width = self.shape.frame, self.problem.features
        covariance = torch.zeros(width, width, dtype=torch.float64)
        used = frame.to_offsets(frame.to_offsets(self.shape.covariance).T)
        covariance[frame.columns[:, None], frame.columns] = symmetric(used)
        return covariance

    def result(self, tensors: dict[str, torch.Tensor], target_problem: str) -> Result:
        """A result with what these stages have to report."""
        frame = self.shape.frame
        mean = vector([column.centre for column in self.features])
        mean[frame.columns] = frame.centre
        scale = vector([0.0 if column.problem else column.deviation for column in self.features])
        centre = vector([column.centre for column in self.features])
        reach = vector([column.span or SCALES * column.scale for column in self.features])
        found = {"rows_": vector(self.census.everything.length), "mean_": mean, "scale_": scale}
        found |= {"low_": centre - reach, "high_": centre + reach, "fill_": centre}
        result = Result(found | tensors)
        result.left_out = {j: c.problem for j, c in enumerate(self.features) if c.problem}
        drop_faint(result, self.features, self.problem.fit_intercept)
        if self.problem.weighted:
            target_problem = f"their weight is negative or no finite number, or {target_problem}"
        result.warnings = self.census.warnings(target_problem)
        if any(column.has_codes for column in (*self.features, *self.targets)):
            result.notes.append(
                "A few rows hold values far from all others, such as missing-value codes, and "
                "were left out."
            )
        if len(self.shape.dropped):
            result.notes.append(
                f"The columns are collinear in {len(self.shape.dropped)} direction(s), as far as "
                "this budget can tell. Those columns share their weight."
            )
        return result


def prepare(budget: Budget, problem: Problem) -> Steps[Prepared]:
    """Count, locate and whiten."""
    census = yield from count(budget, problem)
    source = census.sample
    found = yield from budget.stage("columns", find_columns(budget, source, problem))
    features, targets = ([Column(**column) for column in part] for part in found)
    census = census.weighed(problem.mass)
    source = census.sample
    plain = yield from budget.stage("shape", _shape(budget, source, problem, features, targets))
    return Prepared(problem, census, features, targets, Shape.restored(plain, source.view))


def find_columns(
    budget: Budget, source: Source, problem: Problem
) -> Steps[list[list[dict[str, Any]]]]:
    """The features and the targets. Class labels need no locating."""
    width = problem.features + (0 if problem.classes else problem.targets)
    unknown = min(width - len(problem.rates), WIDE)
    hopeless = source.rows * budget.mu < HOPELESS * math.sqrt(max(unknown, 1))
    skipped = [j for j in range(problem.features) if hopeless and j not in problem.rates]
    route = Route({}) if hopeless else (yield from choose_route(budget, source, problem))
    wanted = sorted({*range(width)} - {*skipped, *route.found})
    found = dict(sorted((yield from locate(budget, source, problem, wanted)).items()))
    for j in found.keys() - range(problem.features):
        if found[j].problem == CONSTANT and found[j].deviation > RESOLVED * abs(found[j].centre):
            found[j] = replace(found[j], problem=None)  # It may vary within its one cell.
    rough = {j: c for j, c in found.items() if not c.problem and j not in problem.rates}
    sharp = yield from refine(budget, source, rough, problem.thrift, once=source.is_dear(width))
    if sharp is rough:  # Too dear for all the columns, but perhaps not for the targets.
        sharp = yield from refine(
            budget, source, {j: rough[j] for j in rough if j >= problem.features}
        )
    found |= sharp | route.found
    found |= {j: replace(found[j], faint=True) for j in route.faint}
    columns = [found.get(j, Column(problem=NOT_FOUND)) for j in range(width)]
    features, targets = columns[: problem.features], columns[problem.features :]
    blind = source.rows * budget.mu < BLIND and not problem.curves
    if blind and targets and not any(target.long_tailed for target in targets):
        features = [replace(c, problem=LONG_TAILED) if c.long_tailed else c for c in features]
    if targets and all(target.problem for target in targets):
        exact = all(target.problem == CONSTANT for target in targets)
        reason = "the target is constant" if exact and not hopeless else NOT_FOUND
        features = [Column(problem=reason)] * len(features)
    return [[vars(column) for column in part] for part in (features, targets)]


def _shape(
    budget: Budget, source: Source, problem: Problem, features: list[Column], targets: list[Column]
) -> Steps[dict[str, Any]]:
    used = [j for j, column in enumerate(features) if column.problem is None]
    columns, scaled = [features[j] for j in used], targets or [Column()] * problem.targets
    centre = vector([column.centre for column in columns])
    frame = Frame(
        parent=source.view,
        columns=torch.tensor(used, dtype=torch.int64),
        centre=centre,
        scale=vector([column.scale for column in columns]),
        fence=vector([column.fence for column in columns]),
        target_centre=vector([target.centre for target in scaled]),
        target_scale=vector([target.scale for target in scaled]),
        target_fence=vector([target.fence for target in scaled]),
        fill=centre if problem.keep_missing else None,
    )
    shape = yield from whiten(budget, source, unwhitened(frame, columns), columns, not targets)
    return (yield from take_in_tails(budget, source, shape, columns)).plain()
