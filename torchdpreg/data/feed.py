"""From whatever a user passes to `fit`, to blocks of rows that can be passed over many times."""

import hashlib
import os
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset, IterableDataset, TensorDataset, default_collate

from torchdpreg.data.encoding.tables import is_table
from torchdpreg.data.encoding.values import Level
from torchdpreg.data.loading.backbone import check_backbone, embed, probe_backbone
from torchdpreg.data.loading.loaders import once_each
from torchdpreg.data.schema import Levels, Schema, from_list
from torchdpreg.data.shards import InMemory, Shard, Shardable
from torchdpreg.data.spool import Cache, Spool
from torchdpreg.rows import Rows

# Rows that go through a backbone at a time, when the caller gave no batches.
BACKBONE_BATCH = 256
# Rows that two ranks compare to notice that they hold the same data.
_COMPARED_ROWS = 4096


class Feed:
    """One rank's rows. `describe` looks at their form; after `start` each iteration is a pass."""

    def __init__(
        self,
        x: Any,
        y: Any,
        *,
        supervised: bool,
        classes: Sequence[Level] | None,
        levels: Levels | None = None,
        backbone: nn.Module | None = None,
        cache: Cache | None = None,
        rank: int = 0,
        size: int = 1,
        split: bool = False,
    ) -> None:
        if backbone is not None:
            check_backbone(backbone)
        if not isinstance(cache, bool | str | os.PathLike | None):
            raise TypeError("cache must be True (in memory), False or a folder.")
        self._supervised, self._classes, self._backbone = supervised, classes, backbone
        source = self._source(x, y)
        self.in_memory = isinstance(source, InMemory)
        dataset = source.dataset if isinstance(source, DataLoader) else source
        self._levels = levels or (dataset.levels if isinstance(dataset, Shardable) else None)
        self.batches: Iterable[Any] = source
        # Whether the ranks' rows are disjoint by construction.
        self.disjoint = size == 1
        if isinstance(source, Shardable):
            self.disjoint |= split or source is x
            self.batches = source.shard(*((rank, size) if self.disjoint else (0, 1)))
        elif isinstance(source, DataLoader):
            self.batches, disjoint = once_each(source, rank, size, split)
            self.disjoint |= disjoint
        if split and not self.disjoint:
            raise ValueError(
                "A stream cannot be split between ranks by position. Give each rank its own rows, "
                "or use tensors or a map-style dataset."
            )
        cache = backbone is not None if cache is None else cache
        if cache is False and _reads_once(dataset):
            raise _one_shot()
        self._spool = None if cache is False else Spool(cache)
        self.in_memory |= cache is True
        self._opened: Iterator[Any] | None = None
        self._last_pass: int | None = None

    def _source(self, x: Any, y: Any) -> Any:
        if isinstance(x, str | os.PathLike):
            raise TypeError(
                "To fit a file, pass RegressionDataModule.from_files(path, target=...)."
            )
        if y is None and hasattr(x, "train_dataloader"):
            x = x.train_dataloader()
        listed = isinstance(x, list | tuple)
        if y is None and (self._supervised or not listed or _are_batches(x)):
            if not (isinstance(x, Tensor | np.ndarray) or is_table(x)):
                if isinstance(x, Dataset) and not isinstance(x, IterableDataset):
                    return DataLoader(x, batch_size=BACKBONE_BATCH)
                if not isinstance(x, Iterable):
                    raise TypeError(f"Cannot fit a {type(x).__name__}. Pass (X, y), or a loader.")
                return x
            if self._supervised:
                raise TypeError("y is missing. Call fit(X, y), or fit(loader) with (X, y) batches.")
        if y is not None and not self._supervised:
            raise TypeError("This estimator has no target. Call fit(X).")
        x = from_list(x, "X", numeric=True) if listed else x
        y = from_list(y, "y", self._classes is None) if isinstance(y, list | tuple) else y
        return InMemory(x, y, BACKBONE_BATCH if self._backbone is not None else None)

    def describe(self) -> Schema | None:
        """The form of the first batch, or None if there is none."""
        opened = iter(self.batches)
        first = next(opened, None)
        if first is None:
            first = _empty_batch(self.batches)
        if first is None:
            return None
        self._opened = chain([first], opened)
        x, y = self._pair(first)
        if self._backbone is not None:
            x = probe_backbone(self._backbone, x)
        schema = Schema.of(x, y, self._levels, labelled=self._classes is not None)
        if self._backbone is None:
            schema.rows(x, y, self._classes)
        if self._spool is None and not isinstance(self.batches, Shard | list | tuple):
            self._check_restarts()
        return schema

    def _check_restarts(self) -> None:
        """Refuse a stream that looks re-iterable, but goes on from one shared iterator.

        Only reading it to its end shows that, so a stream of unknown kind costs one more pass.
        """
        dataset = self.batches.dataset if isinstance(self.batches, DataLoader) else self.batches
        if isinstance(dataset, Dataset) and not isinstance(dataset, IterableDataset):
            return
        deque(self.raw(), maxlen=0)
        opened = iter(self.batches)
        if (again := next(opened, None)) is None:
            raise _one_shot()
        self._opened = chain([again], opened)

    def start(self, schema: Schema) -> None:
        """Use the schema that all ranks agreed on."""
        self.schema = schema

    def fingerprint(self) -> str | None:
        """A digest of the first rows, or None if there are none. It never leaves the job."""
        digest, seen, batches = hashlib.sha256(), 0, []
        opened = self._opened or iter(())
        for batch in opened:
            batches.append(batch)
            rows = self.rows(batch)[: _COMPARED_ROWS - seen].widened(torch.device("cpu"))
            digest.update(torch.cat([rows.x, rows.y], dim=1).numpy().tobytes())
            seen += len(rows)
            if seen == _COMPARED_ROWS:
                break
        self._opened = chain(batches, opened) if self._spool is not None else None
        return digest.hexdigest() if seen else None

    def rows(self, batch: Any) -> Rows:
        """One batch as rows, through the backbone if there is one."""
        x, y = self._pair(batch)
        if self._backbone is not None:
            empty = len(y if y is not None else x) == 0
            x = torch.zeros(0, self.schema.width) if empty else embed(self._backbone, x)
        return self.schema.rows(x, y, self._classes)

    def raw(self) -> Iterator[Any]:
        """The batches of one pass, as the caller gave them."""
        opened, self._opened = self._opened, None
        return opened or iter(self.batches)

    def __iter__(self) -> Iterator[Rows]:
        if self._spool is None:
            return self._checked(map(self.rows, self.raw()))
        if self._spool.complete:
            return iter(self._spool)
        return self._spool.fill(map(self.rows, self.raw()))

    def _checked(self, blocks: Iterator[Rows]) -> Iterator[Rows]:
        """A stream that ran dry after one pass would give a model of pure noise, so it raises."""
        count = 0
        for rows in blocks:
            count += 1
            yield rows
        if count == 0 and self._last_pass and _empty_batch(self.batches) is None:
            raise _one_shot()
        self._last_pass = count

    def close(self) -> None:
        """Drop the cache, and remove its file."""
        self._opened = None
        if self._spool is not None:
            self._spool.close()

    def _pair(self, batch: Any) -> tuple[Any, Any]:
        listed = isinstance(batch, list | tuple)
        if not self._supervised:
            return (batch[0] if listed and len(batch) else batch), None
        if not listed or len(batch) != 2 or batch[1] is None:
            raise TypeError("Each batch must be a pair (X, y). Wrap the loader or its collate_fn.")
        return batch[0], batch[1]

    def __reduce__(self) -> str:
        raise TypeError("A fit in progress holds private rows, and cannot be copied or pickled.")


def _are_batches(items: Sequence[Any]) -> bool:
    """Whether a list holds batches, each a matrix or a tuple that starts with one, and not rows."""
    first = items[0] if items else None
    if isinstance(first, list | tuple) and first:
        first = first[0]
    return len(getattr(first, "shape", ())) >= 2


def _reads_once(stream: Any) -> bool:
    """Whether `stream` is an iterator, or hands out the same one each time."""
    if isinstance(stream, Iterator):
        return True
    return isinstance(stream, Iterable) and iter(stream) is iter(stream)


def _empty_batch(batches: Iterable[Any]) -> Any:
    """The batch of no rows that a loader over tensors would give."""
    dataset = getattr(batches, "dataset", None)
    plain = getattr(batches, "collate_fn", None) is default_collate
    if plain and type(dataset) is TensorDataset:
        return [tensor[:0] for tensor in dataset.tensors]
    return None


def _one_shot() -> TypeError:
    return TypeError(
        "A fit passes over the data several times, and this can be read only once. Pass a list, "
        "a DataLoader or another object that starts again each time, or add cache=True (in "
        "memory) or cache=<folder>."
    )
