"""Public batches as rows: through the fit's backbone, and under its schema."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import torch

from torchdpreg.data.arrays import split_columns
from torchdpreg.data.columns.compact import each_text
from torchdpreg.data.columns.containers import columns_of, is_table, names_of
from torchdpreg.data.columns.convert import to_arrow, to_vectors
from torchdpreg.data.columns.features import is_gap
from torchdpreg.data.columns.names import find_columns, listed, present
from torchdpreg.data.columns.vectors import lengths_of
from torchdpreg.data.extras import numbers_in, with_extras
from torchdpreg.data.feed import Feed
from torchdpreg.data.loading.backbone import embed_rows
from torchdpreg.data.loading.batches import only_entry, rows_in
from torchdpreg.data.loading.forms import targets_beside
from torchdpreg.data.loading.predicting import texts_in
from torchdpreg.data.loading.probe import takes_text
from torchdpreg.data.loading.tokens import as_fitted
from torchdpreg.data.public.forms import pairs_of
from torchdpreg.data.public.rows import PublicRows
from torchdpreg.data.reader import open_cells, read_rows, without_lone_column
from torchdpreg.data.schema import Schema
from torchdpreg.rows import Rows, concatenate

# Of more rows than this, or more entries than the second number, a random part is kept.
MOST_ROWS, MOST_ENTRIES = 2**15, 2**23


def read_public(public: Any, feed: Feed, given: Iterable[Any]) -> PublicRows:
    """Read `public` as the started `feed` reads the private rows, which were `given` so."""
    try:
        return _read(public, feed, given)
    except (ValueError, TypeError, OSError) as error:
        if len(error.args) == 1:
            error.args = (f"public: {error}",)
        raise


def _read(public: Any, feed: Feed, given: Iterable[Any]) -> PublicRows:
    schema, random = feed.schema, np.random.default_rng(0)
    most = min(MOST_ROWS, MOST_ENTRIES // (schema.packed_width + schema.targets))
    blocks, lots, labelled = list[Rows](), np.zeros(0), False
    for x, y in pairs_of(public, feed, given):
        if feed.backbone is not None and not is_table(x) and not rows_in(x):
            continue
        blocks.append(_rows(feed, x, y))
        lots = np.append(lots, random.random(len(blocks[-1])))
        labelled |= y is not None and not is_gap(to_arrow(split_columns(y)[0])).all()
        if len(lots) > most:
            kept = np.sort(lots.argsort()[:most])
            blocks, lots = [concatenate(blocks)[torch.from_numpy(kept)]], lots[kept]
    if not len(lots):
        raise ValueError("There are no rows. If this is a generator that was read, make it again.")
    rows = concatenate(blocks)
    if labelled and not rows.y[:, : schema.targets].isfinite().any():
        fault = "a number" + " in the family's range" * (feed.least_target is not None)
        if feed.classes is not None:
            fault = f"among {listed(list(map(str, feed.classes)))}"
        raise ValueError(f"No label is {fault}. Write them as the private ones are, or pass none.")
    lacking = _lacking(schema, rows)
    if lacking >= set(range(schema.inputs + schema.targets)):
        names = listed(schema.column_names)
        raise ValueError(f"No row has a value in any of the private rows' columns: {names}.")
    return PublicRows(rows, lacking, schema.targets)


def _rows(feed: Feed, x: Any, y: Any) -> Rows:
    schema, exposures = feed.schema, _exposures(feed, x)
    if feed.backbone is None:
        x = _in_order(schema, without_lone_column(schema, only_entry(x)))
    else:
        y = targets_beside(x, y)
        text = is_table(x) or takes_text(feed.backbone, x)
        inputs = texts_in(x, feed.text_column) if text else x
        x = embed_rows(feed.backbone, as_fitted(feed.backbone, inputs), schema.width, private=False)
    y = np.full((len(x), schema.targets), np.nan) if y is None and schema.targets else y
    rows = read_rows(schema, x, y, feed.classes).widened(torch.device("cpu"), copy=True)
    rows = with_extras(rows, feed.least_target)
    if schema.exposed:  # Without one a label cannot be fitted, but still tells the target's size.
        exposures = np.full(len(rows), np.nan) if exposures is None else exposures
        rows = replace(rows, y=torch.cat([rows.y, torch.from_numpy(exposures)[:, None]], dim=1))
    if rows.cells is None:
        return rows
    names = rows.cells.column_names
    plain = [each_text(open_cells(rows, name), lambda text: text) for name in names]
    return replace(rows, cells=pa.table(plain, names))


def _exposures(feed: Feed, x: Any) -> np.ndarray | None:
    """The positive numbers in the column that is named as the private exposures' is, if any."""
    name = feed.exposure_column
    if name is None or not is_table(x) or not present([name], names_of(x)):
        return None
    values = numbers_in(x, "exposure", name, feed.declared.marks_of(name))[1]
    return np.where(np.isfinite(values) & (values > 0), values, np.nan)


def _in_order(schema: Schema, x: Any) -> Any:
    """A table with all of the schema's columns, of which those that it lacked are empty."""
    if not is_table(x) and (schema.is_open or schema.level_features):
        names = list(schema.column_names)
        raise TypeError(
            f"Pass a table that has some of the private one's columns: {listed(names)}."
        )
    if schema.names is None or not is_table(x):
        return x
    names, columns = columns_of(x)
    held = present(schema.names, names)
    found = dict(zip(held, find_columns(held, names), strict=True))
    empty = pa.nulls(len(x), pa.float64())
    cells = (columns[found[name]] if name in found else empty for name in schema.names)
    converted = [(to_vectors if j in schema.vectors else to_arrow)(c) for j, c in enumerate(cells)]
    for j in schema.vectors:
        lengths, width = lengths_of(converted[j]), len(schema.entries[j])
        if (lengths > 0).any() and width not in lengths:
            raise ValueError(f"The vectors in {schema.names[j]!r} must have {width} numbers.")
    return pa.table(converted, list(schema.names))


def _lacking(schema: Schema, rows: Rows) -> frozenset[int]:
    """The columns, targets and any exposure in which no row has a value."""
    seen = rows.x.isfinite().any(dim=0)
    has = [bool(seen[own.start : own.stop].any()) for own in schema.entries]
    for j in schema.open_columns:
        has[j] = not is_gap(open_cells(rows, j)).all()
    return frozenset(
        j for j, found in enumerate(has + rows.y.isfinite().any(0).tolist()) if not found
    )
