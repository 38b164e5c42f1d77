"""The stages that every default fit starts with: count, locate, whiten, take in tails."""

import math
from dataclasses import dataclass, replace

import torch

from torchdpreg.algorithms.count import Census, count, fits_in_memory
from torchdpreg.algorithms.locate import CONSTANT, NOT_FOUND, WIDE, Column, locate
from torchdpreg.algorithms.problem import Problem
from torchdpreg.algorithms.protocol import Budget, Result, Steps, vector
from torchdpreg.algorithms.spectrum import symmetric
from torchdpreg.algorithms.tails import take_in_tails
from torchdpreg.algorithms.whiten import Shape, surplus, whiten
from torchdpreg.statistics.frame import Frame

# With rows * mu / sqrt(columns) under this, not even a column that fills one bin can be found.
HOPELESS = 7.0
# With what is left of it under this, slopes would be noise, and would spoil the constant too.
DROWNED = 6.0


@dataclass(frozen=True)
class Prepared:
    """Where the rows lie and what shape they have."""

    problem: Problem
    census: Census
    features: list[Column]
    targets: list[Column]
    shape: Shape
    spare: float

    def view(self, budget: Budget, frame: Frame, everything: bool, reused: bool = True) -> Frame:
        """`frame` over all rows or the sample, kept in memory if it is `reused` and small."""
        source = self.census.everything if everything else self.census.sample
        keep, dtype = fits_in_memory(source.rows, frame.width), torch.float64
        if frame.width > WIDE and reused:
            # Eight bits a coordinate are plenty for a classifier, and halve a float32 input.
            dtype = torch.bfloat16 if self.problem.classes else torch.float32
            keep = keep or source.rows * frame.width * dtype.itemsize <= budget.spare_bytes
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
        scale = vector([0.0 if column.problem else column.scale for column in self.features])
        rows = vector(self.census.everything.rows)
        centre = vector([column.centre for column in self.features])
        reach = vector([4 * column.scale for column in self.features])
        tensors |= {"low_": centre - reach, "high_": centre + reach, "fill_": centre}
        result = Result({"rows_": rows, "mean_": mean, "scale_": scale, **tensors})
        result.left_out = {j: c.problem for j, c in enumerate(self.features) if c.problem}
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
    width = problem.features + problem.targets
    census = yield from count(budget, problem)
    source = census.sample
    located = 0 if problem.classes else problem.targets
    skipped: frozenset[int] = frozenset()
    if source.rows * budget.mu < HOPELESS * math.sqrt(min(width, WIDE)):
        skipped = frozenset(range(problem.features))
    columns = yield from locate(
        budget, source, problem.features, located, problem.indicators | skipped
    )
    features, targets = columns[: problem.features], columns[problem.features :]
    found = sum(column.problem is None for column in features)
    drowned = census.everything.rows * budget.mu < DROWNED * math.sqrt(found / budget.left)
    if targets and all(target.problem == CONSTANT for target in targets):
        features = [Column(problem="the target is constant") for _ in features]
    elif skipped or (targets and (drowned or all(target.problem for target in targets))):
        features = [Column(problem=NOT_FOUND) for _ in features]
    used = [j for j, column in enumerate(features) if column.problem is None]
    scaled = targets or [Column()] * problem.targets
    frame = Frame(
        parent=source.view,
        columns=torch.tensor(used, dtype=torch.int64),
        centre=vector([features[j].centre for j in used]),
        scale=vector([features[j].scale for j in used]),
        fence=vector([features[j].fence for j in used]),
        target_centre=vector([target.centre for target in scaled]),
        target_scale=vector([target.scale for target in scaled]),
        target_fence=vector([target.fence for target in scaled]),
        fill=vector([features[j].centre for j in used]) if problem.keep_missing else None,
    )
    spare = surplus(
        budget, census.everything.rows, frame.width * max(located, problem.classes - 1, 1)
    )
    shape = yield from whiten(budget, source, frame, [features[j] for j in used], spare)
    if problem.targets:
        shape = yield from take_in_tails(budget, source, shape)
    return Prepared(problem, census, features, targets, shape, spare)
