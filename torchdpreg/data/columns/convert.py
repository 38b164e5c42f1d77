"""The one door for cells: a column of any container becomes an Arrow array here, and only here.

A cell is converted by its column's dtype and its own stored value. No library is asked to infer a
type or to make Python objects of a column, since either can let one cell change another or raise.

The array holds booleans, integers, float64, decimals, dates, times, valid strings or lists of
numbers. Objects and categories become strings, each as `spelling` writes it, unless the column is
known to hold vectors.
"""

import contextlib
import sys
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types
from torch import Tensor

from torchdpreg.data.columns import spelling, vectors
from torchdpreg.data.columns.compact import NUMBERED, compact
from torchdpreg.data.columns.containers import library_of, take_rows
from torchdpreg.data.columns.text import each_distinct, without_long_cells

Holds = Literal["numbers", "days", "text", "objects", "categories", "vectors", "nested"]


def holds(column: Any) -> Holds:
    """What a column's dtype says of it. No value is looked at."""
    if str(getattr(column, "dtype", "")).lower() == "object":
        return "objects"
    kind = _stored(take_rows(column, 0, 0)).type
    if types.is_dictionary(kind):
        return "categories"
    if _is_nested(kind):
        return "vectors" if vectors.is_vector_type(kind) else "nested"
    kind = _plain(pa.nulls(0, kind)).type
    return "text" if types.is_string(kind) else "days" if types.is_temporal(kind) else "numbers"


def to_arrow(column: Any) -> Any:
    """A series, or an Arrow, NumPy or torch array of one dimension, in the one form."""
    stored = _stored(column)
    if not isinstance(stored, pa.ChunkedArray):
        return _plain(stored)
    # Each chunk alone, since joining their dictionaries could overflow the indices.
    chunks = [_plain(chunk) for chunk in stored.chunks or [pa.nulls(0, stored.type)]]
    return chunks[0] if len(chunks) == 1 else pa.concat_arrays(chunks)


def to_compact(column: Any) -> Any:
    """As `to_arrow`, but text is in a compact form. What is stored in one is not unpacked."""
    stored = _stored(column)
    if isinstance(stored, pa.ChunkedArray) and stored.num_chunks == 1:
        stored = stored.chunk(0)
    if isinstance(stored, pa.DictionaryArray):
        text = to_strings(_plain(stored.dictionary))
        return pa.DictionaryArray.from_arrays(stored.indices.cast(pa.int64()), text)
    if isinstance(stored, pa.StructArray) and stored.type == NUMBERED:
        return stored
    return compact(to_arrow(stored))


def to_vectors(column: Any) -> Any:
    """A column's vectors in the one form. Any other cell is null."""
    if (held := holds(column)) == "vectors":
        return to_arrow(column)
    if held != "objects":
        return pa.nulls(len(column), pa.large_list(pa.float64()))
    return vectors.from_objects(column.to_list() if library_of(column) == "polars" else column)


def fixed_width(column: Any) -> int | None:
    """The length of a column's vectors, if its dtype gives one."""
    if holds(column) != "vectors":
        return None
    kind = _stored(take_rows(column, 0, 0)).type
    return getattr(getattr(kind, "storage_type", kind), "list_size", None)


def to_strings(cells: Any) -> Any:
    """Cells in the one form as strings: the same ones that they would give as objects."""
    kind = cells.type
    if types.is_string(kind) or types.is_integer(kind):
        return cells.cast(pa.string())
    if types.is_large_list(kind):
        return _spelled(cells.to_pylist())
    if not types.is_temporal(kind):
        return _each(cells, lambda value: value)
    write = spelling.moment
    if types.is_duration(kind) or types.is_time(kind):
        write = spelling.duration if types.is_duration(kind) else spelling.clock
    ticks, nanoseconds = ticks_of(cells)
    return _each(ticks, lambda tick: write(tick * nanoseconds))


def ticks_of(cells: Any) -> tuple[Any, int]:
    """The integers that dates or times are stored as, and the nanoseconds that one stands for."""
    kind = cells.type
    unit = "D" if types.is_date32(kind) else "ms" if types.is_date64(kind) else kind.unit
    return cells.view(pa.int32() if kind.bit_width == 32 else pa.int64()), spelling.NANOS[unit]


def _stored(column: Any) -> Any:
    """A column's stored values in Arrow, with a type that follows from its dtype alone."""
    match library_of(column):
        case "pyarrow":
            return column
        case "pandas":
            return _from_pandas(getattr(column, "array", column))
        case "polars" if str(column.dtype) == "Object":
            return _spelled(column.to_list())
        case "polars" if str(column.dtype).endswith("Int128"):
            return column.cast(str).to_arrow().cast(pa.decimal256(39))
        case "polars":
            return column.to_arrow()
    if isinstance(column, Tensor):
        column = column.detach().cpu()
        column = (column.double() if column.is_floating_point() else column).numpy()
    return _from_numpy(column)


def _from_numpy(array: np.ndarray) -> Any:
    kind, mask = array.dtype.kind, np.ma.getmaskarray(array) if np.ma.isMA(array) else None
    array = np.asarray(array)
    if kind in "biuf":
        dtype = np.float64 if kind == "f" else array.dtype.newbyteorder("=")
        with np.errstate(all="ignore"):
            return pa.array(array.astype(dtype, copy=False), mask=mask)
    if kind in "Mm" and np.datetime_data(array.dtype) in [(u, 1) for u in ("s", "ms", "us", "ns")]:
        return pa.array(array, mask=mask)
    if kind in "cV":
        return pa.nulls(len(array), pa.struct([]))
    cells = _spelled(list(array) if kind in "Mm" else array.tolist())
    return cells if mask is None else pc.if_else(mask, None, cells)


def _from_pandas(array: Any) -> Any:
    dtype = array.dtype
    if dtype.name == "category":
        # The categories' own dtype comes from the values, so only their spelling is kept.
        used, codes = np.unique(array.codes, return_inverse=True)
        categories = array.categories.array.take(used[used >= 0])
        singly = categories.dtype.name.startswith(("period", "complex"))
        text = _spelled(list(categories)) if singly else to_strings(to_arrow(categories))
        codes -= (used < 0).sum()
        return pa.DictionaryArray.from_arrays(pa.array(codes, mask=codes < 0), text)
    if dtype.name.startswith("period"):
        ordinals = pa.array(array.asi8, mask=array.isna())
        return _starts(ordinals, array.freqstr)
    if dtype.name.startswith("interval"):
        return _intervals(array.left.array, array.right.array, array.closed)
    if dtype.name.startswith("Sparse"):
        gaps = dtype.subtype.kind in "biu" and np.isnan(float(dtype.fill_value or 0))
        return _from_numpy(np.asarray(array, np.float64 if gaps else dtype.subtype))
    if getattr(dtype, "tz", None) is not None:
        return _from_numpy(array.asi8.view(f"M8[{dtype.unit}]"))
    if hasattr(array, "__arrow_array__") and getattr(dtype, "storage", "") != "python":
        return array.__arrow_array__()
    return _from_numpy(np.asarray(array))


def _plain(array: Any) -> Any:
    """An Arrow array of any type in the one form."""
    kind = array.type
    if isinstance(kind, pa.BaseExtensionType):
        match kind.extension_name:
            case "pandas.period":
                return _starts(array.storage, kind.freq)
            case "pandas.interval":
                left, right = array.storage.flatten()
                return _intervals(left, right, kind.closed)
            case "arrow.uuid":
                return _spelled(array.to_pylist())
        return _plain(array.storage)
    if types.is_run_end_encoded(kind):
        return _plain(pc.run_end_decode(array))
    if types.is_dictionary(kind):
        return to_strings(_plain(array.dictionary)).take(array.indices)
    if kind == NUMBERED:
        return _plain(array.flatten()[0])
    if vectors.is_vector_type(kind):
        return vectors.from_lists(array)
    if _is_nested(kind):
        return _spelled([_tried(scalar.as_py) for scalar in array])
    if types.is_floating(kind) or types.is_null(kind):
        return array.cast(pa.float64())
    if types.is_decimal(kind) and kind.bit_width < 128:
        return array.cast(pa.decimal128(38, kind.scale))  # A value may exceed its precision.
    if "string" not in str(kind) and "binary" not in str(kind):
        return array
    raw = array.cast(pa.large_binary())
    if "binary" in str(kind):
        return _each(raw, bytes)
    try:
        return without_long_cells(raw.cast(pa.large_string())).cast(pa.string())
    except pa.ArrowInvalid:
        return _each(raw, lambda cell: _tried(cell.decode) or cell or "")


def _is_nested(kind: Any) -> bool:
    if isinstance(kind, pa.BaseExtensionType):
        return kind.extension_name != "pandas.interval" and _is_nested(kind.storage_type)
    if types.is_run_end_encoded(kind):
        return _is_nested(kind.value_type)
    return bool(types.is_nested(kind) or types.is_interval(kind))


def _spelled(values: Sequence[object]) -> Any:
    """Python objects as strings."""
    if set(map(type, values)) <= {str, type(None)}:
        with contextlib.suppress(UnicodeError):
            return without_long_cells(pa.array(values, pa.large_string())).cast(pa.string())
    return pa.array(spelling.spell_all(values), pa.string())


def _each(array: Any, write: Callable[[Any], object]) -> Any:
    """`write` of each stored value, as strings."""
    return each_distinct(array, lambda some: _spelled(list(map(write, some.to_pylist()))))


def _starts(ordinals: Any, frequency: str) -> Any:
    """The moments at which pandas periods start."""

    def start(ordinal: int) -> int:
        period = sys.modules["pandas"].Period(ordinal=ordinal, freq=frequency)
        return int(period.to_timestamp().as_unit("us").asm8.view(np.int64))

    def starts(some: Any) -> Any:
        return pa.array([_tried(start, ordinal) for ordinal in some.to_pylist()], pa.int64())

    return each_distinct(ordinals, starts).view(pa.timestamp("us"))


def _intervals(left: Any, right: Any, closed: str) -> Any:
    opening, closing = spelling.BRACKETS[closed]
    low, high = (to_strings(to_arrow(end)) for end in (left, right))
    return pc.binary_join_element_wise(opening, low, ", ", high, closing, "")


def _tried(make: Callable[..., object], *arguments: object) -> object:
    try:
        return make(*arguments)
    except Exception:  # Whatever a library makes of a value, it is that one cell's concern.
        return None
