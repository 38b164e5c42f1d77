"""The forms in which a settled table's rows are shown to the solver. Each maps a row on its own."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchdpreg.data.packed import Unpacking
from torchdpreg.data.transforms import Packed, Transform
from torchdpreg.rows import Rows


@dataclass(frozen=True, eq=False)
class LevelCodes(Transform):
    """The position of each of some columns' levels, in the rows that the fit will use."""

    columns: tuple[int, ...]
    keep_missing: bool

    def apply(self, rows: Rows) -> Rows:
        rows = Packed(self.schema, with_target=True).apply(rows)
        rows = rows if self.keep_missing else rows[rows.x.isfinite().all(dim=1)]
        entries = self.schema.entries
        return Rows(rows.x[:, [entries[j].start for j in self.columns]], rows.y)


@dataclass(frozen=True, eq=False)
class Features(Transform):
    """All the features."""

    @property
    def width(self) -> int:
        return self.schema.width

    @cached_property
    def _unpacking(self) -> Unpacking:
        return Unpacking(self.schema)

    def apply(self, rows: Rows) -> Rows:
        rows = Packed(self.schema).apply(rows)
        return Rows(self._unpacking(rows.x), rows.y)


@dataclass(frozen=True, eq=False)
class Design(Transform):
    """What the solver sees: the `used` features, a 1 where each `flagged` one is missing, and the
    code of the level in each of the columns that are `looked_up`. With none, it sees zeros.
    """

    used: Tensor
    flagged: Tensor
    looked_up: tuple[int, ...]
    keep_missing: bool

    @property
    def width(self) -> int:
        return max(len(self.used) + len(self.flagged) + len(self.looked_up), 1)

    @cached_property
    def _parts(self) -> tuple[Unpacking, list[int], list[int]]:
        """What gives the features, and the entries that give the flags and the codes."""
        sources, entries = self.schema.sources[0], self.schema.entries
        flags = [sources[j] for j in self.flagged.tolist()]
        return Unpacking(self.schema, self.used), flags, [entries[j].start for j in self.looked_up]

    def apply(self, rows: Rows) -> Rows:
        rows, (features, flags, codes) = Packed(self.schema).apply(rows), self._parts
        packed = rows.x
        if not packed.sum().isfinite():
            if self.keep_missing:
                packed = packed.where(packed.isfinite(), torch.nan)
            else:
                rows = rows[packed.isfinite().all(dim=1)]
                packed = rows.x
        x = features(packed)
        if flags or codes:
            x = torch.cat([x.T, packed.T[flags].isnan().to(x.dtype), packed.T[codes]]).T
        return Rows(x if x.shape[1] else x.new_zeros(len(x), 1), rows.y)


@dataclass(frozen=True, eq=False)
class _Wrapping(Transform):
    """Starts from what the solver would otherwise see, and takes any weight off the end of y."""

    inner: Transform

    @property
    def width(self) -> int:
        return self.inner.width

    def _split(self, rows: Rows) -> tuple[Rows, Tensor]:
        rows = self.inner.apply(rows)
        if not self.schema.weighted:
            return rows, torch.ones(len(rows), dtype=torch.float64, device=rows.y.device)
        return replace(rows, y=rows.y[:, :-1]), rows.y[:, -1]


@dataclass(frozen=True, eq=False)
class WeightsAlone(_Wrapping):
    """x is (weight, log2 of it) and y the first target, in the rows that the fit will use."""

    keep_missing: bool

    def apply(self, rows: Rows) -> Rows:
        rows, weights = self._split(rows)
        usable = rows.y.isfinite().all(dim=1)
        if not self.keep_missing:
            usable &= rows.x.isfinite().all(dim=1).to(usable.device)
        return Rows(torch.stack([weights, weights.log2()], dim=1), rows.y[:, :1])[usable]


@dataclass(frozen=True, eq=False)
class Weighted(_Wrapping):
    """Rows whose mass is min(weight / cap, 1), times their class's factor if there are any.

    Without a `cap` the weights are ignored.
    """

    cap: float | None
    factors: tuple[float, ...]

    def apply(self, rows: Rows) -> Rows:
        rows, weights = self._split(rows)
        masses = torch.ones_like(weights) if self.cap is None else weights / self.cap
        masses = masses.nan_to_num(0.0).clamp_(0, 1)
        if self.factors:
            masses *= masses.new_tensor(self.factors)[rows.y[:, 0].nan_to_num(0.0).long()]
        # Every sensitivity rests on this range.
        return replace(rows, masses=masses.clamp_(0, 1))
