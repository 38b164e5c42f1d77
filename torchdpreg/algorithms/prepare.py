"""The stages that every default fit starts with: count, locate, whiten, take in tails."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch

from torchdpreg.algorithms.heads.faint import drop_faint
from torchdpreg.algorithms.locate.column import CONSTANT, LOOKED_UP, SCALES, Column, is_vector
from torchdpreg.algorithms.locate.find import find_columns
from torchdpreg.algorithms.locate.targets import framed_ridge, target_axes, within_reach
from torchdpreg.algorithms.problem import Problem
from torchdpreg.algorithms.protocol import Budget, Result, Steps, vector
from torchdpreg.algorithms.public.columns import usable_rows
from torchdpreg.algorithms.public.shape import with_correlations
from torchdpreg.algorithms.public.vectors import focused
from torchdpreg.algorithms.shape.shape import WIDE, Shape
from torchdpreg.algorithms.shape.spectrum import symmetric
from torchdpreg.algorithms.shape.tails import take_in_tails
from torchdpreg.algorithms.shape.whiten import unwhitened, whiten
from torchdpreg.algorithms.survey.count import Census, Source, count, fits_in_memory
from torchdpreg.rows import Rows
from torchdpreg.statistics.frame import Frame

# A solver reads its frame many times, so that may take this many times the memory of raw rows.
FRAME_ROOM = 2
# A collinear direction is a constant other than zero from this many scales on, and from this part
# of the centre's length, which an error in the direction could add.
LEAST_OFFSET, OFFSET_PART = 0.3, 0.001


@dataclass(frozen=True)
class Prepared:
    """Where the rows lie and what shape they have."""

    problem: Problem
    census: Census
    features: list[Column]
    targets: list[Column]
    shape: Shape
    exposure: Column | None = None

    @property
    def is_vector(self) -> bool:
        """Whether most features are one vector, as an embedding's are."""
        return is_vector(self.features)

    @property
    def levels(self) -> dict[int, Sequence[float]]:
        """The problem's levels, unless nothing is to be fitted."""
        given = self.problem.levels.items()
        return {j: rates for j, rates in given if self.features[j].problem == LOOKED_UP}

    @property
    def _outcomes(self) -> list[Column]:
        return self.targets if self.exposure is None else [*self.targets, self.exposure]

    @cached_property
    def stand_in(self) -> torch.Tensor | None:
        """Coefficients that give one in every row, and so stand in for an intercept not fitted.

        They are of the caller's own constant column, or of columns that add up to one.
        """
        if self.problem.fit_intercept:
            return None
        frame, ones = self.shape.frame, torch.zeros(len(self.features), dtype=torch.float64)
        for j, column in enumerate(self.features):
            if column.problem == CONSTANT and column.centre:
                ones[j] = 1 / column.centre
                return ones
        centre = frame.centre / frame.scale
        offsets = self.shape.dropped @ centre
        if offsets.norm() < max(LEAST_OFFSET, OFFSET_PART * float(centre.norm())):
            return None
        ones[frame.columns] = offsets @ self.shape.dropped / offsets.square().sum() / frame.scale
        return ones

    @property
    def through_origin(self) -> bool:
        """Whether the fit must be zero at x = 0."""
        return not self.problem.fit_intercept and self.stand_in is None

    def view(
        self, budget: Budget, frame: Frame, everything: bool, reused: bool = True, places: int = 0
    ) -> Frame:
        """`frame` over all rows or the sample, kept in memory if it is `reused` and small.

        A row has so many `places` too.
        """
        source = self.census.everything if everything else self.census.sample
        keep = fits_in_memory(source.length / FRAME_ROOM, frame.width + places)
        dtype = torch.float64
        if reused and (not keep or (frame.width > WIDE and not self.problem.curves)):
            dtype, entries = torch.float32, source.length * (frame.width + 2 * places)
            keep = keep or entries * dtype.itemsize <= budget.spare_bytes
        return replace(frame, parent=source.view, keep=keep and reused, dtype=dtype)

    def labelled_public(self) -> Rows | None:
        """The public rows that have labels, if any do."""
        return usable_rows(self.problem, self.features, self._outcomes, labelled=True)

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
        result.disputed = [j for j, c in enumerate(self.features + self._outcomes) if c.disputed]
        drop_faint(result, self.features, self.problem.fit_intercept)
        if self.problem.weighted:
            target_problem = f"their weight is negative or no finite number, or {target_problem}"
        result.warnings = self.census.warnings(target_problem)
        fenced = self.features * (not self.problem.curves)
        fenced += self._outcomes * (self.problem.quantile is None)
        if any(column.has_codes for column in fenced):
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
    problem = within_reach(problem, census.everything.rows * budget.mu)
    found = yield from budget.stage("columns", find_columns(budget, census.sample, problem))
    features, targets = ([Column(**column) for column in part] for part in found)
    census = census.weighed(problem.mass)
    source = census.sample
    plain = yield from budget.stage("shape", _shape(budget, source, problem, features, targets))
    if plain.get("disputed"):
        features = [
            replace(column, disputed=True) if column.span else column for column in features
        ]
    shape, exposure = Shape.restored(plain, source.view), targets.pop() if problem.exposed else None
    problem = replace(problem, ridge=framed_ridge(problem, shape.frame))
    return Prepared(problem, census, features, targets, shape, exposure)


def _shape(
    budget: Budget, source: Source, problem: Problem, features: list[Column], targets: list[Column]
) -> Steps[dict[str, Any]]:
    used = [j for j, column in enumerate(features) if column.problem is None]
    columns = [features[j] for j in used]
    centre = vector([column.centre for column in columns])
    frame = Frame(
        parent=source.view,
        columns=torch.tensor(used, dtype=torch.int64),
        centre=centre,
        scale=vector([column.scale for column in columns]),
        fence=vector([column.fence for column in columns]),
        fill=centre if problem.keep_missing else None,
        **target_axes(problem, targets or [Column()] * problem.targets),
    )
    shape = unwhitened(frame, columns)
    given: Shape | None = shape
    if (public := usable_rows(problem, features, targets, labelled=False)) is not None:
        if is_vector(columns) and problem.classes and problem.targets == 1:
            given = yield from focused(budget, source, shape, public)
        else:
            given = with_correlations(
                shape, public, source.rows * budget.mu * bool(problem.classes)
            )
    shape = yield from whiten(budget, source, given or shape, columns, not targets)
    if not problem.curves:  # A curve is flat in the tails.
        shape = yield from take_in_tails(budget, source, shape, columns)
    return shape.plain() | {"disputed": given is None}
