"""A public hash of level texts into a few buckets, whose counts are a sketch of a column."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import torch

from torchdpreg.data.columns.ids import mixed
from torchdpreg.data.columns.text import each_distinct, floats
from torchdpreg.data.reader import open_cells
from torchdpreg.data.transforms import Texts
from torchdpreg.rows import Rows

# The spread of this many counts is known to about a fifth. More would each add their noise.
BUCKETS = 64


@dataclass(frozen=True, eq=False)
class Bucketed(Texts):
    """As `Texts`, and x is the bucket of the level in each `sketched` column, or NaN."""

    sketched: tuple[int, ...]

    def apply(self, rows: Rows) -> Rows:
        rows = super().apply(rows)
        buckets = [buckets_of(open_cells(rows, j)) for j in self.sketched]
        return replace(rows, x=torch.from_numpy(np.stack(buckets, axis=1)))


def buckets_of(texts: Any) -> np.ndarray:
    """Each text's bucket, which depends on its own bytes alone; or NaN for a null."""
    return floats(each_distinct(texts, _hashed))


def _hashed(texts: Any) -> Any:
    """A multilinear hash, since a digest of each id would take longer than the rest of a pass."""
    _, offsets, data = texts.cast(pa.large_binary()).buffers()
    ends = np.frombuffer(offsets, np.int64)[texts.offset : texts.offset + len(texts) + 1]
    octets = np.frombuffer(data or b"", np.uint8)[ends[0] : ends[-1]]
    ends, lengths = ends - ends[0], np.diff(ends)
    places = np.arange(len(octets)) - np.repeat(ends[:-1], lengths)
    keys = mixed(np.arange(lengths.max(initial=0), dtype=np.uint64))
    sums = np.zeros(len(octets) + 1, np.uint64)
    np.cumsum(keys[places] * octets, out=sums[1:])  # It wraps, so each difference is exact.
    return pa.array(mixed(np.diff(sums[ends])) % np.uint64(BUCKETS))
