"""The forms in which a table's rows are shown to a survey. Each maps a row on its own.

They take rows as an unsurveyed schema gives them, with open columns as text.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import torch

from torchdpreg.data.columns.compact import Read, each_text, rewritten
from torchdpreg.data.columns.features import is_gap, kinds_of, units_in, values_of
from torchdpreg.data.columns.levels import level_text
from torchdpreg.data.columns.parallel import each_column
from torchdpreg.data.reader import open_cells, settled_rows
from torchdpreg.data.schema import Readings, Schema
from torchdpreg.rows import Rows


@dataclass(frozen=True, eq=False)
class Transform(ABC):
    """A public map from a feed's rows to the rows that a request is about."""

    schema: Schema
    # How many common texts of each column the pass also lists, for a later count of levels.
    shortlist: int = field(default=0, kw_only=True)

    @property
    def width(self) -> int:
        """About the number of columns that a row takes on the way."""
        return self.schema.packed_width

    @abstractmethod
    def apply(self, rows: Rows) -> Rows:
        """The transformed rows."""


@dataclass(frozen=True, eq=False)
class Texts(Transform):
    """Some open columns' cells as levels, and others' units, in the rows that have a target."""

    columns: tuple[int, ...]
    units: tuple[int, ...]

    @property
    def keys(self) -> tuple[int, ...]:
        """What the columns are called in the result: `j` for levels, and `~j` for units."""
        return (*self.columns, *(~j for j in self.units))

    def apply(self, rows: Rows) -> Rows:
        return self._as_levels(_with_target(rows), each_text)

    def _as_levels(self, rows: Rows, each: Callable[[Any, Read], Any]) -> Rows:
        readings, texts = self.schema.all_readings, {}
        for j in self.columns:
            read = partial(level_text, na_values=readings[j].na_values)
            texts[str(j)] = each(open_cells(rows, j), read)
        for j in self.units:
            texts[str(~j)] = units_in(open_cells(rows, j))
        return replace(rows, cells=pa.table(texts))


@dataclass(frozen=True, eq=False)
class FirstLook(Texts):
    """As `Texts`, but of all rows, and for a shortlist alone: the levels stay compact."""

    def apply(self, rows: Rows) -> Rows:
        return self._as_levels(rows, rewritten)


@dataclass(frozen=True, eq=False)
class Kinds(Transform):
    """What each cell of some open columns looks like, in the rows that have a target."""

    columns: tuple[int, ...]

    def apply(self, rows: Rows) -> Rows:
        rows = _with_target(rows)
        kinds = each_column(kinds_of, (open_cells(rows, j) for j in self.columns), len(rows))
        return Rows(torch.from_numpy(np.stack(kinds).T), rows.y)


@dataclass(frozen=True, eq=False)
class Unmatched(Transform):
    """A 1 for each cell of some open columns that its reading has no place for, and else a 0."""

    readings: Readings

    def apply(self, rows: Rows) -> Rows:
        rows, marks = _with_target(rows), []
        for j, reading in self.readings:
            cells = open_cells(rows, j)
            # A gap is in place, except among levels that have no "other" for it.
            placeless = ~is_gap(cells) | bool(reading.levels and not reading.other)
            marks.append(np.isnan(values_of(cells, reading)) & placeless)
        return Rows(torch.from_numpy(np.stack(marks).T), rows.y)


@dataclass(frozen=True, eq=False)
class Packed(Transform):
    """The packed rows of a settled schema: all, or those that have a target."""

    with_target: bool = False

    def apply(self, rows: Rows) -> Rows:
        return settled_rows(self.schema, _with_target(rows) if self.with_target else rows)


def _with_target(rows: Rows) -> Rows:
    usable = rows.y.isfinite().all(dim=1)
    return rows if usable.all() else rows[usable]
