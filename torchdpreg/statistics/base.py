"""What every statistic promises, and the float64 total that keeps the promise."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from torchdpreg.privacy.gate import SparseCounts
from torchdpreg.rows import Rows

# The rounding bound below holds for this many rows in a pass.
MAX_ROWS = 2**31
# Rows summed in an unknown order, by BLAS or plain addition, before a compensated addition.
BLOCK_ROWS = 2**13
# A total of n terms no longer than b is off by at most n (BLOCK_ROWS + 64) 2^-53 b, where the 64
# covers the compensated additions, each term's own products, and the sum over ranks. Both of two
# neighbouring totals may be, and clipping itself may be off by a relative 1e-9.
ROUNDING = 2 * MAX_ROWS * (BLOCK_ROWS + 64) * 2.0**-53 + 1e-9


@dataclass(frozen=True, eq=False)
class Statistic(ABC):
    """A sum of one bounded term for each row. Its fields are public."""

    mechanism: ClassVar[str] = "gaussian"
    # The distance between two rows' terms, over the longest term. It is sqrt(2) for terms that
    # never point away from each other, such as counts and outer products.
    replace_factor: ClassVar[float] = 2.0

    @property
    @abstractmethod
    def bound(self) -> float:
        """The greatest norm of one row's term, whatever the row holds."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of entries in the sum."""

    @abstractmethod
    def sum(self, rows: Rows) -> Tensor | SparseCounts:
        """The flat float64 sum of the terms of at most `BLOCK_ROWS` rows."""

    def add_to(self, block: Tensor, rows: Rows) -> None:
        """Add the terms of at most `BLOCK_ROWS` rows to `block`."""
        term = self.sum(rows)
        if not isinstance(term, Tensor):
            raise RuntimeError("Sparse counts have no block. This is a bug.")
        block += term

    def sensitivity(self, neighbours: str) -> float:
        """How far one row can move the computed total, rounding included."""
        factor = self.replace_factor if neighbours == "replace" else 1.0
        return self.bound * (factor + ROUNDING)


@dataclass(frozen=True, eq=False)
class Counts(Statistic):
    """A statistic whose terms have no negative entry."""

    replace_factor: ClassVar[float] = math.sqrt(2)


class Total:
    """The running, un-noised sum of one statistic. It refuses to be copied or pickled."""

    def __init__(self, statistic: Statistic, device: torch.device) -> None:
        self._statistic = statistic
        self._sparse = SparseCounts()
        self._block = torch.zeros(statistic.size, dtype=torch.float64, device=device)
        self._block_rows = 0
        self._sum_and_excess: list[Tensor] = []

    def add(self, rows: Rows) -> None:
        """Add the terms of `rows`."""
        for chunk in rows.split(BLOCK_ROWS):
            if not self._statistic.size:
                self._sparse.update(self._statistic.sum(chunk))
                continue
            if self._block_rows + len(chunk) > BLOCK_ROWS:
                self._fold()
            self._statistic.add_to(self._block, chunk)
            self._block_rows += len(chunk)

    def finish(self) -> Tensor | SparseCounts:
        """The total, which `erase` will clear."""
        if self._statistic.mechanism == "threshold":
            return self._sparse
        if not self._sum_and_excess:
            return self._block
        self._fold()
        return self._sum_and_excess[0]

    def value(self, total: Tensor) -> np.ndarray:
        """What the gate is given for a finished `total`, once the ranks have added theirs."""
        return total.cpu().numpy()

    def erase(self) -> None:
        """Overwrite all that has been summed."""
        self._sparse.clear()
        for tensor in (self._block, *self._sum_and_excess):
            tensor.zero_()

    def _fold(self) -> None:
        """Move the block into the sum by Kahan's compensated addition."""
        if not self._sum_and_excess:
            self._sum_and_excess = [self._block.clone(), torch.zeros_like(self._block)]
        else:
            total, excess = self._sum_and_excess
            self._block -= excess
            excess.copy_(total)
            total += self._block
            excess.neg_().add_(total).sub_(self._block)
        self._block.zero_()
        self._block_rows = 0

    def __reduce__(self) -> str:
        raise TypeError("An un-noised sum cannot be copied or pickled.")
