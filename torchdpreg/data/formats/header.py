"""Finding a text file's header, and telling it from somebody's record.

Names are published, so a line is taken for the header only if it looks like one.
"""

import csv
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise, starmap
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchdpreg.data.columns.dates import parse_dates
from torchdpreg.data.columns.names import tidy
from torchdpreg.data.columns.numbers import TRUTH, is_missing, parse_numbers
from torchdpreg.data.columns.text import matches, replaced, tidied
from torchdpreg.data.formats.records import Layout
from torchdpreg.data.formats.selection import Selection

# Lines in which the header is looked for.
HEADER_LINES = 50
# This many numbers in rising order are names, such as wavelengths: 1 record in 40,000 has that.
_LONG_SERIES = 8
# With no word to go by, a series among the names must be one of years.
_YEARS = frozenset(range(1800, 2200))

# The first records' cells, by their column's position. Of a wide file it holds some columns only.
Sample = dict[int, Any]


@dataclass(frozen=True, repr=False)
class Line:
    """A line that might be the header: where it starts and ends, and its cells."""

    layout: Layout
    start: int
    end: int
    cells: tuple[str, ...]

    @cached_property
    def filled(self) -> set[str]:
        """Its distinct cells, as they are matched."""
        return {tidy(cell) for cell in self.cells} - {""}


def read_lines(lines: Sequence[str], layout: Layout) -> Iterator[Line]:
    """The record that starts on each line."""
    if layout.gap:
        lines = [layout.regular(line.replace("\t", "  ") + "\n")[:-1] for line in lines]
    for start in range(len(lines)):
        reader = csv.reader(
            (f"{line}\n" for line in lines[start:]),
            delimiter=layout.delimiter,
            skipinitialspace=layout.delimiter != " ",
            quoting=csv.QUOTE_MINIMAL if layout.quotes else csv.QUOTE_NONE,
        )
        try:
            cells = tuple(" ".join(cell.split()) for cell in next(reader))
        except csv.Error:
            continue
        yield Line(layout, start, start + reader.line_num, cells)


def candidates(lines: Sequence[str], layouts: Sequence[Layout], selection: Selection) -> list[Line]:
    """The lines that name a wanted column, likeliest first. Titles above them are passed over."""
    sought = {tidy(name) for name in selection.named}
    found = [
        line
        for layout in layouts
        for line in read_lines(lines, layout)
        if len(filled := line.filled) >= selection.least_columns and (filled & sought or not sought)
    ]
    # With no name to go by, a title may have delimiters in it, so the fullest line wins.
    return sorted(found, key=lambda c: (bool(sought) * c.start, -len(c.filled), c.start))


def is_header(line: Line, lines: Sequence[str], below: Sample, selection: Selection) -> bool:
    """Whether a line holds names, given the file's first `lines` and the columns `below` it."""
    all_named = selection.features is not None and set(map(tidy, selection.named)) <= line.filled
    if selection.fitted and all_named:
        return True
    below = _without_repeats(line.cells, below)
    if _follows_a_record(line, lines):
        return has_only_words(line) and _mostly_heads_values(line, below)
    if _numbers_its_columns(line.cells):
        return True
    words, typed = _words(line.cells, below), set(map(tidy, selection.typed)) or line.filled
    # A name that the user knows, over a column of numbers, is no cell of that column.
    if any(word in typed and _heads_values(word, cells) for word, cells in words):
        return True
    columns = [(tidy(name), cells) for name, cells in _named(line.cells, below) if name]
    values = [value for value in _values(line.cells) if value is not None]
    if not values:
        return line.filled <= typed or any(starmap(_heads_values, words)) or _none_recurs(columns)
    if _mostly_heads_values(line, below):
        return True
    if any(word in typed for word, _ in words):
        return (all_named or _is_series(values)) and _none_recurs(words)
    return _is_series(values) and _YEARS.issuperset(values) and _none_recurs(columns)


def renamed(lines: Sequence[str], layout: Layout, names: Sequence[str]) -> Line | None:
    """The header that `names` stand in for: a line with most of them, and no record above it."""
    for line in read_lines(lines, layout):
        same = sum(tidy(a) == tidy(b) for a, b in zip(line.cells, names, strict=False))
        if 2 * same > len(names) and not _follows_a_record(line, lines):
            return line
    return None


def is_heading(line: Line, columns: Sample) -> bool:
    """Whether the first record of `columns` has words over two columns of values, and no value."""
    words = _words(line.cells, {j: cells[1:] for j, cells in columns.items()})
    return has_only_words(line) and sum(starmap(_heads_values, words)) >= 2


def has_only_words(line: Line) -> bool:
    """Whether no cell of a line is a number or a date."""
    return all(value is None for value in _values(line.cells))


def _values(cells: Any) -> list[float | None]:
    """Each cell's number or date, if it is one."""
    cells = cells if isinstance(cells, pa.Array) else pa.array(cells, pa.string())
    values = parse_numbers(cells, truth=False)
    for read in (
        partial(parse_numbers, decimal=",", truth=False),
        partial(parse_dates, day_first=True),
        partial(parse_dates, day_first=False),
    ):
        # Words in ASCII with no digit are the usual case, and need no more reading.
        unread = pc.and_(values.is_null(), matches(cells, r"[0-9]|[^ -~]"))
        values = replaced(values, unread, cells, read)
    return list(values.to_pylist())


def _named(names: Sequence[str], below: Sample) -> list[tuple[str, Any]]:
    return [(names[j], cells) for j, cells in below.items() if j < len(names)]


def _words(names: Sequence[str], below: Sample) -> list[tuple[str, Any]]:
    """The names that no column of numbers would hold, each with its column."""
    columns = _named(names, below)
    names = [name for name, _ in columns]
    missing = is_missing(pa.array(names, pa.string())).to_pylist()
    return [
        (tidy(name), cells)
        for (name, cells), value, absent in zip(columns, _values(names), missing, strict=True)
        if value is None and not absent and tidy(name) not in TRUTH
    ]


def _without_repeats(names: Sequence[str], below: Sample) -> Sample:
    """The columns, less copies of the whole line, which files that were joined together have."""
    copies = np.ones(len(below[0]), dtype=bool)
    for name, cells in _named(names, below):
        if not copies.any():
            return below
        copies &= np.asarray(pc.equal(tidied(cells), name.lower()).fill_null(False))
    return {j: cells.filter(~copies) for j, cells in below.items()}


def _heads_values(word: str, cells: Any) -> bool:
    """Whether a word stands over numbers or dates, and is not their mark for a gap."""
    values = _values(cells.filter(pc.invert(is_missing(cells))))
    return 2 * values.count(None) < len(values) and _none_recurs([(word, cells)])


def _mostly_heads_values(line: Line, below: Sample) -> bool:
    """Whether most of a line, and two cells at least, are distinct words over numbers or dates."""
    words = _words(line.cells, below)
    heads = {word for word, cells in words if word[:1].isalpha() and _heads_values(word, cells)}
    return len(heads) >= 2 and 2 * len(heads) > sum(bool(n) for n, _ in _named(line.cells, below))


def _none_recurs(columns: Collection[tuple[str, Any]]) -> bool:
    """Whether no name is also a value of its column. It takes two, so no one record decides."""
    return all(
        sum(cell is not None and tidy(cell) == name for cell in cells.to_pylist()) < 2
        for name, cells in columns
    )


def _numbers_its_columns(names: Sequence[str]) -> bool:
    """Whether a line is just 0, 1, 2, ..., but for an index's blank name or a last delimiter."""
    inner = ",".join(names).removeprefix(",").removesuffix(",").split(",")
    return all(map(str.isdecimal, inner)) and _are_positions(list(map(float, inner)))


def _are_positions(values: Sequence[float]) -> bool:
    """Whether names are 0, 1, ... or 1, 2, 3, ..., as a matrix is saved with."""
    count = len(values)
    return list(values) in ([*range(max(count, 1))], [*range(1, max(count, 3) + 1)])


def _is_series(values: Sequence[float]) -> bool:
    """Whether numbers among the names run as years or positions do."""
    steps = [after - before for before, after in pairwise(values)]
    even = len(steps) >= 2 and len(set(steps)) == 1
    return _are_positions(values) or ((even or len(values) >= _LONG_SERIES) and min(steps) > 0)


def _follows_a_record(line: Line, lines: Sequence[str]) -> bool:
    """Whether a line above is too like a record to be a title: as full, and with a number in it."""
    full = sum(map(bool, line.cells))
    return any(
        len(above.cells) == len(line.cells)
        and sum(map(bool, above.cells)) >= full
        and not has_only_words(above)
        for above in read_lines(lines[: line.start], line.layout)
    )
