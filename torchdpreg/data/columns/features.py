"""Columns that are not typed as numbers: as text, and from text to features.

A cell's result depends on that cell alone, and no cell can raise.
"""

import contextlib
import datetime
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchdpreg.data.columns.containers import is_numeric, library_of, values_of
from torchdpreg.data.columns.dates import is_temporal, parse_dates, typed_days
from torchdpreg.data.columns.numbers import is_missing, parse_numbers
from torchdpreg.data.columns.readings import LONGEST_LEVEL, OTHER, Cell, Kind, Reading
from torchdpreg.data.columns.text import as_text

# Whole floats below this are written as integers, so that 1 and 1.0 are one level.
_LARGEST_WHOLE = 2**53


def reading_of(name: str, column: Any) -> Kind:
    """What the dtype of a column that is not numeric says of it. No value is looked at."""
    kind = _arrow_type(column)
    if kind is None or _holds_text(kind):
        return "cells"
    if pa.types.is_dictionary(kind):
        return "categories"
    if is_temporal(kind):
        return "days"
    raise TypeError(
        f"Column {name!r} holds neither numbers, text nor dates. Convert it, or leave it out."
    )


def text_of(column: Any) -> Any:
    """A column of any dtype as Arrow strings, trimmed, and cut just past the longest level."""
    kind = _arrow_type(column)
    if kind is not None and _holds_text(kind):
        text = as_text(_arrow(column))
    elif library_of(column) == "pyarrow" and pa.types.is_dictionary(kind):
        # Joining the chunks' dictionaries could overflow their indices, so each is read alone.
        chunks = getattr(column, "chunks", [column])
        texts = (text_of(chunk.dictionary).take(chunk.indices) for chunk in chunks)
        return pa.concat_arrays([pa.array([], pa.string()), *texts])
    else:
        text = _objects_as_text(column)
    text = pc.utf8_trim_whitespace(text)
    if (pc.max(pc.binary_length(text)).as_py() or 0) > LONGEST_LEVEL:
        return pc.utf8_slice_codeunits(text, 0, LONGEST_LEVEL + 1)
    return text


def table_of(columns: dict[int, Any]) -> Any:
    """The columns' text, each under its position."""
    return pa.table({str(j): text_of(column) for j, column in columns.items()})


def blank_table(columns: tuple[int, ...]) -> Any:
    """As `table_of`, for one row of missing cells."""
    return pa.table({str(j): pa.nulls(1, pa.string()) for j in columns})


def numbers_of(column: Any) -> np.ndarray:
    """A column of any dtype as float64, with NaN for each cell that is no number."""
    return values_of(column) if is_numeric(column) else _floats(parse_numbers(text_of(column)))


def features_of(column: Any, reading: Reading) -> list[np.ndarray]:
    """The features of a column whose reading is settled."""
    if reading.kind == "levels":
        positions = _each_distinct(text_of(column), lambda text: _positions(text, reading.levels))
        others = [np.isnan(positions)] * reading.other
        return [*(positions == i for i in range(1, len(reading.levels))), *others]
    if reading.kind in ("days", "dates"):
        return [_days(column, reading.day_first)]
    numbers = numbers_of(column)
    if reading.kind == "yes/no":
        numbers = np.where((numbers == 0) | (numbers == 1), numbers, np.nan)
    return [numbers]


def level_text(text: Any) -> Any:
    """Each cell as the level that it counts towards, or null if it can be none."""
    text = pc.utf8_normalize(text, "NFKC")
    text = pc.utf8_trim_whitespace(pc.replace_substring_regex(text, r"\s\s+|[\t-\r]", " "))
    unfit = pc.or_(pc.greater(pc.utf8_length(text), LONGEST_LEVEL), pc.equal(text, OTHER))
    return pc.if_else(pc.or_kleene(is_missing(text), unfit), None, text)


def level_table(table: Any, columns: tuple[int, ...]) -> Any:
    """`level_text` of some columns of what `table_of` gave."""
    encoded = {str(j): _arrow(table[str(j)]).dictionary_encode() for j in columns}
    return pa.table({j: level_text(e.dictionary).take(e.indices) for j, e in encoded.items()})


def kinds_of(text: Any) -> np.ndarray:
    """Each cell's `Cell`, or NaN if it is missing."""
    return _each_distinct(text, _kinds)


def truth_of(levels: list[str]) -> np.ndarray:
    """1 for each level that means yes, 0 for each that means no, and NaN for the rest."""
    text = pa.array(levels, pa.string())
    return np.where(_kinds(text) == Cell.YES_OR_NO, _floats(parse_numbers(text)), np.nan)


def _kinds(text: Any) -> np.ndarray:
    kinds = np.full(len(text), float(Cell.NUMBER))
    rest = np.flatnonzero(np.isnan(_floats(parse_numbers(text, truth=False))))
    text = text.take(rest)
    day, month = (_floats(parse_dates(text, day_first)) for day_first in (True, False))
    tests = {
        np.nan: is_missing(text).to_numpy(zero_copy_only=False),
        Cell.YES_OR_NO: np.isfinite(_floats(parse_numbers(text))),
        Cell.DATE: day == month,
        Cell.EITHER_ORDER: np.isfinite(day + month),
        Cell.DAY_FIRST: np.isfinite(day),
        Cell.MONTH_FIRST: np.isfinite(month),
    }
    kinds[rest] = np.select(list(tests.values()), list(map(float, tests)), float(Cell.TEXT))
    return kinds


def _positions(text: Any, levels: tuple[str, ...]) -> np.ndarray:
    """Each cell's position in `levels`: by its exact text, or else whatever its case."""
    text, known = level_text(text), pa.array(levels, pa.string())
    loose = pc.index_in(pc.utf8_lower(text), pc.utf8_lower(known))
    return _floats(pc.coalesce(pc.index_in(text, known), loose))


def _days(column: Any, day_first: bool | None) -> np.ndarray:
    """Days since 1970. With no order, a date whose day and month could be swapped is NaN."""
    kind = _arrow_type(column)
    if kind is not None and is_temporal(kind):
        return _floats(typed_days(_arrow(column)))

    def parse(text: Any) -> np.ndarray:
        if day_first is not None:
            return _floats(parse_dates(text, day_first))
        day, month = (_floats(parse_dates(text, first)) for first in (True, False))
        return np.where(np.isfinite(day + month) & (day != month), np.nan, np.fmax(day, month))

    return _each_distinct(text_of(column), parse)


def _each_distinct(text: Any, read: Callable[[Any], np.ndarray]) -> np.ndarray:
    """`read` of each cell, worked out once for each distinct one. A null gives NaN."""
    encoded = _arrow(text).dictionary_encode()
    values = np.append(read(encoded.dictionary), np.nan)
    return np.asarray(values[encoded.indices.fill_null(-1).to_numpy()])


def _floats(array: Any) -> np.ndarray:
    return np.asarray(array.cast(pa.float64()).to_numpy(zero_copy_only=False))


def _holds_text(kind: Any) -> bool:
    return str(kind).removeprefix("large_").removesuffix("_view") in ("string", "binary")


def _arrow_type(column: Any) -> Any:
    """The Arrow type of a column's dtype, or None if its cells are Python objects."""
    library = library_of(column)
    if library == "pyarrow":
        return column.type
    if library == "polars":
        return None if str(column.dtype) == "Object" else column[:0].to_arrow().type
    if column.dtype.name == "category":  # The type of its categories comes from the values.
        return pa.dictionary(pa.int64(), pa.string())
    if column.dtype.name == "object" or getattr(column.dtype, "storage", "") == "python":
        return None
    if column.dtype.name.startswith("period"):
        return pa.timestamp("us")
    try:
        return pa.array(column.iloc[:0]).type
    except (pa.ArrowException, TypeError):
        return pa.struct([])


def _arrow(column: Any) -> Any:
    """A typed column as one Arrow array."""
    if library_of(column) == "polars":
        column = column.to_arrow()
    elif library_of(column) == "pandas":
        periods = column.dtype.name.startswith("period")
        column = pa.array(column.dt.to_timestamp() if periods else column)
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def _objects_as_text(column: Any) -> Any:
    if library_of(column) == "pyarrow" and is_temporal(column.type):
        return _arrow(column).cast(pa.string())  # Python's dates do not reach as far as Arrow's.
    listed = column.to_pylist() if library_of(column) == "pyarrow" else column.to_list()
    if set(map(type, listed)) <= {str, type(None)}:
        with contextlib.suppress(UnicodeError):
            return pa.array(listed, pa.string())
    return pa.array(map(_written, listed), pa.string(), size=len(listed))


def _written(value: object) -> str | None:
    """One object as a text file would hold it, or None if it is no number, text or date."""
    if isinstance(value, str):
        return value.encode(errors="replace").decode()
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, bool | np.bool_):
        return str(bool(value))
    with contextlib.suppress(ValueError, OverflowError, TypeError):
        if isinstance(value, int | np.integer):
            return str(int(value))
        if isinstance(value, float | np.floating | Decimal):
            number = float(value)
            whole = number.is_integer() and abs(number) < _LARGEST_WHOLE
            return str(int(number)) if whole else repr(number)
        if isinstance(value, datetime.date | datetime.time | np.datetime64) and value == value:
            return str(value)
        if isinstance(value, datetime.timedelta):
            return repr(value / datetime.timedelta(days=1))
        if library_of(value) == "pandas" and type(value).__name__ in ("Interval", "Period"):
            return str(value)
    return None
