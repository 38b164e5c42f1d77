"""A block of private rows, as it travels from the data to the statistics."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pyarrow
import torch
from torch import Tensor


@dataclass(frozen=True, eq=False, repr=False)
class Rows:
    """Features `x` (rows, features) and targets `y` (rows, targets).

    A class label is its index in the declared classes, or NaN. `norms`, if set, holds an upper
    bound on the length of each row of `x`. `cells`, if set, is an Arrow table with the text of the
    columns that a survey has to settle. `masses`, if set, holds each row's weight in [0, 1], by
    which a statistic multiplies the row's term after clipping it. `steps`, if set, says that `x`
    holds integers, and what one stands for in each row. `places` (rows, columns), if set, says
    where each row lies in a `Table` of further coordinates, which a frame adds as `table`.
    """

    x: Tensor
    y: Tensor
    norms: Tensor | None = None
    cells: Any = None
    masses: Tensor | None = None
    steps: Tensor | None = None
    places: Tensor | None = None
    table: Any = None

    def __len__(self) -> int:
        return self.x.shape[0]

    def __getitem__(self, index: slice | Tensor) -> "Rows":
        cells = self.cells
        if cells is not None and isinstance(index, slice):
            cells = cells[index]
        elif cells is not None and isinstance(index, Tensor):
            cells = cells.take(torch.arange(len(self), device=index.device)[index].cpu().numpy())
        return self._each(lambda part: part[index], cells)

    def weighed(self, values: Tensor) -> Tensor:
        """`values` (..., rows), each times its row's mass."""
        return values if self.masses is None else values * self.masses

    def widened(self, device: torch.device, copy: bool = False) -> "Rows":
        """The same rows in float64 on `device`. They are never widened on a device they leave."""
        rows = self.to(device)
        if not copy and rows.x.dtype == rows.y.dtype == torch.float64:
            return rows
        x, y = (part.to(torch.float64, copy=copy) for part in (rows.x, rows.y))
        return replace(rows, x=x, y=y, steps=None)

    def to(self, device: torch.device) -> "Rows":
        """The same rows on `device`."""
        if self.x.device == self.y.device == device:
            return self
        return self._each(lambda part: part.to(device), self.cells)

    def without(self, unfit: Tensor) -> "Rows":
        """The rows that are not `unfit`.

        Removing rows would make a device wait, so there they stay, as zeros of no mass.
        """
        if self.x.is_cpu:
            return self[~unfit] if unfit.any() else self
        x, y = (part.masked_fill(unfit[:, None], 0.0) for part in (self.x, self.y))
        norms = None if self.norms is None else self.norms.masked_fill(unfit, 1.0)
        return replace(self, x=x, y=y, norms=norms, masses=self.weighed((~unfit).to(y.dtype)))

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
        x = self.x if len(features) == width else pick_columns(self.x, features)
        return torch.cat([x, self.y[:, targets]], dim=1) if len(targets) else x

    def _each(self, change: Callable[[Tensor], Tensor], cells: Any) -> "Rows":
        parts = {name: change(part) for name, part in vars(self).items() if torch.is_tensor(part)}
        return replace(self, cells=cells, **parts)


def pick_columns(matrix: Tensor, index: Tensor) -> Tensor:
    """`matrix[:, index]`, in half the time."""
    return matrix.gather(1, index.expand(len(matrix), -1))


def concatenate(blocks: Sequence[Rows]) -> Rows:
    """A copy of the blocks, one after another."""
    first = blocks[0]
    parts: dict[str, Any] = {
        name: torch.cat([getattr(block, name) for block in blocks])
        for name, part in vars(first).items()
        if torch.is_tensor(part)
    }
    if first.cells is not None:
        parts["cells"] = pyarrow.concat_tables([block.cells for block in blocks])
    return replace(first, **parts)
