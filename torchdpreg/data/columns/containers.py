"""The shape of pandas and polars frames and Arrow tables. Their cells are for `convert`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow.compute as pc

from torchdpreg.data.columns.class_labels import with_names

LIBRARIES = ("pandas", "polars", "pyarrow")
# Marks an Arrow table whose strings are a text file's untyped cells. In it, "" is an empty cell
# and null is one that could not be read.
TEXT_FILE = {b"torchdpreg": b"text file"}


def library_of(value: object, among: Sequence[str] = LIBRARIES) -> str:
    """The top-level package of a frame or series, or of the class that it inherits from."""
    roots = (cls.__module__.partition(".")[0] for cls in type(value).__mro__)
    return next((root for root in roots if root in among), "")


def is_table(value: object) -> bool:
    """Whether `value` has named columns."""
    return bool(library_of(value)) and hasattr(type(value), "columns")


def is_column(value: object) -> bool:
    """Whether `value` is a series, an Arrow array or a flat array of objects."""
    if isinstance(value, np.ndarray):
        return value.ndim == 1 and value.dtype == object
    return bool(library_of(value)) and not is_table(value) and hasattr(value, "__len__")


def as_table(data: Any) -> Any:
    """A Hugging Face `Dataset`, or a column of one, as Arrow's. Anything else stays as it is."""
    if not (_is_hugging_face(data, "flatten_indices") and hasattr(data, "features")):
        return as_column(data)
    table = data.with_format("arrow")[:]
    return with_names(table, table.schema.metadata)


def as_column(data: Any) -> Any:
    """A column of a Hugging Face `Dataset` as Arrow's. Anything else stays as it is."""
    if not _is_hugging_face(data, "column_name"):
        return data
    source, name = data.source, data.column_name
    if _is_hugging_face(source, "column_name"):
        return pc.struct_field(as_column(source), [name])
    return as_table(source.select_columns([name]))[name]


def _is_hugging_face(data: Any, member: str) -> bool:
    stored = library_of(data, ["datasets"]) and hasattr(data, "__len__")
    return bool(stored) and hasattr(data, member)


def is_from_text_file(table: Any) -> bool:
    """Whether a table was read from a text file, whose cells are strings whatever they hold."""
    marks = table.schema.metadata if library_of(table) == "pyarrow" and is_table(table) else None
    return TEXT_FILE.items() <= (marks or {}).items()


def columns_of(table: Any) -> tuple[list[str], list[Any]]:
    """A table's column names, and its columns."""
    match library_of(table):
        case "pandas":
            return [str(name) for name in table.columns], [column for _, column in table.items()]
        case "polars":
            return list(table.columns), table.get_columns()
    return list(table.column_names), list(table.columns)


def names_of(data: Any) -> list[str]:
    """The names of a table's columns, or a series' own name if it has one."""
    name = getattr(data, "name", None) if library_of(data) else None
    return columns_of(data)[0] if is_table(data) else [] if name is None else [str(name)]


def take_columns(table: Any, positions: Sequence[int]) -> Any:
    """Some columns of a table, by position."""
    match library_of(table):
        case "pandas":
            return table.iloc[:, list(positions)]
        case "polars":
            return table[:, list(positions)]
    return table.select(list(positions))


def take_rows(data: Any, start: int, stop: int) -> Any:
    """Rows `start` to `stop` of a tensor, array, frame or series, by position."""
    return data.iloc[start:stop] if hasattr(type(data), "iloc") else data[start:stop]
