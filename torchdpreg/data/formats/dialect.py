"""What a text file's first records say of its dialect, which is public.

Each record has one vote on each question, and a rare spelling is a bad cell and not a dialect.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from torchdpreg.data.columns.quantities import ANY_UNIT, parse_quantities
from torchdpreg.data.columns.text import matches
from torchdpreg.options import about

# The dialect is judged on this many records.
SAMPLE_RECORDS = 2000
# A spelling counts once this share of them have it: far more than one person's rows.
_COMMON = 0.02
# Four bytes beyond ASCII, close together: no Western word has that, and most others do.
_NOT_WESTERN = re.compile(r"[^\0-\x7f](?:[!-~]?[^\0-\x7f]){3}")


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


def is_common(count: int, records: int) -> bool:
    """Whether enough of the records agree for it to be a fact about the file."""
    return count > _COMMON * records


def find_decimal(columns: Sequence[Any], delimiter: str, origin: str) -> str | None:
    """The decimal mark, or None if too few numbers show one for it to matter."""
    if not columns:
        return "."
    records, cells = len(columns[0]), pa.concat_arrays(columns)
    if delimiter == "," and not matches(cells, ",").true_count:
        return "."
    marked = pc.if_else(matches(cells, "[.,]"), cells, None)
    point, comma = (parse_quantities(marked, ANY_UNIT, mark) for mark in ".,")

    def votes(test: Any) -> int:
        by_column = test.fill_null(False).to_numpy(zero_copy_only=False)
        return int(by_column.reshape(len(columns), records).any(axis=0).sum())

    points = votes(pc.and_not(point.is_valid(), comma.is_valid()))
    commas = votes(pc.and_not(comma.is_valid(), point.is_valid()))
    if is_common(commas, records) and commas > 10 * points:
        return ","
    if is_common(points, records) and points > 10 * commas:
        return "."
    if delimiter == "," and (points >= commas or not is_common(commas, records)):
        return "."
    if not is_common(votes(pc.not_equal(point, comma)), records):
        return None
    message = (
        f"The numbers in {origin} could have a decimal point or a decimal comma. Say which, with "
        "decimal='.' or decimal=','."
    )
    raise about(ValueError(message), "decimal")


def is_legacy_text(lines: Sequence[str]) -> bool:
    """Whether lines that were decoded as UTF-8 are, by and large, in some other code page."""
    bad = sum("\N{REPLACEMENT CHARACTER}" in line for line in lines)
    return is_common(bad, len(lines)) and 2 * bad > sum(not line.isascii() for line in lines)


def looks_western(lines: Sequence[str]) -> bool:
    """Whether lines that were decoded as Windows-1252 could well be in it."""
    return not is_common(sum(bool(_NOT_WESTERN.search(line)) for line in lines), len(lines))
