"""The count by which public rows are checked: of the cells that are unlike any of theirs."""

from dataclasses import dataclass

from torch import Tensor

from torchdpreg.rows import Rows
from torchdpreg.statistics.base import Counts


@dataclass(frozen=True, eq=False)
class Strays(Counts):
    """For each column, the cells outside [low, high], or nearer zero than `least` but not zero.

    A row with k such cells adds 1 / sqrt(k) for each. Few have any, so one row's bound serves all.
    """

    columns: Tensor
    low: Tensor
    high: Tensor
    least: Tensor

    @property
    def bound(self) -> float:
        return 1.0

    @property
    def size(self) -> int:
        return len(self.columns)

    def sum(self, rows: Rows) -> Tensor:
        cells = rows.columns(self.columns)
        small = (cells != 0) & (cells.abs() < self.least)
        marks = ((cells < self.low) | (cells > self.high) | small).double()
        return marks.sum(dim=1).clamp_(min=1).rsqrt_() @ marks
