"""Streams of batches that can be split between ranks and workers with no row repeated."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch.utils.data import IterableDataset, get_worker_info

from torchdpreg.data.arrays import entries_per_row
from torchdpreg.data.columns.containers import as_column, take_rows
from torchdpreg.data.declared import Declared, Levels

# Entries in a batch that is cut from data in memory: a whole number of chunks at common widths.
_BATCH_ENTRIES = 2**21
# So many objects fit in one Arrow array of strings, even if each is the longest cell.
_OBJECT_ROWS = 6 * 8192


class Shardable(IterableDataset[Any], ABC):
    """Batches (X, y). Every part starts with a batch, which may be empty, to show the columns."""

    # What `fit` would be told of these rows' columns.
    declared = Declared()

    @abstractmethod
    def batches(self, part: int, parts: int) -> Iterator[tuple[Any, Any]]:
        """One of `parts` disjoint parts that together hold each row once."""

    def with_empty_rows(self) -> Self:
        """The same rows, and as unusable ones any that a reader would skip for being empty."""
        return self

    def shard(self, part: int, parts: int) -> "Shard":
        """A part that can be iterated again and again."""
        return Shard(self, part, parts)

    def __iter__(self) -> Iterator[tuple[Any, Any]]:
        worker = get_worker_info()
        return self.batches(*((worker.id, worker.num_workers) if worker else (0, 1)))


@dataclass(frozen=True)
class Shard:
    """One part of a `Shardable`."""

    whole: Shardable
    part: int
    parts: int

    def __iter__(self) -> Iterator[tuple[Any, Any]]:
        return self.whole.batches(self.part, self.parts)


class InMemory(Shardable):
    """Tensors, arrays or frames, cut into batches without a copy."""

    def __init__(
        self, x: Any, y: Any, batch_size: int | None = None, levels: Levels | None = None
    ) -> None:
        x, y = as_column(x), as_column(y)
        for name, data in (("X", x), ("y", y)):
            shape = getattr(data, "shape", (0,) if hasattr(data, "type") else None)
            if data is not None and (
                not shape
                or hasattr(data, "nnz")
                or (isinstance(data, torch.Tensor) and data.layout != torch.strided)
            ):
                raise TypeError(
                    f"{name} must be a dense tensor, array or data frame with one item a row, "
                    f"not {type(data).__name__}."
                )
        if y is not None and len(x) != len(y):
            raise ValueError("X and y must have the same number of rows.")
        self.x, self.y, self.declared = x, y, Declared.of(levels)
        self.batch_size = batch_size or _batch_rows(entries_per_row(x))

    def widen_batches(self, width: int) -> None:
        """Take more rows at a time, if columns of objects have turned out to hold no vectors."""
        self.batch_size = max(self.batch_size, min(_batch_rows(width), _OBJECT_ROWS))

    def batches(self, part: int, parts: int) -> Iterator[tuple[Any, Any]]:
        first, last = (len(self.x) * i // parts for i in (part, part + 1))
        size = self.batch_size  # It may change between passes.
        for start in range(first, max(last, first + 1), size):
            stop = min(start + size, last)
            y = None if self.y is None else take_rows(self.y, start, stop)
            yield take_rows(self.x, start, stop), y


def _batch_rows(width: int) -> int:
    return max(8192, _BATCH_ENTRIES // width // 8192 * 8192)
