"""Refusing the private rows as public ones, by their objects, memory and files, and no value."""

import os
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import torch
from torch.utils.data import ConcatDataset, DataLoader, Subset, TensorDataset

from torchdpreg.data.columns.containers import as_column, columns_of, is_table, library_of
from torchdpreg.data.formats.files import FileRows
from torchdpreg.data.inputs import are_paths, names_columns, names_targets
from torchdpreg.data.loading.wrappers import unwrap
from torchdpreg.data.shards import InMemory


class Holders:
    """The objects, stretches of memory and files that hold some rows."""

    def __init__(self, *given: Any) -> None:
        # Those whose rows are all used, and the data sets of which a part is. Each holder is kept,
        # so that its id and its memory are not used again.
        self._whole = {_key(each): each for each in _holders(*given)}
        parents = [each.dataset for each in self._whole.values() if isinstance(each, Subset)]
        self._parts = {_key(each): each for each in _holders(*parents)}

    def refuse(self, x: Any, y: Any = None) -> None:
        """Raise if these public rows share a holder. Two parts of one data set may differ."""
        named = names_columns(y) and (are_paths(x) or names_targets(y, x, by_length=True))
        public = Holders(x, None if named else y)
        ours, theirs = self._whole.keys(), public._whole.keys()
        if ours & (theirs | public._parts.keys()) or theirs & self._parts.keys():
            raise ValueError(
                "The public rows are the very same object or file as the private ones. No "
                "guarantee covers them, so pass only rows that anyone may see, or leave public out."
            )


def _key(holder: Any) -> Hashable:
    """What is equal for two names of one file, or two views of all the same memory."""
    if isinstance(holder, Path) and os.path.isfile(holder):
        return (status := os.stat(holder)).st_dev, status.st_ino
    if isinstance(holder, np.ndarray) and holder.size:
        return holder.ctypes.data, holder.shape, holder.strides
    if type(holder) is torch.Tensor and holder.layout == torch.strided and holder.numel():
        strides = tuple(step * holder.element_size() for step in holder.stride())
        return holder.data_ptr(), tuple(holder.shape), strides
    if isinstance(holder, pa.ChunkedArray) and len(holder):
        first = holder.chunk(0)
        if places := tuple(buffer.address for buffer in first.buffers() if buffer):
            return places, first.offset, len(holder)
    return id(holder)


def _holders(*given: Any) -> Iterator[Any]:
    for data in given:
        if data is None or isinstance(data, str | int):  # The name of a column holds no row.
            continue
        yield (data := as_column(unwrap(data)[0]))
        yield from _holders(*_inside(data))


def _inside(data: Any) -> list[Any]:
    if isinstance(data, DataLoader):
        return [data.dataset]
    if isinstance(data, TensorDataset | ConcatDataset):
        return list(data.tensors if isinstance(data, TensorDataset) else data.datasets)
    if isinstance(data, InMemory):
        return [data.x, data.y]
    if isinstance(data, FileRows):
        return [file.path for file in data.files]
    if is_table(data):
        return columns_of(data)[1]
    if library_of(data) == "pandas" and hasattr(data, "array"):  # Each series is a new object.
        if isinstance(data.dtype, np.dtype):
            return [np.asarray(data)]
        if getattr(data.dtype, "storage", None) == "pyarrow":
            return [data.array.__arrow_array__()]
    return list(data) if _are_batches(data) else []


def _are_batches(data: Any) -> bool:
    """Whether a list or pair starts with a matrix or table, and so holds batches and not rows."""
    if not isinstance(data, list | tuple) or not data:
        return False
    return is_table(data[0]) or getattr(data[0], "ndim", 0) > 1 or _are_batches(data[0])
