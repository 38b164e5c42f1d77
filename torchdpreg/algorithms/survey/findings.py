"""The start of a fit: what the columns hold, which cells are missing, and which levels occur.

It asks nothing that a dtype or a declaration settles. For complete numbers it is one count of the
rows, which the solver would have needed anyway.
"""

import math
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import torch

from torchdpreg.algorithms.protocol import Budget, Steps
from torchdpreg.algorithms.public.survey import Given, given_readings, public_rates, public_texts
from torchdpreg.algorithms.survey.count import COUNT_SHARE, SIGNIFICANT
from torchdpreg.algorithms.survey.kinds import DETECTION_Z, Size
from torchdpreg.algorithms.survey.levels import SHORTLIST, settle_columns, share_for, within_limits
from torchdpreg.algorithms.survey.sizes import denoised
from torchdpreg.algorithms.transformed import transformed
from torchdpreg.data.design import LevelCodes
from torchdpreg.data.public.rows import PublicRows
from torchdpreg.data.schema import Schema
from torchdpreg.data.transforms import FirstLook, Packed, Transform
from torchdpreg.statistics.histograms import RowCount
from torchdpreg.statistics.survey import CodeCounts, MissingCells

MISSING_RULES = ("auto", "drop", "keep")
# The passes that open columns add: their kinds, their levels, and a second count.
OPEN_PASSES = 3
# The counts that a fit can do without are skipped unless this many passes are left after them.
SOLVER_PASSES = 11
# The noise that is aimed for, as a part of the rows, and the most to pay for it. Missing cells
# matter from a few in a hundred; levels' counts also save locating them.
MISSING_NOISE, MISSING_SHARE = 0.005, 0.04
USED_NOISE, USED_SHARE = 0.001, 0.08
# Among many levels, the noise is this part of their mean size, since most are far under the mean.
SIZE_NOISE = 0.05
# Levels that are looked up are counted again only if over this part of the rows is left out.
STALE_PART = 0.1
# Only to name the columns that lose rows, noise of this part of those rows is fine.
NAMING_NOISE = 0.08
# Levels that public rows show are counted only with less noise than this over the root of their
# number, which is about a quarter of their own error.
PUBLIC_ERROR = 0.1

NO_ROWS = "no usable row has this level, or too few for this budget to see"
ALL_MISSING = "nearly all its cells are missing"


@dataclass
class Findings:
    """All that a survey found. Features are numbered as in `schema`, which is settled."""

    schema: Schema
    # Rows that are usable, that lack a feature, and that lack a target; and the noise in each.
    counts: list[float]
    noise: float
    keep_missing: bool = False
    # By feature: the share of ones, why it is left out, and the significant count of missing cells.
    rates: dict[int, float] = field(default_factory=dict)
    left_out: dict[int, str] = field(default_factory=dict)
    missing: dict[int, float] = field(default_factory=dict)
    # The open columns that are read as public rows say, and those that they proved wrong about.
    given: list[int] = field(default_factory=list)
    disputed: list[int] = field(default_factory=list)

    @property
    def rows(self) -> float:
        """The rows that have a target. Incomplete ones count only if they stand out."""
        usable, incomplete, _ = self.counts
        return max(usable + incomplete * (incomplete > DETECTION_Z * self.noise), self.noise, 1.0)

    def to_json(self) -> dict[str, Any]:
        """The findings as plain containers."""
        tables = {name: list(getattr(self, name).items()) for name in _BY_FEATURE}
        return asdict(self) | tables

    @staticmethod
    def from_json(data: dict[str, Any]) -> "Findings":
        """The inverse of `to_json`."""
        tables: dict[str, Any] = {name: dict(data[name]) for name in _BY_FEATURE}
        tables["schema"] = Schema.from_json(data["schema"])
        return Findings(**data | tables)


_BY_FEATURE = ("rates", "left_out", "missing")


def survey(
    budget: Budget, schema: Schema, missing: str, looked_up: int, public: PublicRows | None = None
) -> Steps[dict[str, Any]]:
    """Survey a table under the rule `missing`. The result is for `Findings.from_json`.

    A fit may have room for many levels that are `looked_up`. Then in a column of over `FEW_LEVELS`
    features it is given a positive rate for each, and no level is left out for being rare.
    """
    if schema.is_open:
        settled = yield from budget.stage(
            "open columns", _settle(budget, schema, looked_up, public)
        )
        found = Findings.from_json(settled)
        if schema.open_targets or set(schema.open_columns) & set(found.schema.gappy_columns):
            # Cells that were not read before may be missing.
            again = yield from _count(budget, Packed(found.schema))
            found = replace(found, counts=again.counts)
    else:
        found = yield from _count(budget, Packed(schema))
    usable, incomplete, _ = found.counts
    has_gaps = incomplete > DETECTION_Z * found.noise
    found.keep_missing = missing == "keep" or (
        missing == "auto" and has_gaps and incomplete > usable
    )
    wanted = has_gaps if found.keep_missing else incomplete > SIGNIFICANT * found.noise
    if wanted and budget.passes > SOLVER_PASSES:
        yield from _count_missing(budget, found)
    many = set(found.schema.many_levelled if looked_up else ())
    columns = tuple(j for j, _ in schema.levels)
    if public is not None:
        columns = _after_public_rates(budget, found, public, columns, many)
    if has_gaps and not found.keep_missing:
        columns += tuple(j for j in _drop_stale_rates(found, many) if j not in columns)
    if columns and budget.passes > SOLVER_PASSES:
        yield from _count_used(budget, found, columns, many)
    for j, span in enumerate(found.schema.spans):
        if j in many and span.start not in found.rates:  # There was no pass to count them in.
            found.rates.update(dict.fromkeys(span, 1 / (len(span) + 1)))
    return found.to_json()


def _count(budget: Budget, transform: Transform) -> Steps[Findings]:
    released = yield from transformed(transform, budget.one("count", None, RowCount(), COUNT_SHARE))
    return Findings(transform.schema, released.value.tolist(), released.noise)


def _settle(
    budget: Budget, schema: Schema, looked_up: int, public: PublicRows | None
) -> Steps[dict[str, Any]]:
    """Count the rows, and settle the open columns."""
    spare_pass = budget.passes > 1 + OPEN_PASSES + SOLVER_PASSES  # The one is the first count.
    untyped = tuple(j for j, reading in schema.all_readings.items() if reading.kind == "cells")
    look = FirstLook(schema, schema.open_columns, untyped, shortlist=SHORTLIST)
    first = yield from _count(budget, look)
    all_rows = max(sum(first.counts), first.rows)
    size = Size(first.rows, first.noise, all_rows)
    given = Given()
    if public is not None:
        texts = within_limits(public_texts(schema, public), schema, looked_up)
        given = yield from given_readings(budget, schema, size, public, texts)
    columns = yield from settle_columns(budget, schema, size, looked_up, spare_pass, given)
    schema = schema.with_readings({j: column.reading for j, column in columns.items()})
    found = replace(first, schema=schema, given=list(given.columns), disputed=given.wrong)
    spans = schema.spans
    for j in first.schema.open_columns:
        column = columns[j]
        found.rates.update(zip(spans[j], column.rates, strict=False))
        if column.problem:
            found.left_out[spans[j].start] = column.problem
    return found.to_json()


def _after_public_rates(
    budget: Budget, found: Findings, public: PublicRows, declared: tuple[int, ...], many: set[int]
) -> tuple[int, ...]:
    """Take levels' shares from the public rows, and return the columns that are worth a count."""
    columns = {*declared, *found.given} & found.schema.level_features.keys()
    found.rates |= public_rates(found.schema, public, columns - public.lacking)
    noise = math.sqrt(len(columns) / USED_SHARE) / (found.rows * budget.mu)
    better = noise * math.sqrt(len(public.rows)) < PUBLIC_ERROR
    return tuple(sorted(columns if better else columns & (many | public.lacking)))


def _count_missing(budget: Budget, found: Findings) -> Steps[None]:
    """Count each column's missing cells, which its first entry shows."""
    spans, entries, rows = found.schema.spans, found.schema.entries, found.rows
    firsts = [entries[j].start for j in found.schema.gappy_columns]
    counts, noise = np.full(len(firsts), found.counts[1]), found.noise
    if len(firsts) > 1:
        statistic = MissingCells(torch.tensor(firsts, device="cpu"))
        aim = MISSING_NOISE * rows if found.keep_missing else NAMING_NOISE * found.counts[1]
        share = share_for(budget, statistic, aim, MISSING_SHARE)
        ask = budget.one("survey", None, statistic, share)
        released = yield from transformed(Packed(found.schema, with_target=True), ask)
        counts = released.value[:-1] + released.value[-1] / statistic.mark / 2
        noise = released.noise * math.hypot(1, 1 / statistic.mark / 2)
    for j, count in zip(found.schema.gappy_columns, counts.tolist(), strict=True):
        if count > DETECTION_Z * noise:
            found.missing[spans[j].start] = min(count, rows)
            if found.keep_missing and rows - count < min(DETECTION_Z * noise, rows / 4):
                found.left_out.update(dict.fromkeys(spans[j], ALL_MISSING))


def _drop_stale_rates(found: Findings, many: set[int]) -> tuple[int, ...]:
    """The columns with a level that may have lost most rows. All but the `many` lose their rates.

    Levels were found in all rows, before the incomplete ones were left out.
    """
    spans, rows, incomplete = found.schema.spans, found.rows, found.counts[1]
    small = {i for i, rate in found.rates.items() if rate * rows < 2 * incomplete}
    columns = tuple(j for j, span in enumerate(spans) if small.intersection(span))
    stale = {i for j in columns if j not in many for i in spans[j]}
    found.rates = {i: rate for i, rate in found.rates.items() if i not in stale}
    return tuple(j for j in columns if j not in many or incomplete > STALE_PART * rows)


def _count_used(
    budget: Budget, found: Findings, columns: tuple[int, ...], many: set[int]
) -> Steps[None]:
    """Count these columns' levels in the rows that the fit will use.

    Empty levels are left out, unless their column is among the `many`.
    """
    spans = found.schema.spans
    statistic = CodeCounts(tuple(len(spans[j]) + 1 for j in columns))
    aim = found.rows * min(USED_NOISE, SIZE_NOISE / max(statistic.sizes))
    share = share_for(budget, statistic, aim, USED_SHARE)
    ask = budget.one("levels", None, statistic, share)
    released = yield from transformed(LevelCodes(found.schema, columns, found.keep_missing), ask)
    parts = np.split(released.value, np.cumsum(statistic.sizes)[:-1])
    for j, counts in zip(columns, parts, strict=True):
        if j in many:
            sizes = denoised(counts, released.noise)
            found.rates.update(zip(spans[j], (sizes[1:] / sizes.sum()).tolist(), strict=True))
            continue
        rows = max(float(counts.sum()), float(counts.max()) + released.noise)
        for feature, count in zip(spans[j], counts[1:].tolist(), strict=True):
            if count > DETECTION_Z * released.noise:
                found.rates[feature] = count / rows
            elif found.rates.get(feature, math.inf) * rows > 2 * DETECTION_Z * released.noise:
                # It was no public level that could have been missed.
                found.rates.pop(feature, None)
                found.left_out.setdefault(feature, NO_ROWS)
