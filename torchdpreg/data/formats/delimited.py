"""CSV and TSV files: finding their dialect, and streaming their columns."""

import csv
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from torchdpreg.data.encoding.numbers import decimal_votes, is_text, parse_numbers
from torchdpreg.data.encoding.values import tidy
from torchdpreg.data.formats.decoding import detect_encoding, open_text
from torchdpreg.data.formats.selection import Selection

DELIMITERS = ",;\t|"
# Lines in which the header is looked for.
HEADER_LINES = 50
# Characters read at a time, and the most in one record or in the lines down to the header.
BLOCK, LONGEST_RECORD = 2**22, 2**24
# The dialect is judged on this many records.
SAMPLE_RECORDS = 2000


@dataclass(frozen=True)
class TextOptions:
    """What the user said of a text file's dialect. The rest is detected."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        delimiter = self.delimiter
        if delimiter is not None and (
            len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n\0'
        ):
            raise ValueError(
                f"delimiter must be one ASCII character, such as ';', not {delimiter!r}."
            )


class DelimitedFile:
    """A text file whose dialect is settled on opening, or else refused with the option to give."""

    def __init__(self, path: Path, selection: Selection, options: TextOptions) -> None:
        self.path = path
        self.encoding = detect_encoding(path, options.encoding)
        self.delimiter, self.header_lines, header = self._find_header(selection, options.delimiter)
        self.names = [" ".join(name.split()) for name in header]
        self._check_code_page(selection, options)
        self.wanted = selection.resolve(self.names, path)
        self._width = len(header)
        sample = self._sample()
        self.text = {
            name
            for name, cells in zip(self.wanted, sample, strict=True)
            if selection.has_levels(name) or is_text(cells)
        }
        selection.check_text(self.text)
        numeric = {
            n: cells for n, cells in zip(self.wanted, sample, strict=True) if n not in self.text
        }
        self.decimal = options.decimal or self._find_decimal(numeric)

    def describe(self) -> str:
        """How the file is read."""
        return (
            f"text, encoding {self.encoding}, delimiter {self.delimiter!r}, decimal mark "
            f"{self.decimal!r}, header on line {self.header_lines}"
        )

    def tables(self, part: int, parts: int, strict: bool = False) -> Iterator[Any]:
        """The wanted columns of every `parts`-th block.

        A record with the wrong number of cells becomes a row of nulls, or if `strict` an error.
        """
        for block in islice(self._blocks(), part, None, parts):
            columns, broken = self._split(block)
            if broken and strict:
                raise ValueError(f"{self.path} has rows with more or fewer cells than its header.")
            columns = [pa.concat_arrays([c, pa.nulls(broken, pa.string())]) for c in columns]
            yield pa.table(
                {
                    name: cells if name in self.text else parse_numbers(cells, self.decimal)
                    for name, cells in zip(self.wanted, columns, strict=True)
                }
            )

    def empty(self) -> Any:
        """The wanted columns, with no rows."""
        kinds = [(name, pa.string() if name in self.text else pa.float64()) for name in self.wanted]
        return pa.schema(kinds).empty_table()

    def _find_header(self, selection: Selection, given: str | None) -> tuple[str, int, list[str]]:
        """The first line that names a wanted column, so that titles above it are passed over."""
        with open_text(self.path, self.encoding) as text:
            lines = text.read(2**20).replace("\0", "").split("\n")[:HEADER_LINES]
        sought = {tidy(name) for name in selection.named}
        found = []
        for delimiter in given or DELIMITERS:
            for start in range(len(lines)):
                reader = csv.reader(
                    (f"{line}\n" for line in lines[start:]),
                    delimiter=delimiter,
                    skipinitialspace=delimiter != " ",
                )
                try:
                    cells = next(reader)
                except csv.Error:
                    continue
                filled = {tidy(cell) for cell in cells} - {""}
                if (filled & sought or not sought) and len(filled) >= selection.least_columns:
                    found.append((start, -len(filled), delimiter, start + reader.line_num, cells))
                    if sought:
                        break
        if not found:
            named = "".join(f"the column {name!r} and " for name in selection.named[:1])
            raise ValueError(
                f"No header with {named}several names is in the first "
                f"{HEADER_LINES} lines of {self.path}. Check the name, or pass delimiter= or "
                "encoding=."
            )
        # With no name to go by, a title may have delimiters in it, so the fullest line wins.
        return min(found, key=lambda header: (bool(sought) * header[0], header[1], header[0]))[2:]

    def _check_code_page(self, selection: Selection, options: TextOptions) -> None:
        """Without a mark, Windows-1252 is only a guess. Say so where it could matter."""
        if self.encoding != "utf-8" or options.encoding is not None:
            return
        with open_text(self.path, self.encoding, fallback=False) as text:
            head = text.read(BLOCK)
        advice = "If it was saved in another code page, pass it, as in encoding='cp1251'."
        declared = selection.level_text
        if "\ufffd" in head and declared.encode("cp1252", "ignore").decode("cp1252") != declared:
            raise ValueError(f"{self.path} is not UTF-8, and the levels are not Western. {advice}")
        if "\ufffd" in "".join(head.split("\n", self.header_lines)[: self.header_lines][-1:]):
            warnings.warn(
                f"The header of {self.path} was read as Windows-1252. {advice}", stacklevel=2
            )

    def _sample(self) -> list[Any]:
        block = next(self._blocks(), "\n")
        columns, broken = self._split(block)
        if broken > len(columns[0]) + 1:
            # A delimiter may end the rows but not the header, or the other way round.
            filled = max(j for j, name in enumerate(self.names) if name) + 1
            trailing = block.partition("\n")[0].endswith(self.delimiter)
            self._width = filled + (trailing and self._width == filled)
            columns, broken = self._split(block)
        if broken > len(columns[0]) + 1:
            raise ValueError(
                f"Most rows of {self.path} have more or fewer cells than its header. Pass the "
                "right delimiter=, and if the numbers have commas in them, save them in quotes."
            )
        return [cells[:SAMPLE_RECORDS] for cells in columns]

    def _find_decimal(self, numeric: dict[str, Any]) -> str:
        votes = {name: decimal_votes(cells) for name, cells in numeric.items()}
        points, commas, unclear = (sum(vote[i] for vote in votes.values()) for i in range(3))
        # A stray cell of the other kind is a bad value, not a dialect.
        if commas > 10 * points:
            return ","
        if points > 10 * commas or (commas == 0 and (self.delimiter == "," or not unclear)):
            return "."
        name = max(votes, key=lambda name: votes[name][1] + votes[name][2])
        raise ValueError(
            f"The numbers in column {name!r} of {self.path} could have a decimal point or a "
            "decimal comma. Say which, with decimal='.' or decimal=','."
        )

    def _blocks(self) -> Iterator[str]:
        """The text under the header, cut between records."""
        mark = re.escape(self.delimiter)
        cell = rf'(?:"(?:[^"]++|"")*+"|(?!"))[^{mark}\n]*+'
        records = re.compile(rf"(?:{cell}(?:{mark}{cell})*+\n)*+")
        with open_text(self.path, self.encoding) as text:
            for _ in range(self.header_lines):
                text.readline(LONGEST_RECORD)
            rest = ""
            for piece in chain(iter(lambda: text.read(BLOCK), ""), "\n"):
                rest += piece
                whole = records.match(rest) if '"' in rest else None
                end = whole.end() if whole else rest.rfind("\n") + 1
                if end:
                    yield rest[:end]
                rest = rest[end:]
                if len(rest) > LONGEST_RECORD:
                    break
        if rest:
            raise ValueError(
                f"{self.path} has a quote that is never closed, or a record of over "
                f"{LONGEST_RECORD:,} characters. Mend it, or save the file again."
            )

    def _split(self, block: str) -> tuple[list[Any], int]:
        """The wanted columns of a block's records, less blank ones; and the broken records."""
        broken = 0

        def note(row: Any) -> str:
            nonlocal broken
            broken += bool(row.text.strip(f' \t\x1a"{self.delimiter}'))
            return "skip"

        names = [str(j) for j in range(self._width)]
        keys = [str(j) for j in self.wanted.values()]
        # The first line keeps Arrow from taking a block's start for a byte-order mark.
        data = f"{self.delimiter * (self._width - 1)}\n{block}".encode(errors="replace")
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(
                column_names=names, use_threads=False, block_size=len(data) + 1
            ),
            pyarrow.csv.ParseOptions(
                delimiter=self.delimiter, newlines_in_values=True, invalid_row_handler=note
            ),
            pyarrow.csv.ConvertOptions(
                include_columns=keys, column_types=dict.fromkeys(keys, pa.string())
            ),
        )
        columns = [column.combine_chunks() for column in table.columns]
        filled = pc.not_equal(pc.utf8_trim_whitespace(columns[0]), "")
        for cells in columns[1:]:
            filled = pc.or_(filled, pc.not_equal(pc.utf8_trim_whitespace(cells), ""))
        return [cells.filter(filled) for cells in columns], broken
