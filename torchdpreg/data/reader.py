"""A batch (X, y) under a schema: its form as the schema, and its cells as rows.

Only a batch's form can raise: its shapes, dtypes and names.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
import torch
from torch import Tensor

from torchdpreg.data.arrays import (
    as_array,
    as_tensor,
    check_matrix,
    dense,
    from_list,
    split_columns,
)
from torchdpreg.data.columns.containers import (
    columns_of,
    is_column,
    is_from_text_file,
    is_table,
    library_of,
    names_of,
)
from torchdpreg.data.columns.convert import holds, to_arrow, to_compact, to_vectors
from torchdpreg.data.columns.features import compact_text, entries_of, values_of
from torchdpreg.data.columns.levels import positions_in, without
from torchdpreg.data.columns.names import find_columns
from torchdpreg.data.columns.quantities import ANY_UNIT
from torchdpreg.data.columns.readings import NUMBERS, Kind, Level, Reading
from torchdpreg.data.columns.vectors import lengths_of, matrix_of
from torchdpreg.data.declared import DEFAULT_CLASSES, Declared
from torchdpreg.data.packed import Unpacking
from torchdpreg.data.schema import FLOATS, MAX_FEATURES, MAX_LEVELS, MAX_OUTPUTS, Schema
from torchdpreg.data.widths import LONE_X, LONE_Y, Pairs, is_vector_target, widths_of
from torchdpreg.rows import Rows

_KINDS: dict[str, Kind] = {"text": "cells", "objects": "cells", "categories": "categories"}
_KINDS |= {"numbers": "numbers", "days": "days"}
_NO_WIDTH = (
    "holds lists, but most of the first rows do not agree on a length, or too few do. Make them "
    "vectors of one length; for few rows or few people, give them a fixed-size list dtype."
)


def schema_of(
    x: Any, y: Any, declared: Declared, classes: Sequence[Level] | None, batches: Pairs = ()
) -> Schema:
    """Describe a batch, or raise an error that names what is wrong with its form.

    `batches` are all the rows from the first on, by which the widths of vectors are judged.
    """
    widths = widths_of(x, y, batches, declared)
    if widths.get(LONE_Y, 0) > 1:
        targets, flat, y = widths[LONE_Y], False, None
    else:
        targets, flat = (0, True) if y is None else _target_shape(y, classes is not None)
    if y is not None:
        _check_targets(y, classes, typed=not is_from_text_file(x))
    if is_table(x):
        schema = _table_schema(x, y, declared, classes is not None, widths)
    elif declared.levels or declared.categorical or declared.na_values:
        raise ValueError(
            "levels, categorical and na_values are about a table's columns, so X must be a data "
            "frame or an Arrow table."
        )
    elif LONE_X in widths:
        reading = Reading("vectors", width=widths[LONE_X])
        schema = Schema(1, tuple(names_of(x)) or None, readings=((0, reading),))
    elif is_column(x) and holds(x) == "vectors":
        raise TypeError(f"X {_NO_WIDTH}")
    else:
        array = check_matrix(as_array(x, "X"))
        dtype = "torch." + str(array.dtype).removeprefix("torch.")
        if dtype not in FLOATS:
            dtype = str(torch.get_default_dtype() if isinstance(x, Tensor) else torch.float64)
        schema = Schema(array.shape[1], dtype=dtype)
    if not (schema.width and schema.packed_width <= MAX_FEATURES and targets <= MAX_OUTPUTS):
        raise ValueError(
            f"A fit takes 1 to {MAX_FEATURES:,} features and at most {MAX_OUTPUTS:,} targets, "
            f"not {schema.packed_width:,} and {targets:,}. Pool or project wide features with a "
            "fixed map first."
        )
    if (levels := sum(schema.level_features.values())) > MAX_LEVELS:
        raise ValueError(
            f"A fit takes at most {MAX_LEVELS:,} levels in all, besides each column's first, and "
            f"{levels:,} are declared. Join the rare ones, or leave out a column."
        )
    if len(schema.vectors) == schema.inputs:  # Its layer is to follow the model that made them.
        schema = replace(schema, dtype=str(torch.float32))
    return replace(schema, targets=targets, flat_target=flat)


def without_lone_column(schema: Schema, x: Any) -> Any:
    """An X that is one column of vectors as the table or matrix that was fitted. Others stay."""
    if not is_column(x) or holds(x) not in ("vectors", "objects"):
        return x
    vectors = to_vectors(x)
    if schema.vectors and schema.inputs == 1:
        return pa.table([vectors], schema.column_names)
    # Objects with no vector among them are one row's numbers.
    is_matrix = holds(x) == "vectors" or (lengths_of(vectors) > 0).any()
    return matrix_of(vectors, schema.width) if is_matrix and schema.width == schema.inputs else x


def read_features(schema: Schema, x: Any) -> Tensor:
    """`x` as a real tensor (..., width). It may share memory with `x`."""
    x = without_lone_column(schema, x)
    if is_table(x):
        return Unpacking(schema)(pack(schema, cells_of(schema, x, to_compact), len(x)))
    features = as_tensor(x, "X")
    if features.ndim == 0 or features.shape[-1] != schema.width:
        raise ValueError(
            f"X has shape {tuple(features.shape)}, but {schema.width} features were expected in "
            "its last dimension."
        )
    return features


def read_rows(schema: Schema, x: Any, y: Any, classes: Sequence[Level] | None) -> Rows:
    """One batch as packed rows. Columns that a survey has yet to settle come along as text."""
    if (schema.is_open or schema.level_features) and not is_table(x):
        raise TypeError("Every batch's X must be a table, as the first one is.")
    cells = cells_of(schema, x, to_compact) if is_table(x) else {}
    features = pack(schema, cells, len(x)) if is_table(x) else read_features(schema, x)
    features = check_matrix(features).detach()
    if y is None and schema.targets:
        raise ValueError("Every batch must be a pair (X, y).")
    if is_vector_target(schema, y):
        y = matrix_of(to_vectors(y), schema.targets)
    if y is not None and _target_shape(y, classes is not None)[0] != schema.targets:
        raise ValueError(f"Every batch's y must have {schema.targets} column(s).")
    if y is not None and len(y) != len(features):
        raise ValueError("X and y must have the same number of rows.")
    if y is None:
        targets = features[:, :0]
    elif classes is not None:
        targets = label_positions(y, classes).reshape(len(features), schema.targets)
    elif library_of(y) or schema.target_readings:
        given = dict(enumerate(map(to_compact, split_columns(y)), schema.inputs))
        targets, cells = _targets(schema, given), cells | given
    else:
        targets = as_tensor(y, "y").detach().reshape(len(features), schema.targets)
    readings, opened = schema.all_readings, (*schema.open_columns, *schema.open_targets)
    text = {str(j): compact_text(without(readings[j].na_values, cells[j])) for j in opened}
    return Rows(features, targets, cells=pa.table(text) if text else None)


def blank_row(schema: Schema) -> Rows:
    """One row in which everything is missing."""
    widths = (schema.packed_width, schema.targets + schema.exposed + schema.weighted)
    x, y = (torch.full((1, n), math.nan, device="cpu") for n in widths)
    text = {str(j): pa.nulls(1, pa.string()) for j in (*schema.open_columns, *schema.open_targets)}
    return Rows(x, y, cells=pa.table(text) if text else None)


def open_cells(rows: Rows, column: int | str) -> Any:
    """The text of a column that `read_rows` left open, as one array."""
    cells = rows.cells[str(column)]
    return cells.chunk(0) if cells.num_chunks == 1 else cells.combine_chunks()


def settled_rows(schema: Schema, rows: Rows) -> Rows:
    """Rows that were read before a survey, as its `schema` would read them."""
    if rows.cells is None:
        return rows
    cells = {int(name): open_cells(rows, name) for name in rows.cells.column_names}
    before, readings = rows.x.numpy(), schema.all_readings
    parts = [
        _read(cells[j], readings[j], len(rows)) if j in cells else before[:, own.start : own.stop]
        for j, own in enumerate(schema.entries)
    ]
    y = rows.y.clone()
    for k, reading in schema.target_readings:
        if schema.inputs + k in cells and not reading.is_open:  # A cell in another unit is lost.
            y[torch.from_numpy(np.isnan(values_of(cells[schema.inputs + k], reading))), k] = (
                math.nan
            )
    return Rows(_side_by_side(parts), y)


def cells_of(
    schema: Schema, table: Any, convert: Callable[[Any], Any] = to_arrow
) -> dict[int, Any]:
    """The table's columns that are needed, in the one form, by their position in the schema."""
    names, columns = columns_of(table)
    if schema.names is None and len(names) != schema.inputs:
        raise ValueError(f"X has {len(names)} columns, but {schema.inputs} were expected.")
    needed, vectors, in_place = schema.needed_columns, schema.vectors, (None, tuple(names))
    found = needed if schema.names in in_place else find_columns(schema.needed_names, names)
    return {
        j: (to_vectors if j in vectors else convert)(columns[position])
        for j, position in zip(needed, found, strict=True)
    }


def pack(schema: Schema, cells: dict[int, Any], rows: int) -> Tensor:
    """The packed rows of what `cells_of` gave."""
    declared, readings = dict(schema.levels), schema.all_readings
    if len(schema.open_columns) == schema.inputs:
        return torch.from_numpy(np.zeros((rows, schema.inputs)))
    parts = [
        positions_in(declared[j], cells[j])
        if j in declared
        else _read(cells.get(j), readings.get(j, NUMBERS), rows)
        for j in range(schema.inputs)
    ]
    return _side_by_side(parts)


def _read(cells: Any, reading: Reading, rows: int) -> np.ndarray:
    """One column's entries. An open or unread column is one of zeros."""
    unread = reading.is_open or reading.kind == "unread"
    return np.zeros(rows) if unread else entries_of(cells, reading)


def _targets(schema: Schema, cells: dict[int, Any]) -> Tensor:
    """Until a survey has found a target's unit, any will do."""
    readings = {j: schema.all_readings.get(j, NUMBERS) for j in cells}
    readings = {j: replace(r, unit=ANY_UNIT) if r.is_open else r for j, r in readings.items()}
    return _side_by_side([values_of(cells[j], readings[j]) for j in cells])


def label_positions(y: Any, classes: Sequence[Level]) -> Tensor:
    """Each label's position among the classes, or NaN, row after row.

    If the classes are words, an integer is a position already, as in Hugging Face's datasets.
    """

    def positions(column: Any) -> np.ndarray:
        found = positions_in(classes, cells := to_compact(column))
        if not _are_words(tuple(classes)) or holds(column) not in ("objects", "numbers"):
            return found
        return np.where(np.isnan(found), positions_in(range(len(classes)), cells, False), found)

    return _side_by_side(list(map(positions, _by_dtype(y)))).reshape(-1)


def _by_dtype(y: Any) -> list[Any]:
    """A table's columns, or all of an array's cells as one column."""
    y = from_list(y, "y", numeric=False) if isinstance(y, list | tuple) else dense(y)
    return split_columns(y if library_of(y) else y.reshape(-1, 1))


def _side_by_side(features: list[np.ndarray]) -> Tensor:
    """Columns (rows,) and blocks (rows, several) as one matrix. A lone block is not copied."""
    blocks = [part if part.ndim == 2 else part[:, None] for part in features]
    if len(features) == 1 and features[0].ndim == 2:
        return as_tensor(features[0], "X")
    if any(block.shape[1] > 1 for block in blocks):
        return torch.from_numpy(np.concatenate(blocks, axis=1, dtype=np.float64))
    # Single columns are quicker to join along their length.
    columns = np.concatenate([block.T for block in blocks], dtype=np.float64)
    return torch.from_numpy(columns).T.contiguous()


def _table_schema(
    x: Any, y: Any, declared: Declared, labelled: bool, widths: dict[str | int, int]
) -> Schema:
    names, columns = columns_of(x)
    targets = [] if y is None else split_columns(y)
    called = [] if y is None else declared.targets or names_of(y) or [""] * len(targets)
    levels = dict(
        zip(find_columns([*declared.levels], names), declared.levels.values(), strict=True)
    )
    readings = {}
    for j in sorted(set(range(len(names))) - set(levels)):
        if names[j] in widths and not declared.is_categorical(names[j]):
            readings[j] = Reading("vectors", width=widths[names[j]])
            continue
        if (kind := _KINDS.get(held := holds(columns[j]))) is None:
            fault = "holds neither numbers, text nor dates, nor vectors of numbers."
            if held == "vectors":
                fault = "holds vectors, which are no codes." if names[j] in widths else _NO_WIDTH
            raise TypeError(f"Column {names[j]!r} {fault} Convert it, or leave it out.")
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
    if len(shape) not in (1, 2) or 0 in shape[1:]:
        raise ValueError(
            f"y must have shape (rows,) or (rows, {'labels' if labelled else 'targets'}); it has "
            f"{len(shape)} dimension(s), ending {tuple(shape[1:])}."
        )
    return (1, True) if len(shape) == 1 else (shape[-1], False)


def _check_targets(y: Any, classes: Sequence[Level] | None, typed: bool) -> None:
    """Refuse a y whose dtype shows that the budget would go on no row. Text files have none."""
    if classes is None and not library_of(y):
        return
    held = set(map(holds, _by_dtype(y)))
    if "vectors" in held:
        raise TypeError(
            "A y of lists must be one column, and most of its first rows must agree on a length "
            "of two or more. For several labels a row, give a 0 or 1 for every label, and not "
            "the numbers of those that apply."
        )
    if not typed:
        return
    if classes is None:
        if not held <= {"numbers", "objects"}:
            raise TypeError(
                "y must be numeric. For text labels, use a classifier. If it holds numbers with "
                "a unit, pass it as an array of objects, as in y=column.to_numpy()."
            )
        return
    text = "text" in held and classes is DEFAULT_CLASSES
    if text or ("numbers" in held and _are_words(tuple(classes))):
        raise TypeError(
            f"The labels are {'text' if text else 'numbers'}, and the classes are not. Classes "
            "are never read from the labels: declare them as y has them, as in "
            "classes=['no', 'yes'] or classes=[1, 2]."
        )


@lru_cache(maxsize=16)
def _are_words(classes: tuple[Level, ...]) -> bool:
    text = to_arrow(np.array(classes, dtype=object))
    return bool(np.isnan(values_of(text, NUMBERS)).all())
