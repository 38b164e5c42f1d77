"""Numbers with a unit, ranges and bounds: `74 bhp`, `735-739`, `< 1 year`. Each is read alone.

A range stands for its middle, and a bound for the number in it.
"""

from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from torchdpreg.data.columns.dates import parse_durations
from torchdpreg.data.columns.numbers import parse_numbers, with_points
from torchdpreg.data.columns.text import ascii_digits, each_distinct, filled, matches, replaced

# In place of a unit: whichever one a cell has.
ANY_UNIT = "*"

_NUMBER = r"[+\-\x{2212}]?\p{Sc}?(?:\d+(?:[.,' \x{a0}\x{202f}]\d+)*|[.,]\d+)%?"
# Roughly the letters of any script, and a degree sign. The exact class takes 20 ms to compile.
_LETTERS = r"a-z\x{b0}\x{b5}\x{c0}-\x{1fff}\x{2100}-\x{214f}\x{3040}-\x{d7ff}"
# A longer one is a part of a sentence or an address.
_LONGEST_UNIT = 24
_QUANTITY = (
    r"(?i)^(?P<before>\s*(?:[<>\x{2264}\x{2265}]=?|under|over|up to|(?:less|more) than)?\s*)"
    rf"(?P<low>{_NUMBER})(?:(?P<dash>\s*(?:[-\x{{2013}}\x{{2014}}]|to)\s*)(?P<high>{_NUMBER}))?"
    r"(?P<after>[\s\p{Zs}]*\+?[\s\p{Zs}]*)"
    rf"(?P<unit>[{_LETTERS}][{_LETTERS}/. ]*[23\x{{b2}}\x{{b3}}]?)?(?P<end>\s*\+?\s*)$"
)
# Every quantity starts so, which spares most text the slow reading.
_PROMISING = r"(?i)^\s*(?:under|over|up to|less than|more than)?[^a-z]*\p{Nd}"
# Plain numbers and dates, which are most cells.
_NO_QUANTITY = r"^-?\d*\.?\d*$|^\d+-\d+-"
_OPEN_END = r"(^| )(or|and) (more|less|fewer|over|under|above|below|older|younger|up)$"
# `1st` and `2nd class` are names, and not amounts.
_ORDINAL = r"^(st|nd|rd|th)\b"


def parse_quantities(cells: Any, unit: str | None = None, decimal: str = ".") -> Any:
    """Text cells as float64: numbers, ranges and bounds, bare or in `unit`. Others are null."""

    def read(some: Any) -> Any:
        values, units = _parsed(some, decimal)
        if unit == ANY_UNIT:
            return values
        return pc.if_else(pc.is_in(units, pa.array(["", unit or ""])), values, None)

    values = filled(parse_numbers(cells, decimal), cells, read, _PROMISING)
    return filled(values, cells, parse_durations, " days?,? ") if unit in (None, "day") else values


def units_of(cells: Any) -> Any:
    """Each quantity's unit in one spelling: "" for a range or bound with none. Others are null."""

    def read(some: Any) -> Any:
        return pc.if_else(parse_numbers(some).is_null(), _parsed(some, ".")[1], None)

    odd = pc.if_else(matches(cells, _NO_QUANTITY), None, cells)
    return filled(pa.nulls(len(cells), pa.string()), odd, read, _PROMISING)


def quantities_with_points(cells: Any, decimal: str | None) -> Any:
    """`with_points`, of bare numbers and of those in quantities."""

    def respell(some: Any) -> Any:
        parts = _parts(some)
        parts |= {end: with_points(parts[end], decimal) for end in ("low", "high")}
        joined = pc.binary_join_element_wise(*parts.values(), "")
        return pc.if_else(parts["before"].is_valid(), joined, some)

    if decimal == ".":
        return cells
    marked = matches(cells, r"\d[.,]\d.*[^\d.,]|[^\d.,].*\d[.,]\d")
    if marked.true_count:
        marked = pc.and_(marked, each_distinct(cells, _is_no_number).fill_null(False))
    return replaced(with_points(cells, decimal), marked, cells, respell)


def _is_no_number(cells: Any) -> Any:
    return pc.coalesce(parse_numbers(cells), parse_numbers(cells, ",")).is_null()


def _parts(cells: Any) -> dict[str, Any]:
    found = pc.extract_regex(ascii_digits(cells), _QUANTITY)
    return dict(zip((field.name for field in found.type), found.flatten(), strict=True))


def _parsed(cells: Any, decimal: str) -> tuple[Any, Any]:
    """Each cell's number and unit, or null for both."""
    parts = _parts(cells)
    low, high = (parse_numbers(parts[end], decimal) for end in ("low", "high"))
    # `10-20%` has one sign for both ends.
    shared = pc.and_not(pc.ends_with(parts["high"], "%"), pc.ends_with(parts["low"], "%"))
    low = pc.divide(low, pc.if_else(shared, 100.0, 1.0))
    high = pc.if_else(pc.equal(parts["high"], ""), low, high)
    units = pc.utf8_lower(pc.utf8_normalize(pc.utf8_trim(parts["unit"], ". "), "NFKC"))
    units = pc.replace_substring_regex(units, _OPEN_END, "")
    units = pc.replace_substring_regex(
        units, r"^(inch)es\b|^([a-z]+[^su ])s\b", r"\1\2"
    )  # A plural.
    # A code such as 555-0123 is no range.
    real = pc.and_not(pc.less_equal(low, high), matches(units, _ORDINAL))
    real = pc.and_(real, pc.less_equal(pc.utf8_length(units), _LONGEST_UNIT))
    middle = pc.add(pc.divide(low, 2.0), pc.divide(high, 2.0))
    return pc.if_else(real, middle, None), pc.if_else(real, units, None)
