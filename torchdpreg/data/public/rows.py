"""Public rows as a fit holds them, and as its solver sees them."""

import zlib
from collections.abc import Iterable
from dataclasses import dataclass, replace

import torch

from torchdpreg.data.design import Design
from torchdpreg.data.reader import settled_rows
from torchdpreg.rows import Rows


@dataclass(frozen=True, eq=False)
class PublicRows:
    """Packed rows in float64, read as the private ones are before a survey. A label may be NaN."""

    rows: Rows
    # The columns that they do not have, numbered as in `Schema.all_readings`.
    lacking: frozenset[int]

    @property
    def labels(self) -> int:
        """The number of rows that have a target."""
        return int(self.rows.y.isfinite().any(dim=1).sum())

    def without(self, columns: Iterable[int]) -> "PublicRows":
        """The same rows, lacking these columns too."""
        return replace(self, lacking=self.lacking | frozenset(columns))

    def in_design(self, design: Design) -> Rows:
        """The rows as the solver sees the private ones, but with NaN for all that they lack."""
        schema, rows = design.schema, settled_rows(design.schema, self.rows)
        x, y, entries = rows.x.clone(), rows.y.clone(), schema.entries
        for j in self.lacking:
            if j < schema.inputs:
                x[:, entries[j].start : entries[j].stop] = torch.nan
            else:
                y[:, j - schema.inputs] = torch.nan
        x = replace(design, keep_missing=True).apply(Rows(x, y)).x.contiguous()
        flags = x[:, len(design.used) :][:, : len(design.flagged)]
        flags[:, (flags == 1).all(dim=0)] = torch.nan
        return Rows(x, y)

    def checksum(self, features: bool) -> int:
        """What tells a resumed fit that these are the same rows, by the `features` or not."""
        parts = [self.rows.y, self.rows.x] if features else [self.rows.y]
        text = "" if self.rows.cells is None else ascii(self.rows.cells.to_pydict())
        values = torch.cat(parts, dim=1).nan_to_num().numpy().astype("<f8")
        return zlib.crc32(values.tobytes(), zlib.crc32(text.encode()))
