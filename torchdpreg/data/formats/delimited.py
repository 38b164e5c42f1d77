"""CSV, TSV and aligned text files: settling how one is read, and streaming its columns."""

import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import pyarrow as pa

from torchdpreg.data.columns.compact import compact
from torchdpreg.data.columns.containers import TEXT_FILE
from torchdpreg.data.columns.names import tidy
from torchdpreg.data.columns.numbers import is_missing
from torchdpreg.data.columns.parallel import in_threads
from torchdpreg.data.columns.quantities import quantities_with_points
from torchdpreg.data.formats import dialect, header, records
from torchdpreg.data.formats.decoding import (
    Progress,
    detect_encoding,
    detect_newline,
    open_text,
    pieces,
)
from torchdpreg.data.formats.dialect import SAMPLE_RECORDS, TextOptions
from torchdpreg.data.formats.header import Sample
from torchdpreg.data.formats.records import ALIGNED, LONGEST_RECORD, Layout
from torchdpreg.data.formats.selection import Selection
from torchdpreg.data.formats.signatures import has_controls
from torchdpreg.options import about

DELIMITERS = ",;\t|"
# Characters read at a time, and searched for the header.
BLOCK, _HEAD = 2**23, 2**20
# Wide records fill a block long before the sample is whole. Then this many are enough.
_LEAST_SAMPLE = 100
# Of the columns that nobody wants, this many are enough to tell a header by.
_SAMPLE_COLUMNS = 256
# Lines tried as the header of an aligned table, where any title splits into cells.
_ALIGNED_TRIES = 6


class DelimitedFile:
    """A text file whose dialect is settled on opening, or else refused with the option to give."""

    def __init__(self, path: Path, selection: Selection, options: TextOptions) -> None:
        self.path, self.empty_rows, self._selection = path, selection.fitted, selection
        self.encoding = detect_encoding(path, options.encoding)
        self._newline = detect_newline(path, self.encoding)
        with open_text(path, self.encoding, self._newline) as text:
            head = text.read(_HEAD) + text.readline(LONGEST_RECORD)
        lines = head.replace("\r", "").replace("\0", "").split("\n")[: header.HEADER_LINES]
        if selection.names is None:
            sample = self._find_header(lines, selection, options.delimiter)
        else:
            sample = self._take_names(lines, selection.names, options.delimiter)
        if selection.fitted:
            sample = self._pass_headings(lines, sample)
        if self.encoding == "utf-8" and options.encoding is None:
            self._check_code_page(selection)
        self.wanted = selection.resolve(self.names, path)
        self._verbatim = {name for name in self.wanted if selection.is_verbatim(name)}
        free = [sample[j] for name, j in self.wanted.items() if name not in self._verbatim]
        self.decimal = options.decimal or dialect.find_decimal(
            free, self.layout.delimiter, str(path)
        )

    def describe(self) -> str:
        """How the file is read."""
        mark = f"decimal mark {self.decimal!r}" if self.decimal else "either decimal mark"
        names = f"header on line {self.header_lines}" if self.header_lines else "no header"
        return f"text, encoding {self.encoding}, {self.layout}, {mark}, {names}"

    def empty(self) -> Any:
        """The wanted columns, with no rows."""
        return self._table("")

    def tables(
        self, part: int, parts: int, compacted: bool = False, progress: Progress | None = None
    ) -> Iterator[Any]:
        """The wanted columns of every `parts`-th block, as text that may be `compacted`."""
        blocks = islice(self._blocks(BLOCK, progress), part, None, parts)
        return in_threads(partial(self._table, compacted=compacted), blocks)

    def verify(self, part: int, parts: int, progress: Progress) -> Iterator[Any]:
        """Steps that raise what reading a part would."""
        return self._blocks(BLOCK, progress)

    def _table(self, block: str, compacted: bool = False) -> Any:
        wanted = list(self.wanted.values())
        columns = records.split(block, self.layout, self._width, wanted, self.empty_rows)
        table = {}
        for name, cells in zip(self.wanted, columns, strict=True):
            if name not in self._verbatim:
                cells = quantities_with_points(cells, self.decimal)
            table[name] = compact(cells) if compacted else cells
        return pa.table(table, metadata=TEXT_FILE)

    def _find_header(self, lines: list[str], selection: Selection, given: str | None) -> Sample:
        """Settle the layout and the names by the header, and return the first records' columns."""
        tried = header.candidates(lines, list(map(Layout, given or DELIMITERS)), selection)[:1]
        if given == " " or not (given or tried):
            # In a line with a delimiter in it, spaces are only padding.
            bare = [line * (not set(line) & set(",;|")) for line in lines]
            typed = set(map(tidy, selection.typed))
            aligned = header.candidates(bare, ALIGNED, selection)
            tried += [line for line in aligned if typed <= line.filled][:_ALIGNED_TRIES]
        for line in tried:
            if any(map(has_controls, lines[: line.end])):
                break
            selection.check_width(sum(map(bool, line.cells)), self.path)
            sample = self._try(line.layout, line.end, line.cells, labelled=line.layout.gap > 0)
            if sample is not None:
                shift = len(self.names) - len(line.cells)
                below = {j - shift: cells for j, cells in sample.items() if j >= shift}
                if header.is_header(line, lines, below, selection):
                    return sample
                break
        else:
            if tried and not tried[0].layout.gap and header.has_only_words(tried[0]):
                raise self._ragged("its header")
        if 2 * sum(map(has_controls, lines)) > len(lines):
            raise ValueError(f"{self.path} is not a text file. Save it as CSV or Parquet.")
        # One message, whether or not some record happens to hold the name that was asked for.
        named = "".join(
            f" with the column {name!r}" for name in selection.named[: selection.quotable]
        )
        message = (
            f"No header{named} is in the first {header.HEADER_LINES} lines of {self.path}. If the "
            "file has none, or its names look like values, list all its columns in names=[...]. "
            "Otherwise check the name, or pass delimiter= or encoding=."
        )
        raise about(ValueError(message), "names", "delimiter", "encoding")

    def _take_names(self, lines: list[str], names: Sequence[str], given: str | None) -> Sample:
        """Settle the layout that gives a cell for each name. A header of those names is skipped."""
        # A comma comes last, since it may be the decimal mark of a file with another delimiter.
        layouts = [*map(Layout, given or (reversed(DELIMITERS) if len(names) > 1 else ","))]
        layouts += ALIGNED if given in (None, " ") and len(names) > 1 else ()
        for strict in (True, False):
            for layout in layouts if strict else [Layout(given or ",")]:
                first = next((c for c in header.read_lines(lines, layout) if c.filled), None)
                same = first and list(map(tidy, first.cells)) == list(map(tidy, names))
                sample = self._try(layout, first.end if first and same else 0, names, strict=strict)
                if sample is not None:
                    return sample
        raise self._ragged(f"the {len(names)} in names=", "names")

    def _pass_headings(self, lines: list[str], sample: Sample) -> Sample:
        """Leave out a header that `names` replace, and a row of units under a header.

        To a fit they are unusable rows, but each would shift all predictions by one.
        """
        if not self.header_lines and (line := header.renamed(lines, self.layout, self.names)):
            sample = self._try(self.layout, line.end, self.names) or sample
        following = header.read_lines(lines, self.layout)
        line = next((c for c in following if c.start >= self.header_lines and c.filled), None)
        if line is None or not header.is_heading(line, sample):
            return sample
        what = "a row of units" if self.header_lines else "a header"
        warnings.warn(
            f"Line {line.end} of {self.path} has words where the other records have numbers, so "
            f"it was taken for {what}, and has no prediction.",
            stacklevel=2,
        )
        return self._try(self.layout, line.end, self.names) or sample

    def _try(
        self,
        layout: Layout,
        header_lines: int,
        names: Sequence[str],
        labelled: bool = False,
        strict: bool = False,
    ) -> Sample | None:
        """Take on a layout. Return the first records' columns, or None if most do not fit it.

        `labelled` records may start with a label that has no name. Unless `strict`, a tie will do.
        """
        self.layout, self.header_lines, self.names = layout, header_lines, list(names)
        block = self._first_records()
        widths: Counter[int] = records.count_widths(block, layout)
        # A delimiter may end the records but not the header, or the other way round.
        named = max(j for j, name in enumerate(names) if name) + 1
        self._width = max((len(names), named, named + 1), key=lambda width: widths[width])
        if 2 * widths[self._width] - widths.total() < (1 if strict else -1):
            return None
        places = self._sampled()
        columns = records.split(block, layout, self._width, places)
        if self._width > len(names) and 2 * is_missing(columns[-1]).true_count <= len(columns[-1]):
            if not labelled:
                return None
            self.names.insert(0, "")
        return dict(zip(places, columns, strict=True))

    def _sampled(self) -> list[int]:
        """The first columns, the last, and all that may be wanted, with or without a label."""
        typed, names = set(map(tidy, self._selection.typed)), list(map(tidy, self.names))
        # If a name is not found, the error lists the line's cells, so it must surely be a header.
        if self._selection.features is None or not typed <= set(names):
            return list(range(self._width))
        named = [j + k for j, name in enumerate(names) if name in typed for k in (0, 1)]
        return sorted(
            {min(j, self._width - 1) for j in (*range(_SAMPLE_COLUMNS), *named, self._width)}
        )

    def _ragged(self, expected: str, *options: str) -> ValueError:
        message = (
            f"Most rows of {self.path} have more or fewer cells than {expected}. Pass the right "
            "delimiter=, and if the numbers have commas in them, save them in quotes."
        )
        return about(ValueError(message), *options, "delimiter")

    def _check_code_page(self, selection: Selection) -> None:
        """Without a mark, Windows-1252 is only a guess. Say so where it could matter."""
        lines = self._first_lines(self.encoding)
        legacy = dialect.is_legacy_text(lines)
        advice = "If it was saved in another code page, pass it, as in encoding='cp1251'."
        declared = selection.level_text
        if legacy and declared.encode("cp1252", "ignore").decode("cp1252") != declared:
            message = f"{self.path} is not UTF-8, and the levels are not Western. {advice}"
            raise about(ValueError(message), "encoding")
        if dialect.is_legacy_text(lines[: self.header_lines][-1:]):
            message = f"The header of {self.path} was read as Windows-1252. {advice}"
        elif legacy and not dialect.looks_western(self._first_lines("cp1252")):
            message = f"{self.path} was read as Windows-1252, and does not look it. {advice}"
        else:
            return
        warnings.warn(about(UserWarning(message), "encoding"), stacklevel=2)

    def _first_lines(self, encoding: str) -> list[str]:
        with open_text(self.path, encoding, self._newline, fallback=False) as text:
            count = self.header_lines + SAMPLE_RECORDS
            return next(pieces(text, BLOCK), "").split("\n", count)[:count]

    def _first_records(self) -> str:
        text = ""
        for block in self._blocks(min(BLOCK, _HEAD)):
            text += block
            if text.count("\n") >= (SAMPLE_RECORDS if len(text) < _HEAD else _LEAST_SAMPLE):
                break
        return text[: self.layout.records(text, most=SAMPLE_RECORDS)]

    def _blocks(self, size: int, progress: Progress | None = None) -> Iterator[str]:
        """The text under the header, cut between records."""
        with open_text(self.path, self.encoding, self._newline, progress=progress) as text:
            for _ in range(self.header_lines):
                text.readline(LONGEST_RECORD)
            try:
                yield from records.blocks(pieces(text, size), self.layout)
            except OverflowError:
                raise ValueError(
                    f"{self.path} has a record of over {LONGEST_RECORD:,} characters, or a quote "
                    "that is never closed. Mend it, or save the file again."
                ) from None
