"""What a batch is made of: X and y, each built from rows that were converted alone."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdpreg.data.arrays import as_float, split_columns
from torchdpreg.data.columns.containers import is_table, library_of
from torchdpreg.data.columns.convert import to_arrow
from torchdpreg.data.columns.features import numbers_of
from torchdpreg.data.columns.names import TARGET_KEYS, listed
from torchdpreg.data.loading.texts import is_loose, is_numeric, objects, text_key, texts_of, tried

Pair = tuple[Any, Any]

_ARRAYS = (Tensor, np.ndarray)
# Stands for one row that has no X or no y at all. It counts, as an unusable row.
MISSING: Pair = (None, None)
# Rows wait for others of their shape until they fill this many bytes, at no less than this a row.
_POOL_BYTES, _ROW_BYTES = 2**24, 2**13


class Pairs:
    """One batch of a loader, as a pair (X, y) for each shape and dtype among its rows."""

    def __init__(self, pairs: list[Pair]) -> None:
        self.pairs = pairs


def split(batch: Any, supervised: bool) -> Pair:
    """X and y of a pair or a dict. Without `supervised`, y is None."""
    x, y = inputs_and_target(batch)
    if not supervised:
        return x, None
    if y is None or (isinstance(batch, list | tuple) and len(batch) != 2):
        raise TypeError(
            "Each batch must be a pair (X, y), or a dict with the target under 'labels', 'label' "
            "or 'y'. Wrap the loader or its collate_fn."
        )
    return x, y


def inputs_and_target(batch: Any) -> Pair:
    """X and y of a batch that may have no y."""
    if isinstance(batch, Mapping):
        target = next((batch[key] for key in TARGET_KEYS if key in batch), None)
        return Entries({k: v for k, v in batch.items() if k not in TARGET_KEYS}), target
    if isinstance(batch, list | tuple) and batch:
        return batch[0], batch[1] if len(batch) > 1 else None
    return batch, None


class Entries(dict[str, Any]):
    """The entries of a dict batch other than its target."""


def only_entry(x: Any) -> Any:
    """X for a fit with no backbone: of a dict batch, its one entry beside the target."""
    if not isinstance(x, Entries):
        return x
    if len(x) != 1:
        raise TypeError(
            "Without a backbone, a dict batch must hold one entry beside its target: the features."
        )
    return next(iter(x.values()))


def map_leaves(change: Callable[..., Any], *nests: Any) -> Any:
    """Apply `change` to the matching leaves of dicts, lists and tuples of one form."""
    first = nests[0]
    if isinstance(first, _ARRAYS):  # First, since this runs for every row.
        return change(*nests)
    if isinstance(first, Mapping):
        changed = {key: map_leaves(change, *(nest[key] for nest in nests)) for key in first}
        return Entries(changed) if isinstance(first, Entries) else changed
    if isinstance(first, list | tuple):
        items = [map_leaves(change, *parts) for parts in zip(*nests, strict=True)]
        return first._make(items) if hasattr(first, "_make") else type(first)(items)
    return change(*nests)


def leaves(nest: Any) -> list[Any]:
    """All that dicts, lists and tuples hold, in order."""
    found: list[Any] = []
    map_leaves(found.append, nest)
    return found


def rows_in(x: Any) -> int:
    """The number of rows in a batch's X."""
    return len(leaves(x)[0])


@dataclass(frozen=True)
class CollateAlone:
    """Collation under which no row's values, dtype or padding depend on its neighbours.

    The user's `collate_fn`, if there is one, sees one row at a time. `join` then joins rows only
    to rows of the same shapes and dtypes.
    """

    supervised: bool
    labelled: bool
    theirs: Callable[[Any], Any] | None = None
    # Whether a dataset's error about one row is raised. Otherwise that row is unusable.
    strict: bool = False
    # Whether X is text, unless its form shows it to be tensors.
    text: bool = False
    # Whether the rows must keep their order, and so are not joined.
    in_order: bool = False

    def __call__(self, batch: Any) -> Pair:
        """A batch of one row as X and y. They are copies, since a dataset may reuse its buffer."""
        x, y = self._alone(batch)
        x, y = map_leaves(_copied, x), map_leaves(_copied, y)
        # Among texts, tensors may be one odd cell. As one object they are one row, whatever it is.
        return objects([x]) if self.text and x is not None and not is_loose(x) else x, y

    def _alone(self, batch: Any) -> Pair:
        if isinstance(batch, list) and len(batch) == 1 and batch[0] is None:
            return MISSING
        if self.theirs is None:
            return self._converted(batch[0])
        try:
            collated = self.theirs(batch)
        except Exception as error:  # One that filters rows may be left with none.
            cause = type(error).__name__  # Its message may quote a cell.
        else:
            return MISSING if collated is None else self._mended(collated)
        if self.strict:
            raise _collation_error(cause, batch)
        return MISSING

    def _mended(self, collated: Any) -> Pair:
        """What the user's function made of one row, with the dimension that it may squeeze."""
        x: Any
        y: Any
        bare = self.text and not self.supervised and isinstance(collated, list | tuple)
        x, y = (collated, None) if bare and len(collated) == 1 else split(collated, self.supervised)
        if self.text and not is_numeric(x):
            x = self._text(x, batched=True)
        if isinstance(y, list | tuple):
            y = np.array(y, dtype=object)
            y = y if self.labelled else as_float(y)
        elif getattr(y, "ndim", None) == 0:
            y = y[None]
        if not isinstance(x, Tensor | np.ndarray):
            return MISSING if x is None else (x, y)
        if x.shape[:1] == (0,):
            return MISSING
        flat = x.ndim < 2 and not (self.text and is_loose(x))
        squeezed = flat if y is None else len(y) == 1 and x.shape[:1] != (1,)
        return x[None] if squeezed else x, y

    def _converted(self, row: Any) -> Pair:
        cells = not self.supervised and not self.text and isinstance(row, list | tuple)
        if cells and all(map(_is_cell, row)):
            return as_float(np.array([row], dtype=object)), None
        x, y = row if type(row) is tuple and len(row) == 2 else inputs_and_target(row)
        if (x is None and not self.text) or (self.supervised and y is None and _has_target(row)):
            return MISSING
        if self.text:
            x = tried(input_of, x) if is_numeric(x) else self._text(x, batched=False)
        else:
            x = input_of(x)
        if x is None or not self.supervised:
            return x, None
        return x, self._target(y if _has_target(row) else split(row, True)[1])

    def _text(self, x: Any, batched: bool) -> Any:
        """One row's text, as a batch."""
        if isinstance(x, Mapping):
            try:
                x = x[text_key(list(x))]
            except TypeError:
                if self.strict:
                    raise
                return None
        listed = isinstance(x, list | tuple) or (isinstance(x, np.ndarray) and x.ndim > 0)
        if batched and listed and len(x) == 1:
            x = x[0]
        return texts_of([x if isinstance(x, str) else None])

    def _target(self, y: Any) -> Any:
        if isinstance(y, Tensor):
            return y[None]
        if isinstance(y, np.ndarray) and y.dtype.kind in "biuf":
            return y[None]
        cells = np.array([y], dtype=object)
        return cells if self.labelled else as_float(cells)


def join(rows: Sequence[Pair]) -> Pairs:
    """The `collate_fn` for rows that have been through `CollateAlone`."""
    groups: dict[Any, list[Pair]] = {}
    for pair in rows:
        groups.setdefault((form_of(pair[0]), form_of(pair[1])), []).append(pair)
    return Pairs([pair for group in groups.values() for pair in _joined(group)])


def pooled(pairs: Iterable[Pair]) -> Iterator[Pair]:
    """Collated rows, joined across batches: in a small one, few texts have the same length."""
    waiting: list[Pair] = []
    size = 0
    for pair in pairs:
        waiting.append(pair)
        arrays = [leaf for leaf in leaves(pair) if isinstance(leaf, _ARRAYS) and leaf.ndim]
        rows = len(arrays[0]) if arrays else 1
        size += max(sum(array.nbytes for array in arrays), rows * _ROW_BYTES)
        if size >= _POOL_BYTES:
            yield from join(waiting).pairs
            waiting, size = [], 0
    yield from join(waiting).pairs


def _collation_error(cause: str, batch: Any) -> ValueError:
    row = batch[0] if isinstance(batch, list) and batch and isinstance(batch[0], Mapping) else {}
    texts = [str(key) for key, value in row.items() if isinstance(value, str)]
    advice = "It must work on a list of one row."
    if texts:
        advice = (
            f"The rows hold text under {listed(texts)}, which a collator cannot pad. Drop it, as "
            f"in dataset.remove_columns({texts!r})."
        )
    return ValueError(
        f"The data gave no batch, since its collate_fn raised {cause} and made no row. {advice}"
    )


def _copied(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.detach().clone()
    return value.copy() if isinstance(value, np.ndarray) else value


def _has_target(row: Any) -> bool:
    if isinstance(row, (list, tuple)):
        return len(row) == 2
    return isinstance(row, Mapping) and any(key in row for key in TARGET_KEYS)


def _is_cell(value: Any) -> bool:
    return not isinstance(value, list | tuple | Mapping) and not getattr(value, "ndim", 0)


def input_of(x: Any) -> Any:
    """One row's X with a leading dimension of one."""
    if isinstance(x, Tensor):
        return x[None]
    if isinstance(x, Mapping):
        if isinstance(x.get("input_ids", ()), str | None):
            return None
        # Text, such as a file's name or a sentence beside its tokens, is no input to a module.
        kept = {key: input_of(value) for key, value in x.items() if not isinstance(value, str)}
        return Entries(kept) if isinstance(x, Entries) else kept
    if isinstance(x, list | tuple) and any(getattr(part, "ndim", 0) for part in x):
        parts = [input_of(part) for part in x]
        return x._make(parts) if hasattr(x, "_make") else parts
    if library_of(x):
        columns = [numbers_of(to_arrow(column)) for column in split_columns(x)]
        return (np.stack(columns, axis=1) if is_table(x) else columns[0])[None]
    array: np.ndarray = np.asanyarray(x)
    if array.dtype.kind in "OUS":
        array = as_float(np.array(x, dtype=object))
    return array[None]


def form_of(nest: Any) -> Any:
    """What rows must share to be joined. Any other kind of leaf is left in a batch of its own."""
    if isinstance(nest, Tensor) or type(nest) is np.ndarray:
        return type(nest), nest.shape[1:], nest.dtype
    if isinstance(nest, list | tuple):
        return tuple(map(form_of, nest))
    if isinstance(nest, Mapping):
        return tuple((key, form_of(value)) for key, value in nest.items())
    return None if nest is None else id(nest)


def _joined(group: list[Pair]) -> list[Pair]:
    if len(group) == 1 or not all(
        leaf is None or getattr(leaf, "ndim", 0) for leaf in leaves(group[0])
    ):
        return group
    return group if group[0][0] is None else [map_leaves(concatenated, *group)]


def concatenated(*parts: Any) -> Any:
    """Tensors or arrays of one form, one after another."""
    if parts[0] is None:
        return None
    return torch.cat(parts) if isinstance(parts[0], Tensor) else np.concatenate(parts)
