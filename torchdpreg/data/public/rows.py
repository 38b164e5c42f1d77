"""Public rows as a fit holds them, and as its solver sees them."""

import math
import zlib
from collections.abc import Iterable
from dataclasses import dataclass, replace

import torch

from torchdpreg.data.design import Design
from torchdpreg.data.reader import settled_rows
from torchdpreg.rows import Rows

# The projections in a sketch, and the part by which half precision may change them.
SKETCHED, ROUNDING = 8, 0.1


@dataclass(frozen=True, eq=False)
class PublicRows:
    """Packed rows in float64, read as the private ones are before a survey. A label may be NaN."""

    rows: Rows
    # The columns that they do not have, numbered as in `Schema.all_readings`.
    lacking: frozenset[int]
    # The columns of y that come before any exposure.
    targets: int | None = None

    @property
    def labels(self) -> int:
        """The number of rows that have a target."""
        return int(self.rows.y[:, : self.targets].isfinite().any(dim=1).sum())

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

    def sketch(self) -> list[list[float]]:
        """Fixed projections of the features' mean and of the rest, which rounding hardly moves."""
        x = self.rows.x.nan_to_num(0.0, 0.0, 0.0).clamp(-1e100, 1e100)
        down, across = (
            torch.arange(1, SKETCHED * size + 1).double().square().sin().reshape(SKETCHED, size)
            for size in x.shape
        )
        mean = x.mean(dim=0)
        return [(across @ mean).tolist(), (down @ (x - mean) * across).sum(dim=1).tolist()]


def are_alike(one: list[list[float]], other: list[list[float]]) -> bool:
    """Whether two sketches differ by no more than a backbone's rounding could make them."""
    pairs = zip(one, other, strict=False)
    return all(math.dist(a, b) <= ROUNDING * math.hypot(*a) for a, b in pairs)
