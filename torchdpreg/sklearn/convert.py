"""Between what scikit-learn passes and expects, and what the torch estimators do."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torchdpreg.data.arrays import is_sparse, split_columns
from torchdpreg.data.columns.containers import as_column, as_table, columns_of, is_table, library_of
from torchdpreg.data.columns.convert import holds, to_arrow
from torchdpreg.data.columns.features import numbers_of
from torchdpreg.data.columns.names import find_columns


def as_numpy(values: Tensor | np.ndarray) -> np.ndarray:
    """A copy, so that writing to it cannot change the model."""
    return values.numpy(force=True).copy() if isinstance(values, Tensor) else values


def array_like(data: Any) -> Any:
    """An object that only offers `__array__`, as an array. Anything else is returned as it is."""
    data = as_column(data)
    known = isinstance(data, Tensor | np.ndarray) or library_of(data) or is_sparse(data)
    data = np.asarray(data) if hasattr(data, "__array__") and not known else data
    if isinstance(data, np.ndarray) and data.dtype.kind == "c":
        raise ValueError("Complex data not supported. Convert it to real numbers.")
    return data


def as_features(x: Any, names: Sequence[str] | None = None) -> Any:
    """`x`, with an array of objects or text as a frame, whose columns a fit can survey."""
    x = array_like(x)
    if not (isinstance(x, np.ndarray) and x.dtype.kind in "OUT" and x.ndim == 2):
        return x
    import pandas  # Nothing else holds columns of objects.

    columns = names if names is not None and len(names) == x.shape[1] else None
    return pandas.DataFrame(x, columns=columns, dtype=object)


def holds_text(y: Any) -> bool | None:
    """Whether the dtype of `y` says that it is text or numbers. None if it leaves that open."""
    if not (isinstance(y, np.ndarray) or library_of(y)) or is_table(y):
        return None
    return {"text": True, "numbers": False}.get(holds(y.reshape(-1) if not library_of(y) else y))


def named(x: Any, given: Any, rows: int) -> Any:
    """Values to score with, which may be named as a column of `x`."""
    if isinstance(given, str):
        if not is_table(x := as_table(x)):
            raise TypeError("To score by a column's name, X must be a data frame.")
        names, columns = columns_of(x)
        given = columns[find_columns([given], names)[0]]
    if len(given := array_like(given)) != rows:
        raise ValueError("X, y and sample_weight must have the same number of rows.")
    return given


def weights_of(x: Any, given: Any, rows: int) -> np.ndarray:
    """Weights to score with. As in a fit, a row with a bad one counts for nothing."""
    column = np.ones(rows) if given is None else split_columns(named(x, given, rows))[0]
    weights = numbers_of(to_arrow(column))
    return np.where(np.isfinite(weights) & (weights > 0), weights, 0.0)
