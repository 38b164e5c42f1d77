"""Views: public maps that turn each row into at most one row, without looking at the others."""

import uuid
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import torch

from torchdpreg.rows import Rows

# Columns that the sampling hash reads: enough to tell rows apart, few enough to be cheap.
_HASHED_COLUMNS = 16
_MULTIPLIERS = np.array(
    [pow(0x9E3779B97F4A7C15, i + 1, 2**64) for i in range(_HASHED_COLUMNS)], np.uint64
)


@dataclass(frozen=True, eq=False, kw_only=True)
class View(ABC):
    """One link in a chain that starts at the raw rows.

    With `keep`, the driver holds the view's rows in memory so that later requests need no pass.
    That changes no result, and is asked for on released values only.
    """

    parent: "View | None" = None
    keep: bool = False
    key: str = field(default_factory=lambda: uuid.uuid4().hex, init=False)

    @abstractmethod
    def apply(self, rows: Rows) -> Rows:
        """The view of `rows`, which are in float64 and must not be changed."""

    def named(self, key: str) -> Self:
        """This view under a key that a resumed fit will give it too. Keys must not repeat."""
        object.__setattr__(self, "key", key)
        return self

    def chain(self) -> list["View"]:
        """This view's ancestors from the first, and then itself."""
        return [*(self.parent.chain() if self.parent else []), self]


@dataclass(frozen=True, eq=False, kw_only=True)
class Usable(View):
    """The rows with no NaN, infinity or unknown label; with `gaps`, in the targets only."""

    gaps: bool = False

    def apply(self, rows: Rows) -> Rows:
        if self.gaps:
            return rows.without(~rows.y.isfinite().all(dim=1))
        if torch.isfinite(rows.x.sum() + rows.y.sum()):
            return rows
        return rows[rows.x.isfinite().all(dim=1) & rows.y.isfinite().all(dim=1)]


@dataclass(frozen=True, eq=False, kw_only=True)
class Sample(View):
    """The rows whose hash falls under `rate`. It saves time; no privacy is claimed for it.

    Choosing by content, not position, gives every driver and every order the same sample.
    """

    rate: float

    def apply(self, rows: Rows) -> Rows:
        targets = rows.y[:, :1]
        mixed, start = np.zeros(len(rows), np.uint64), 0
        for part in (rows.x[:, : _HASHED_COLUMNS - targets.shape[1]], targets):
            bits = part.numpy().view(np.uint64)
            folded = bits >> 32
            folded ^= bits
            mixed += np.einsum("ij,j->i", folded, _MULTIPLIERS[start : start + bits.shape[1]])
            start += bits.shape[1]
        mixed = (mixed ^ (mixed >> 29)) * _MULTIPLIERS[0]
        chosen = ((mixed >> 32) & 0xFFFFFF) < int(self.rate * 2**24)
        return rows[torch.from_numpy(np.flatnonzero(chosen))]
