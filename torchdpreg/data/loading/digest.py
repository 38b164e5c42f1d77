"""A digest of a rank's first rows, by which ranks notice that they hold the same data."""

import hashlib
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdpreg.data.arrays import split_columns
from torchdpreg.data.columns.containers import take_rows
from torchdpreg.data.columns.convert import to_arrow, to_vectors
from torchdpreg.data.columns.ids import content_of
from torchdpreg.data.loading.batches import Pair
from torchdpreg.data.loading.texts import is_loose

# The digest ends at either limit. The second bounds the copies that are held of a stream of images.
_ROWS, _BYTES = 4096, 2**24


def digest_of(pairs: Iterable[Pair]) -> str | None:
    """A digest of the first raw rows however they are batched, or None if there are none."""
    digest, rows, size = hashlib.sha256(), 0, 0
    for pair in pairs:
        for row in map(b"".join, zip(*_columns(pair), strict=False)):
            digest.update(row)
            rows, size = rows + 1, size + len(row)
            if rows == _ROWS or size >= _BYTES:
                return digest.hexdigest()
    return digest.hexdigest() if rows else None


def _columns(data: Any) -> Iterator[Iterable[bytes]]:
    """For each array or column in `data`, the bytes of each of its first rows."""
    if isinstance(data, dict):
        data = tuple(data.values())
    if isinstance(data, list) and not all(getattr(part, "ndim", 0) for part in data):
        data = np.fromiter(data, object, len(data))
    if isinstance(data, list | tuple):
        for part in data:
            yield from _columns(part)
    elif isinstance(data, Tensor):
        yield (row.detach().to("cpu", torch.float64).numpy().tobytes() for row in data[:_ROWS])
    elif isinstance(data, np.ndarray) and data.dtype.kind in "biuf":
        yield (row.astype(np.float64).tobytes() for row in data[:_ROWS])
    elif is_loose(data) and any(isinstance(row, dict) for row in data[:_ROWS]):
        yield (b"".join(chain.from_iterable(_columns(row))) for row in data[:_ROWS])
    elif data is not None:
        first = take_rows(data, 0, _ROWS)
        cells = (read(c) for c in split_columns(first) for read in (to_arrow, to_vectors))
        yield (word.tobytes() for word in content_of(cells, len(first)))
