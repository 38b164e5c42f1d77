"""One way to look at pandas and polars frames and Arrow tables, none of which is imported here."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torchdpreg.data.columns.levels import Level, as_float, level_numbers

LIBRARIES = ("pandas", "polars", "pyarrow")


def library_of(value: object) -> str:
    """The top-level package of a frame or series, or of the class that it inherits from."""
    roots = (cls.__module__.partition(".")[0] for cls in type(value).__mro__)
    return next((root for root in roots if root in LIBRARIES), "")


def is_table(value: object) -> bool:
    """Whether `value` has named columns."""
    return bool(library_of(value)) and hasattr(type(value), "columns")


def columns_of(table: Any) -> tuple[list[str], list[Any]]:
    """A table's column names, and its columns."""
    match library_of(table):
        case "pandas":
            return [str(name) for name in table.columns], [column for _, column in table.items()]
        case "polars":
            return list(table.columns), table.get_columns()
    return list(table.column_names), list(table.columns)


def is_numeric(column: Any) -> bool:
    """Whether a column's dtype is a number or a boolean. Its values are not looked at."""
    match library_of(column):
        case "pandas":
            return column.dtype.name != "category" and column.dtype.kind in "biuf"
        case "polars":
            return bool(column.dtype.is_numeric() or str(column.dtype) in ("Boolean", "Null"))
    from pyarrow import types

    tests = (types.is_boolean, types.is_integer, types.is_floating, types.is_decimal, types.is_null)
    return any(test(column.type) for test in tests)


def positions_of(column: Any, levels: Sequence[Level]) -> np.ndarray:
    """The position in `levels` of each of a column's values, or NaN."""
    if library_of(column) != "pyarrow":
        return level_numbers(values_of(column), levels)
    from torchdpreg.data.columns.text import as_text, holds_text

    if not holds_text(column.type):
        return level_numbers(values_of(column), levels)
    encoded = as_text(column).dictionary_encode()  # Each distinct text is matched once.
    positions = np.append(level_numbers(values_of(encoded.dictionary), levels), np.nan)
    return np.take(positions, encoded.indices.fill_null(-1).to_numpy())  # type: ignore[no-any-return]


def values_of(column: Any) -> np.ndarray:
    """A column as float64 with NaN for what is missing, or as objects if it is not numeric."""
    library = library_of(column)
    if not is_numeric(column):
        listed = column.to_pylist() if library == "pyarrow" else column.to_list()
        return np.fromiter(listed, dtype=object, count=len(listed))
    if library == "pandas":
        with np.errstate(all="ignore"):
            return as_float(column.to_numpy(dtype=np.float64, na_value=np.nan))
    if library == "polars":
        return as_float(column.cast(float).to_numpy())
    return as_float(column.cast("float64", safe=False).to_numpy(zero_copy_only=False))


def take_columns(table: Any, positions: Sequence[int]) -> Any:
    """Some columns of a table, by position."""
    match library_of(table):
        case "pandas":
            return table.iloc[:, list(positions)]
        case "polars":
            return table[:, list(positions)]
    return table.select(list(positions))


def is_from_text_file(table: Any) -> bool:
    """Whether a table was read from a text file, whose cells are strings whatever they hold."""
    marks = table.schema.metadata if library_of(table) == "pyarrow" and is_table(table) else None
    return (marks or {}).get(b"torchdpreg") == b"text file"


def take_rows(data: Any, start: int, stop: int) -> Any:
    """Rows `start` to `stop` of a tensor, array, frame or series, by position."""
    return data.iloc[start:stop] if library_of(data) == "pandas" else data[start:stop]
