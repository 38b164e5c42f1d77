"""The total weight of the rows."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchdpreg.rows import Rows
from torchdpreg.statistics.base import Counts


@dataclass(frozen=True, eq=False)
class WeightSums(Counts):
    """For each class, the sum of min(weight / cap, 1). x starts with the weight; y is the class.

    With one class, y is not read.
    """

    cap: float
    classes: int

    @property
    def bound(self) -> float:
        return 1.0

    @property
    def size(self) -> int:
        return self.classes

    def sum(self, rows: Rows) -> Tensor:
        masses = (rows.x[:, 0] / self.cap).nan_to_num_(0.0).clamp_(0, 1)
        labels = rows.y[:, 0].nan_to_num(0.0).clamp_(0, self.classes - 1).to(torch.int64)
        return masses.new_zeros(self.classes).index_add_(0, labels, masses)
