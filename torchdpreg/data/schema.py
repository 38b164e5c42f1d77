"""The public description of a table, and how its batches become rows."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdpreg.data.encoding.tables import (
    columns_of,
    is_numeric,
    is_table,
    library_of,
    positions_of,
    values_of,
)
from torchdpreg.data.encoding.values import Level, as_float, check_levels, level_numbers, tidy
from torchdpreg.rows import Rows

Levels = Mapping[str, Sequence[Level]]

# A fit holds several float64 matrices of features^2, and of features * outputs, entries.
MAX_FEATURES, MAX_OUTPUTS = 8192, 4096
FLOATS = {str(d): d for d in (torch.float16, torch.bfloat16, torch.float32, torch.float64)}


@dataclass(frozen=True)
class Schema:
    """Names, levels, widths and dtypes. Nothing in it comes from a value."""

    # The number of input columns, their names if they have any, and declared levels by position.
    inputs: int
    names: tuple[str, ...] | None = None
    levels: tuple[tuple[int, tuple[Level, ...]], ...] = ()
    # The number of targets, and whether y has one dimension.
    targets: int = 0
    flat_target: bool = True
    dtype: str = "torch.float64"

    @staticmethod
    def of(x: Any, y: Any, levels: Levels | None, labelled: bool) -> "Schema":
        """Describe a batch, or raise an error that names what is wrong with its form."""
        targets, flat = (0, True) if y is None else _target_shape(y, labelled)
        if is_table(x):
            names = columns_of(x)[0]
            given = check_declared(levels)
            declared = tuple(
                sorted(zip(find_columns(list(given), names), given.values(), strict=True))
            )
            schema = Schema(len(names), tuple(names), declared, targets, flat)
        elif levels:
            raise ValueError("levels names columns, so X must be a data frame or an Arrow table.")
        else:
            array = _as_array(x, "X")
            inputs = _check_matrix(array).shape[1]
            dtype = "torch." + str(array.dtype).removeprefix("torch.")
            if dtype not in FLOATS:
                dtype = str(torch.get_default_dtype() if isinstance(x, Tensor) else torch.float64)
            schema = Schema(inputs, None, (), targets, flat, dtype)
        if not 0 < schema.width <= MAX_FEATURES or targets > MAX_OUTPUTS:
            raise ValueError(
                f"A fit takes 1 to {MAX_FEATURES:,} features and at most {MAX_OUTPUTS:,} targets, "
                f"not {schema.width:,} and {targets:,}. Pool or project wide features with a "
                "fixed map first."
            )
        return schema

    @staticmethod
    def from_json(data: dict[str, Any]) -> "Schema":
        """The inverse of `dataclasses.asdict`, after a trip through JSON."""
        return Schema(
            int(data["inputs"]),
            data["names"] and tuple(data["names"]),
            tuple((j, tuple(levels)) for j, levels in data["levels"]),
            int(data["targets"]),
            bool(data["flat_target"]),
            str(FLOATS[data["dtype"]]),
        )

    @property
    def width(self) -> int:
        """The number of features: a column with levels gives one for each but its first."""
        return self.inputs + sum(len(levels) - 2 for _, levels in self.levels)

    @property
    def feature_names(self) -> list[str]:
        """A name for each feature, such as `cut=Ideal` for a level."""
        return [name for name, _ in self._features()]

    @property
    def indicators(self) -> frozenset[int]:
        """The features that encode a level, and so can only be 0 or 1."""
        return frozenset(j for j, (_, binary) in enumerate(self._features()) if binary)

    def _features(self) -> list[tuple[str, bool]]:
        declared, features = dict(self.levels), []
        for j, name in enumerate(self.names or (f"x{j}" for j in range(self.inputs))):
            if j in declared:
                features += [(f"{name}={level}", True) for level in declared[j][1:]]
            else:
                features.append((name, False))
        return features

    def features(self, x: Any) -> Tensor:
        """`x` as a real tensor (..., width). It may share memory with `x`."""
        encoded = self._encode(x) if is_table(x) else _as_tensor(_as_array(x, "X"))
        if encoded.ndim == 0 or encoded.shape[-1] != self.width:
            raise ValueError(
                f"X has shape {tuple(encoded.shape)}, but {self.width} features were expected "
                "in its last dimension."
            )
        return encoded

    def rows(self, x: Any, y: Any, classes: Sequence[Level] | None) -> Rows:
        """One batch as rows. Only its form can raise."""
        features = _check_matrix(self.features(x)).detach()
        if y is None:
            if self.targets:
                raise ValueError("Every batch must be a pair (X, y).")
            return Rows(features, features[:, :0])
        if _target_shape(y, classes is not None)[0] != self.targets:
            raise ValueError(f"Every batch's y must have {self.targets} column(s).")
        if len(y) != len(features):
            raise ValueError("X and y must have the same number of rows.")
        targets = _as_array(y, "y", numeric=classes is None)
        if classes is not None:
            if isinstance(targets, Tensor):
                targets = targets.detach().cpu()
                targets = (targets.double() if targets.is_floating_point() else targets).numpy()
            targets = level_numbers(targets.reshape(-1), classes)
        return Rows(features, _as_tensor(targets).detach().reshape(len(features), self.targets))

    def _encode(self, table: Any) -> Tensor:
        names, columns = columns_of(table)
        if self.names is not None:
            columns = [columns[j] for j in find_columns(self.names, names)]
            names = list(self.names)
        declared, parts = dict(self.levels), []
        for j, (name, column) in enumerate(zip(names, columns, strict=True)):
            if j in declared:
                numbers = positions_of(column, declared[j])
                parts += [(numbers == i) + 0 * numbers for i in range(1, len(declared[j]))]
            elif not is_numeric(column):
                raise undeclared_text(name)
            else:
                parts.append(values_of(column))
        return torch.from_numpy(np.stack(parts)).T.contiguous()


def undeclared_text(name: str) -> TypeError:
    """The error for a column that is neither numeric nor declared. It quotes no value."""
    return TypeError(
        f"Column {name!r} is not numeric. If it is text, declare its levels, as in "
        f"levels={{{name!r}: [...]}}: they are public, so they are never read from the rows. "
        "Otherwise convert it to numbers or leave it out."
    )


def find_columns(wanted: Sequence[str], names: Sequence[str]) -> list[int]:
    """The position of each wanted name: its exact match, or else its one match as `tidy`."""
    if list(wanted) == list(names):
        return list(range(len(names)))
    exact: dict[str, list[int]] = {}
    loose: dict[str, list[int]] = {}
    for j, name in enumerate(names):
        exact.setdefault(name, []).append(j)
        loose.setdefault(tidy(name), []).append(j)
    found = [exact.get(name) or loose.get(tidy(name), []) for name in wanted]
    for name, positions in zip(wanted, found, strict=True):
        if not positions:
            shown = ", ".join(map(repr, names[:30])) + ", ..." * (len(names) > 30)
            raise ValueError(f"There is no column {name!r}. The columns are: {shown}.")
        if len(positions) > 1:
            raise ValueError(f"Several columns are called {name!r}. Rename all but one.")
    return [positions[0] for positions in found]


def check_declared(levels: Levels | None) -> dict[str, tuple[Level, ...]]:
    """The user's levels by column name, checked."""
    if not isinstance(levels, Mapping | None):
        raise TypeError("levels must map column names to lists, as in {'cut': ['Fair', 'Good']}.")
    return {str(k): check_levels(f"levels[{k!r}]", values) for k, values in (levels or {}).items()}


def _target_shape(y: Any, labelled: bool) -> tuple[int, bool]:
    shape = y.shape if is_table(y) else _as_array(y, "y", numeric=not labelled).shape
    if (
        len(shape) not in (1, 2)
        or 0 in shape[1:]
        or (labelled and tuple(shape[1:]) not in ((), (1,)))
    ):
        wanted = "one label for each row" if labelled else "shape (rows,) or (rows, targets)"
        raise ValueError(
            f"y must have {wanted}; it has {len(shape)} dimension(s), ending {tuple(shape[1:])}."
        )
    return (1, True) if len(shape) == 1 else (shape[1], False)


def _check_matrix(x: Any) -> Any:
    if x.ndim > 2:
        raise ValueError(
            f"X must have shape (rows, features); it has {x.ndim} dimensions. The unit of privacy "
            "is one row, so reshaping to (-1, features) would protect single tokens or pixels, "
            "not examples. Pool or flatten each example into one row, or reshape and declare "
            "rows_per_person."
        )
    if x.ndim < 2:
        raise ValueError("X must have shape (rows, features). For one feature, use X[:, None].")
    return x


def _as_array(data: Any, name: str, numeric: bool = True) -> Tensor | np.ndarray:
    """`data` as a tensor or an array, after checking its dtype."""
    if isinstance(data, Tensor):
        if data.is_complex() or data.layout != torch.strided or data.is_quantized or data.is_meta:
            raise TypeError(f"{name} must be a dense, real tensor. Convert it first.")
        return data
    if library_of(data):
        columns = columns_of(data)[1] if is_table(data) else [data]
        if numeric and not all(map(is_numeric, columns)):
            raise TypeError(f"{name} must be numeric. For text labels, use a classifier.")
        arrays = [values_of(column) for column in columns]
        return np.stack(arrays, axis=1) if is_table(data) else arrays[0]
    if isinstance(data, list | tuple):
        data = from_list(data, name, numeric)
    if not isinstance(data, np.ndarray):
        raise TypeError(f"{name} must be a tensor, array or data frame, not {type(data).__name__}.")
    if isinstance(data, np.ma.MaskedArray) and data.dtype.kind in "biuf":
        data = np.where(np.ma.getmaskarray(data), math.nan, data.data)
    if data.dtype.kind not in ("biuf" if numeric else "biufOUT"):
        raise TypeError(f"{name} has dtype {data.dtype}. Convert it to real numbers.")
    return np.asarray(data)


def from_list(data: Sequence[Any], name: str, numeric: bool) -> np.ndarray:
    """A list as an array whose dtype does not depend on the values."""
    try:
        objects = np.array(data, dtype=object)
    except ValueError as error:
        raise ValueError(f"The rows of {name} must all have the same length.") from error
    return as_float(objects) if numeric else objects


def _as_tensor(data: Tensor | np.ndarray) -> Tensor:
    if isinstance(data, Tensor):
        return data
    shareable = (
        data.dtype in (np.float32, np.float64) and data.dtype.isnative and data.flags.aligned
    )
    if not shareable or any(stride < 0 or stride % data.itemsize for stride in data.strides):
        data = as_float(data)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")  # Never written.
        return torch.from_numpy(data)
