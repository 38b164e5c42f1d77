"""The form of a backbone's rows, which no one of them decides; and whether padding comes off."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from itertools import chain, islice
from typing import Any

import numpy as np
from torch import Tensor, nn

from torchdpreg.data.loading.batches import Entries, Pair, form_of, leaves, rows_in
from torchdpreg.data.loading.calling import take
from torchdpreg.data.loading.pretrained import TOKEN_KEYS, unpadded
from torchdpreg.data.loading.probe import output_shape
from torchdpreg.data.loading.texts import is_loose, is_numeric, objects, tried
from torchdpreg.data.widths import common_width

# The rows by which a form is judged. They are held until the first pass.
_SAMPLE = 200
# Padding comes off if a backbone gives one width at both of these numbers of tokens.
_SHORT = (1, 8)
# Otherwise, rows that have no common length need one width at both of these.
_LONG = (16, 32)


def first_rows(batches: Iterable[Pair]) -> list[Any]:
    """The X of each of the first rows."""
    return list(islice(chain.from_iterable(_rows_of(x) for x, _ in batches), _SAMPLE))


def are_texts(rows: list[Any]) -> bool:
    """Whether a backbone that takes text is to be given it: yes, unless most rows are tensors."""
    return 2 * sum(map(is_numeric, rows)) <= len(rows)


def varies(x: Any) -> bool:
    """Whether the rows of batches like `x` may each have a shape of their own."""
    return is_loose(x) or (isinstance(x, Mapping) and "input_ids" in x)


def trial_form(backbone: nn.Module, rows: list[Any]) -> tuple[Any, bool]:
    """The form of the rows to probe with, and whether the real ones are to lose their padding."""
    like = _typical(rows)
    if not _length(like):
        return like, False
    if _takes_any_length(backbone, like):
        return _resized(like, _SHORT[-1]), True
    records, rows = len(rows), list(filter(_length, rows))
    matches = Counter(key for row in rows for key in row if _size(row[key]) == _length(row))
    keys = [key for key in matches if 2 * matches[key] > len(rows)]
    lengths = Counter(map(_length, rows))
    length = _length(like) if lengths[_length(like)] == records else common_width(lengths, records)
    if not length and len({output_shape(backbone, _resized(like, n, keys)) for n in _LONG}) > 1:
        raise ValueError(
            "The rows differ in their number of tokens, and the backbone does not give features "
            "of one width for any number. Pool the tokens inside it, or pad all rows to a fixed "
            "length, as with padding='max_length'."
        )
    return _resized(like, length or _LONG[0], keys), False


def without_padding(x: Any) -> Any:
    """A batch with each row cut to its own tokens. A row that has none is missing."""
    if not varies(x) or (isinstance(x, Mapping) and not _is_padded(x)):
        return x
    return objects(tried(unpadded, row) if _is_padded(row) else row for row in _rows_of(x))


def as_fitted(backbone: nn.Module, x: Any) -> Any:
    """A batch to predict from, with or without its padding as in a fit."""
    padded = varies(x) and any(map(_is_padded, x if is_loose(x) else [x]))
    short = padded and _takes_any_length(backbone, _typical(first_rows([(x, None)])))
    return without_padding(x) if short else x


def _rows_of(x: Any) -> Iterable[Any]:
    if is_loose(x) or isinstance(x, list | tuple):
        return list(x)
    if not all(getattr(leaf, "ndim", 0) for leaf in leaves(x)):
        return [x]
    return (take(x, slice(i, i + 1)) for i in range(rows_in(x)))


def _typical(rows: list[Any]) -> Any:
    """A row with the commonest entries and dtypes."""
    alike: dict[Any, list[Any]] = {}
    for row in rows:
        if not isinstance(row, str | None):
            alike.setdefault((form_of(_resized(row, 0)), _length(row) > 0), []).append(row)
    return max(alike.values(), key=len, default=[None])[0]


def _takes_any_length(backbone: nn.Module, like: Any) -> bool:
    shapes = {output_shape(backbone, _resized(like, n)) for n in _SHORT}
    return len(shapes) == 1 and None not in shapes


def _is_padded(x: Any) -> bool:
    mask: Any = x.get("attention_mask") if _length(x) else None
    return _size(mask) > 0 and not mask.all()


def _size(value: Any) -> int:
    return value.shape[1] if isinstance(value, Tensor | np.ndarray) and value.ndim > 1 else 0


def _length(x: Any) -> int:
    """The tokens in each row of `x`, with any padding; or 0 if it is not tokens."""
    ids = x.get("input_ids") if isinstance(x, Mapping) else None
    return _size(ids) if getattr(ids, "ndim", 0) == 2 else 0


def _resized(row: Any, length: int, keys: Collection[str] = TOKEN_KEYS) -> Any:
    """The form of a row of so many tokens."""
    if not _length(row):
        return row
    changed = {k: v[:, [0] * length] for k, v in row.items() if k in keys and _size(v)}
    return (Entries if isinstance(row, Entries) else dict)({**row, **changed})
