"""A digest of a rank's first rows, by which ranks notice that they hold the same data."""

import hashlib
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdpreg.data.columns.containers import (
    columns_of,
    is_numeric,
    is_table,
    library_of,
    take_rows,
    values_of,
)
from torchdpreg.data.columns.ids import cells_of
from torchdpreg.data.loading.batches import Pair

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
    if is_table(data):
        data = tuple(columns_of(take_rows(data, 0, _ROWS))[1])
    if isinstance(data, list) and not all(getattr(part, "ndim", 0) for part in data):
        yield (repr(row).encode() for row in data)
    elif isinstance(data, list | tuple):
        for part in data:
            yield from _columns(part)
    elif library_of(data):
        first = take_rows(data, 0, _ROWS)
        yield map(_row_bytes, values_of(first) if is_numeric(first) else cells_of(first))
    elif data is not None:
        yield map(_row_bytes, data[:_ROWS])


def _row_bytes(row: Any) -> bytes:
    if isinstance(row, Tensor):
        row = row.detach().to("cpu", torch.float64).numpy()
    if isinstance(row, np.ndarray | np.generic) and row.dtype.kind in "biuf":
        return row.astype(np.float64).tobytes()
    return repr(row).encode()
