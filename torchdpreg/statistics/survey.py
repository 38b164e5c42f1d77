"""The counts of a table's survey: kinds of cells, missing cells, and levels."""

import math
from dataclasses import dataclass
from itertools import accumulate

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
        starts = rows.x.new_tensor([0, *accumulate(self.sizes)][:-1])
        known = (rows.x >= 0) & (rows.x < rows.x.new_tensor(self.sizes))
        cells = torch.where(known, rows.x.floor() + starts, self.size).long().reshape(-1)
        return torch.bincount(cells, minlength=self.size + 1)[:-1].double()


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

    def finish(self) -> SparseCounts:
        return self._sparse
