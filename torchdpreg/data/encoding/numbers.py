"""Numbers as people write them. Given the decimal mark, each cell is read on its own."""

import contextlib
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from torchdpreg.data.encoding.values import TRUTH

MISSING = (
    *("na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "nil", "missing", "\\n"),
    *("", "-", "--", "\N{EN DASH}", "\N{EM DASH}", "?", ".", "inf", "-inf", "#div/0!", "#value!"),
)

_PLAIN = r"^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$"
_SPACES = r" \x{a0}\x{202f}\x{2009}'\x{2019}"


def tidied(cells: Any) -> Any:
    """Text cells in lower case, without the spaces around them."""
    return pc.utf8_lower(pc.utf8_trim_whitespace(cells))


def parse_numbers(cells: Any, decimal: str) -> Any:
    """Text cells as float64. A cell that is no number, with this `decimal` mark, is null."""
    if decimal == ".":
        with contextlib.suppress(pa.ArrowInvalid):
            return cells.cast(pa.float64())
    text = pc.replace_substring(tidied(cells), "\N{MINUS SIGN}", "-")
    text = pc.replace_substring_regex(text, r"^\((.*)\)$", r"-\1")
    text = pc.replace_substring_regex(
        text, rf"^([+-]?)[$€£¥][{_SPACES}]?|[{_SPACES}]?[$€£¥]$", r"\1"
    )
    group, mark = (f"[,{_SPACES}]", r"\.") if decimal == "." else (f"[.{_SPACES}]", ",")
    grouped = rf"^[+-]?[1-9]\d{{0,2}}({group}\d{{2,3}})*{group}\d{{3}}({mark}\d*)?$"
    ungrouped = pc.replace_substring_regex(text, group, "")
    text = pc.if_else(pc.match_substring_regex(text, grouped), ungrouped, text)
    if decimal == ",":
        text = pc.replace_substring(pc.replace_substring(text, ".", "?"), ",", ".")
    numbers = pc.if_else(pc.match_substring_regex(text, _PLAIN), text, None).cast(pa.float64())
    words = pc.index_in(text, pa.array(list(TRUTH)))
    return pc.coalesce(numbers, pa.array(list(TRUTH.values())).take(words))


def is_text(cells: Any) -> bool:
    """Whether most cells that are not missing are no number, with either decimal mark."""
    present = cells.filter(pc.invert(pc.is_in(tidied(cells), pa.array(MISSING))))
    numbers = pc.coalesce(parse_numbers(present, "."), parse_numbers(present, ","))
    return bool(2 * numbers.null_count > len(present))


def decimal_votes(cells: Any) -> tuple[int, int, int]:
    """The cells that need a decimal point, that need a comma, and that the two read differently."""
    point, comma = parse_numbers(cells, "."), parse_numbers(cells, ",")
    tests = (
        pc.and_(pc.is_finite(point), comma.is_null()),
        pc.and_(pc.is_finite(comma), point.is_null()),
        pc.not_equal(point, comma),
    )
    points, commas, unclear = (pc.sum(test).as_py() or 0 for test in tests)
    return points, commas, unclear
