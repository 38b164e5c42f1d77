"""A block of private rows, as it travels from the data to the statistics."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False, repr=False)
class Rows:
    """Features `x` (rows, features) and targets `y` (rows, targets).

    A class label is its index in the declared classes, or NaN. `norms`, if set, holds an upper
    bound on the length of each row of `x`. `cells`, if set, is an Arrow table with the text of the
    columns that a survey has to settle. `masses`, if set, holds each row's weight in [0, 1], by
    which a statistic multiplies the row's term after clipping it.
    """

    x: Tensor
    y: Tensor
    norms: Tensor | None = None
    cells: Any = None
    masses: Tensor | None = None

    def __len__(self) -> int:
        return self.x.shape[0]

    def __getitem__(self, index: slice | Tensor) -> "Rows":
        cells = self.cells
        if cells is not None and isinstance(index, slice):
            cells = cells[index]
        elif cells is not None and isinstance(index, Tensor):
            cells = cells.take(torch.arange(len(self), device=index.device)[index].cpu().numpy())
        norms = None if self.norms is None else self.norms[index]
        masses = None if self.masses is None else self.masses[index]
        return Rows(self.x[index], self.y[index], norms, cells, masses)

    def weighed(self, values: Tensor) -> Tensor:
        """`values` (..., rows), each times its row's mass."""
        return values if self.masses is None else values * self.masses

    def widened(self, device: torch.device, copy: bool = False) -> "Rows":
        """The same rows in float64 on `device`."""
        x, y = (part.to(device, torch.float64, copy=copy) for part in (self.x, self.y))
        masses = None if self.masses is None else self.masses.to(device)
        return Rows(x, y, self.norms, self.cells, masses)

    def split(self, size: int) -> Iterator["Rows"]:
        """Consecutive views of at most `size` rows."""
        if 0 < len(self) <= size:
            yield self
        else:
            yield from (self[start : start + size] for start in range(0, len(self), size))

    def columns(self, index: Tensor) -> Tensor:
        """Columns of `x` and `y` side by side, picked by an ascending `index`."""
        width = self.x.shape[1]
        features, targets = index[index < width], index[index >= width] - width
        x = self.x if len(features) == width else self.x[:, features]
        return torch.cat([x, self.y[:, targets]], dim=1) if len(targets) else x


def concatenate(blocks: Sequence[Rows]) -> Rows:
    """A copy of the blocks, one after another."""
    norms = [block.norms for block in blocks if block.norms is not None]
    masses = [block.masses for block in blocks if block.masses is not None]
    cells = blocks[0].cells
    if cells is not None:
        import pyarrow  # It is slow to import.

        cells = pyarrow.concat_tables([block.cells for block in blocks])
    return Rows(
        torch.cat([block.x for block in blocks]),
        torch.cat([block.y for block in blocks]),
        torch.cat(norms) if norms else None,
        cells,
        torch.cat(masses) if masses else None,
    )
