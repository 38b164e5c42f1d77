"""Arrow columns of strings: what the parsers of cells share."""

import unicodedata
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

# A longer cell counts as missing. It is far beyond any number, date, level or id.
LONGEST_CELL = 10_000
# A noncharacter. It starts a cell that holds bytes, one a character, so that ids lose none.
BYTES = "\ufdd0"

_WIDE_DIGIT = r"[^\P{Nd}0-9]"


def without_long_cells(cells: Any) -> Any:
    """Text cells, with null for those over `LONGEST_CELL` characters."""
    if (pc.max(pc.binary_length(cells)).as_py() or 0) <= LONGEST_CELL:
        return cells
    too_long = pc.greater(pc.utf8_length(cells), LONGEST_CELL)
    return cells.take(pc.if_else(too_long, None, np.arange(len(cells))))


def bytes_in(cell: str) -> bytes:
    """The bytes of a cell that starts with `BYTES`."""
    return cell[1:].encode("latin-1", "backslashreplace")


def decoded(cells: Any) -> Any:
    """Text cells, with any bytes read as UTF-8. A bad byte spoils its own cell alone."""

    def decode(raw: Any) -> Any:
        return pa.array([bytes_in(cell).decode(errors="replace") for cell in raw.to_pylist()])

    return replaced(cells, pc.starts_with(cells, BYTES).fill_null(False), cells, decode)


def tidied(cells: Any) -> Any:
    """Text cells in lower case, without the spaces around them."""
    return pc.utf8_lower(pc.utf8_trim_whitespace(cells))


def matches(cells: Any, pattern: str) -> Any:
    """Whether each cell holds the pattern. A null does not."""
    return pc.match_substring_regex(cells, pattern).fill_null(False)


def each_distinct(cells: Any, read: Callable[[Any], Any]) -> Any:
    """`read` of each cell, worked out once for each distinct one. A null stays null."""
    distinct = cells.dictionary_encode()
    return read(distinct.dictionary).take(distinct.indices)


def replaced(values: Any, where: Any, cells: Any, read: Callable[[Any], Any]) -> Any:
    """`values`, but `read(cell)` where the mask is true."""
    if not where.true_count:
        return values
    return pc.replace_with_mask(values, where, each_distinct(cells.filter(where), read))


def filled(values: Any, cells: Any, read: Callable[[Any], Any], pattern: str = "") -> Any:
    """`values`, but `read(cell)` where it is null and the cell holds the pattern."""
    if values.null_count == cells.null_count:
        return values
    return replaced(values, pc.and_(values.is_null(), matches(cells, pattern)), cells, read)


def floats(array: Any) -> np.ndarray:
    """Arrow numbers as float64, with NaN for null."""
    return np.asarray(array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))


def ascii_digits(cells: Any) -> Any:
    """Cells with the digits of any script, and the full-width signs beside them, in ASCII."""

    def translate(wide: Any) -> Any:
        return pa.array([cell.translate(_ascii()) for cell in wide.to_pylist()], cells.type)

    if not pc.string_is_ascii(cells).false_count:
        return cells
    return replaced(cells, matches(cells, _WIDE_DIGIT), cells, translate)


@cache
def _ascii() -> dict[int, str]:
    # NFKC would do the full-width forms, but it also turns 10² into 102.
    wide = {code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}
    digits = (c for c in map(chr, range(0x20000)) if c.isdecimal())
    signs = {0x3000: " ", 0xFFE5: "¥", 0x066B: ".", 0x066C: ","}
    return wide | signs | {ord(c): str(unicodedata.decimal(c)) for c in digits}
