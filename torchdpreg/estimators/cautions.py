"""What `predict` says of cells that it cannot read as the fit did, and of rows that lie far out."""

import warnings
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdpreg.data.columns.containers import is_from_text_file
from torchdpreg.data.columns.features import is_gap, values_of
from torchdpreg.data.columns.levels import without
from torchdpreg.data.columns.names import listed
from torchdpreg.data.columns.readings import NUMBERS
from torchdpreg.data.reader import cells_of, pack, read_features
from torchdpreg.data.schema import Schema
from torchdpreg.errors import FitWarning
from torchdpreg.options import about

# A value is far out once it is this many times the released range beyond that range. Long tails
# reach a little past it as a matter of course.
FAR_RANGES = 3.0


class Cautions:
    """Reads the rows to predict from, a batch at a time, and notes what is wrong with them.

    `fills` says whether the model predicts on rows with gaps. `ranges` (2, features) are given if
    it extends straight lines beyond them, in the features that are `used`.
    """

    def __init__(self, schema: Schema, fills: bool, ranges: Tensor | None, used: Tensor) -> None:
        self._schema, self._fills, self._limits = schema, fills, None
        if ranges is not None:
            margin = FAR_RANGES * (ranges[1] - ranges[0])
            margin = margin.where(used & (margin > 0), torch.inf)
            self._limits = torch.stack([ranges[0] - margin, ranges[1] + margin])
        # Cells by column, and features that have a gap or a far value.
        self._unreadable, self._unseen = Counter[str](), Counter[str]()
        self._gaps, self._far = set[int](), set[int]()
        self._rows = self._incomplete = self._blank = 0

    def read(self, data: Any) -> Tensor:
        """The features (..., width) of a tensor or array."""
        features, width = read_features(self._schema, data), self._schema.width
        self._note(features.detach().reshape(-1, width), range(width), self._limits)
        return features

    def read_table(self, table: Any) -> Tensor:
        """The packed rows of a table."""
        columns = cells_of(self._schema, table)
        packed = pack(self._schema, columns, len(table))
        self._note_cells(columns, packed, is_from_text_file(table))
        self._note(packed, *self._by_entry)
        return packed

    def warn(self, stacklevel: int) -> None:
        """Say what was noted, once for each cause."""
        for warning in self._warnings():
            warnings.warn(warning, stacklevel=stacklevel + 1)

    @cached_property
    def _by_entry(self) -> tuple[list[int], Tensor | None]:
        """Each packed entry's first feature, and the limits there. A level is never far out."""
        schema, features = self._schema, list[int]()
        for span, own in zip(schema.spans, entries := schema.entries, strict=True):
            features += range(span.start, span.start + len(own))
        if self._limits is None:
            return features, None
        limits = self._limits.cpu()[:, features]
        limits[:, [entries[j].start for j in schema.level_features]] = torch.nan
        return features, limits

    def _note(self, rows: Tensor, features: Sequence[int], limits: Tensor | None) -> None:
        """Note the gaps and far values of `rows`, whose columns stand for these `features`."""
        present = rows.isfinite()
        self._rows += len(rows)
        self._incomplete += int((~present.all(dim=1)).sum())
        self._gaps.update(features[j] for j in (~present.all(dim=0)).nonzero()[:, 0].tolist())
        if limits is not None:
            rows, present = rows.to(limits.device), present.to(limits.device)
            far = ((rows < limits[0]) | (rows > limits[1])) & present
            self._far.update(features[j] for j in far.any(dim=0).nonzero()[:, 0].tolist())

    def _note_cells(self, columns: dict[int, Any], packed: Tensor, from_file: bool) -> None:
        schema = self._schema
        names, entries, readings = schema.column_names, schema.entries, schema.all_readings
        blank = np.full(len(packed), from_file and len(columns) > 1)
        for j, cells in columns.items():
            reading, values = readings.get(j, NUMBERS), packed[:, entries[j].start]
            broken = np.asarray(cells.is_null()) & from_file
            lost = ~values.isfinite().numpy()
            if lost.any() or blank.any():
                gaps = is_gap(without(reading.na_values, cells))
                blank &= gaps & ~broken
                broken |= lost & ~gaps
            self._unreadable += {names[j]: int(broken.sum())}
            if reading.kind == "levels" and not reading.other:
                as_reference = cells.filter((values == 0).numpy() & ~broken)
                self._unseen += {names[j]: int(np.isnan(values_of(as_reference, reading)).sum())}
        self._blank += int(blank.sum())

    def _warnings(self) -> list[FitWarning]:
        schema, said = self._schema, []
        if self._unreadable:
            said.append(
                f"{self._unreadable.total():,} cell(s) of {listed([*self._unreadable])} could not "
                "be read as the fit read those columns, and count as missing. Look for an unknown "
                "level, another unit or order of day and month, a vector of another length, a "
                "malformed record, or a row of names, units or totals."
            )
        if self._unseen:
            said.append(
                f"{self._unseen.total():,} cell(s) of {listed([*self._unseen])} are missing or "
                "hold a level that the fit never saw. They are read as the reference level."
            )
        if self._blank:
            said.append(
                f"{self._blank:,} record(s) have nothing in any column that the model reads. Each "
                "still has its place among the results; remove any that are empty rows or units."
            )
        gaps = schema.columns_of(sorted(self._gaps))
        if gaps and not self._fills:
            said.append(
                f"{self._incomplete:,} of {self._rows:,} rows have no prediction, because of a "
                f"missing value or an unknown level in {listed(gaps)}."
            )
        elif schema.complete and (gaps := [c for c in gaps if c not in self._unreadable]):
            said.append(
                f"Some rows have a missing value in {listed(gaps)}, where the fit saw few or none. "
                "The column's mean stands in for it."
            )
        found = list(map(FitWarning, said))
        if far := schema.columns_of(sorted(self._far)):
            message = (
                f"Some rows lie far outside the range that the fit saw in {listed(far)}. Their "
                "predictions extend a straight line, and may be far off. Check those columns' "
                "units, or pass clamp=True, which holds each column to its range and costs nothing."
            )
            found.append(about(FitWarning(message), "clamp"))
        return found
