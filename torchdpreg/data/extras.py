"""How exposures and sample weights join the rows: as more columns of y, after the targets."""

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
from torchdpreg.data.declared import Declared
from torchdpreg.rows import Rows


@dataclass(frozen=True, eq=False, repr=False)
class _Beside:
    """Targets and arrays of extras in memory, whose slices are pairs."""

    y: Any
    extras: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.extras.shape[:1]

    def __len__(self) -> int:
        return len(self.extras)

    def __getitem__(self, rows: slice) -> tuple[Any, np.ndarray]:
        return take_rows(self.y, rows.start, rows.stop), self.extras[rows]


class Extras:
    """A fit's `exposure` and `sample_weight`: each a column's name, or a number for each row."""

    def __init__(self, exposure: Any = None, sample_weight: Any = None) -> None:
        self.exposed, self.weighted = exposure is not None, sample_weight is not None
        given = {"exposure": exposure, "sample_weight": sample_weight}
        self._given = {option: each for option, each in given.items() if each is not None}
        self.columns = {k: each for k, each in self._given.items() if isinstance(each, str)}
        self._arrays = {k: each for k, each in self._given.items() if k not in self.columns}

    def attach(self, x: Any, y: Any) -> Any:
        """A y in memory, with the arrays where cutting, sharding and capping carry them."""
        arrays = [as_vector(option, given, x, y) for option, given in self._arrays.items()]
        for option, values in zip(self._arrays, arrays, strict=True):
            if not hasattr(y, "__len__") or len(values) != len(y):
                raise ValueError(f"{option} must have one number for each row of y.")
        return _Beside(y, np.stack(arrays, axis=1)) if arrays else y

    def check_stream(self) -> None:
        """Refuse an array for rows that are not in memory, which it could not stay in step with."""
        for option in self._arrays:
            raise TypeError(
                f"With files or a loader, {option} must be the name of a column of X. An array "
                "goes with fit(X, y) in memory."
            )

    def detach(self, x: Any, y: Any, declared: Declared) -> tuple[Any, Any, dict[str, np.ndarray]]:
        """One batch's X and y, and its extras by their arguments' names."""
        found: dict[str, np.ndarray] = {}
        if self._arrays:
            y, arrays = y
            found |= zip(self._arrays, arrays.T, strict=True)
        places = set()
        for option, name in self.columns.items():
            place, found[option] = numbers_in(x, option, name, declared.marks_of(name))
            places.add(place)
        if places:
            x = take_columns(x, [j for j in range(len(columns_of(x)[0])) if j not in places])
        return x, y, found


def numbers_in(
    x: Any, option: str, name: str, marks: Sequence[str] | None
) -> tuple[int, np.ndarray]:
    """The place of the column that an `option` names, and its numbers. The `marks` are gaps."""
    if not is_table(x):
        raise TypeError(f"{option} names a column, so X must be a table or a path.")
    names, columns = columns_of(x)
    (place,) = find_columns([name], names)
    return place, numbers_of(without(marks, to_arrow(columns[place])))


def with_extras(
    rows: Rows,
    least: float | None,
    exposure: np.ndarray | None = None,
    sample_weight: np.ndarray | None = None,
) -> Rows:
    """The rows with their exposures and then their weights as the last columns of y.

    A row of weight zero is left out. A row loses its target, and so is counted as unusable, if that
    is under the `least`, its exposure is not positive, or its weight is negative.
    """
    parts = [(exposure, math.ulp(0.0)), (sample_weight, 0.0)]
    given = [(_as_column(values), low) for values, low in parts if values is not None]
    if not given and least is None:
        return rows
    y = rows.y.cpu().double()
    unusable = (y < (-math.inf if least is None else least)).any(dim=1, keepdim=True)
    for column, low in given:
        unusable |= ~(column.isfinite() & (column >= low))
    y = torch.cat([y, *(column for column, _ in given)], dim=1)
    rows = replace(rows, y=y.masked_fill_(unusable, math.nan))
    return rows if sample_weight is None or sample_weight.all() else rows[given[-1][0][:, 0] != 0]


def _as_column(values: np.ndarray) -> torch.Tensor:
    return torch.tensor(values, dtype=torch.float64, device="cpu")[:, None]


def as_vector(option: str, given: Any, *others: Any) -> np.ndarray:
    """The numbers that an `option` was `given`, which are paired with the rows of the `others`."""
    try:
        values = as_tensor(given, option)
    except TypeError:
        raise TypeError(f"{option} must be an array of numbers, or the name of a column.") from None
    if values.ndim != 1:
        raise ValueError(f"{option} must have shape (rows,).")
    indexes = [part.index for part in (given, *others) if library_of(part) == "pandas"]
    if library_of(given) == "pandas" and not all(map(indexes[0].equals, indexes[1:])):
        raise ValueError(
            f"{option} has another index than X or y, and rows are paired by position. Pass "
            f"{option}.loc[X.index], or {option}.to_numpy() if its order is right."
        )
    return values.detach().cpu().double().numpy()
