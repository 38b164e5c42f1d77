"""A fitted model's encoding, as a module."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor, nn

from torchdpreg.data.columns.names import find_columns
from torchdpreg.data.columns.readings import Level
from torchdpreg.data.declared import Declared, Levels
from torchdpreg.data.inputs import features_from
from torchdpreg.data.schema import Schema


def clamped(features: Tensor, ranges: Tensor) -> Tensor:
    """`features` held to `ranges` (2, features). One that is missing stays so."""
    held = features.clamp(ranges[0].to(features.dtype), ranges[1].to(features.dtype))
    return torch.where(features.isfinite(), held, features)


class Segments(nn.Module):
    """Features to ramps: for each segment, the part of it that lies below its feature's value.

    A weighted sum of one feature's ramps is a piecewise-linear curve that is flat beyond its ends.
    """

    features: Tensor
    low: Tensor
    width: Tensor

    def __init__(self, features: Tensor, low: Tensor, width: Tensor) -> None:
        super().__init__()
        for name, tensor in (("features", features), ("low", low), ("width", width)):
            self.register_buffer(name, tensor)

    @staticmethod
    def ramp(onward: Tensor) -> Tensor:
        """`onward` held to [0, 1]. A plain clamp would give a knot the slopes of both its sides."""
        return torch.where(onward >= 1, 1.0, onward.clamp(min=0))

    def to_json(self) -> list[tuple[int, float, float]]:
        """Each segment's feature, low end and width."""
        return list(zip(*(buffer.tolist() for buffer in self.buffers()), strict=True))

    @staticmethod
    def from_json(data: Sequence[Sequence[float]], features: int) -> "Segments":
        """The inverse of `to_json`, for this many features."""
        table = torch.tensor(data, dtype=torch.float64)
        owners, low, width = table.T.contiguous()
        if not (table.isfinite().all() and (width > 0).all()):
            raise ValueError("a segment of its curves has no place or no width")
        if not ((owners >= 0) & (owners < features)).all():
            raise ValueError("it has a curve for a feature that it does not have")
        in_order = owners.unique_consecutive().tolist() == list(range(features))
        if not in_order or (low.diff()[owners.diff() == 0] < 0).any():
            raise ValueError("its curves do not have each feature's segments in order")
        return Segments(owners.long(), low, width)

    def forward(self, x: Tensor) -> Tensor:
        """(..., features) to (..., segments)."""
        return self.ramp((x.index_select(-1, self.features) - self.low) / self.width)


class Encoder(nn.Module):
    """A table, or a tensor of its features, to the input of the model's linear layer.

    With `fill`, a missing cell becomes its feature's entry there, and after the features comes one
    more column for each that is `flagged`, which is 1 where that feature was missing. With
    `segments`, their ramps take the features' place. With `ranges` (2, features), each feature is
    held between its least and its greatest value there.
    """

    fill: Tensor | None
    flagged: Tensor
    segments: Segments | None
    ranges: Tensor | None
    _anchor: Tensor

    def __init__(
        self,
        schema: Schema,
        fill: Tensor | None = None,
        flagged: Sequence[int] = (),
        segments: Segments | None = None,
        ranges: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.schema, self._width, self.segments = schema, schema.width, segments
        self.register_buffer("fill", None if fill is None else fill.detach().clone())
        self.register_buffer("flagged", torch.tensor(flagged, dtype=torch.int64))
        self.register_buffer("ranges", None if ranges is None else ranges.detach().clone())
        # Holds nothing; it follows `.to()`, and so gives a table's features their dtype.
        self.register_buffer("_anchor", torch.empty(0, dtype=torch.float64), persistent=False)

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        """One that version 0.2 saved whole has no ranges."""
        super().__setstate__(pickled)  # type: ignore[no-untyped-call]
        self._buffers.setdefault("ranges", None)

    @staticmethod
    def of(names: Sequence[str], levels: Levels | None = None) -> "Encoder":
        """The encoder of columns that are numbers, or have declared levels."""
        given = Declared.of(levels).levels
        declared = sorted(zip(find_columns(list(given), names), given.values(), strict=True))
        return Encoder(Schema(len(names), tuple(names), tuple(declared)))

    def to_json(self) -> dict[str, Any]:
        """The encoder as plain containers."""
        fill = None if self.fill is None else self.fill.tolist()
        plain = {"schema": asdict(self.schema), "fill": fill, "flagged": self.flagged.tolist()}
        return plain if self.segments is None else plain | {"segments": self.segments.to_json()}

    @staticmethod
    def from_json(data: dict[str, Any]) -> "Encoder":
        """The inverse of `to_json`."""
        schema, flagged = Schema.from_json(data["schema"]), data["flagged"]
        fill = None if data["fill"] is None else torch.tensor(data["fill"], dtype=torch.float64)
        if fill is not None and fill.shape != (schema.width,):
            raise ValueError("it does not have one fill for each feature")
        if not all(fill is not None and 0 <= j < schema.width for j in flagged):
            raise ValueError("it flags a feature that it does not have")
        segments = (
            Segments.from_json(data["segments"], schema.width) if "segments" in data else None
        )
        return Encoder(schema, fill, flagged, segments)

    @property
    def names(self) -> list[str]:
        """The columns that it reads from a table."""
        return self.schema.needed_names

    @property
    def levels(self) -> dict[str, tuple[Level, ...]]:
        """The levels of each text column, declared or found. The first is the reference."""
        return self.schema.levels_by_name

    @property
    def owners(self) -> Tensor:
        """The one feature that each column of its output depends on."""
        if self.segments is not None:
            return torch.cat([self.segments.features, self.flagged])
        return torch.cat([torch.arange(self._width, device=self.flagged.device), self.flagged])

    @property
    def feature_names(self) -> list[str]:
        """A name for each column of its output."""
        flags = self.schema.columns_of(self.flagged.tolist())
        names, levels = self.schema.feature_names, self.schema.indicators
        if self.segments is not None:
            names = [
                names[j] + f" from {low:.6g} to {low + width:.6g}" * (j not in levels)
                for j, low, width in self.segments.to_json()
            ]
        return [*names, *(f"{name}=(missing)" for name in flags)]

    def forward(self, x: Any) -> Tensor:
        """A table or array, or a tensor (..., features), to (..., features or ramps + flags)."""
        features = x if isinstance(x, Tensor) else features_from(x, self.schema).to(self._anchor)
        if self.ranges is not None:
            features = clamped(features, self.ranges)
        if self.fill is None:
            return features if self.segments is None else self.segments(features)
        present = features.isfinite()
        flags = ~present.index_select(-1, self.flagged)
        filled = torch.where(present, features, self.fill.to(features.dtype))
        filled = filled if self.segments is None else self.segments(filled)
        return torch.cat([filled, flags.to(filled.dtype)], dim=-1)

    def extra_repr(self) -> str:
        width = self._width if self.segments is None else len(self.segments.low)
        return f"columns={self.schema.inputs}, features={width + len(self.flagged)}"
