"""The encodings of a weighted fit. They take the weight off the end of y, if it is there."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdpreg.data.encodings import Encoding
from torchdpreg.rows import Rows


@dataclass(frozen=True, eq=False)
class _Wrapping(Encoding):
    """An encoding that starts from the one that the solver would otherwise see."""

    inner: Encoding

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
