"""Packed rows, in which a column of levels is one entry, and the features that they stand for.

That entry is the number of the level's feature within its column, counted from 1. It is 0 for the
reference level, and NaN for a cell that has none of the declared levels.
"""

import torch
from torch import Tensor

from torchdpreg.data.schema import Schema
from torchdpreg.rows import pick_columns


class Unpacking:
    """Packed rows (rows, entries) to the schema's `features`, ascending; by default to all."""

    def __init__(self, schema: Schema, features: Tensor | None = None) -> None:
        self._entries, numbers = (
            torch.tensor(part, dtype=torch.int64, device="cpu") for part in schema.sources
        )
        if features is not None:
            self._entries, numbers = self._entries[features], numbers[features]
        self._whole = len(numbers) == schema.packed_width and not schema.level_features
        self._levels, self._numbers = numbers > 0, numbers.double()

    def __call__(self, packed: Tensor) -> Tensor:
        if self._whole:
            return packed
        x = pick_columns(packed, self._entries)
        return torch.where(self._levels & ~x.isnan(), x == self._numbers, x)
