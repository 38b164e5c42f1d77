"""Using at most so many of each person's rows.

One read before the fit notes a digest of each row's person and of its cells. A person's rows are
ranked by those two digests alone, so the choice depends on no order, no rank and no other person.
The notes wait in a private file and are ranked a slice of people at a time, so there is no limit
on people: memory is one slice, and a bit for each row.
"""

import os
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import IO, Any

import numpy as np
import pyarrow as pa

from torchdpreg.data.arrays import split_columns
from torchdpreg.data.columns.containers import columns_of, is_table, library_of
from torchdpreg.data.columns.convert import holds, to_arrow, to_strings
from torchdpreg.data.columns.ids import PERSON_WORDS, content_of, digests_of, mixed
from torchdpreg.data.columns.levels import without
from torchdpreg.data.columns.names import find_columns
from torchdpreg.data.loading.batches import Pair
from torchdpreg.data.spool import private_file
from torchdpreg.passes.ranks import Ranks

Folder = str | os.PathLike[str] | None

_NOTE = np.dtype([("person", "<u8", PERSON_WORDS), ("content", "<u8"), ("row", "<i8")])
# Notes in memory at a time: 10 MB, and a few times that to sort them.
_HELD_NOTES = 2**18
# People fall into this many buckets, so slices grow only beyond 2^28 rows.
_BUCKETS = 1024


def cap_people(
    batches: Iterable[Pair],
    person: str,
    limit: int,
    ranks: Ranks,
    folder: Folder = None,
    na_values: Sequence[str] | None = None,
) -> "CappedRows":
    """`batches` of (table, y), less the `person` column and all but `limit` rows of each person.

    Rows with no id are left out: they could be anyone's. All ranks must call this together, and
    it reads the batches once. Notes on many rows go to a nameless file in `folder`.
    """
    notes = _Notes(folder)
    checks: list[int] = []

    def read() -> int:
        if isinstance(batches, Iterator) or getattr(batches, "reads_once", False):
            raise TypeError("With person=, the rows must be a table or files, not a stream.")
        for table, y in batches:
            ids, rest = _split_off(table, person)
            checks.append(_checksum(ids))
            notes.add(*digests_of(without(na_values, ids)), content_of(_cells(rest, y), len(ids)))
            ranks.pulse()
        notes.seal()
        return notes.rows

    try:
        total = sum(ranks.from_each(read))
        return CappedRows(batches, person, _kept_bits(notes, total, limit, ranks), checks)
    finally:
        notes.close()


class CappedRows:
    """The chosen rows of each batch. They are known by position, so the batches must not change."""

    def __init__(
        self, batches: Iterable[Pair], person: str, bits: np.ndarray, checks: list[int]
    ) -> None:
        self._batches, self._person, self._bits, self._checks = batches, person, bits, checks

    def __iter__(self) -> Iterator[Pair]:
        start, checks = 0, iter(self._checks)
        for table, y in self._batches:
            ids, rest = _split_off(table, self._person)
            if _checksum(ids) != next(checks, None):
                raise RuntimeError("The rows changed, or changed their order, during the fit.")
            rows = np.arange(start, start + len(ids))
            kept = (self._bits[rows >> 3] >> (rows & 7) & 1).astype(bool)
            start += len(ids)
            yield _filtered(rest, kept), _filtered(y, kept)

    def __reduce__(self) -> str:
        raise TypeError("A fit in progress holds private rows, and cannot be copied or pickled.")


def choose(notes: np.ndarray, limit: int) -> np.ndarray:
    """Whether each note is among the first `limit` of its person's, in an order of their own."""
    order = np.lexsort((notes["content"], *notes["person"].T))
    person, content = notes["person"][order], notes["content"][order]
    new_person = np.ones(len(notes), dtype=bool)
    new_person[1:] = (person[1:] != person[:-1]).any(axis=1)
    # Equal rows are numbered, so that each has the same chance as any other row. The person is
    # mixed in, so that no kind of row is preferred across people.
    copy = _place_in_run(new_person | (content != np.roll(content, 1))).astype(np.uint64)
    priority = mixed(mixed(content ^ person[:, 0]) ^ copy)
    ranked = order[np.lexsort((priority, np.cumsum(new_person)))]
    chosen = np.zeros(len(notes), dtype=bool)
    chosen[ranked[_place_in_run(new_person) < limit]] = True
    return chosen


def _place_in_run(starts: np.ndarray) -> np.ndarray:
    places = np.arange(len(starts))
    return places - np.maximum.accumulate(np.where(starts, places, 0))


def _kept_bits(notes: "_Notes", total: int, limit: int, ranks: Ranks) -> np.ndarray:
    bits = np.zeros(notes.rows // 8 + 1, np.uint8)
    step = min(max(_BUCKETS * _HELD_NOTES // max(total, 1), 1), _BUCKETS)
    for first in range(0, _BUCKETS, step):
        parts = ranks.from_each(partial(notes.slice, first, min(first + step, _BUCKETS)))
        before, mine = sum(map(len, parts[: ranks.rank])), parts[ranks.rank]
        rows = mine["row"][choose(np.concatenate(parts), limit)[before : before + len(mine)]]
        np.bitwise_or.at(bits, rows >> 3, (1 << (rows & 7)).astype(np.uint8))
    return bits


class _Notes:
    """One rank's notes, in runs that are each sorted by bucket. All but the last are in a file."""

    def __init__(self, folder: Folder) -> None:
        self.rows = 0
        self._folder = folder
        self._file: IO[bytes] | None = None
        self._pending = [np.empty(0, _NOTE)]
        self._waiting = 0
        # For each run in the file, the byte at which each bucket starts.
        self._edges: list[np.ndarray] = []

    def add(self, present: np.ndarray, people: np.ndarray, content: np.ndarray) -> None:
        notes = np.empty(len(people), _NOTE)
        notes["person"], notes["content"] = people, content[present]
        notes["row"] = self.rows + np.flatnonzero(present)
        self.rows += len(present)
        self._pending.append(notes)
        self._waiting += len(notes)
        if self._waiting >= _HELD_NOTES:
            self.seal()
            self._file = self._file or private_file(self._folder)
            self._edges.append(self._file.tell() + self._last_edges * _NOTE.itemsize)
            self._file.write(self._last.tobytes())

    def seal(self) -> None:
        """Make the waiting notes the last run."""
        notes = np.concatenate(self._pending)
        buckets = (notes["person"][:, 0] % _BUCKETS).astype(np.uint16)
        order = np.argsort(buckets, kind="stable")
        self._last = notes[order]
        self._last_edges = np.searchsorted(buckets[order], np.arange(_BUCKETS + 1))
        self._pending, self._waiting = [np.empty(0, _NOTE)], 0

    def slice(self, first: int, end: int) -> np.ndarray:
        """The notes on the people in buckets `first` to `end`."""
        parts = [self._last[self._last_edges[first] : self._last_edges[end]]]
        if self._file is not None:
            for edges in self._edges:
                self._file.seek(edges[first])
                parts.append(np.frombuffer(self._file.read(edges[end] - edges[first]), _NOTE))
        return np.concatenate(parts)

    def close(self) -> None:
        if self._file is not None:
            self._file.close()


def _split_off(table: Any, person: str) -> tuple[Any, Any]:
    """The ids in a table as text, and its other columns as an Arrow table."""
    if not is_table(table):
        raise TypeError("person names a column, so X must be a data frame, a table or a file.")
    table = _converted(table)
    (position,) = find_columns([person], table.column_names)
    return to_strings(to_arrow(table[position])), table.remove_column(position)


def _converted(data: Any) -> Any:
    if not is_table(data):
        return to_arrow(data)
    names, columns = columns_of(data)
    return pa.table(list(map(to_arrow, columns)), names=names)


def _cells(*parts: Any) -> Iterator[Any]:
    """The columns of X and y. With arrays of extras, y is a pair."""
    for part in parts:
        if isinstance(part, tuple):
            yield from _cells(*part)
        elif part is not None:
            yield from map(to_arrow, split_columns(part))


def _filtered(data: Any, kept: np.ndarray) -> Any:
    if isinstance(data, tuple):
        return tuple(_filtered(part, kept) for part in data)
    if data is None:
        return None
    # The dtypes alone choose the container. Objects stay objects, as they are not read as text is.
    if library_of(data) and "objects" not in map(holds, split_columns(data)):
        data = _converted(data)
    if kept.all():
        return data
    if library_of(data) in ("pyarrow", "polars"):
        return data.filter(pa.array(kept) if library_of(data) == "pyarrow" else kept)
    return data[kept]


def _checksum(ids: Any) -> int:
    """A quick way to notice, within one process, that a batch's ids are not what they were."""
    return hash(tuple(ids.to_pylist()))
