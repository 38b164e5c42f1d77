"""The counts of a table's survey: kinds of cells, missing cells, and levels."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchdpreg.privacy.gate import SparseCounts
from torchdpreg.rows import Rows
from torchdpreg.statistics.base import Counts, Statistic, Total


@dataclass(frozen=True, eq=False)
class CodeCounts(Counts):
    """How often column `j` holds each of the codes 0 to `sizes[j] - 1`. Others are not counted."""

    sizes: tuple[int, ...]

    @property
    def bound(self) -> float:
        return math.sqrt(len(self.sizes))

    @property
    def size(self) -> int:
        return sum(self.sizes)

    def sum(self, rows: Rows) -> Tensor:
        counts = [
            np.bincount(codes[(codes >= 0) & (codes < size)].astype(np.int64), minlength=size)
            for codes, size in zip(rows.x.numpy().T, self.sizes, strict=True)
        ]
        return torch.from_numpy(np.concatenate(counts)).double()


@dataclass(frozen=True, eq=False)
class MissingCells(Statistic):
    """A half for each of `columns` that is missing, less a half for each that is not; then `mark`.

    Adding half the rows, which the last entry counts, gives each column's missing cells with about
    half the noise of counting them directly.
    """

    columns: Tensor

    @property
    def mark(self) -> float:
        """What each row adds to the last entry. This value gives the counts the least noise."""
        return float(len(self.columns) ** 0.25 / 2)

    @property
    def bound(self) -> float:
        return math.sqrt(len(self.columns) / 4 + self.mark**2)

    @property
    def size(self) -> int:
        return len(self.columns) + 1

    def sum(self, rows: Rows) -> Tensor:
        present = rows.x[:, self.columns].isfinite().sum(dim=0).double()
        return torch.cat([len(rows) / 2 - present, present.new_tensor([len(rows) * self.mark])])


@dataclass(frozen=True, eq=False)
class LevelCounts(Counts):
    """How often each text is in each of `columns`, which are the numbers that the cells go by.

    The gate ignores counts under `floor`, so they need not be exact, or kept at all.
    """

    columns: tuple[int, ...]
    floor: int
    delta_share: float = 1.0

    @property
    def bound(self) -> float:
        return math.sqrt(len(self.columns))

    @property
    def size(self) -> int:
        return 0

    @property
    def keys_per_row(self) -> int:
        """The most counts that one row is in."""
        return len(self.columns)

    def sum(self, rows: Rows) -> SparseCounts:
        counts = SparseCounts()
        for j in self.columns:
            texts, found = rows.cells[str(j)].drop_null().value_counts().flatten()
            keys = ((j, text) for text in texts.to_pylist())
            counts.update(dict(zip(keys, found.to_pylist(), strict=True)))
        return counts


class LevelTotal(Total):
    """The running, un-noised sum of a `LevelCounts`."""

    def add(self, rows: Rows) -> None:
        self._sparse.update(self._statistic.sum(rows))  # Integers need no blocks.

    def finish(self) -> SparseCounts:
        return self._sparse
