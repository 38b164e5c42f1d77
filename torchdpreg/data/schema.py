"""The public description of a table, and how its batches become rows."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdpreg.data.columns.containers import (
    columns_of,
    is_from_text_file,
    is_numeric,
    is_table,
    library_of,
    positions_of,
    values_of,
)
from torchdpreg.data.columns.levels import Level, as_float, check_levels, level_numbers, tidy
from torchdpreg.data.columns.readings import Reading
from torchdpreg.data.loading.arrays import dense
from torchdpreg.rows import Rows

Levels = Mapping[str, Sequence[Level]]

# A fit holds several float64 matrices of features^2, and of features * outputs, entries.
MAX_FEATURES, MAX_OUTPUTS = 8192, 4096
FLOATS = {str(d): d for d in (torch.float16, torch.bfloat16, torch.float32, torch.float64)}


@dataclass(frozen=True)
class Schema:
    """Names, levels, widths and dtypes. Nothing in it comes from a value but by a release."""

    # The number of input columns, their names if they have any, and declared levels by position.
    inputs: int
    names: tuple[str, ...] | None = None
    levels: tuple[tuple[int, tuple[Level, ...]], ...] = ()
    # The number of targets, and whether y has one dimension.
    targets: int = 0
    flat_target: bool = True
    dtype: str = "torch.float64"
    # By position, how to read each column that is not typed as numbers and has no declared levels.
    readings: tuple[tuple[int, Reading], ...] = ()
    # The column of ids by which each person's rows are capped. It is none of the inputs.
    person: str | None = None
    # Whether a feed adds each row's sample weight to y, after the targets.
    weighted: bool = False

    @staticmethod
    def of(
        x: Any, y: Any, levels: Levels | None, labelled: bool, day_first: bool | None = None
    ) -> "Schema":
        """Describe a batch, or raise an error that names what is wrong with its form."""
        if not isinstance(day_first, bool | None):
            raise TypeError("day_first must be True, False or None.")
        y = y if labelled else _parsed_targets(x, y)
        targets, flat = (0, True) if y is None else _target_shape(y, labelled)
        if is_table(x):
            names, columns = columns_of(x)
            given = check_declared(levels)
            declared = tuple(
                sorted(zip(find_columns(list(given), names), given.values(), strict=True))
            )
            readings = _readings(names, columns, dict(declared), day_first)
            schema = Schema(len(names), tuple(names), declared, targets, flat, readings=readings)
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
            # Version 1 had numbers and declared levels only.
            tuple((int(j), Reading.from_json(each)) for j, each in data.get("readings", ())),
            data.get("person"),
            weighted=bool(data.get("weighted")),
        )

    @property
    def width(self) -> int:
        """The number of features: a column with levels gives one for each but its first."""
        return self.inputs + sum(len(labels) - 1 for labels in self._labels().values())

    @property
    def spans(self) -> list[range]:
        """The features of each column."""
        labels = self._labels()
        widths = (len(labels[j]) if j in labels else 1 for j in range(self.inputs))
        return [range(*ends) for ends in pairwise(accumulate(widths, initial=0))]

    @property
    def column_names(self) -> Sequence[str]:
        """A name for each column. Unnamed ones are x0, x1 and so on."""
        return self.names or [f"x{j}" for j in range(self.inputs)]

    @property
    def feature_names(self) -> list[str]:
        """A name for each feature, such as `cut=Ideal` for a level."""
        labels, names = self._labels(), []
        for j, name in enumerate(self.column_names):
            names += [f"{name}={label}" for label in labels[j]] if j in labels else [name]
        return names

    @property
    def indicators(self) -> frozenset[int]:
        """The features that encode a level, or yes and no, and so can only be 0 or 1."""
        spans = self.spans
        return frozenset(i for j in (*self._labels(), *self._of_kind("yes/no")) for i in spans[j])

    @property
    def open_columns(self) -> tuple[int, ...]:
        """The columns that a survey has yet to settle."""
        return tuple(j for j, reading in self.readings if reading.is_open)

    @property
    def gappy_columns(self) -> list[int]:
        """The columns whose features can be missing. Found levels have "other" for that."""
        whole = self._of_kind("levels", "unread")
        return [j for j in range(self.inputs) if j not in whole]

    @property
    def needed_names(self) -> list[str]:
        """The columns that the features are read from."""
        unread = self._of_kind("unread")
        return [name for j, name in enumerate(self.column_names) if j not in unread]

    @property
    def levels_by_name(self) -> dict[str, tuple[Level, ...]]:
        """The levels of each text column, declared or found."""
        found = [(j, reading.levels) for j, reading in self.readings if reading.levels]
        return {self.column_names[j]: levels for j, levels in sorted([*self.levels, *found])}

    def columns_of(self, features: Sequence[int]) -> list[str]:
        """The names of the columns that these features come from, each once."""
        owners = [
            name for name, span in zip(self.column_names, self.spans, strict=True) for _ in span
        ]
        return list(dict.fromkeys(owners[j] for j in features))

    def unsurveyed(self, table: Any = None) -> "Schema":
        """The schema of a fit that makes no survey, which reads a text file's cells as numbers.

        The open columns of any other `table` are refused.
        """
        if self.open_columns and table is not None and not is_from_text_file(table):
            raise _undeclared_text(self.column_names[self.open_columns[0]])
        return replace(self, readings=tuple(r for r in self.readings if not r[1].is_open))

    def _of_kind(self, *kinds: str) -> set[int]:
        return {j for j, reading in self.readings if reading.kind in kinds}

    def _labels(self) -> dict[int, Sequence[Level]]:
        """By column, the levels that have a feature."""
        labels: dict[int, Sequence[Level]] = {j: levels[1:] for j, levels in self.levels}
        return labels | {j: reading.labels for j, reading in self.readings if reading.levels}

    def features(self, x: Any) -> Tensor:
        """`x` as a real tensor (..., width). It may share memory with `x`."""
        if self.names is not None and _is_labelled_row(x, self.names):
            return self._encode(x.to_frame().T)[0]
        encoded = self._encode(x) if is_table(x) else _as_tensor(_as_array(dense(x), "X"))
        if encoded.ndim == 0 or encoded.shape[-1] != self.width:
            raise ValueError(
                f"X has shape {tuple(encoded.shape)}, but {self.width} features were expected "
                "in its last dimension."
            )
        return encoded

    def rows(self, x: Any, y: Any, classes: Sequence[Level] | None) -> Rows:
        """One batch as rows, with the open columns as text. Only its form can raise."""
        features, cells = _check_matrix(self.features(x)).detach(), self._open_cells(x)
        if y is None:
            if self.targets:
                raise ValueError("Every batch must be a pair (X, y).")
            return Rows(features, features[:, :0], cells=cells)
        y = _parsed_targets(x, y) if classes is None else y
        if _target_shape(y, classes is not None)[0] != self.targets:
            raise ValueError(f"Every batch's y must have {self.targets} column(s).")
        if len(y) != len(features):
            raise ValueError("X and y must have the same number of rows.")
        if classes is not None and library_of(y) and not is_table(y):
            return Rows(features, torch.from_numpy(positions_of(y, classes))[:, None], cells=cells)
        targets = _as_array(y, "y", numeric=classes is None)
        if classes is not None:
            if isinstance(targets, Tensor):
                targets = targets.detach().cpu()
                targets = (targets.double() if targets.is_floating_point() else targets).numpy()
            targets = level_numbers(targets.reshape(-1), classes)
        shaped = _as_tensor(targets).detach().reshape(len(features), self.targets)
        return Rows(features, shaped, cells=cells)

    def blank_row(self) -> Rows:
        """One row in which everything is missing."""
        widths = (self.width, self.targets + self.weighted)
        x, y = (torch.full((1, n), math.nan, device="cpu") for n in widths)
        if not self.open_columns:
            return Rows(x, y)
        from torchdpreg.data.columns.features import blank_table

        return Rows(x, y, cells=blank_table(self.open_columns))

    def settled(self, rows: Rows) -> Rows:
        """Rows that this schema gave before its survey, as it would give them now."""
        if rows.cells is None:
            return rows
        cells = dict(zip(map(int, rows.cells.column_names), rows.cells.columns, strict=True))
        before, readings, parts = iter(rows.x.numpy().T), dict(self.readings), []
        for j, span in enumerate(self.spans):
            if j in cells:
                next(before)
                parts += _read(cells[j], readings[j], len(rows))
            else:
                parts += [next(before) for _ in span]
        return Rows(_side_by_side(parts), rows.y)

    def _pick(self, table: Any) -> dict[int, Any]:
        """The table's columns that are needed, by their position in the schema."""
        names, columns = columns_of(table)
        if self.names is None or tuple(names) == self.names:
            return dict(enumerate(columns))
        needed = sorted(set(range(self.inputs)) - self._of_kind("unread"))
        found = find_columns(self.needed_names, names)
        return {j: columns[position] for j, position in zip(needed, found, strict=True)}

    def _encode(self, table: Any) -> Tensor:
        columns, parts = self._pick(table), []
        declared, readings = dict(self.levels), dict(self.readings)
        for j in range(len(columns) if self.names is None else self.inputs):
            if j in declared:
                numbers = positions_of(columns[j], declared[j])
                parts += [(numbers == i) + 0 * numbers for i in range(1, len(declared[j]))]
            else:
                parts += _read(columns.get(j), readings.get(j, Reading("numbers")), len(table))
        return _side_by_side(parts)

    def _open_cells(self, table: Any) -> Any:
        if not self.open_columns:
            return None
        if not is_table(table):
            raise TypeError("Every batch's X must be a table, as the first one is.")
        from torchdpreg.data.columns.features import table_of  # Arrow is slow to import.

        columns = self._pick(table)
        return table_of({j: columns[j] for j in self.open_columns})


def _readings(
    names: list[str], columns: list[Any], declared: Mapping[int, Any], day_first: bool | None
) -> tuple[tuple[int, Reading], ...]:
    wanted = [j for j, column in enumerate(columns) if j not in declared and not is_numeric(column)]
    if not wanted:
        return ()
    from torchdpreg.data.columns.features import reading_of

    return tuple(
        (j, Reading(reading_of(names[j], columns[j]), day_first=day_first)) for j in wanted
    )


def _read(column: Any, reading: Reading, rows: int) -> list[np.ndarray]:
    """One column's features. An open or unread column is one feature of zeros."""
    if reading.is_open or reading.kind == "unread":
        return [np.zeros(rows)]
    if reading.kind == "numbers" and is_numeric(column):
        return [values_of(column)]
    from torchdpreg.data.columns.features import features_of

    return features_of(column, reading)


def _side_by_side(features: list[np.ndarray]) -> Tensor:
    return torch.from_numpy(np.stack(features, dtype=np.float64)).T.contiguous()


def _is_labelled_row(x: Any, names: Sequence[str]) -> bool:
    """Whether `x` is a pandas Series whose labels are names, and not the numbers of rows."""
    if library_of(x) != "pandas" or x.ndim != 1 or not hasattr(x, "index"):
        return False
    return x.index.dtype.kind not in "iu" or set(names) <= set(map(str, x.index))


def _parsed_targets(x: Any, y: Any) -> Any:
    """`y` as numbers, if its dtype leaves open what it holds: objects, or a text file's cells."""
    if not library_of(y):
        return y
    columns = columns_of(y)[1] if is_table(y) else [y]
    untyped = [is_from_text_file(x) or str(getattr(c, "dtype", "")) == "object" for c in columns]
    typed = list(map(is_numeric, columns))
    if all(typed) or not all(map(max, untyped, typed)):
        return y
    from torchdpreg.data.columns.features import numbers_of

    numbers = [numbers_of(column) for column in columns]
    return np.stack(numbers, axis=1) if is_table(y) else numbers[0]


def _undeclared_text(name: str) -> TypeError:
    """The error for a column that is neither numeric nor declared. It quotes no value."""
    return TypeError(
        f"Column {name!r} is not numeric. If it is text, declare its levels, as in "
        f"levels={{{name!r}: [...]}}: this estimator does not look for them in the rows. "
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
    if labelled and library_of(y) and not is_table(y):
        return 1, True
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
    if isinstance(data, np.ma.MaskedArray) and data.dtype.kind in "biufO":
        data = np.where(np.ma.getmaskarray(data), math.nan, data.data)
    if data.dtype.kind not in ("biufO" if numeric else "biufOUT"):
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
