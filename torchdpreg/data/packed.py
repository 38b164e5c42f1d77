"""Packed rows, in which a column of levels is one entry, and the features that they stand for.

That entry is the number of the level's feature within its column, counted from 1. It is 0 for the
reference level, and NaN for a cell that has none of the declared levels.
"""

import torch
from torch import Tensor

from torchdpreg.data.schema import Schema


class Unpacking:
    """Packed rows (rows, entries) to the schema's `features`, ascending; by default to all."""

    def __init__(self, schema: Schema, features: Tensor | None = None) -> None:
        entries, numbers = (torch.tensor(part, device="cpu") for part in schema.sources)
        if features is not None:
            entries, numbers = entries[features], numbers[features]
        self._whole = len(numbers) == schema.packed_width and not schema.level_features
        # Runs of plain features, and of one column's levels.
        sizes = torch.where(numbers > 0, entries, -1).unique_consecutive(return_counts=True)[1]
        runs = (part.split(sizes.tolist()) for part in (entries, numbers.double()))
        self._runs, self._sizes = list(zip(*runs, strict=True)), sizes.tolist()

    def __call__(self, packed: Tensor) -> Tensor:
        if self._whole:
            return packed
        columns = packed.new_empty(sum(self._sizes), len(packed))
        for (entries, numbers), run in zip(self._runs, columns.split(self._sizes), strict=True):
            if not numbers[0]:
                torch.index_select(packed.T, 0, entries, out=run)
                continue
            codes = packed[:, entries[0]].contiguous()
            run.copy_(codes == numbers[:, None])
            if (unknown := codes.isnan()).any():
                run[:, unknown] = torch.nan
        return columns.T
