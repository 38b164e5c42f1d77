"""An encoder and its linear layer on packed rows, at a cost that follows the columns."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchdpreg.data.columns.containers import is_table
from torchdpreg.data.encoder import Encoder, Segments, clamped
from torchdpreg.data.inputs import features_from
from torchdpreg.data.reader import cells_of, pack
from torchdpreg.passes.devices import has_float64

# Numbers that are worked on at a time, which is few enough to stay in the cache.
_BLOCK_ENTRIES = 2**17


class Lookup:
    """Packed rows to `encoder(features) @ weight.T + bias`, with no one-hot rows and no ramps.

    The outputs are held to any `bounds` (2, outputs). They are on the weight's device, and in
    float64 if it has that. Gradients reach `weight` and `bias`.
    """

    def __init__(
        self, encoder: Encoder, weight: Tensor, bias: Tensor, bounds: Tensor | None = None
    ) -> None:
        schema = encoder.schema
        weights = weight.T.to(torch.float64 if has_float64(weight.device) else torch.float32)
        sizes = torch.ones(schema.packed_width, dtype=torch.int64, device="cpu")
        coded, entries = torch.zeros_like(sizes, dtype=torch.bool), schema.entries
        for j, size in schema.level_features.items():
            sizes[entries[j].start], coded[entries[j].start] = size, True
        sizes, coded = sizes.to(weight.device), coded.to(weight.device)
        self._numbers = _Numbers(encoder, weights, ~coded, sizes)
        self._levels = _Levels(encoder, weights, coded, sizes)
        self._bias, self._bounds = bias.reshape(-1).to(weights), bounds
        gathered = int(coded.sum()) + len(self._numbers.bends.features) + 1
        self._rows = max(_BLOCK_ENTRIES // (len(sizes) + gathered * len(weight)), 64)

    def __call__(self, packed: Tensor) -> Tensor:
        """(rows, entries) to (rows, outputs)."""
        outputs = self._bias.new_empty(len(packed), len(self._bias))
        for start in range(0, len(packed), self._rows):
            rows = packed[start : start + self._rows].to(outputs)
            outputs[start : start + len(rows)] = self._numbers(rows) + self._levels(rows)
        outputs += self._bias
        return outputs if self._bounds is None else outputs.clamp(*self._bounds)


class _Levels:
    """What the `coded` entries add. Each entry stands for as many features as its size."""

    def __init__(self, encoder: Encoder, weights: Tensor, coded: Tensor, sizes: Tensor) -> None:
        entry_of, owners = torch.repeat_interleave(sizes), encoder.owners
        width, own = len(entry_of), coded[entry_of[owners]].nonzero()[:, 0]
        # Each of the encoder's outputs follows one feature, and a level's has one of three values.
        cases = torch.stack([weights.new_full((width,), value) for value in (0, 1, math.nan)])
        off, on, gap = encoder.forward(cases)[:, own, None]
        weights, owners = weights[own], owners[own]
        # Beside the reference: each feature's level, then a gap in each entry, and last itself.
        table = weights.new_zeros(width + len(sizes) + 1, weights.shape[1])
        table.index_add_(0, owners, weights * (on - off))
        if encoder.fill is None:
            table[width:-1].fill_(math.nan)
        else:
            table.index_add_(0, width + entry_of[owners], weights * (gap - off))
        self._table, self._references = table, off[:, 0] @ weights
        self._entries = coded.nonzero()[:, 0]
        self._before, self._gaps = (sizes.cumsum(0) - sizes - 1)[coded], width + self._entries

    def __call__(self, packed: Tensor) -> Tensor:
        codes = packed[:, self._entries]
        places = torch.where(codes > 0, self._before + codes.nan_to_num().long(), -1)
        places = torch.where(codes.isnan(), self._gaps, places)
        return torch.add(self._table[places].sum(dim=1), self._references)


class _Numbers:
    """What the `plain` entries add: their lines or curves, and their gaps."""

    def __init__(self, encoder: Encoder, weights: Tensor, plain: Tensor, sizes: Tensor) -> None:
        self._entries, features = plain.nonzero()[:, 0], (sizes.cumsum(0) - sizes)[plain]
        self._fill = None if encoder.fill is None else encoder.fill[features].to(weights)
        self._ranges = None if encoder.ranges is None else encoder.ranges[:, features]
        owners = encoder.owners
        own, places = torch.isin(owners, features), torch.searchsorted(features, owners)
        ramps = len(owners) - len(encoder.flagged)
        flags = own[ramps:].nonzero()[:, 0] + ramps
        self._flagged, self._missing = places[flags], weights[flags]
        # A feature's first segment is one product with the others', as a line is.
        segments = own[:ramps].nonzero()[:, 0]
        is_first = places[segments].diff(prepend=places.new_full((1,), -1)) > 0
        first, later = segments[is_first], segments[~is_first]
        self._slopes, self._ends = weights[first], None
        ends = weights.new_zeros(2, 0)
        if encoder.segments is not None:
            ends = torch.stack([encoder.segments.low, encoder.segments.width]).to(weights)
            self._ends = ends[:, first]
        self.bends = _Bends(places[later], ends[:, later], weights[later])

    def __call__(self, packed: Tensor) -> Tensor:
        x = packed[:, self._entries]
        x = x if self._ranges is None else clamped(x, self._ranges)
        gaps = (~x[:, self._flagged].isfinite()).to(x.dtype) @ self._missing
        x = x if self._fill is None else torch.where(x.isfinite(), x, self._fill)
        if self._ends is None:
            return gaps + x @ self._slopes
        low, width = self._ends
        return gaps + Segments.ramp((x - low) / width) @ self._slopes + self.bends(x)


class _Bends:
    """The sum of some segments' ramps, by a search for the one that each value lies in.

    The segments are in the order of their features, and ascend within each. `ends` holds their low
    ends and their widths.
    """

    def __init__(self, owners: Tensor, ends: Tensor, rises: Tensor) -> None:
        self.features, curves, counts = owners.unique(return_inverse=True, return_counts=True)
        first = counts.cumsum(0) - counts
        self._first, self._last = first[:, None], (first + counts - 1)[:, None]
        self._ends, self._rises = ends, rises
        self._knots = ends.new_full((len(counts), max(counts.tolist(), default=1)), math.inf)
        self._knots[curves, torch.arange(len(owners)).to(owners) - first[curves]] = ends[0]
        below = rises.cumsum(0) - rises
        self._below = below - below[first[curves]]

    def __call__(self, x: Tensor) -> Tensor:
        values, (low, width) = x.T[self.features].contiguous(), self._ends
        passed = torch.searchsorted(self._knots, values, right=True)
        segment = (self._first + passed - 1).clamp(self._first, self._last)
        part = Segments.ramp((values - low[segment]) / width[segment])
        return torch.addcmul(self._below[segment], part[..., None], self._rises[segment]).sum(dim=0)


class LookupSequential(nn.Sequential):
    """An encoder, a linear layer and any later steps. A table goes through a `Lookup`.

    If either of the first two was replaced or has a hook, each step is called in turn as usual.
    """

    def forward(self, x: Any) -> Any:
        steps: list[Any] = list(self)
        if isinstance(x, Tensor) or not _are_plain(steps[:2]):
            return super().forward(x)  # type: ignore[no-untyped-call]
        encoder, layer, *later = steps

        def read(data: Any) -> Any:
            if not is_table(data):
                return layer(encoder(data))
            packed = pack(encoder.schema, cells_of(encoder.schema, data), len(data))
            return Lookup(encoder, layer.weight, layer.bias)(packed).to(layer.weight.dtype)

        x = features_from(x, encoder.schema, read)
        for step in later:
            x = step(x)
        return x


def has_hooks(module: nn.Module) -> bool:
    """Whether a call of it would run a user's hook, which a look-up would pass by."""
    hooks = ("_forward_pre_hooks", "_forward_hooks", "_backward_pre_hooks", "_backward_hooks")
    return any(getattr(module, name) for name in hooks)


def _are_plain(steps: list[Any]) -> bool:
    hooked = any(map(has_hooks, steps))
    kinds = [type(step) for step in steps]
    return kinds == [Encoder, nn.Linear] and steps[1].bias is not None and not hooked
