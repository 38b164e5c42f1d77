"""Cutting text into records and cells, so that what one record holds never changes another.

Whatever follows RFC 4180 is read by it. A record that does not, or that has the wrong number of
cells, keeps its place as a row of nulls. A line with nothing in any cell is no record.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from torchdpreg.data.columns.text import without_long_cells

# The most characters that are held while waiting for a record to end.
LONGEST_RECORD = 2**24

_BAD = "\N{REPLACEMENT CHARACTER}"
_QUOTED = r'"(?:[^"]++|"")*+"'
# Blanks, and the mark that ends a DOS file.
_NOTHING = " \t\x1a\xa0\u3000"
# In place of a row's position: a row of nulls, and no row.
_NULL, _SKIPPED = -1, -2


@dataclass(frozen=True)
class Layout:
    """What parts cells: a delimiter, or in an aligned table a run of at least `gap` spaces."""

    delimiter: str
    gap: int = 0

    def __str__(self) -> str:
        return "aligned with spaces" if self.gap else f"delimiter {self.delimiter!r}"

    @property
    def quotes(self) -> bool:
        """Whether cells may be quoted. Where a single space parts no cells, none needs to be."""
        return self.gap < 2

    @cached_property
    def _mark(self) -> str:
        return re.escape(" " if self.gap else self.delimiter)

    @cached_property
    def _padding(self) -> str:
        return "" if self._mark == re.escape(" ") else " *+"

    @cached_property
    def _cell(self) -> str:
        # A quote runs over a line's end only if it is closed properly, so a stray one stays put.
        rest, closed = rf"[^{self._mark}\n]*+", rf"{self._padding}(?=[{self._mark}\n])"
        return rf'{self._padding}(?>(?!"){rest}|"(?:[^"\n]++|"")*+"{rest}|{_QUOTED}{closed})'

    def records(self, text: str, start: int = 0, most: int | None = None) -> int:
        """Where the well-formed records that begin at `start` end."""
        record = rf"{self._cell}(?:{self._mark}{self._cell})*+\n" if self.quotes else r"[^\n]*+\n"
        return _end(rf"(?:{record}){{0,{most or ''}}}+", text, start)

    def stray_quote(self, text: str, start: int) -> tuple[int, bool]:
        """Where the record at `start` goes wrong, and whether more text could yet put it right."""
        place = _end(rf"(?:{self._cell}{self._mark})*+{self._padding}", text, start)
        return place, _end(r'"(?:[^"]++|"")*+', text, place) == len(text)

    def regular(self, text: str) -> str:
        """Whole records with one delimiter between cells, and no space before a quoted one."""
        if self.gap == 2:
            return re.sub(r"(?m)^[ \t]|[ \t]$", "", re.sub(r"  +", "\t", text))
        if self.gap:
            tokens = rf"(?<![^ \n])({_QUOTED})|(?<![^\n]) +| +(?=\n)|( ) +"
            return re.sub(tokens, r"\1\2", text)
        if self._padding and '"' in text and ' "' in text:  # One character is found sooner.
            return re.sub(rf"(?<![^{self._mark}\n]) *+({_QUOTED})", r"\1", text)
        return text


# Names with a space in them need two spaces between cells, so that is tried first.
ALIGNED = (Layout("\t", gap=2), Layout(" ", gap=1))


def _end(pattern: str, text: str, start: int) -> int:
    match = re.compile(pattern).match(text, start)
    return match.end() if match else start


def blocks(pieces: Iterable[str], layout: Layout) -> Iterator[str]:
    """Text cut between records, in the form that `split` takes. Too long a record overflows."""
    rest = ""
    for piece in pieces:
        # Arrow's scan for quotes and delimiters can stop at a NUL, depending on the other records.
        rest += (piece.replace("\t", "  ") if layout.gap else piece).replace("\0", _BAD)
        lines = rest[: rest.rfind("\n") + 1]
        block, used = _whole_records(lines, layout, last=False)
        rest = rest[used:]
        if block:
            yield layout.regular(block)
        if len(rest) > LONGEST_RECORD:
            raise OverflowError
    if rest:
        yield layout.regular(_whole_records(f"{rest}\n", layout, last=True)[0])


def _whole_records(lines: str, layout: Layout, last: bool) -> tuple[str, int]:
    """The records that have ended, each malformed one as one bad cell; and the text they took."""
    if '"' not in lines:
        return lines, len(lines)
    start = _strict_records(lines, layout)
    parts = [lines[:start]]
    while True:
        end = layout.records(lines, start)
        parts.append(lines[start:end])
        if end == len(lines):
            break
        quote, still_open = layout.stray_quote(lines, end)
        if still_open and not last:
            break
        parts.append(f"{_BAD}\n")
        start = lines.index("\n", quote) + 1
    return "".join(parts), end


def _strict_records(lines: str, layout: Layout) -> int:
    """Where the first records end in which each quote opens a cell, closes one or is doubled.

    `Layout.records` takes all such records, and cuts them alike, at a tenth of the speed.
    """
    text = np.frombuffer(lines.encode("ascii", "replace"), np.uint8)  # A byte for each character.
    quotes, edge = np.flatnonzero(text == ord('"')), np.zeros(256, dtype=bool)
    edge[list(f'"\n{" " if layout.gap else layout.delimiter}'.encode())] = layout.delimiter != "?"
    # Before the first character comes the last, which ends a line.
    opens, closes = edge[text[quotes[::2] - 1]], edge[text[quotes[1::2] + 1]]
    faults = [*quotes[::2][~opens][:1], *quotes[1::2][~closes][:1]]
    end = lines.rfind("\n", 0, min(faults, default=len(lines))) + 1
    while (before := int(np.searchsorted(quotes, end))) % 2:  # That line ends inside a cell.
        end = lines.rfind("\n", 0, quotes[before - 1]) + 1
    return end


def split(
    block: str, layout: Layout, width: int, wanted: Sequence[int], empty_rows: bool = False
) -> list[Any]:
    """The wanted columns of a block's records, as text and in order.

    With `empty_rows`, a line that has the right number of cells is a record even if all are blank.
    """
    if empty_rows and width == 1:
        quoted = f"{_QUOTED}.*\\n|" * layout.quotes
        block = re.sub(rf"({quoted}.+\n)|\n", lambda line: line[1] or '""\n', block)
    columns, ragged = _read(block, layout, width, wanted)
    kept = _filled(columns) | empty_rows
    if not kept.all():
        kept = are_records(block, layout, width)
    elif not ragged:
        return [without_long_cells(cells) for cells in columns]
    places = np.where(kept, np.arange(len(kept)), _SKIPPED)
    # Arrow numbers the ragged records among all; `insert` counts the others only.
    before = np.array([number - i for i, (number, _) in enumerate(ragged)], dtype=np.int64)
    places = np.insert(places, before, [_NULL if cells else _SKIPPED for _, cells in ragged])
    places = places[places != _SKIPPED]
    order = pa.array(places, mask=places == _NULL)
    return [without_long_cells(cells.take(order)) for cells in columns]


def are_records(block: str, layout: Layout, width: int) -> np.ndarray:
    """Whether each line of `width` cells has anything in any of them, wanted or not."""
    return _filled(_read(block, layout, width, range(width))[0])


def count_widths(block: str, layout: Layout) -> Counter[int]:
    """How many of a block's records have each number of cells."""
    (single,), ragged = _read(block, layout, 1, [0])
    return Counter([cells for _, cells in ragged if cells] + [1] * int(_filled([single]).sum()))


def _filled(columns: Sequence[Any]) -> np.ndarray:
    filled = np.zeros(len(columns[0]), dtype=bool)
    for cells in columns:
        filled |= np.asarray(pc.binary_length(pc.utf8_trim(cells, _NOTHING))) > 0
        if filled.all():
            break
    return filled


def _read(
    block: str, layout: Layout, width: int, wanted: Sequence[int]
) -> tuple[list[Any], list[tuple[int, int]]]:
    """The columns of records with `width` cells; and the others' places and widths, 0 if blank."""
    ragged = []

    def note(row: Any) -> str:
        blank = not row.text.strip(f'{_NOTHING}"{layout.delimiter}')
        ragged.append((row.number - 2, 0 if blank else row.actual_columns))
        return "skip"

    keys, quoted = [str(j) for j in wanted], layout.quotes and '"' in block
    # The first line keeps Arrow from taking a block's start for a byte-order mark.
    data = f"{layout.delimiter.join(_BAD * width)}\n".encode() + block.encode(errors="replace")
    table = pyarrow.csv.read_csv(
        pa.BufferReader(data),
        pyarrow.csv.ReadOptions(
            column_names=list(map(str, range(width))), use_threads=False, block_size=len(data) + 1
        ),
        pyarrow.csv.ParseOptions(
            delimiter=layout.delimiter,
            quote_char=quoted and '"',
            newlines_in_values=quoted,
            invalid_row_handler=note,
        ),
        pyarrow.csv.ConvertOptions(
            include_columns=keys, column_types=dict.fromkeys(keys, pa.string()), check_utf8=False
        ),
    )
    return [column.chunk(0)[1:] for column in table.combine_chunks().columns], ragged
