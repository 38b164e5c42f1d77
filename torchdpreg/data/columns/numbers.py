"""Numbers as people write them. Given the decimal mark, each cell is read on its own."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchdpreg.data.columns.text import ascii_digits, matches, replaced, tidied

TRUTH = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
MISSING = (
    *("na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "none", "nil", "missing", "\\n"),
    *("", "-", "--", "\N{EN DASH}", "\N{EM DASH}", "?", ".", "inf", "-inf", "#div/0!", "#value!"),
)

_PLAIN = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
# No ASCII letter but an exponent's: this spares most text the slow reading.
_PROMISING = r"^[^a-zA-Z]+([eE][^a-zA-Z]+)?$"
# Dates and ranges are spared it too.
_DASHED = r"\d-\d"
_SPACES = r" \x{a0}\x{202f}\x{2009}'\x{2019}"
# Cells tried before a whole column is cast, since a cast that fails is slow.
_TRIED = 64
# From here on, float64 takes neighbouring integers for one.
EXACT = 2.0**53
# The longest that a program writes a float64.
_LONGEST_PLAIN = 24


def is_missing(cells: Any) -> Any:
    """Whether each text cell is null, blank, or a usual mark of a missing value."""
    return pc.is_in(tidied(cells).fill_null(""), pa.array(MISSING))


def parse_numbers(cells: Any, decimal: str = ".", truth: bool = True) -> Any:
    """Text cells as finite float64, or null. With `truth`, yes and true are 1, no and false 0."""
    numbers = _cast(cells) if decimal == "." else None
    if numbers is None:
        plain = matches(cells, _PLAIN if decimal == "." else r"^[+-]?\d+$")
        numbers = pc.if_else(plain, cells, None).cast(pa.float64())
        rest = pc.and_not(cells.is_valid(), plain)
        numbers = replaced(numbers, rest, cells, lambda odd: _spelled(odd, decimal, truth))
    return pc.if_else(pc.is_finite(numbers), numbers, None)


def plain_numbers(cells: Any) -> Any:
    """The value of each text cell that is a number and nothing else, as programs write one.

    It is short, under `EXACT`, ends in a digit and has no zero for padding. Others are null.
    """
    _, offsets, data = cells.buffers()
    if not len(cells) or not data:
        return pa.nulls(len(cells), pa.float64())
    edges = np.frombuffer(offsets, np.int32, len(cells) + 1, 4 * cells.offset).astype(np.intp)
    text, starts, lengths = np.frombuffer(data, np.uint8), edges[:-1], np.diff(edges)

    def digits(places: np.ndarray) -> np.ndarray:
        """Any other byte wraps round to over 9."""
        return text.take(places, mode="clip") - np.uint8(ord("0"))

    fit = (lengths > 0) & (lengths <= _LONGEST_PLAIN) & (digits(edges[1:] - 1) <= 9)
    zeros = np.flatnonzero((digits(starts) == 0) & (lengths > 1))
    fit[zeros] &= digits(starts[zeros] + 1) > 9
    cells = cells if fit.all() else pc.if_else(fit, cells, None)
    if (numbers := _cast(cells)) is None:
        numbers = pc.if_else(matches(cells, _PLAIN), cells, None).cast(pa.float64())
    exact = pc.less(pc.abs(numbers), EXACT)
    return pc.if_else(exact, numbers, None) if exact.false_count else numbers


def with_points(cells: Any, decimal: str | None) -> Any:
    """Text cells, with the numbers among them respelled so that a point is their decimal mark.

    If the mark is not known, a cell that the two marks read differently becomes null.
    """

    def respell(marked: Any) -> Any:
        comma = parse_numbers(marked, ",")
        respelled = pc.coalesce(comma.cast(cells.type), marked)
        if decimal == ",":
            return respelled
        return pc.if_else(
            pc.not_equal(comma, parse_numbers(marked)).fill_null(False), None, respelled
        )

    if decimal == ".":
        return cells
    marked = matches(cells, r"\p{Nd}[.,．，]|[.,．，]\p{Nd}")  # noqa: RUF001
    if decimal == ",":
        simple = matches(cells, r"^-?\d+,\d+$")
        cells = pc.if_else(simple, pc.replace_substring(cells, ",", "."), cells)
        marked = pc.and_not(marked, simple)
    return replaced(cells, marked, cells, respell)


def _cast(cells: Any) -> Any:
    """The fast way, for a column of plain numbers only. It reads them as the slow way does."""
    try:
        cells[:_TRIED].cast(pa.float64())
        return cells.cast(pa.float64())
    except pa.ArrowInvalid:
        return None


def _spelled(cells: Any, decimal: str, truth: bool) -> Any:
    words = pa.nulls(len(cells), pa.float64())
    if truth:
        words = pa.array(list(TRUTH.values())).take(
            pc.index_in(tidied(cells), pa.array(list(TRUTH)))
        )
    promising = pc.and_not(matches(cells, _PROMISING), matches(cells, _DASHED))
    return replaced(words, promising, cells, lambda some: _adorned(some, decimal))


def _adorned(cells: Any, decimal: str) -> Any:
    """Numbers with padding, thousands separators, a currency or percent sign, or brackets."""
    text = pc.replace_substring(tidied(ascii_digits(cells)), "\N{MINUS SIGN}", "-")
    text = pc.replace_substring_regex(text, r"^\((.*)\)$|^(.*\d)-$", r"-\1\2")
    divisor = pc.if_else(pc.ends_with(text, "%"), 100.0, 1.0)
    text = pc.replace_substring_regex(text, rf"^([+-]?)\p{{Sc}}[{_SPACES}]?", r"\1")
    text = pc.replace_substring_regex(text, rf"[{_SPACES}]?[\p{{Sc}}%]$", "")
    group, mark = (f"[,{_SPACES}]", r"\.") if decimal == "." else (f"[.{_SPACES}]", ",")
    grouped = rf"^[+-]?[1-9]\d{{0,2}}({group}\d{{2,3}})*{group}\d{{3}}({mark}\d*)?$"
    ungrouped = pc.replace_substring_regex(text, group, "")
    text = pc.if_else(matches(text, grouped), ungrouped, text)
    if decimal == ",":
        text = pc.replace_substring(pc.replace_substring(text, ".", "?"), ",", ".")
    return pc.divide(pc.if_else(matches(text, _PLAIN), text, None).cast(pa.float64()), divisor)
