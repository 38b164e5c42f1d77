"""A fitted model's encoding, as a module."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor, nn

from torchdpreg.data.encoding.values import Level
from torchdpreg.data.schema import Levels, Schema, check_declared, find_columns


class Encoder(nn.Module):
    """A table, or a tensor of its features, to the input of the model's linear layer.

    With `fill`, a missing cell becomes its feature's entry there, and after the features comes one
    more column for each that is `flagged`, which is 1 where that feature was missing.
    """

    fill: Tensor | None
    flagged: Tensor
    _anchor: Tensor

    def __init__(
        self, schema: Schema, fill: Tensor | None = None, flagged: Sequence[int] = ()
    ) -> None:
        super().__init__()
        self.schema, self._width = schema, schema.width
        self.register_buffer("fill", None if fill is None else fill.detach().clone())
        self.register_buffer("flagged", torch.tensor(flagged, dtype=torch.int64))
        # Holds nothing; it follows `.to()`, and so gives a table's features their dtype.
        self.register_buffer("_anchor", torch.empty(0, dtype=torch.float64), persistent=False)

    @staticmethod
    def of(names: Sequence[str], levels: Levels | None = None) -> "Encoder":
        """The encoder of columns that are numbers, or have declared levels."""
        given = check_declared(levels)
        declared = sorted(zip(find_columns(list(given), names), given.values(), strict=True))
        return Encoder(Schema(len(names), tuple(names), tuple(declared)))

    def to_json(self) -> dict[str, Any]:
        """The encoder as plain containers."""
        fill = None if self.fill is None else self.fill.tolist()
        return {"schema": asdict(self.schema), "fill": fill, "flagged": self.flagged.tolist()}

    @staticmethod
    def from_json(data: dict[str, Any]) -> "Encoder":
        """The inverse of `to_json`."""
        schema, flagged = Schema.from_json(data["schema"]), data["flagged"]
        fill = None if data["fill"] is None else torch.tensor(data["fill"], dtype=torch.float64)
        if fill is not None and fill.shape != (schema.width,):
            raise ValueError("it does not have one fill for each feature")
        if not all(fill is not None and 0 <= j < schema.width for j in flagged):
            raise ValueError("it flags a feature that it does not have")
        return Encoder(schema, fill, flagged)

    @property
    def names(self) -> list[str]:
        """The columns that it reads from a table."""
        return self.schema.needed_names

    @property
    def levels(self) -> dict[str, tuple[Level, ...]]:
        """The levels of each text column, declared or found. The first is the reference."""
        return self.schema.levels_by_name

    @property
    def feature_names(self) -> list[str]:
        """A name for each column of its output."""
        flags = self.schema.columns_of(self.flagged.tolist())
        return [*self.schema.feature_names, *(f"{name}=(missing)" for name in flags)]

    def forward(self, x: Any) -> Tensor:
        """A table or array, or a tensor (..., features), to (..., features + flags)."""
        features = x if isinstance(x, Tensor) else self.schema.features(x).to(self._anchor)
        if self.fill is None:
            return features
        present = features.isfinite()
        flags = ~present.index_select(-1, self.flagged)
        filled = torch.where(present, features, self.fill.to(features.dtype))
        return torch.cat([filled, flags.to(features.dtype)], dim=-1)

    def extra_repr(self) -> str:
        return f"columns={self.schema.inputs}, features={self._width + len(self.flagged)}"
