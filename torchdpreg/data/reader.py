"""A batch (X, y) under a schema: its form as the schema, and its cells as rows.

Only a batch's form can raise: its shapes, dtypes and names.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import torch
from torch import Tensor

from torchdpreg.data.arrays import as_array, as_tensor, check_matrix, split_columns
from torchdpreg.data.columns.containers import (
    columns_of,
    is_from_text_file,
    is_table,
    library_of,
    names_of,
)
from torchdpreg.data.columns.convert import holds, to_arrow
from torchdpreg.data.columns.features import features_of, text_of, values_of
from torchdpreg.data.columns.levels import positions_in, without
from torchdpreg.data.columns.names import find_columns
from torchdpreg.data.columns.quantities import ANY_UNIT
from torchdpreg.data.columns.readings import NUMBERS, Kind, Level, Reading
from torchdpreg.data.declared import DEFAULT_CLASSES, Declared
from torchdpreg.data.schema import FLOATS, MAX_FEATURES, MAX_OUTPUTS, Schema
from torchdpreg.rows import Rows

_KINDS: dict[str, Kind] = {"text": "cells", "objects": "cells", "categories": "categories"}
_KINDS |= {"numbers": "numbers", "days": "days"}


def schema_of(x: Any, y: Any, declared: Declared, classes: Sequence[Level] | None) -> Schema:
    """Describe a batch, or raise an error that names what is wrong with its form."""
    targets, flat = (0, True) if y is None else _target_shape(y, classes is not None)
    if y is not None and not is_from_text_file(x):
        _check_targets(y, classes)
    if is_table(x):
        schema = _table_schema(x, y, declared, classes is not None)
    elif declared.levels or declared.categorical or declared.na_values:
        raise ValueError(
            "levels, categorical and na_values are about a table's columns, so X must be a data "
            "frame or an Arrow table."
        )
    else:
        array = check_matrix(as_array(x, "X"))
        dtype = "torch." + str(array.dtype).removeprefix("torch.")
        if dtype not in FLOATS:
            dtype = str(torch.get_default_dtype() if isinstance(x, Tensor) else torch.float64)
        schema = Schema(array.shape[1], dtype=dtype)
    if not 0 < schema.width <= MAX_FEATURES or targets > MAX_OUTPUTS:
        raise ValueError(
            f"A fit takes 1 to {MAX_FEATURES:,} features and at most {MAX_OUTPUTS:,} targets, "
            f"not {schema.width:,} and {targets:,}. Pool or project wide features with a "
            "fixed map first."
        )
    return replace(schema, targets=targets, flat_target=flat)


def read_features(schema: Schema, x: Any) -> Tensor:
    """`x` as a real tensor (..., width). It may share memory with `x`."""
    features = encode(schema, cells_of(schema, x), len(x)) if is_table(x) else as_tensor(x, "X")
    if features.ndim == 0 or features.shape[-1] != schema.width:
        raise ValueError(
            f"X has shape {tuple(features.shape)}, but {schema.width} features were expected in "
            "its last dimension."
        )
    return features


def read_rows(schema: Schema, x: Any, y: Any, classes: Sequence[Level] | None) -> Rows:
    """One batch as rows. Columns that a survey has yet to settle come along as text."""
    if schema.is_open and not is_table(x):
        raise TypeError("Every batch's X must be a table, as the first one is.")
    cells = cells_of(schema, x) if is_table(x) else {}
    features = encode(schema, cells, len(x)) if cells else read_features(schema, x)
    features = check_matrix(features).detach()
    if y is None and schema.targets:
        raise ValueError("Every batch must be a pair (X, y).")
    if y is not None and _target_shape(y, classes is not None)[0] != schema.targets:
        raise ValueError(f"Every batch's y must have {schema.targets} column(s).")
    if y is not None and len(y) != len(features):
        raise ValueError("X and y must have the same number of rows.")
    if y is None:
        targets = features[:, :0]
    elif classes is not None:
        targets = _side_by_side([positions_in(classes, to_arrow(split_columns(y)[0]))])
    elif library_of(y) or schema.target_readings:
        given = dict(enumerate(map(to_arrow, split_columns(y)), schema.inputs))
        targets, cells = _targets(schema, given), cells | given
    else:
        targets = as_tensor(y, "y").detach().reshape(len(features), schema.targets)
    readings, opened = schema.all_readings, (*schema.open_columns, *schema.open_targets)
    text = {str(j): text_of(without(readings[j].na_values, cells[j])) for j in opened}
    return Rows(features, targets, cells=pa.table(text) if text else None)


def blank_row(schema: Schema) -> Rows:
    """One row in which everything is missing."""
    widths = (schema.width, schema.targets + schema.weighted)
    x, y = (torch.full((1, n), math.nan, device="cpu") for n in widths)
    text = {str(j): pa.nulls(1, pa.string()) for j in (*schema.open_columns, *schema.open_targets)}
    return Rows(x, y, cells=pa.table(text) if text else None)


def settled_rows(schema: Schema, rows: Rows) -> Rows:
    """Rows that were read before a survey, as its `schema` would read them."""
    if rows.cells is None:
        return rows
    cells = {int(name): rows.cells[name].combine_chunks() for name in rows.cells.column_names}
    before, readings, parts = iter(rows.x.numpy().T), schema.all_readings, []
    for j, span in enumerate(schema.spans):
        if j in cells:
            next(before)
            parts += _read(cells[j], readings[j], len(rows))
        else:
            parts += [next(before) for _ in span]
    y = rows.y.clone()
    for k, reading in schema.target_readings:
        if schema.inputs + k in cells and not reading.is_open:  # A cell in another unit is lost.
            y[torch.from_numpy(np.isnan(values_of(cells[schema.inputs + k], reading))), k] = (
                math.nan
            )
    return Rows(_side_by_side(parts), y)


def cells_of(schema: Schema, table: Any) -> dict[int, Any]:
    """The table's columns that are needed, in the one form, by their position in the schema."""
    names, columns = columns_of(table)
    if schema.names is None:
        if len(names) != schema.inputs:
            raise ValueError(f"X has {len(names)} columns, but {schema.inputs} were expected.")
        return dict(enumerate(map(to_arrow, columns)))
    needed = schema.needed_columns
    found = needed if tuple(names) == schema.names else find_columns(schema.needed_names, names)
    return {j: to_arrow(columns[position]) for j, position in zip(needed, found, strict=True)}


def encode(schema: Schema, cells: dict[int, Any], rows: int) -> Tensor:
    """The features (rows, width) of what `cells_of` gave."""
    declared, readings, parts = dict(schema.levels), schema.all_readings, []
    for j in range(schema.inputs):
        if j in declared:
            positions = positions_in(declared[j], cells[j])
            parts += [(positions == i) + 0 * positions for i in range(1, len(declared[j]))]
        else:
            parts += _read(cells.get(j), readings.get(j, NUMBERS), rows)
    return _side_by_side(parts)


def _read(cells: Any, reading: Reading, rows: int) -> list[np.ndarray]:
    """One column's features. An open or unread column is one feature of zeros."""
    unread = reading.is_open or reading.kind == "unread"
    return [np.zeros(rows)] if unread else features_of(cells, reading)


def _targets(schema: Schema, cells: dict[int, Any]) -> Tensor:
    """Until a survey has found a target's unit, any will do."""
    readings = {j: schema.all_readings.get(j, NUMBERS) for j in cells}
    readings = {j: replace(r, unit=ANY_UNIT) if r.is_open else r for j, r in readings.items()}
    return _side_by_side([values_of(cells[j], readings[j]) for j in cells])


def _side_by_side(features: list[np.ndarray]) -> Tensor:
    return torch.from_numpy(np.stack(features, dtype=np.float64)).T.contiguous()


def _table_schema(x: Any, y: Any, declared: Declared, labelled: bool) -> Schema:
    names, columns = columns_of(x)
    targets = [] if y is None else split_columns(y)
    called = declared.targets or names_of(y) or [""] * len(targets)
    levels = dict(
        zip(find_columns([*declared.levels], names), declared.levels.values(), strict=True)
    )
    readings = {}
    for j in sorted(set(range(len(names))) - set(levels)):
        if (kind := _KINDS.get(holds(columns[j]))) is None:
            raise TypeError(
                f"Column {names[j]!r} holds neither numbers, text nor dates. Convert it, or leave "
                "it out."
            )
        kind = "categories" if declared.is_categorical(names[j]) else kind
        day_first = None if kind == "numbers" else declared.day_first
        readings[j] = Reading(kind, day_first=day_first, na_values=declared.marks_of(names[j]))
    target_readings = {
        k: Reading(_KINDS[holds(column)], na_values=declared.marks_of(name))
        for k, (name, column) in enumerate(zip(called, targets, strict=True))
        if not labelled
    }
    features, outputs = (
        tuple(item for item in each.items() if item[1] != NUMBERS)
        for each in (readings, target_readings)
    )
    schema = Schema(len(names), tuple(names), tuple(sorted(levels.items())), readings=features)
    return replace(schema, target_readings=outputs)


def _target_shape(y: Any, labelled: bool) -> tuple[int, bool]:
    if library_of(y):
        shape = y.shape if is_table(y) else (len(y),)
    else:
        shape = as_array(y, "y", numeric=not labelled).shape
    if len(shape) not in (1, 2) or 0 in shape[1:] or (labelled and shape[1:] not in ((), (1,))):
        wanted = "one label for each row" if labelled else "shape (rows,) or (rows, targets)"
        raise ValueError(
            f"y must have {wanted}; it has {len(shape)} dimension(s), ending {tuple(shape[1:])}."
        )
    return (1, True) if len(shape) == 1 else (shape[-1], False)


def _check_targets(y: Any, classes: Sequence[Level] | None) -> None:
    """Refuse a y whose dtype shows that the budget would go on no row."""
    if classes is None:
        if library_of(y) and not set(map(holds, split_columns(y))) <= {"numbers", "objects"}:
            raise TypeError(
                "y must be numeric. For text labels, use a classifier. If it holds numbers with "
                "a unit, pass it as an array of objects, as in y=column.to_numpy()."
            )
        return
    held = holds(split_columns(y)[0])
    if (held == "text" and classes is DEFAULT_CLASSES) or (
        held == "numbers" and _are_words(classes)
    ):
        raise TypeError(
            f"The labels are {held}, and the classes are not. Classes are never read from the "
            "labels: declare them as y has them, as in classes=['no', 'yes'] or classes=[1, 2]."
        )


def _are_words(classes: Sequence[Level]) -> bool:
    text = to_arrow(np.array(classes, dtype=object))
    return bool(np.isnan(values_of(text, NUMBERS)).all())
