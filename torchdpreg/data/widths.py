"""Which columns hold vectors, and of what width.

A fixed-size list says so by its dtype. For other lists and for objects it is judged as a file's
dialect is, by shares of the first records, so that one row can sway it only at the edge of a rule.
Where people are named, each has one record among those.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import pyarrow as pa

from torchdpreg.data.columns.containers import columns_of, is_column, is_table, take_rows
from torchdpreg.data.columns.convert import fixed_width, holds, to_arrow, to_strings, to_vectors
from torchdpreg.data.columns.ids import digests_of
from torchdpreg.data.columns.levels import without
from torchdpreg.data.columns.names import find_columns
from torchdpreg.data.columns.spelling import spell_all
from torchdpreg.data.columns.vectors import lengths_of
from torchdpreg.data.declared import Declared
from torchdpreg.data.formats.dialect import SAMPLE_RECORDS, is_common
from torchdpreg.data.schema import Schema

Pairs = Iterable[tuple[Any, Any]]
# A table's column goes by its name. These stand for an X and a y that are one column each.
LONE_X, LONE_Y = 0, 1
# The fewest cells that can set a width; and how many it takes, unless they are most of the rows.
_LEAST, _ENOUGH = 5, 20


def widths_of(x: Any, y: Any, batches: Pairs, declared: Declared) -> dict[str | int, int]:
    """The width of each column of vectors in a batch. `batches` start at the data's first row.

    They are read only if a dtype leaves a width open.
    """
    columns = _columns(x, y)
    widths = {key: fixed_width(column) for key, column in columns.items()}
    lengths = {
        key: Counter[int]()
        for key, column in columns.items()
        if widths[key] is None and holds(column) in ("vectors", "objects")
    }
    records, seen = 0, set[bytes]()
    for pair in batches if lengths else ():
        columns = _columns(*pair)
        rows = max(map(len, columns.values()), default=0)
        chosen = list(islice(voters(pair[0], rows, declared, seen), SAMPLE_RECORDS - records))
        for key in lengths.keys() & columns.keys() if chosen else ():
            found = _lengths(take_rows(columns[key], 0, chosen[-1] + 1))
            lengths[key].update(found[i] for i in chosen if i < len(found) and found[i])
        if (records := records + len(chosen)) >= SAMPLE_RECORDS:
            break
    widths |= {key: common_width(counts, records) for key, counts in lengths.items()}
    return {key: width for key, width in widths.items() if width}


def voters(x: Any, rows: int, declared: Declared, seen: set[bytes]) -> Iterator[int]:
    """The rows of a batch that have a say: all, or the first of each person not yet `seen`."""
    if declared.person is None or not is_table(x):
        yield from range(rows)
        return
    names, columns = columns_of(x)
    (j,) = find_columns([declared.person], names)
    for start in range(0, rows, SAMPLE_RECORDS):
        ids = to_strings(to_arrow(take_rows(columns[j], start, min(start + SAMPLE_RECORDS, rows))))
        present, digests = digests_of(without(declared.marks_of(names[j]), ids))
        for row, digest in zip(present.nonzero()[0].tolist(), map(bytes, digests), strict=True):
            if digest not in seen:
                seen.add(digest)
                yield start + row


def common_width(lengths: Counter[int], records: int) -> int | None:
    """The length that most filled cells have, if they are many. One that is no vector has -1."""
    width, count = (lengths.most_common(1) or [(-1, 0)])[0]
    many = count >= _LEAST and (count >= _ENOUGH or 2 * count > records)
    agreed = many and 2 * count > lengths.total() and is_common(count, records)
    return width if agreed and width > 0 else None


def is_vector_target(schema: Schema, y: Any) -> bool:
    """Whether `y` holds each row's targets in one cell."""
    if not is_column(y):
        return False
    return holds(y) == "vectors" or (holds(y) == "objects" and schema.targets > 1)


@dataclass(frozen=True)
class TypedVectors:
    """Batches of tables whose columns of vectors are Arrow's, for code that knows no schema."""

    batches: Pairs
    schema: Schema

    def __iter__(self) -> Iterator[tuple[Any, Any]]:
        vectors = {self.schema.column_names[j] for j in self.schema.vectors}
        for x, y in self.batches:
            if vectors and is_table(x):
                names, columns = columns_of(x)
                readers = (to_vectors if name in vectors else to_arrow for name in names)
                x = pa.table([read(c) for read, c in zip(readers, columns, strict=True)], names)
            yield x, (self._targets(y[0]), y[1]) if isinstance(y, tuple) else self._targets(y)

    def _targets(self, y: Any) -> Any:
        return to_vectors(y) if is_vector_target(self.schema, y) else y


def _columns(x: Any, y: Any) -> dict[str | int, Any]:
    y = y[0] if isinstance(y, tuple) else y  # With arrays of extras, y is a pair.
    lone = [(key, part) for key, part in ((LONE_X, x), (LONE_Y, y)) if is_column(part)]
    names, columns = columns_of(x) if is_table(x) else ([], [])
    uses = Counter(names)
    return dict([*lone, *((n, c) for n, c in zip(names, columns, strict=True) if uses[n] == 1)])


def _lengths(cells: Any) -> list[int]:
    """Each cell's length: 0 if it is missing or empty, and -1 if it is no vector."""
    lengths = lengths_of(to_vectors(cells))
    if holds(cells) == "objects":
        others = iter(spell_all(cell for cell, n in zip(cells, lengths, strict=True) if n < 0))
        return [n if n >= 0 else -bool(next(others)) for n in lengths.tolist()]
    return list(lengths.clip(0).tolist())
