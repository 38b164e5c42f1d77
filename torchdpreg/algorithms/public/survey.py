"""What the public rows say that a table's open columns hold, and how common each level is."""

from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import torch

from torchdpreg.algorithms.protocol import Budget, Steps
from torchdpreg.algorithms.public.check import check
from torchdpreg.algorithms.survey.kinds import (
    OTHER_Z,
    Column,
    KindCounts,
    Size,
    TextCounts,
    by_kinds,
    by_texts,
)
from torchdpreg.algorithms.transformed import transformed
from torchdpreg.data.columns.features import kinds_of, units_in
from torchdpreg.data.columns.levels import level_text, positions_in
from torchdpreg.data.columns.readings import Cell
from torchdpreg.data.public.rows import PublicRows
from torchdpreg.data.reader import open_cells, settled_rows
from torchdpreg.data.schema import FEW_LEVELS, Schema
from torchdpreg.data.transforms import Unmatched
from torchdpreg.statistics.strays import Strays

# The rules that settle a column compare counts with their noise, so exact ones are given this.
_EXACT = 1e-3


@dataclass
class Given:
    """The columns that need no survey, those that the public rows got wrong, and others' levels."""

    columns: dict[int, Column] = field(default_factory=dict)
    wrong: list[int] = field(default_factory=list)
    # For a column with more levels than the public rows show: the private rows expected in each.
    levels: dict[int, dict[str, float]] = field(default_factory=dict)

    def added_to(self, column: int, texts: TextCounts) -> TextCounts:
        """A survey's `texts`, and the column's public levels that were too rare for it to see."""
        public = self.levels.get(column, {})
        found = positions_in(list(texts.levels), pa.array(list(public), pa.string()))
        missed = zip(public.items(), np.isnan(found), strict=True)
        rare = {text: n for (text, n), unseen in missed if unseen and n < 2 * texts.threshold}
        return replace(texts, levels=texts.levels | rare)


def public_texts(schema: Schema, public: PublicRows | None) -> dict[int, TextCounts]:
    """The exact counts of texts and units in each open column or target that public rows have."""
    found = {}
    for j in (*schema.open_columns, *schema.open_targets):
        if public is not None and j not in public.lacking:
            cells, marks = open_cells(public.rows, j), schema.all_readings[j].na_values
            levels, units = (
                dict(
                    zip(*(part.to_pylist() for part in each.value_counts().flatten()), strict=True)
                )
                for each in (level_text(cells, marks).drop_null(), units_in(cells).drop_null())
            )
            found[j] = TextCounts(levels, units, _EXACT)
    return found


def given_readings(
    budget: Budget, schema: Schema, size: Size, public: PublicRows, texts: dict[int, TextCounts]
) -> Steps[Given]:
    """Read the columns with these `texts` as the public rows suggest, where the private agree."""
    tried = {j: _reading(schema, public, j, each) for j, each in texts.items()}
    tried = {j: column for j, column in tried.items() if not column.problem}
    if not tried:
        return Given()
    number, zeros = len(public.rows), torch.zeros(len(tried), dtype=torch.float64)
    # The part of the rows whose level was seen once is about that of the unseen (Good and Turing).
    once = [sum(n == 1 for n in texts[j].levels.values()) for j in tried]
    usual = np.array(once) / number * [bool(column.reading.levels) for column in tried.values()]
    statistic = Strays(torch.arange(len(tried)), zeros, zeros, zeros)
    steps = check(
        budget, None, statistic, size.rows, schema.width, usual, exposed=np.ones(len(tried))
    )
    readings = tuple((j, column.reading) for j, column in tried.items())
    verdict = yield from transformed(Unmatched(schema, readings), steps)
    given = Given(wrong=[j for j, wrong in zip(tried, verdict.wrong, strict=True) if wrong])
    for (j, column), trusted, part in zip(
        tried.items(), verdict.trusted, verdict.parts, strict=True
    ):
        levels = column.reading.levels
        if trusted:
            other = len(levels) > FEW_LEVELS or part > OTHER_Z * verdict.noise
            other = column.reading.other or (other and bool(levels))
            given.columns[j] = replace(column, reading=replace(column.reading, other=bool(other)))
        elif levels and part < 0.5:
            scale = size.rows * (1 - part) / number
            given.levels[j] = {text: float(n * scale) for text, n in texts[j].levels.items()}
    return given


def _reading(schema: Schema, public: PublicRows, column: int, texts: TextCounts) -> Column:
    """What a survey would make of the public rows alone."""
    reading, rows, counts = schema.all_readings[column], len(public.rows), None
    if reading.kind == "cells":
        kinds = kinds_of(open_cells(public.rows, column))
        counts = KindCounts(np.bincount(kinds[kinds >= 0].astype(int), minlength=len(Cell)), _EXACT)
        if column >= schema.inputs:
            unit = texts.unit(counts) if counts.has_units else None
            return Column(replace(reading, kind="numbers", unit=unit))
        if (found := by_kinds(reading, counts)) is not None:
            return found
    return by_texts(reading, counts, texts, Size(rows, _EXACT, rows))


def public_rates(schema: Schema, public: PublicRows, columns: set[int]) -> dict[int, float]:
    """By feature, the public share of these columns' levels, each with half a row more."""
    packed, entries, spans = settled_rows(schema, public.rows).x, schema.entries, schema.spans
    rates: dict[int, float] = {}
    for j in columns:
        codes = packed[:, entries[j].start].numpy()
        counts = np.bincount(codes[codes >= 0].astype(int), minlength=len(spans[j]) + 1) + 0.5
        rates.update(zip(spans[j], (counts[1:] / counts.sum()).tolist(), strict=True))
    return rates
