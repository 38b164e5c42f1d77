"""The paper's views and statistics, for replace-one neighbours with a public number of rows."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from torchdpreg.privacy.gate import SparseCounts
from torchdpreg.privacy.noise import Bits
from torchdpreg.rows import Rows
from torchdpreg.statistics.base import Counts, Statistic
from torchdpreg.statistics.frame import LONGEST, lengths
from torchdpreg.statistics.moments import SecondMoment
from torchdpreg.statistics.views import View

# The most differences held in memory. Beyond it, each is made from two equal groups of rows.
MAX_PAIRS = 2**22


@dataclass(frozen=True, eq=False, kw_only=True)
class Joint(View):
    """(x, y) as one vector. A row with a bad value stays in place, as all NaN."""

    def apply(self, rows: Rows) -> Rows:
        joint = torch.cat([rows.x, self.extra(rows)], dim=1)
        usable = joint.isfinite().all(dim=1) & rows.y.isfinite().all(dim=1)
        return Rows(joint.masked_fill_(~usable[:, None], math.nan), rows.y[:, :0])

    def extra(self, rows: Rows) -> Tensor:
        """The columns that follow x."""
        return rows.y


@dataclass(frozen=True, eq=False, kw_only=True)
class BoundedProducts(Joint):
    """(x, y x / label_bound), with y clamped to the bound."""

    label_bound: float

    def extra(self, rows: Rows) -> Tensor:
        return rows.x * (rows.y / self.label_bound).clamp_(-1, 1)


@dataclass(frozen=True, eq=False, kw_only=True)
class SignedProducts(Joint):
    """(x, y x), where the labels 0 and -1 both mean -1, and any other but 1 is unusable."""

    def extra(self, rows: Rows) -> Tensor:
        negative = (rows.y == 0) | (rows.y == -1)
        return rows.x * torch.where(rows.y == 1, 1.0, torch.where(negative, -1.0, math.nan))


@dataclass(frozen=True, eq=False, kw_only=True)
class Pairs(View):
    """Differences (a - b) / sqrt(2) of randomly matched rows; y is the half, 0 or 1, of each.

    This is the one view that joins rows, so the driver builds it with a `PairTable`. Replacing a
    row replaces one difference.
    """

    rows: int

    @property
    def group(self) -> int:
        """The rows on each side of a difference: one, unless that would pass `MAX_PAIRS`."""
        return max(1, math.ceil(self.rows // 2 / MAX_PAIRS))

    @property
    def count(self) -> int:
        """The number of differences."""
        return self.rows // (2 * self.group)

    def apply(self, rows: Rows) -> Rows:
        raise RuntimeError("Pairs are built by a PairTable. This is a bug.")


class PairTable:
    """Deals rows, by position, into the differences of a `Pairs` view.

    The matching is a uniform, secret permutation. So the differences have the same law in any
    order of the rows, and a file that is sorted by value harms neither accuracy nor privacy.
    """

    def __init__(self, view: Pairs, slots: Tensor, width: int, device: torch.device) -> None:
        self._view, self._slots, self._position = view, slots.to(device), 0
        # The spare last row takes the rows that are left over.
        self.sums = torch.zeros(view.count + 1, width, dtype=torch.float64, device=device)

    def add(self, rows: Rows) -> None:
        """Deal the next rows."""
        slots = self._slots[self._position : self._position + len(rows)]
        if len(slots) < len(rows):
            raise ValueError("The data gave more rows on this pass than on the last one.")
        self._position += len(rows)
        pairs = (slots // (2 * self._view.group)).clamp_(max=self._view.count)
        self.sums.index_add_(0, pairs, rows.x * (1 - 2 * (slots % 2))[:, None])

    def finish(self) -> Rows:
        """The differences."""
        halves = torch.arange(self._view.count, device=self.sums.device) % 2
        return Rows(self.sums[:-1].div_(math.sqrt(2 * self._view.group)), halves[:, None].double())


def draw_slots(rows: int, bits: Bits) -> Tensor:
    """A uniformly random permutation of `rows` positions."""
    while True:
        keys = np.frombuffer(bits(8 * rows), dtype="<u8")
        order = np.argsort(keys)
        if np.diff(keys[order]).all():  # A tie would favour the order of arrival.
            return torch.from_numpy(order)


@dataclass(frozen=True, eq=False, kw_only=True)
class Projected(View):
    """`matrix` times the columns of x from `start`; of pairs, optionally one `half` only."""

    matrix: Tensor
    start: int = 0
    half: int | None = None

    def apply(self, rows: Rows) -> Rows:
        z = rows.x[:, self.start : self.start + self.matrix.shape[1]] @ self.matrix.T
        norms = lengths(z)
        wanted = norms < LONGEST
        if self.half is not None:
            wanted &= rows.y[:, 0] == self.half
        projected = Rows(z, rows.y, norms)
        return projected if wanted.all() else projected[wanted]


@dataclass(frozen=True, eq=False)
class TruncatedSecondMoment(SecondMoment):
    """A `SecondMoment` without the profile, as NaivePCE releases it."""

    profiled: ClassVar[bool] = False


@dataclass(frozen=True, eq=False)
class SparseHistogram(Statistic):
    """Each coordinate's counts in bins of `bin_width` that cover the whole line. L1 norm."""

    mechanism: ClassVar[str] = "threshold"
    width: int
    bin_width: float

    @property
    def bound(self) -> float:
        return float(self.width)

    @property
    def size(self) -> int:
        return 0

    def sum(self, rows: Rows) -> SparseCounts:
        counts = SparseCounts()
        # Adding 0.0 turns -0.0 into 0.0: a shown bin's name must not depend on who came first.
        for column, bins in enumerate((rows.x / self.bin_width).round_().add_(0.0).T):
            names, sizes = torch.unique(bins, return_counts=True)
            keys = ((column, name) for name in names.tolist())
            counts.update(dict(zip(keys, sizes.tolist(), strict=True)))
        return counts


@dataclass(frozen=True, eq=False)
class ClampedSum(Statistic):
    """The sum of z - centre, each coordinate clamped to within `reach`. L1 norm."""

    mechanism: ClassVar[str] = "laplace"
    centre: Tensor
    reach: float

    @property
    def bound(self) -> float:
        return self.reach * self.size

    @property
    def size(self) -> int:
        return len(self.centre)

    def sum(self, rows: Rows) -> Tensor:
        return (rows.x - self.centre).clamp_(-self.reach, self.reach).sum(dim=0)


@dataclass(frozen=True, eq=False)
class NegativeLabels(Counts):
    """The numbers of labels that are 0 and that are -1."""

    @property
    def bound(self) -> float:
        return 1.0

    @property
    def size(self) -> int:
        return 2

    def sum(self, rows: Rows) -> Tensor:
        usable = rows.x.isfinite().all(dim=1)
        return torch.stack([(usable & (rows.y[:, 0] == y)).sum() for y in (0, -1)]).double()
