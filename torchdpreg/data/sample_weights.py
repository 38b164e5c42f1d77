"""How a user's sample weights join the rows: as one more column of y, after the targets."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from torchdpreg.data.arrays import as_tensor
from torchdpreg.data.columns.containers import (
    columns_of,
    is_table,
    library_of,
    take_columns,
    take_rows,
)
from torchdpreg.data.columns.convert import to_arrow
from torchdpreg.data.columns.features import numbers_of
from torchdpreg.data.columns.levels import without
from torchdpreg.data.columns.names import find_columns
from torchdpreg.rows import Rows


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

    def attach(self, x: Any, y: Any) -> Any:
        """A y in memory, with the weights where cutting, sharding and capping carry them."""
        if isinstance(self._given, str):
            return y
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
        return _Beside(y, weights)

    def check_stream(self) -> None:
        """Refuse an array for rows that are not in memory, which it could not stay in step with."""
        if self.column is None:
            raise TypeError(
                "With files or a loader, sample_weight must be the name of a column of X. An "
                "array goes with fit(X, y) in memory."
            )

    def detach(
        self, x: Any, y: Any, na_values: Sequence[str] | None
    ) -> tuple[Any, Any, np.ndarray]:
        """One batch's X, y and weights."""
        if self.column is None:
            return x, *y
        if not is_table(x):
            raise TypeError("sample_weight names a column, so X must be a table or a path.")
        names, columns = columns_of(x)
        (found,) = find_columns([self.column], names)
        rest = take_columns(x, [j for j in range(len(names)) if j != found])
        return rest, y, numbers_of(without(na_values, to_arrow(columns[found])))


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
    try:
        weights = as_tensor(given, "sample_weight")
    except TypeError:
        raise TypeError(
            "sample_weight must be an array of numbers, or the name of a column."
        ) from None
    if weights.ndim != 1:
        raise ValueError("sample_weight must have shape (rows,).")
    return weights.detach().cpu().double().numpy()
