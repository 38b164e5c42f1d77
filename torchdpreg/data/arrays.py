"""X and y that are no tables: tensors, arrays, lists and sparse matrices."""

import math
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdpreg.data.columns.containers import columns_of, is_column, is_table, library_of
from torchdpreg.data.columns.convert import holds, to_arrow
from torchdpreg.data.columns.features import numbers_of
from torchdpreg.data.columns.spelling import spell_all
from torchdpreg.data.formats.dialect import SAMPLE_RECORDS
from torchdpreg.data.widths import common_width

# Entries of a sparse matrix that are dense at a time: 16 MB in float64.
_DENSE_ENTRIES = 2**21
# The width that is allowed for where a column may hold vectors.
_VECTOR_ENTRIES = 1024
# What may hold the cells of one row of a list.
_ROWS = (list, tuple, np.ndarray, Tensor)
# The scalars that become a float64 without fail.
_PLAIN = frozenset({float, bool, *(np.dtype(code).type for code in "?bhilqBHILQefd")})


def as_array(data: Any, name: str, numeric: bool = True) -> Tensor | np.ndarray:
    """`data` as a tensor or an array, after checking its dtype."""
    if isinstance(data, Tensor):
        if data.is_complex() or data.layout != torch.strided or data.is_quantized or data.is_meta:
            raise TypeError(f"{name} must be a dense, real tensor. Convert it first.")
        return data
    if library_of(data) and not is_table(data) and holds(data) in ("numbers", "objects"):
        return numbers_of(to_arrow(data))
    data = from_list(data, name, numeric) if isinstance(data, list | tuple) else dense(data)
    if not isinstance(data, np.ndarray):
        raise TypeError(
            f"{name} must be a tensor, array or data frame, or a series of numbers, not "
            f"{type(data).__name__}."
        )
    if data.dtype.kind not in ("biufO" if numeric else "biufOUT"):
        raise TypeError(f"{name} has dtype {data.dtype}. Convert it to real numbers.")
    if isinstance(data, np.ma.MaskedArray) and numeric:
        data = np.where(np.ma.getmaskarray(data), math.nan, data.data)
    return np.asarray(data)


def as_tensor(data: Any, name: str) -> Tensor:
    """Numbers as a tensor, which may share their memory."""
    array = as_array(data, name)
    if isinstance(array, Tensor):
        return array
    plain = array.dtype in (np.float32, np.float64) and array.dtype.isnative and array.flags.aligned
    if not plain or any(stride < 0 or stride % array.itemsize for stride in array.strides):
        array = as_float(array)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")  # Never written.
        return torch.from_numpy(array)


def as_float(values: np.ndarray) -> np.ndarray:
    """An array in float64. An object that is no Python number is read as a table's cell is."""
    if values.dtype != object:
        with np.errstate(all="ignore"):
            return values.astype(np.float64)
    cells = values.reshape(-1)
    tests = (type(v) in _PLAIN or (type(v) is int and abs(v) < 2**53) for v in cells)
    plain = np.fromiter(tests, bool, len(cells))
    numbers = np.where(plain, cells, math.nan).astype(np.float64)
    if not plain.all():
        numbers[~plain] = numbers_of(to_arrow(cells[~plain]))
    return numbers.reshape(values.shape)


def from_list(
    data: Sequence[Any], name: str, numeric: bool, voters: Iterable[int] | None = None
) -> np.ndarray:
    """A list as an array whose dtype does not depend on the values, nor its shape on one row.

    Rows that differ in length are judged as a column of vectors is, by the first or by `voters`.
    """
    try:
        objects = np.array(data, dtype=object)
        if objects.ndim == 1 and any(issubclass(kind, _ROWS) for kind in set(map(type, objects))):
            objects = _of_one_width(objects, range(len(objects)) if voters is None else voters)
    except ValueError as error:
        raise ValueError(f"The rows of {name} must all have the same length.") from error
    return as_float(objects) if numeric else objects


def _of_one_width(rows: np.ndarray, voters: Iterable[int]) -> np.ndarray:
    """A row of another length is missing. A cell reads the same bare as in a row of its own."""
    lengths = [len(r) if isinstance(r, _ROWS) and getattr(r, "ndim", 1) != 0 else -1 for r in rows]
    first = list(islice(voters, SAMPLE_RECORDS))
    filled = Counter(n for i in first if (n := lengths[i]) > 0 or (n and spell_all([rows[i]])[0]))
    width = common_width(filled, len(first))
    if width is None and filled.total() - filled[-1] - filled[1] > max(filled[-1] + filled[1], 1):
        raise ValueError("Most rows hold several cells, and too few agree on how many.")
    if width is None or width == 1:
        cells = (row[0] if n == 1 else row for row, n in zip(rows, lengths, strict=True))
        return np.fromiter(cells, object).reshape((-1, 1) if width else -1)
    fits = np.equal(lengths, width)
    fitting = np.array(rows[fits].tolist(), dtype=object)
    whole = np.full((len(rows), *fitting.shape[1:]), None)
    whole[fits] = fitting
    return whole


def split_columns(data: Any) -> list[Any]:
    """The columns of a table, series, list or array, each as `to_arrow` takes it."""
    if library_of(data):
        return columns_of(data)[1] if is_table(data) else [data]
    data = from_list(data, "y", numeric=False) if isinstance(data, list | tuple) else data
    data = np.asarray(data) if isinstance(data, np.matrix) else data
    return list(data.reshape(len(data), math.prod(data.shape[1:])).T)


def check_matrix(x: Any) -> Any:
    """`x`, if it has one row for each example."""
    if x.ndim > 2:
        raise ValueError(
            f"X must have shape (rows, features); it has {x.ndim} dimensions. The unit of privacy "
            "is one row, so reshaping to (-1, features) would protect single tokens or pixels, "
            "not examples. Pool or flatten each example into one row, or reshape and declare "
            "rows_per_person."
        )
    if x.ndim < 2:
        raise ValueError(
            "X must have shape (rows, features), or be a column of vectors of which most have one "
            "length. For one feature, use X[:, None]."
        )
    return x


def entries_per_row(x: Any) -> int:
    """About the width of some rows in memory, by their form alone."""
    if is_table(x) or is_column(x):
        columns = split_columns(x)
        wide = any(holds(column) in ("vectors", "objects") for column in columns)
        return max(len(columns), _VECTOR_ENTRIES * wide, 1)
    return max(x.shape[-1], 1) if len(x.shape) > 1 else 1


def is_sparse(data: object) -> bool:
    """Whether `data` is a SciPy sparse matrix or array."""
    return any(cls.__module__.startswith("scipy.sparse") for cls in type(data).__mro__)


def dense(data: Any) -> Any:
    """A SciPy sparse matrix as an array. Anything else is returned as it is."""
    return data.toarray() if is_sparse(data) else data


class DenseSlices:
    """A SciPy sparse matrix whose slices of rows are arrays."""

    def __init__(self, matrix: Any) -> None:
        self._matrix = matrix.tocsr()
        self.shape: tuple[int, ...] = matrix.shape
        self.batch_size = max(_DENSE_ENTRIES // max(self.shape[-1], 1), 1)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice) -> np.ndarray:
        return np.asarray(self._matrix[rows].toarray())


def check_aligned(x: Any, y: Any) -> None:
    """Refuse pandas X and y whose labels say that their rows do not belong together."""
    labelled = all(library_of(part) == "pandas" and hasattr(part, "index") for part in (x, y))
    if labelled and len(x) == len(y) and not x.index.equals(y.index):
        raise ValueError(
            "X and y have different indexes, and rows are paired by position. Pass "
            "y.loc[X.index] to pair them by label, or y.to_numpy() if their order is right."
        )
