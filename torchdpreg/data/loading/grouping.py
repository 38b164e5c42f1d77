"""Which rows go through a backbone together: those of one shape, and few enough for the cache."""

import math
from collections.abc import Hashable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchdpreg.data.loading.batches import concatenated, form_of, leaves, map_leaves, rows_in
from torchdpreg.data.loading.calling import a_weight, take
from torchdpreg.data.loading.pretrained import is_sentence_transformer, token_form
from torchdpreg.data.loading.texts import is_loose, tried

# Rows that go through a backbone at a time, when the caller gave no batches.
BACKBONE_BATCH = 256
# On the CPU, a call takes about this many input numbers: 27 images of 112 pixels. Several times as
# many take a third longer a row, as their activations fall out of cache.
_NUMBERS = 2**20
# The numbers that an integer counts for, since a token becomes a vector.
_TOKEN = 256
# With fewer rows a call, the time goes on reading the weights.
_LEAST_ROWS = 8

# The positions of some rows, and their inputs.
Group = tuple[Sequence[int], Any]


def groups(backbone: nn.Module, x: Any) -> Iterator[Group]:
    """The rows of `x` for each call. Those that are missing, or cannot be tokenised, are in none.

    Only a `SentenceTransformer` shows how long a text is. Any other backbone might pad one text to
    the length of another, so it is given each alone.
    """
    weight = a_weight(backbone)
    on_cpu = weight is None or weight.is_cpu
    if not is_loose(x):
        runs = _runs(range(rows_in(x)), _rows_a_call(_size(x)) if on_cpu else rows_in(x))
        return ((run, take(x, slice(run[0], run[-1] + 1))) for run in runs)
    alike: dict[tuple[int, Hashable], list[int]] = {}
    tokenises = is_sentence_transformer(backbone)
    for i, row in enumerate(x):
        if isinstance(row, str):
            form = tried(partial(token_form, backbone), row) if tokenises else None
            alike.setdefault((form[0] * _TOKEN, form[1]) if form else (0, i), []).append(i)
        elif row is not None:
            alike.setdefault((_size(row), form_of(row)), []).append(i)
    return (
        (run, x[run] if isinstance(x[run[0]], str) else map_leaves(concatenated, *x[run]))
        for (size, _), rows in alike.items()
        for run in _runs(rows, min(_rows_a_call(size * on_cpu), BACKBONE_BATCH))
    )


def in_order(parts: Sequence[tuple[Sequence[int], Tensor]], rows: int, width: int) -> Tensor:
    """The features of each group, put back in their places. Rows that are in none are NaN."""
    if not parts:
        return torch.full((rows, width), math.nan, device="cpu")
    values = [part for _, part in parts]
    positions = [position for some, _ in parts for position in some]
    if len({(v.dtype, v.device) for v in values}) > 1 or (
        len(positions) < rows and not values[0].is_floating_point()
    ):
        values = [value.cpu().double() for value in values]  # No group's dtype may round another.
    features = torch.cat(values)
    if positions == list(range(rows)):
        return features
    whole = features.new_full((rows, *features.shape[1:]), math.nan if len(positions) < rows else 0)
    whole[positions] = features
    return whole


def _size(inputs: Any) -> int:
    """The numbers in one row of the largest input."""
    sizes = (
        math.prod(getattr(leaf, "shape", ())[1:])
        * (1 if "float" in str(getattr(leaf, "dtype", "")) else _TOKEN)
        for leaf in leaves(inputs)
    )
    return max(sizes, default=0)


def _rows_a_call(size: int) -> int:
    return max(_NUMBERS // max(size, 1), _LEAST_ROWS)


def _runs(rows: Sequence[int], most: int) -> Iterator[Sequence[int]]:
    """`rows` in runs of about equal length."""
    count = -(-len(rows) // max(most, 1))
    return (rows[len(rows) * i // count : len(rows) * (i + 1) // count] for i in range(count))
