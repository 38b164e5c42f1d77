"""The forms in which a table's rows are shown to statistics. Each maps a row on its own.

They take rows as an unsurveyed schema gives them, with open columns as text.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np
import pyarrow as pa
import torch
from torch import Tensor

from torchdpreg.data.columns.features import kinds_of
from torchdpreg.data.columns.levels import level_text
from torchdpreg.data.columns.quantities import units_of
from torchdpreg.data.columns.text import each_distinct
from torchdpreg.data.reader import settled_rows
from torchdpreg.data.schema import Schema
from torchdpreg.rows import Rows


@dataclass(frozen=True, eq=False)
class Transform(ABC):
    """A public map from a feed's rows to the rows that a request is about."""

    # Whether the pass also lists the common texts, for a later count of levels.
    shortlists: ClassVar[bool] = False

    schema: Schema

    @property
    def width(self) -> int:
        """About the number of columns that a row takes on the way."""
        return self.schema.width

    @abstractmethod
    def apply(self, rows: Rows) -> Rows:
        """The transformed rows."""


@dataclass(frozen=True, eq=False)
class Texts(Transform):
    """Some open columns' cells as levels, and others' units, in the rows that have a target."""

    columns: tuple[int, ...]
    units: tuple[int, ...]

    @property
    def keys(self) -> tuple[int, ...]:
        """What the columns are called in the result: `j` for levels, and `~j` for units."""
        return (*self.columns, *(~j for j in self.units))

    def apply(self, rows: Rows) -> Rows:
        return self._as_levels(_with_target(rows))

    def _as_levels(self, rows: Rows) -> Rows:
        readings, texts = self.schema.all_readings, {}
        for j in self.columns:
            read = partial(level_text, na_values=readings[j].na_values)
            texts[str(j)] = each_distinct(rows.cells[str(j)].combine_chunks(), read)
        for j in self.units:
            texts[str(~j)] = units_of(rows.cells[str(j)].combine_chunks())
        return replace(rows, cells=pa.table(texts))


@dataclass(frozen=True, eq=False)
class FirstLook(Texts):
    """As `Texts`, but of all rows, whose common texts are listed."""

    shortlists: ClassVar[bool] = True

    def apply(self, rows: Rows) -> Rows:
        return self._as_levels(rows)


@dataclass(frozen=True, eq=False)
class Kinds(Transform):
    """What each cell of some open columns looks like, in the rows that have a target."""

    columns: tuple[int, ...]

    def apply(self, rows: Rows) -> Rows:
        rows = _with_target(rows)
        kinds = np.stack([kinds_of(rows.cells[str(j)].combine_chunks()) for j in self.columns])
        return Rows(torch.from_numpy(kinds.T), rows.y)


@dataclass(frozen=True, eq=False)
class Features(Transform):
    """The features of a settled schema: of all rows, or of those that have a target."""

    with_target: bool = False

    def apply(self, rows: Rows) -> Rows:
        return settled_rows(self.schema, _with_target(rows) if self.with_target else rows)


@dataclass(frozen=True, eq=False)
class LevelCodes(Transform):
    """The position of each of some columns' levels, in the rows that the fit will use."""

    columns: tuple[int, ...]
    keep_missing: bool

    def apply(self, rows: Rows) -> Rows:
        rows = settled_rows(self.schema, _with_target(rows))
        rows = rows if self.keep_missing else rows[rows.x.isfinite().all(dim=1)]
        spans = self.schema.spans
        blocks = [rows.x[:, spans[j].start : spans[j].stop].double() for j in self.columns]
        codes = [(x * torch.arange(1, x.shape[1] + 1, device=x.device)).sum(dim=1) for x in blocks]
        return Rows(torch.stack(codes, dim=1), rows.y)


@dataclass(frozen=True, eq=False)
class Design(Transform):
    """What the solver sees: the `used` features, then a 1 where each `flagged` one is missing.

    With no column at all, it sees one of zeros.
    """

    used: Tensor
    flagged: Tensor
    keep_missing: bool

    def apply(self, rows: Rows) -> Rows:
        rows = settled_rows(self.schema, rows)
        if not self.keep_missing:
            rows = rows[rows.x.isfinite().all(dim=1)]
        x = rows.x.where(rows.x.isfinite(), torch.nan)
        x = torch.cat([x[:, self.used], x[:, self.flagged].isnan().to(x.dtype)], dim=1)
        return Rows(x if x.shape[1] else x.new_zeros(len(x), 1), rows.y)


def _with_target(rows: Rows) -> Rows:
    usable = rows.y.isfinite().all(dim=1)
    return rows if usable.all() else rows[usable]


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
