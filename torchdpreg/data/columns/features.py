"""Cells in the one form, as features under a `Reading`, and as a survey sees them."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from torchdpreg.data.columns.compact import each_text, is_text, rewritten
from torchdpreg.data.columns.convert import to_strings
from torchdpreg.data.columns.dates import in_both_orders, parse_days, typed_days
from torchdpreg.data.columns.levels import positions_in, without
from torchdpreg.data.columns.numbers import TRUTH, is_missing, parse_numbers
from torchdpreg.data.columns.quantities import parse_quantities, units_of
from torchdpreg.data.columns.readings import LONGEST_LEVEL, Cell, Reading
from torchdpreg.data.columns.text import decoded, floats, matches, tidied
from torchdpreg.data.columns.vectors import lengths_of, matrix_of

_NUMBER = float(Cell.NUMBER)
# Every number, date and quantity has a digit, in ASCII or beyond it.
_FIGURE = "[^ -/:-~]"


def text_of(cells: Any) -> Any:
    """Cells as trimmed text. One that is longer than any level is cut, and is then free text."""
    text = pc.utf8_trim_whitespace(decoded(to_strings(cells)))
    if (pc.max(pc.binary_length(text)).as_py() or 0) <= LONGEST_LEVEL:
        return text
    cut = pc.binary_join_element_wise(pc.utf8_slice_codeunits(text, 0, LONGEST_LEVEL), "_", "")
    return pc.if_else(pc.greater(pc.utf8_length(text), LONGEST_LEVEL), cut, text)


def compact_text(cells: Any) -> Any:
    """`text_of` cells, in a compact form."""
    return rewritten(cells if is_text(cells) else to_strings(cells), text_of)


def numbers_of(cells: Any, unit: str | None = None) -> np.ndarray:
    """Cells as float64, with NaN for each that is no number. A duration is a number of days."""
    if is_text(cells):
        return floats(each_text(cells, lambda t: parse_quantities(text_of(t), unit), lambda n: n))
    if types.is_duration(cells.type):
        return floats(typed_days(cells))
    no_number = types.is_temporal(cells.type) or types.is_large_list(cells.type)
    return np.full(len(cells), np.nan) if no_number else floats(cells)


def values_of(cells: Any, reading: Reading) -> np.ndarray:
    """Each cell's number, day or position among the levels under a settled reading; or NaN."""
    cells = without(reading.na_values, cells)
    if reading.kind == "levels":
        if not is_text(cells):
            return positions_in(reading.levels, cells)
        return floats(
            each_text(cells, lambda t: pa.array(positions_in(reading.levels, text_of(t))))
        )
    if reading.kind in ("days", "dates"):
        if types.is_temporal(cells.type):
            return floats(typed_days(cells))
        text = cells if is_text(cells) else to_strings(cells)
        return floats(each_text(text, lambda t: parse_days(text_of(t), reading.day_first)))
    numbers = numbers_of(cells, reading.unit)
    if reading.kind == "yes/no":
        return np.where((numbers == 0) | (numbers == 1), numbers, np.nan)
    return numbers


def entries_of(cells: Any, reading: Reading) -> np.ndarray:
    """A column's part of packed rows, under a settled reading: (rows,) or (rows, several)."""
    if reading.width:
        return matrix_of(cells, reading.width)
    values = values_of(cells, reading)
    if reading.kind != "levels":
        return values
    return np.where(np.isnan(values), len(reading.levels) * reading.other, values)


def is_gap(cells: Any) -> np.ndarray:
    """Whether each cell is null, not finite, blank or a usual mark of a missing value."""
    if is_text(cells):
        gaps = each_text(cells, lambda t: is_missing(text_of(t)), pc.is_null)
        return np.asarray(gaps.fill_null(True))
    if types.is_large_list(cells.type):
        return lengths_of(cells) <= 0
    numbers = floats(typed_days(cells) if types.is_temporal(cells.type) else cells)
    return np.asarray(~np.isfinite(numbers))


def kinds_of(text: Any) -> np.ndarray:
    """Each text cell's `Cell`, or NaN if it is missing."""
    return floats(each_text(text, _kinds, lambda n: pc.if_else(n.is_valid(), _NUMBER, None)))


def units_in(text: Any) -> Any:
    """`units_of` each text cell. A plain number has none."""
    return each_text(text, units_of, lambda numbers: pa.nulls(len(numbers), pa.string()))


def _kinds(text: Any) -> Any:
    missing = np.asarray(is_missing(text))
    if not matches(text, _FIGURE).true_count:  # Words and gaps need none of the slow patterns.
        truth = np.asarray(pc.is_in(tidied(text), pa.array(list(TRUTH))))
        return pa.array(np.select([missing, truth], [np.nan, Cell.YES_OR_NO], float(Cell.TEXT)))
    kinds = np.where(floats(matches(text, r"^0\d+$")), float(Cell.PADDED), _NUMBER)
    rest = np.flatnonzero(np.isnan(floats(parse_numbers(text, truth=False))))
    if not len(text := text.take(rest)):
        return pa.array(kinds)
    day, month = map(floats, in_both_orders(text))
    unit_lengths = floats(pc.binary_length(units_of(pc.if_else(day == month, None, text))))
    tests = {
        np.nan: missing[rest],
        Cell.YES_OR_NO: np.isfinite(floats(parse_numbers(text))),
        Cell.DATE: day == month,
        Cell.EITHER_ORDER: np.isfinite(day + month),
        Cell.DAY_FIRST: np.isfinite(day),
        Cell.MONTH_FIRST: np.isfinite(month),
        Cell.RANGE: unit_lengths == 0,
        Cell.QUANTITY: unit_lengths > 0,
    }
    kinds[rest] = np.select(list(tests.values()), list(map(float, tests)), float(Cell.TEXT))
    return pa.array(kinds)
