"""Refusing the private rows as public ones. Only objects and files are compared, and no value."""

import os
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import Any

from torch.utils.data import DataLoader, TensorDataset

from torchdpreg.data.formats.files import FileRows
from torchdpreg.data.loading.wrappers import unwrap
from torchdpreg.data.shards import InMemory


def identities(*given: Any) -> dict[Hashable, Any]:
    """The objects and files that hold these rows. Each is kept, so that no id is used again."""
    found: dict[Hashable, Any] = {}
    for holder in _holders(*given):
        status = os.stat(holder) if isinstance(holder, Path) and os.path.isfile(holder) else None
        found[id(holder) if status is None else (status.st_dev, status.st_ino)] = holder
    return found


def refuse_same(private: dict[Hashable, Any], *public: Any) -> None:
    """Raise if any of `public` is among the `identities` of the private rows."""
    if private.keys() & identities(*public).keys():
        raise ValueError(
            "The public rows are the very same object or file as the private ones. No guarantee "
            "covers them, so pass only rows that anyone may see, or leave public out."
        )


def _holders(*given: Any) -> Iterator[Any]:
    for data in given:
        if data is None or isinstance(data, str | int):  # The name of a column holds no row.
            continue
        yield (data := unwrap(data)[0])
        if isinstance(data, DataLoader):
            yield from _holders(data.dataset)
        elif isinstance(data, TensorDataset):
            yield from data.tensors
        elif isinstance(data, InMemory):
            yield from _holders(data.x, data.y)
        elif isinstance(data, FileRows):
            yield from (file.path for file in data.files)
