"""Cells as levels: the one spelling that is counted and published, and matching against a list."""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from torchdpreg.data.columns.compact import NUMBERED, each_text, is_text
from torchdpreg.data.columns.convert import to_strings
from torchdpreg.data.columns.dates import parse_days, parse_durations
from torchdpreg.data.columns.numbers import EXACT, is_missing, parse_numbers
from torchdpreg.data.columns.readings import LONGEST_LEVEL, OTHER, Level
from torchdpreg.data.columns.spelling import spell
from torchdpreg.data.columns.text import decoded, filled, floats, matches, replaced

_WHOLE, _FRACTION = r"-?\d+", r"-?(?:inf|\d*\.\d+|[\d.]+e[+-]\d+)"
# pandas writes 1 or 1.0, (0, 18] or (0.0, 18.0], and a midnight or none, as the other cells ask.
_RESPELLINGS = (
    (rf"(^|^[\[(]|, )({_WHOLE})\.0([\])]?$|,)", r"\1\2\3"),
    (rf"(, {_WHOLE})\.0([\])])$", r"\1\2"),
    (rf"^([\[(]{_WHOLE})(, {_FRACTION}[\])])$", r"\1.0\2"),
    (rf"^([\[(]{_FRACTION}, {_WHOLE})([\])])$", r"\1.0\2"),
    (r"(\d-\d\d-\d\d) 00:00:00(?:\.0+)?([,\])]|$)", r"\1\2"),
)


def level_text(text: Any, na_values: Sequence[str] | None = None) -> Any:
    """Each text cell as the level that it counts towards, or null if it can be none."""
    text = _respelled(_cleaned(text))
    unfit = pc.or_(pc.greater(pc.utf8_length(text), LONGEST_LEVEL), pc.equal(text, OTHER))
    blank = is_missing(text) if na_values is None else pc.equal(text, "")
    return pc.if_else(pc.or_kleene(blank, unfit), None, text)


def positions_in(levels: Sequence[Level], cells: Any, truth: bool = True) -> np.ndarray:
    """Each cell's position in `levels`, or NaN.

    A cell matches a level that is spelt as it is, or else the first that means the same: 1, 1.0,
    01 and with `truth` also yes; "Very Good" and "very good"; one date in two spellings.
    """
    known = _known(tuple(levels), tuple(map(type, levels)), truth)
    if types.is_integer(cells.type) or types.is_floating(cells.type):
        numbers = cells.cast(pa.float64(), safe=False)
        huge = pc.greater_equal(pc.abs(numbers), EXACT).fill_null(False)
        found = known.by_number(numbers)
        return floats(replaced(found, huge, cells, lambda some: known.by_text(to_strings(some))))
    if cells.type == NUMBERED:
        cells = known.possible(*cells.flatten())
    text = cells if is_text(cells) else to_strings(cells)
    return floats(each_text(text, lambda some: known.by_text(decoded(some))))


def without(na_values: Sequence[str] | None, cells: Any) -> Any:
    """Cells, with null for those that match one of `na_values`."""
    if not na_values:
        return cells
    kept = np.isnan(positions_in(na_values, cells, truth=False))
    return cells if kept.all() else cells.take(pa.array(np.arange(len(cells)), mask=~kept))


class _Known:
    """A list of levels, under each key by which a cell can match one."""

    def __init__(self, levels: Sequence[str | None], truth: bool) -> None:
        self._text, self._truth = pa.array(levels, pa.string()), truth
        self._keys = [(key, key(self._text)) for key in (_cleaned, _folded)]

    def by_text(self, text: Any) -> Any:
        found = pc.index_in(text, self._text, skip_nulls=True)
        for key, known in self._keys:
            found = filled(found, text, lambda some: pc.index_in(key(some), known))  # noqa: B023
        if self._numbers.null_count < len(self._numbers):
            found = filled(found, text, lambda some: self.by_number(self._as_numbers(some)))
        if self._days.null_count < len(self._days):
            found = filled(found, text, lambda some: _find(parse_days(some, None), self._days))
        return found

    def by_number(self, numbers: Any) -> Any:
        found = _find(numbers, self._numbers)
        # A float32 is written with fewer digits than its float64 has.
        if found.null_count > numbers.null_count:
            found = pc.coalesce(found, _find(_coarse(numbers), _coarse(self._numbers)))
        return found

    def possible(self, text: Any, numbers: Any) -> Any:
        """Text, with null for the plain `numbers` whose value shows that they match no level."""
        if self._days.null_count < len(self._days):  # A year is a number and a date.
            return text
        found = pc.coalesce(self.by_number(numbers), _find(numbers, self._folded_numbers))
        return pc.if_else(pc.or_(numbers.is_null(), found.is_valid()), text, None)

    @cached_property
    def _folded_numbers(self) -> Any:
        return parse_numbers(_folded(self._text))

    @cached_property
    def _numbers(self) -> Any:
        return self._as_numbers(self._text)

    @cached_property
    def _days(self) -> Any:
        return pc.if_else(self._numbers.is_null(), parse_days(self._text, None), None)

    def _as_numbers(self, text: Any) -> Any:
        numbers = parse_numbers(text, ".", self._truth)
        numbers = filled(numbers, text, lambda some: parse_numbers(some, ",", False), ",")
        numbers = filled(numbers, text, parse_durations, r"\d days?")
        return pc.if_else(pc.less(pc.abs(numbers), EXACT), numbers, None)


@lru_cache(maxsize=1024)
def _known(levels: tuple[Level, ...], kinds: tuple[type, ...], truth: bool) -> _Known:
    """The levels' `kinds` are in the key because 1 and True are equal, and are spelt apart."""
    return _Known(list(map(spell, levels)), truth)


def _find(numbers: Any, known: Any) -> Any:
    return pc.index_in(pc.add(numbers, 0.0), pc.add(known, 0.0), skip_nulls=True)  # No -0.


def _coarse(numbers: Any) -> Any:
    fractions = pc.if_else(pc.equal(numbers, pc.floor(numbers)), None, numbers)
    return fractions.cast(pa.float32(), safe=False).cast(pa.float64())


def _cleaned(text: Any) -> Any:
    def clean(some: Any) -> Any:
        some = pc.utf8_normalize(some, "NFKC")
        return pc.utf8_trim_whitespace(pc.replace_substring_regex(some, r"\s\s+|[\t-\r]", " "))

    return replaced(text, matches(text, "[^ -~]|  |^ | $"), text, clean)


def _respelled(text: Any) -> Any:
    def respell(some: Any) -> Any:
        for pattern, replacement in _RESPELLINGS:
            some = pc.replace_substring_regex(some, pattern, replacement)
        return some

    loose = rf"^{_WHOLE}\.0$|^[\[(][^,]*, [^,]*[\])]$|^\d+-\d\d-\d\d 00:00:00"
    return replaced(text, matches(text, loose), text, respell)


def _folded(text: Any) -> Any:
    lower = pc.utf8_lower(pc.utf8_upper(_respelled(_cleaned(text))))
    return pc.replace_substring(lower, "ß", "ss")
