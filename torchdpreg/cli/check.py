"""`torchdpreg check`: exact facts about a file, for the eyes of its holder alone."""

import math
from argparse import Namespace
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchdpreg.cli.inputs import declared_levels, text_options
from torchdpreg.data.columns.containers import is_numeric, positions_of, values_of
from torchdpreg.data.columns.dates import is_temporal, parse_dates, typed_days
from torchdpreg.data.columns.levels import Level, tidy
from torchdpreg.data.columns.numbers import is_missing, parse_numbers
from torchdpreg.data.columns.text import flat, holds_text, tidied
from torchdpreg.data.formats.files import File, list_files, open_file
from torchdpreg.data.formats.selection import Selection
from torchdpreg.estimators.report import printable

BANNER = (
    "NOT PRIVATE: these are exact facts about the rows. Do not share them, or tune a fit by them."
)
# Distinct cells are counted up to here, which keeps memory flat on a column of ids.
_MOST_VALUES = 1000
_ORDERS = {"dates, day first": True, "dates, month first": False}


def check(arguments: Namespace) -> None:
    """Print how each file is read, and what in it is unusable."""
    selection = Selection.of(
        arguments.target, arguments.features, declared_levels(arguments),
        arguments.names, arguments.exclude, arguments.person,
    )  # fmt: skip
    print(BANNER)
    for path in list_files(arguments.files):
        file = open_file(path, selection, text_options(arguments))
        columns = _tally(file, selection, arguments.day_first)
        rows = unusable = 0
        for table in file.tables(0, 1):
            gaps = [column.measure(table[name]) for name, column in columns.items()]
            rows, unusable = rows + len(table), unusable + int(np.any(gaps, axis=0).sum())
        print(
            f"\n{printable(str(path))}: {file.describe()}\n"
            f"{rows:,} rows, {unusable:,} of them unusable as they are"
        )
        pad = max(len(printable(name)) for name in columns)
        for name, column in columns.items():
            print(f"  {printable(name):<{pad}}  {column.describe()}")


def _tally(file: File, selection: Selection, day_first: bool | None) -> dict[str, "_Column"]:
    declared = {tidy(name): levels for name, levels in selection.levels.items()}
    columns = {
        name: _Column(declared.get(tidy(name)), name == selection.person, day_first)
        for name in file.wanted
    }
    for table in file.tables(0, 1):
        for name, column in columns.items():
            column.tally(table[name])
    return columns


class _Column:
    """One pass over a column finds its kind, and a second measures it as that kind."""

    def __init__(self, levels: Sequence[Level] | None, ids: bool, day_first: bool | None) -> None:
        self._levels, self._ids, self._day_first = levels, ids, day_first
        self._counts: Counter[str] = Counter()
        self._values: set[str] = set()
        self._low, self._high = math.inf, -math.inf

    def tally(self, cells: Any) -> None:
        """Count the cells that each kind would read."""
        absent = _absent(cells)
        self._counts.update(missing=int(absent.sum()), present=int((~absent).sum()))
        readings = {kind: _read(cells, kind) for kind in ("numbers", "yes or no", *_ORDERS)}
        self._counts.update({kind: int(np.isfinite(v).sum()) for kind, v in readings.items()})
        one, other = (readings[kind] for kind in _ORDERS)
        self._counts["swappable"] += int((abs(one - other) > 0).sum())
        if holds_text(cells.type) and len(self._values) <= _MOST_VALUES:
            distinct = pc.unique(tidied(flat(cells).filter(pa.array(~absent))))
            self._values.update(distinct[: _MOST_VALUES + 1].to_pylist())

    def measure(self, cells: Any) -> np.ndarray:
        """Note the range of some cells, and return which of them a fit cannot use."""
        kind = self._kind()
        if kind in ("ids", "text"):
            # A text feature's gaps have a level to go to.
            return _absent(cells) if kind == "ids" else np.zeros(len(cells), dtype=bool)
        values = positions_of(cells, self._levels) if self._levels else _read(cells, kind)
        usable = np.isfinite(values)
        self._counts["unreadable"] += int((~usable & ~_absent(cells)).sum())
        self._low = values.min(initial=self._low, where=usable)
        self._high = values.max(initial=self._high, where=usable)
        return np.asarray(~usable)

    def describe(self) -> str:
        """The kind, the range or the number of values, and the gaps."""
        kind, distinct = self._kind(), len(self._values)
        if kind == "text":
            many = f"over {_MOST_VALUES:,} values, as an id or free text has"
            kind += f", {many}" if distinct > _MOST_VALUES else f", {distinct:,} values"
        elif kind == "numbers" and self._low <= self._high:
            kind += f" from {self._low:.10g} to {self._high:.10g}"
        elif kind in _ORDERS and self._low <= self._high:
            first, last = (np.datetime64(math.floor(d), "D") for d in (self._low, self._high))
            tied = self._day_first is None and len({self._counts[k] for k in _ORDERS}) == 1
            kind = f"{'dates' if tied else kind + ','} from {first} to {last}"
            if tied and self._counts["swappable"]:
                kind = "dates whose order is unclear: add --day-first or --month-first"
        gaps = (
            f"{self._counts[gap]:,} {gap}" for gap in ("missing", "unreadable") if self._counts[gap]
        )
        return "; ".join((kind, *gaps))

    def _kind(self) -> str:
        if self._levels or self._ids:
            return f"{len(self._levels)} levels" if self._levels else "ids"
        counts = self._counts
        if counts["yes or no"] == counts["present"] > counts["numbers"]:
            return "yes or no"
        orders = [kind for kind, first in _ORDERS.items() if self._day_first in (None, first)]
        kind = max(("numbers", *orders), key=lambda kind: counts[kind])
        return kind if 2 * counts[kind] >= counts["present"] else "text"


def _absent(cells: Any) -> np.ndarray:
    gaps = is_missing(cells) if holds_text(cells.type) else flat(cells).is_null(nan_is_null=True)
    return np.asarray(gaps.to_numpy(zero_copy_only=False))


def _read(cells: Any, kind: str) -> np.ndarray:
    """Cells as values of one kind, with NaN for those that are not."""
    if holds_text(cells.type):
        if kind in _ORDERS:
            return values_of(parse_dates(cells, _ORDERS[kind]))
        return values_of(parse_numbers(cells, truth=kind != "numbers"))
    if kind in _ORDERS and is_temporal(cells.type):
        return values_of(typed_days(cells))
    return (
        values_of(cells) if kind == "numbers" and is_numeric(cells) else np.full(len(cells), np.nan)
    )
