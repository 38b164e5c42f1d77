"""Whatever a fit takes, as the batches to predict from, in the order of the rows."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor, nn
from torch.utils.data import DataLoader

from torchdpreg.data.arrays import dense
from torchdpreg.data.columns.containers import as_table, columns_of, is_table, library_of, names_of
from torchdpreg.data.columns.names import TARGET_KEYS
from torchdpreg.data.loading.backbone import embed_rows
from torchdpreg.data.loading.batches import (
    CollateAlone,
    Pair,
    Pairs,
    inputs_and_target,
    only_entry,
    pooled,
    rows_in,
)
from torchdpreg.data.loading.forms import are_batches, batches_of, is_map_style
from torchdpreg.data.loading.grouping import in_order
from torchdpreg.data.loading.loaders import once_each
from torchdpreg.data.loading.probe import takes_text
from torchdpreg.data.loading.reach import is_a
from torchdpreg.data.loading.texts import TEXT_KEY, is_numeric, is_series, text_key, texts_of
from torchdpreg.data.loading.tokens import as_fitted
from torchdpreg.data.loading.wrappers import unwrap
from torchdpreg.data.schema import Schema


def is_stream(data: Any, schema: Schema) -> bool:
    """Whether `data` gives batches, or rows one by one, and is not itself an array or a table."""
    if isinstance(data, list | tuple):  # A list of matrices is one array, with more dimensions.
        return are_batches(data) and not hasattr(data[0], "shape")
    if is_a(data, "datasets", "Dataset"):  # A table, unless the model has no columns like its own.
        return schema.names is None and data.num_columns != schema.inputs
    if hasattr(data, "shape") or library_of(data) or is_series(data):
        return False
    if isinstance(data, Mapping | str | bytes | os.PathLike):
        return False
    return isinstance(data, Iterable) or is_map_style(data) or hasattr(data, "train_dataloader")


def outputs_in_order(
    data: Any,
    backbone: nn.Module | None,
    width: int,
    outputs: int,
    predict: Callable[[Any], Tensor],
    text_column: str | None = None,
) -> Tensor:
    """The outputs (rows, outputs) for `data`. A row that cannot be read has `width` NaN features.

    `predict` is given each batch's X if there is no backbone, and else the backbone's output.
    """
    text = backbone is not None and takes_text(backbone, data)
    if text and (is_table(table := as_table(data)) or isinstance(table, Mapping)):
        names = set(names_of(table) or table)
        tokens = "input_ids" in names and not names & {TEXT_KEY, text_column}
        data = data if tokens else texts_in(table, text_column)
    data = batches_of(data, None, supervised=False, backbone=backbone is not None, text=text)
    data = unwrap(data)[0]
    collate = CollateAlone(False, False, text=text, in_order=True)
    rows, parts = 0, []

    def numbered() -> Iterator[Pair]:
        nonlocal rows
        for x in _inputs(data, collate):
            x = texts_in(x, text_column) if text and x is not None and not collated else x
            start, rows = rows, rows + (1 if x is None else rows_in(x))
            yield x, np.arange(start, rows)

    # Only rows that a DataLoader collates are sure to be copies, which can wait for others.
    collated = isinstance(data, DataLoader) and data.batch_sampler is not None
    for x, positions in pooled(numbered()) if collated else numbered():
        if x is None:
            x = np.full((1, width), np.nan, np.float32)
        elif backbone is None:
            x = only_entry(x)
        else:
            x = embed_rows(backbone, as_fitted(backbone, x), width, private=False)
        parts.append((positions.tolist(), predict(x)))
    return in_order(parts, rows, outputs)


def texts_in(x: Any, column: str | None) -> Any:
    """The texts of a batch that may have other columns. `column` is the one that a fit used."""
    if is_table(x):
        x = dict(zip(*columns_of(x), strict=True))
    if isinstance(x, Mapping) and (column in x or not is_numeric(x)):
        x = x[column if column in x else text_key([k for k in x if k not in TARGET_KEYS])]
    return texts_of(x)


def _inputs(data: Any, collate: CollateAlone) -> Iterator[Any]:
    """Each batch's X, or None for one row that has none."""
    loader, readable = isinstance(data, DataLoader), False
    for batch in once_each(data, 0, 1, collate) if loader else data:
        if collate.text and isinstance(batch, list) and any(isinstance(x, str) for x in batch):
            batch = (batch,)  # Texts with no target.
        for x, _ in batch.pairs if isinstance(batch, Pairs) else [inputs_and_target(batch)]:
            readable |= x is not None
            yield dense(x)
    if loader and not readable:  # The fault is in the loader's code, so its error should show.
        next(iter(once_each(data, 0, 1, replace(collate, strict=True))), None)
