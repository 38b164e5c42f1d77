"""One way to look at pandas and polars frames and Arrow tables, none of which is imported here."""

from typing import Any, Literal

import numpy as np

from torchdpreg.data.cells import as_float

Kind = Literal["boolean", "number", "other"]


def library_of(value: object) -> str:
    """The top-level package of a frame or series, or of the class that it inherits from."""
    roots = (cls.__module__.partition(".")[0] for cls in type(value).__mro__)
    return next((root for root in roots if root in ("pandas", "polars", "pyarrow")), "")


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


def kind_of(column: Any) -> Kind:
    """What a column's dtype says it holds. Its values are not looked at."""
    match library_of(column):
        case "pandas":
            kind = "O" if column.dtype.name == "category" else column.dtype.kind
            boolean, number = kind == "b", kind in "iuf"
        case "polars":
            boolean, number = str(column.dtype) == "Boolean", column.dtype.is_numeric()
        case _:
            from pyarrow import types

            tests = (types.is_integer, types.is_floating, types.is_decimal, types.is_null)
            boolean, number = types.is_boolean(column.type), any(t(column.type) for t in tests)
    return "boolean" if boolean else "number" if number else "other"


def values_of(column: Any) -> np.ndarray:
    """A column as float64 with NaN for what is missing, or as objects if it is not numeric."""
    library = library_of(column)
    if kind_of(column) == "other":
        listed = column.to_pylist() if library == "pyarrow" else column.to_list()
        return np.fromiter(listed, dtype=object, count=len(listed))
    if library == "pandas":
        with np.errstate(all="ignore"):
            return as_float(column.to_numpy(dtype=np.float64, na_value=np.nan))
    if library == "polars":
        return as_float(column.cast(float).to_numpy())
    return as_float(column.cast("float64", safe=False).to_numpy(zero_copy_only=False))


def take_rows(data: Any, start: int, stop: int) -> Any:
    """Rows `start` to `stop` of a tensor, array, frame or series, by position."""
    return data.iloc[start:stop] if library_of(data) == "pandas" else data[start:stop]
