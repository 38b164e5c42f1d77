"""What a user passes as X and y, brought to one of two forms: rows in memory, or a stream."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset

from torchdpreg.data.arrays import DenseSlices, check_aligned, from_list, is_sparse, split_columns
from torchdpreg.data.columns.containers import as_column, is_from_text_file, is_table
from torchdpreg.data.declared import Declared
from torchdpreg.data.extras import Extras
from torchdpreg.data.loading.batches import Entries, input_of, inputs_and_target
from torchdpreg.data.loading.grouping import BACKBONE_BATCH
from torchdpreg.data.loading.reach import is_a
from torchdpreg.data.loading.texts import is_loose, is_series, objects, texts_of, tried
from torchdpreg.data.loading.wrappers import training_loader
from torchdpreg.data.shards import InMemory
from torchdpreg.data.widths import voters

# Texts in a batch. They are sorted by length within it, and each length should have many.
LOOSE_BATCH = 2048


def batches_of(
    x: Any,
    y: Any,
    *,
    supervised: bool,
    labelled: bool = False,
    extras: Extras | None = None,
    backbone: bool = False,
    text: bool = False,
    declared: Declared | None = None,
) -> Any:
    """`InMemory` rows, a DataLoader or another stream. `text` says that the backbone takes that."""
    if isinstance(x, str | os.PathLike):
        raise TypeError("A Trainer takes files as RegressionDataModule.from_files(path, ...).")
    if y is None and hasattr(x, "train_dataloader"):
        x = training_loader(x)
    if backbone and isinstance(x, Mapping):
        x, target = inputs_and_target(x)
        x, y = texts_of(x) if text else named_rows(x), target if y is None and supervised else y
    listed = isinstance(x, list | tuple)
    if y is None and (supervised or not listed or are_batches(x, text)):
        whole = isinstance(x, Tensor | np.ndarray) or is_table(x) or is_sparse(x)
        if not (whole or is_series(x)):
            if is_map_style(x):
                return DataLoader(x, batch_size=BACKBONE_BATCH)
            if not isinstance(x, Iterable):
                raise TypeError(f"Cannot fit a {type(x).__name__}. Pass (X, y), or a loader.")
            return x
        if supervised:
            raise TypeError("y is missing. Call fit(X, y), or fit(loader) with (X, y) batches.")
    if y is not None and not supervised:
        raise TypeError("This estimator has no target. Call fit(X).")
    y = as_column(y)
    if isinstance(y, list | tuple):
        y = from_list(y, "y", not labelled, voters(x, len(y), declared or Declared(), set()))
    check_aligned(x, y)
    if extras is not None:
        y = extras.attach(x, y)
    if text and not is_table(x):
        x = texts_of(x)
    elif listed:
        x = from_list(x, "X", numeric=True)
    batch_size = LOOSE_BATCH if text or is_loose(x) else BACKBONE_BATCH
    if is_sparse(x):
        x = DenseSlices(x)
        return InMemory(x, y, batch_size if backbone else x.batch_size)
    return InMemory(x, y, batch_size if backbone else None)


def targets_beside(x: Any, y: Any) -> Any:
    """`y` for the features of `x`. A text file's targets are strings, whatever they stand for."""
    if y is None or not is_from_text_file(x):
        return y
    columns = [objects(column.to_pylist()) for column in split_columns(y)]
    return np.stack(columns, axis=1) if is_table(y) else columns[0]


def is_map_style(data: Any) -> bool:
    """Whether `data` is a dataset that gives its rows by index."""
    if isinstance(data, Dataset):
        return not isinstance(data, IterableDataset)
    return is_a(data, "datasets", "Dataset")


def are_batches(items: Sequence[Any], text: bool = False) -> bool:
    """Whether a list holds batches, each a matrix or a tuple that starts with one, and not rows."""
    if text:  # No one cell may decide.
        return len(items) > 0 and all(isinstance(item, list | tuple | Mapping) for item in items)
    first = items[0] if items else None
    if isinstance(first, list | tuple) and first:
        first = first[0]
    return isinstance(first, Mapping) or len(getattr(first, "shape", ())) >= 2


def named_rows(entries: Mapping[str, Any]) -> np.ndarray:
    """A dict of inputs, such as a tokeniser's output, as each row's own."""
    columns = {k: v for k, v in entries.items() if isinstance(v, Tensor | np.ndarray | list)}
    flat = any(getattr(column, "ndim", 1) == 0 for column in columns.values())
    if flat or len(columns) < len(entries) or len(set(map(len, columns.values()))) != 1:
        raise TypeError(
            "Each entry of X must be a tensor, array or list, with one item for each row."
        )

    def row(cells: tuple[Any, ...]) -> Any:
        return input_of(Entries(zip(columns, cells, strict=True))) or None

    return objects(tried(row, cells) for cells in zip(*columns.values(), strict=True))
