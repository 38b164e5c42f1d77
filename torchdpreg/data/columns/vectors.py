"""Cells that are vectors. In the one form they are an Arrow list of numbers, of any length."""

import struct
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types
from torch import Tensor

from torchdpreg.data.columns.text import floats

# A longer object is no vector. It is far beyond any fit's width, and bounds one cell's memory.
_LONGEST = 2**20


def is_vector_type(kind: Any) -> bool:
    """Whether an Arrow type is any kind of list of plain numbers."""
    if isinstance(kind, pa.BaseExtensionType):
        return is_vector_type(kind.storage_type)
    tests = (types.is_floating, types.is_integer, types.is_boolean)
    is_list = types.is_nested(kind) and hasattr(kind, "value_type")
    return is_list and any(test(kind.value_type) for test in tests)


def from_lists(array: Any) -> Any:
    """An Arrow array of a vector type in the one form."""
    return _packed(lengths_of(array), array.flatten())


def from_objects(cells: Iterable[object]) -> Any:
    """Arrays, tensors, lists and tuples of numbers in the one form. Anything else is null."""
    with warnings.catch_warnings(action="ignore"):  # A warning could be about one of them.
        vectors = list(map(_vector, cells))
        lengths = np.array([-1 if v is None else len(v) for v in vectors], np.int64)
        entries = np.concatenate([[], *(v for v in vectors if v is not None)], dtype=np.float64)
    return _packed(lengths, pa.array(entries))


def lengths_of(vectors: Any) -> np.ndarray:
    """Each cell's length, or -1 if it is null."""
    return np.asarray(pc.list_value_length(vectors).fill_null(-1), np.int64)


def matrix_of(vectors: Any, width: int) -> np.ndarray:
    """Vectors as (rows, width), which may share their memory.

    A cell that is null, has another length or has an entry that is not finite is a row of NaN.
    """
    fits = lengths_of(vectors) == width
    entries = (vectors if fits.all() else vectors.filter(pa.array(fits))).flatten()
    single = types.is_float32(entries.type)
    values = entries.to_numpy(zero_copy_only=False) if single else floats(entries)
    values = values.reshape(-1, width)
    finite = np.isfinite(values).all(axis=1)
    if fits.all() and finite.all():
        return np.asarray(values)
    matrix = np.full((len(vectors), width), np.nan, values.dtype)
    matrix[np.flatnonzero(fits)[finite]] = values[finite]
    return matrix


def _packed(lengths: np.ndarray, entries: Any) -> Any:
    offsets = pa.array(np.concatenate([[0], lengths.clip(0).cumsum()]), pa.int64())
    return pa.LargeListArray.from_arrays(offsets, entries, mask=pa.array(lengths < 0))


def _vector(cell: Any) -> np.ndarray | None:
    """A matrix of one row counts, since that is what a model makes of one example."""
    try:
        if isinstance(cell, list | tuple):  # Five times as fast as NumPy's conversion.
            cell = np.frombuffer(struct.pack(f"{len(cell)}d", *cell))
        elif isinstance(cell, Tensor) and cell.numel() <= _LONGEST:
            cell = cell.detach().cpu()
            cell = (cell.double() if cell.is_floating_point() else cell).numpy()
        if not isinstance(cell, np.ndarray) or cell.dtype.kind not in "biuf":
            return None
        if not cell.ndim or not cell.shape[-1] == cell.size <= _LONGEST:
            return None
        if type(cell) is not np.ndarray:
            cell = np.asarray(np.ma.filled(cell.astype(np.float64), np.nan))
        return cell.ravel()  # type: ignore[no-any-return]
    except Exception:  # An object's own methods may raise anything.
        return None
