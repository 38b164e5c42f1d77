"""How a user's sample weights join the rows: as one more column of y, after the targets."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdpreg.data.columns.containers import (
    columns_of,
    is_numeric,
    is_table,
    library_of,
    take_columns,
    take_rows,
    values_of,
)
from torchdpreg.data.columns.levels import as_float
from torchdpreg.data.schema import find_columns, from_list
from torchdpreg.rows import Rows

# The name under which an array of weights joins a table. No one's own column is called so.
_ADDED_COLUMN = "(sample_weight of this fit)"


@dataclass(frozen=True, eq=False, repr=False)
class _Beside:
    """Targets and weights in memory, whose slices are pairs."""

    y: Any
    weights: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.weights.shape

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, rows: slice) -> tuple[Any, np.ndarray]:
        return take_rows(self.y, rows.start, rows.stop), self.weights[rows]


class SampleWeights:
    """The `sample_weight` of one fit: a column's name, or a number for each row in memory."""

    def __init__(self, given: Any) -> None:
        self._given = given
        self.column = given if isinstance(given, str) else None

    def attach(self, x: Any, y: Any) -> tuple[Any, Any]:
        """X and y in memory, with the weights where cutting, sharding and capping carry them."""
        if isinstance(self._given, str):
            return x, y
        weights = _as_vector(self._given)
        if not hasattr(y, "__len__") or len(weights) != len(y):
            raise ValueError("sample_weight must have one number for each row of y.")
        indexes = [p.index for p in (self._given, x, y) if library_of(p) == "pandas"]
        if library_of(self._given) == "pandas" and not all(map(indexes[0].equals, indexes[1:])):
            raise ValueError(
                "sample_weight has another index than X or y, and rows are paired by position. "
                "Pass sample_weight.loc[X.index], or sample_weight.to_numpy() if its order is "
                "right."
            )
        if not is_table(x) or len(x) != len(y):
            return x, _Beside(y, weights)
        self.column = _ADDED_COLUMN
        return _with_column(x, _ADDED_COLUMN, weights), y

    def check_stream(self) -> None:
        """Refuse an array for rows that are not in memory, which it could not stay in step with."""
        if self.column is None:
            raise TypeError(
                "With files or a loader, sample_weight must be the name of a column of X. An "
                "array goes with fit(X, y) in memory."
            )

    def detach(self, x: Any, y: Any) -> tuple[Any, Any, np.ndarray]:
        """One batch's X, y and weights."""
        if self.column is None:
            return x, *y
        if not is_table(x):
            raise TypeError("sample_weight names a column, so X must be a table or a path.")
        names, columns = columns_of(x)
        (found,) = find_columns([self.column], names)
        rest = take_columns(x, [j for j in range(len(names)) if j != found])
        if is_numeric(columns[found]):
            return rest, y, values_of(columns[found])
        from torchdpreg.data.columns.features import numbers_of  # Arrow is slow to import.

        return rest, y, numbers_of(columns[found])


def with_weights(rows: Rows, weights: np.ndarray) -> Rows:
    """The rows with their weights as the last column of y.

    A row of weight zero is left out. One with a negative, infinite or missing weight loses its
    target, and so is counted as unusable.
    """
    column = torch.tensor(weights, dtype=torch.float64, device="cpu")[:, None]
    y = torch.cat([rows.y.cpu().double(), column], dim=1)
    rows = replace(rows, y=y.masked_fill_(~(column.isfinite() & (column >= 0)), math.nan))
    return rows if column.all() else rows[column[:, 0] != 0]


def _as_vector(given: Any) -> np.ndarray:
    if isinstance(given, Tensor) and not given.is_complex():
        given = given.detach().cpu().double().numpy()
    elif isinstance(given, list | tuple):
        given = from_list(given, "sample_weight", numeric=True)
    elif _is_column_of_numbers(given):
        given = values_of(given)
    if not isinstance(given, np.ndarray) or given.dtype.kind not in "biufO":
        raise TypeError("sample_weight must be an array of numbers, or the name of a column.")
    if given.ndim != 1:
        raise ValueError("sample_weight must have shape (rows,).")
    return np.where(np.ma.getmaskarray(given), math.nan, as_float(np.asarray(given)))


def _is_column_of_numbers(given: Any) -> bool:
    if not library_of(given) or is_table(given):
        return False
    return is_numeric(given) or str(getattr(given, "dtype", "")) == "object"


def _with_column(table: Any, name: str, values: np.ndarray) -> Any:
    match library_of(table):
        case "pandas":
            wider = table.copy(deep=False)
            wider.columns = columns_of(table)[0]
            wider.insert(wider.shape[1], name, values)
            return wider
        case "polars":
            return table.with_columns(type(table)({name: values}).to_series())
    import pyarrow

    return table.append_column(name, pyarrow.array(values))
