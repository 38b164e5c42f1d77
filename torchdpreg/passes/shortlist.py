"""Counting levels in flat memory: one pass lists the texts that may be common, a later one counts.

The list is a Misra-Gries summary. It depends on the rows' order, but no release depends on it: it
holds every text with more rows than its `error`, and is used only if the gate would ignore all
texts with that few. Like an un-noised sum, it never leaves the job.

Plain numbers are listed by a hash of their value, in a summary of their own. Texts with one hash
share its count, which can only add to the list.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchdpreg.data.columns.compact import each_text, tally
from torchdpreg.data.columns.numbers import plain_numbers
from torchdpreg.data.reader import open_cells
from torchdpreg.passes.ranks import Ranks
from torchdpreg.rows import Rows

# Texts wait until there are this many lists' worth, so that most chunks need no merge.
_WAITING = 4


class _Summary:
    """At most `size` keys of one kind, after `merge`, and lower bounds on their counts."""

    def __init__(self, size: int, kind: Any) -> None:
        self._size = size
        self._keys = [pa.array([], kind)]
        self._counts: list[np.ndarray] = [np.zeros(0)]
        self.error = 0

    def add(self, keys: Any, counts: np.ndarray) -> None:
        if len(keys):
            self._keys.append(keys)
            self._counts.append(counts)
        if sum(len(keys) + 1 for keys in self._keys) > _WAITING * self._size:
            self.merge()

    def add_each(self, keys: np.ndarray) -> None:
        """Add each integer once. Most are dropped at once, which is quicker than a merge."""
        keys, counts = np.unique(keys, return_counts=True)
        self.add(*self._trimmed(pa.array(keys), counts))

    def merge(self) -> Any:
        encoded = pa.concat_arrays(self._keys).dictionary_encode()
        counts = np.bincount(encoded.indices.to_numpy(), np.concatenate(self._counts))
        keys, counts = self._trimmed(encoded.dictionary, counts)
        self._keys, self._counts = [keys], [counts]
        return keys

    def _trimmed(self, keys: Any, counts: np.ndarray) -> tuple[Any, np.ndarray]:
        """Distinct keys, cut down to `size`."""
        if len(counts) <= self._size:
            return keys, counts
        # Taking this much from over `size` counts keeps the error under rows / size.
        cut = int(np.sort(counts)[-self._size - 1])
        kept = np.flatnonzero(counts > cut)
        self.error += cut
        return keys.take(kept), counts[kept] - cut


class _Column:
    """The summaries of one column's texts and of its plain numbers."""

    def __init__(self, size: int) -> None:
        self._texts, self._numbers = _Summary(size, pa.string()), _Summary(size, pa.uint32())

    def add(self, cells: Any) -> None:
        if cells.null_count == len(cells):
            return
        numbers, texts, counts = tally(cells)
        self._numbers.add_each(_keys(numbers).to_numpy())
        # A text is listed by value whichever way it came, so that its count is never divided.
        keys = _keys(plain_numbers(texts))
        plain = np.asarray(keys.is_valid())
        self._numbers.add(keys.drop_null(), counts[plain])
        self._texts.add(texts.filter(~plain), counts[~plain])

    def finish(self) -> tuple[Any, Any, int]:
        """The listed texts and numbers, and the most rows that any other text has."""
        texts, numbers = self._texts.merge(), self._numbers.merge()
        return texts, numbers, max(self._texts.error, self._numbers.error)


class Shortlist:
    """The texts of each column that may be common, on all ranks together."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._columns: dict[str, _Column] = {}
        self._lists: dict[str, tuple[Any, Any]] = {}
        self._errors: dict[str, int] = {}

    def add(self, rows: Rows) -> None:
        """Take the next rows of the listing pass."""
        for name in rows.cells.column_names:
            if name not in self._columns:
                self._columns[name] = _Column(self._size)
            self._columns[name].add(open_cells(rows, name))

    def finish(self, ranks: Ranks) -> None:
        """Join the ranks' lists. A text on none of them has at most the sum of their errors."""
        parts = ranks.from_each(lambda: {name: c.finish() for name, c in self._columns.items()})
        self._columns = {}
        for name in {name for part in parts for name in part}:
            texts, numbers, errors = zip(*(p[name] for p in parts if name in p), strict=True)
            self._lists[name] = pa.concat_arrays(texts), pa.concat_arrays(numbers)
            self._errors[name] = sum(errors)

    def narrow(self, rows: Rows, floor: int) -> Rows:
        """`rows` without the cells whose text is sure to have fewer than `floor` rows."""
        columns = {
            name: each_text(open_cells(rows, name), partial(_listed, *self._lists[name]))
            if 0 < self._errors.get(name, 0) < floor
            else rows.cells[name]
            for name in rows.cells.column_names
        }
        return replace(rows, cells=pa.table(columns))

    def __reduce__(self) -> str:
        raise TypeError("A list of private texts cannot be copied or pickled.")


def _listed(texts: Any, numbers: Any, cells: Any) -> Any:
    found = pc.or_(pc.is_in(cells, texts), pc.is_in(_keys(plain_numbers(cells)), numbers))
    return pc.if_else(found, cells, None)


def _keys(numbers: Any) -> Any:
    """A hash of each number, in 32 bits because those sort the quickest. A null stays null."""
    mixed = pc.multiply(numbers.view(pa.uint64()), pa.scalar(0x9E3779B97F4A7C15, pa.uint64()))
    return pc.shift_right(mixed, pa.scalar(32, pa.uint64())).cast(pa.uint32(), safe=False)
