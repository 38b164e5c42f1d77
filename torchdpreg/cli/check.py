"""`torchdpreg check`: exact facts about a file, for the eyes of its holder alone."""

import math
import re
import shlex
from argparse import Namespace
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from torchdpreg.algorithms.survey.kinds import (
    NO_ORDER,
    KindCounts,
    Size,
    TextCounts,
    by_kinds,
    by_texts,
)
from torchdpreg.cli.inputs import declarations, selection_of, text_options
from torchdpreg.data.columns.convert import holds, to_arrow
from torchdpreg.data.columns.features import is_gap, kinds_of, text_of, values_of
from torchdpreg.data.columns.levels import level_text, positions_in, without
from torchdpreg.data.columns.names import tidy
from torchdpreg.data.columns.quantities import units_of
from torchdpreg.data.columns.readings import Cell, Reading
from torchdpreg.data.columns.vectors import lengths_of, matrix_of
from torchdpreg.data.declared import Declared
from torchdpreg.data.formats.files import list_files, open_file
from torchdpreg.data.widths import common_width
from torchdpreg.estimators.report import printable

BANNER = (
    "NOT PRIVATE: these are exact facts about the rows. Do not share them, or tune a fit by them."
)
# Distinct cells are counted up to here, which keeps memory flat on a column of ids.
_MOST_VALUES = 1000
# A fit at an everyday budget finds the levels that have about this part of the rows, or this many.
_COMMON, _COMMON_ROWS = 0.005, 100
# Whole numbers may be codes if they take at most this many values.
_FEW_VALUES = 60
# How codes for a gap are usually chosen: 99, 998, 777, -1, or the limit of an integer type.
_CODE = re.compile(r"-?(9+[7-9]|7{2,}|8{2,}|3276[78]|65535|214748364[78]|4294967295)|-[1-9]")


def check(arguments: Namespace) -> None:
    """Print how each file is read, and what in it is unusable."""
    declared = declarations(arguments)
    selection = selection_of(arguments, declared)
    print(BANNER)
    for path in list_files(arguments.files):
        file = open_file(path, selection, text_options(arguments))
        columns = {
            name: _Column(name, holds(file.empty()[name]), declared, name == arguments.target)
            for name in file.wanted
        }
        for table in file.tables(0, 1):
            for name, column in columns.items():
                column.tally(to_arrow(table[name]))
        for column in columns.values():
            column.settle()
        rows = unusable = 0
        for table in file.tables(0, 1):
            gaps = [column.measure(to_arrow(table[name])) for name, column in columns.items()]
            rows, unusable = rows + len(table), unusable + int(np.any(gaps, axis=0).sum())
        print(
            f"\n{printable(str(path))}: {file.describe()}\n"
            f"{rows:,} rows, {unusable:,} of them unusable as they are"
        )
        pad = max(len(printable(name)) for name in columns)
        for name, column in columns.items():
            print(f"  {printable(name):<{pad}}  {printable(column.describe())}")


class _Column:
    """One pass counts what a survey would, without noise. A second measures what that settles."""

    def __init__(self, name: str, held: str, declared: Declared, is_target: bool) -> None:
        self._name, self._is_target, self._is_id = name, is_target, name == declared.person
        self._levels = next((v for k, v in declared.levels.items() if tidy(k) == tidy(name)), None)
        kind: Any = "categories" if declared.is_categorical(name) else held
        self._reading = Reading(
            "cells" if kind == "text" else kind,
            day_first=declared.day_first,
            na_values=declared.marks_of(name),
        )
        self._problem: str | None = None
        self._kinds, self._counts = np.zeros(len(Cell)), Counter[str]()
        self._texts, self._units, self._numbers = Counter[str](), Counter[str](), Counter[float]()
        # The two least and the two greatest values, each with its rows.
        self._ends, self._lengths = Counter[float](), Counter[int]()

    def tally(self, cells: Any) -> None:
        """Count the cells' kinds, texts and units."""
        self._counts.update(rows=len(cells), missing=int(self._absent(cells).sum()))
        if self._reading.kind == "vectors":
            self._lengths.update(lengths_of(cells)[~self._absent(cells)].tolist())
        if not self._reading.is_open:
            return
        text = text_of(without(self._reading.na_values, cells))
        kinds = kinds_of(text)
        self._kinds += np.bincount(kinds[np.isfinite(kinds)].astype(int), minlength=len(Cell))
        _count(self._texts, level_text(text, self._reading.na_values))
        _count(self._units, units_of(text))

    def settle(self) -> None:
        """Choose the reading, as a fit does."""
        rows, reading = self._counts["rows"], self._reading
        if width := common_width(self._lengths, rows):
            self._reading = Reading("vectors", width=width)
        if not reading.is_open or self._levels or self._is_id:
            return
        kinds = KindCounts(self._kinds, 0.0) if reading.kind == "cells" else None
        least = min(_COMMON * rows, _COMMON_ROWS)
        common = {text: float(n) for text, n in self._texts.most_common() if n >= least}
        texts = TextCounts(common, dict(self._units.most_common()), 0.0)
        if kinds is not None and self._is_target:
            unit = texts.unit(kinds) if kinds.has_units else None
            self._reading = replace(reading, kind="numbers", unit=unit)
            if kinds.majority == "numbers":
                return
        found = kinds and by_kinds(reading, kinds)
        found = found or by_texts(reading, kinds, texts, Size(rows, 0.0, rows))
        self._reading, self._problem = found.reading, found.problem

    def measure(self, cells: Any) -> np.ndarray:
        """Note the range of some cells, and return which of them a fit cannot use."""
        absent, empty = self._absent(cells), self._counts["missing"] == self._counts["rows"]
        if self._is_id or (empty and self._is_target):
            return absent
        if empty or self._reading.kind in ("levels", "unread"):
            return np.zeros(len(cells), dtype=bool)  # A text feature's gaps have a level to go to.
        if self._reading.kind == "vectors":
            lost = np.isnan(matrix_of(cells, self._reading.width or 1)[:, 0])
            self._counts["unreadable"] += int((lost & ~absent).sum())
            return np.asarray(lost)
        values = (
            positions_in(self._levels, cells) if self._levels else values_of(cells, self._reading)
        )
        usable = np.isfinite(values)
        self._counts["unreadable"] += int((~usable & ~absent).sum())
        _count(self._numbers, pa.array(values[usable]))
        distinct, rows = np.unique(values[usable], return_counts=True)
        self._ends.update({distinct[i]: rows[i] for i in _outermost(len(distinct))})
        return np.asarray(~usable)

    def describe(self) -> str:
        """The kind, the range or the number of values, the gaps, and any flag that may help."""
        if 0 < self._counts["missing"] == self._counts["rows"]:
            return "empty in every row" + ", so a fit leaves it out" * (not self._is_target)
        counts = self._counts
        gaps = (f"{counts[gap]:,} {gap}" for gap in ("missing", "unreadable") if counts[gap])
        return "; ".join((self._kind(), *gaps, *self._advice()))

    def _absent(self, cells: Any) -> np.ndarray:
        marks = self._reading.na_values
        cells = without(marks, cells)
        if marks is None or not pa.types.is_string(cells.type):
            return is_gap(cells)
        return np.asarray(is_gap(cells) & np.asarray(level_text(text_of(cells), marks).is_null()))

    def _kind(self) -> str:
        reading, distinct = self._reading, len(self._texts)
        if self._levels or self._is_id:
            return f"{len(self._levels)} levels" if self._levels else "ids"
        if reading.kind == "vectors":
            return f"vectors of {reading.width:,}" if reading.width else "lists of no one length"
        if self._problem == NO_ORDER:
            return "dates whose order is unclear: add --day-first or --month-first"
        if reading.kind in ("levels", "unread"):
            many = f"over {_MOST_VALUES:,} values, as an id or free text has"
            return f"text, {many}" if distinct > _MOST_VALUES else f"text, {distinct:,} values"
        if reading.kind == "yes/no" or not self._ends:
            return "yes or no" if reading.kind == "yes/no" else reading.kind
        low, high = min(self._ends), max(self._ends)
        if reading.kind == "numbers":
            unit = f" in {reading.unit}" * bool(reading.unit)
            return f"numbers{unit} from {low:.10g} to {high:.10g}"
        order = {None: "", True: ", day first,", False: ", month first,"}[reading.day_first]
        first, last = (np.datetime64(math.floor(day), "D") for day in (low, high))
        return f"dates{order * (reading.kind == 'dates')} from {first} to {last}"

    def _advice(self) -> list[str]:
        if self._reading.kind != "numbers" or self._levels or self._is_id or len(self._ends) < 3:
            return []
        name, values, advice = shlex.quote(self._name), sorted(self._ends), []
        low, inner_low, inner_high, high = (values[i] for i in (0, 1, -2, -1))
        # A code lies apart from the other values: beyond their whole spread, or alone under zero.
        apart = {
            low: inner_low - low > high - inner_low or low < 0 <= inner_low,
            high: high - inner_high > min(inner_high - low, high / 2),
        }
        codes = [
            f"{value:.15g}"
            for value, is_apart in apart.items()
            if is_apart and self._ends[value] > 1 and _CODE.fullmatch(f"{value:.15g}")
        ]
        if codes:
            advice.append(f"if {codes[-1]} marks a gap, add --na-values {name} {' '.join(codes)}")
        few = len(self._numbers) <= min(_FEW_VALUES, self._counts["rows"] / 10)
        plain = not (self._is_target or self._reading.unit or self._kinds[Cell.RANGE])
        if few and plain and all(value.is_integer() for value in self._numbers):
            advice.append(
                f"if these {len(self._numbers)} values are codes, add --categorical {name}"
            )
        return advice


def _count(counts: Counter[Any], cells: Any) -> None:
    """Add the cells' counts, and keep just over `_MOST_VALUES` of the commonest."""
    values, rows = cells.drop_null().value_counts().flatten()
    top = np.argsort(-rows.to_numpy(), kind="stable")[: _MOST_VALUES + 1]
    counts.update(dict(zip(values.take(top).to_pylist(), rows.take(top).to_pylist(), strict=True)))
    for value, _ in counts.most_common()[_MOST_VALUES + 1 :]:
        del counts[value]


def _outermost(count: int) -> set[int]:
    return {0, 1, count - 2, count - 1} & set(range(count))
