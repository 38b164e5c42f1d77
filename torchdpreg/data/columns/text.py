"""Arrow columns of text, in the one form that the parsers of cells take."""

import unicodedata
from collections.abc import Callable
from functools import cache
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

# A longer cell counts as missing. It is far beyond any number, date, level or id.
LONGEST_CELL = 10_000

_TEXT_TYPES = ("string", "large_string", "string_view", "binary", "large_binary", "binary_view")
_WIDE_DIGIT = r"[^\P{Nd}0-9]"


def flat(column: Any) -> Any:
    """A column as one array, with no dictionary: that is made from the values, and so private."""
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def holds_text(kind: Any) -> bool:
    """Whether an Arrow type is one of strings or bytes."""
    return str(kind.value_type if pa.types.is_dictionary(kind) else kind) in _TEXT_TYPES


def as_text(column: Any) -> Any:
    """Strings or bytes as valid strings. A bad byte or a great length spoils its own cell alone."""
    raw = flat(column).cast(pa.large_binary())
    try:
        cells = raw.cast(pa.large_string())
    except pa.ArrowInvalid:
        mended = [None if v is None else v.decode(errors="replace") for v in raw.to_pylist()]
        cells = pa.array(mended, pa.large_string())
    return without_long_cells(cells).cast(pa.string())


def without_long_cells(cells: Any) -> Any:
    """Text cells, with null for those over `LONGEST_CELL` characters."""
    if (pc.max(pc.binary_length(cells)).as_py() or 0) <= LONGEST_CELL:
        return cells
    return cells.take(
        pc.if_else(pc.greater(pc.utf8_length(cells), LONGEST_CELL), None, _places(cells))
    )


def tidied(cells: Any) -> Any:
    """Text cells in lower case, without the spaces around them."""
    return pc.utf8_lower(pc.utf8_trim_whitespace(cells))


def matches(cells: Any, pattern: str) -> Any:
    """Whether each cell holds the pattern. A null does not."""
    return pc.match_substring_regex(cells, pattern).fill_null(False)


def replaced(values: Any, where: Any, cells: Any, read: Callable[[Any], Any]) -> Any:
    """`values`, but `read(cell)` where the mask is true. Each distinct cell is read once."""
    if not where.true_count:
        return values
    distinct = cells.filter(where).dictionary_encode()
    return pc.replace_with_mask(values, where, read(distinct.dictionary).take(distinct.indices))


def ascii_digits(cells: Any) -> Any:
    """Cells with the digits of any script, and the full-width signs beside them, in ASCII."""

    def translate(wide: Any) -> Any:
        return pa.array([cell.translate(_ascii()) for cell in wide.to_pylist()], cells.type)

    return replaced(cells, matches(cells, _WIDE_DIGIT), cells, translate)


def _places(cells: Any) -> Any:
    return pa.array(range(len(cells)), pa.int64())


@cache
def _ascii() -> dict[int, str]:
    # NFKC would do the full-width forms, but it also turns 10² into 102.
    wide = {code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}
    digits = (c for c in map(chr, range(0x20000)) if c.isdecimal())
    signs = {0x3000: " ", 0xFFE5: "¥", 0x066B: ".", 0x066C: ","}
    return wide | signs | {ord(c): str(unicodedata.decimal(c)) for c in digits}
