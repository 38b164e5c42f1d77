"""Dates and times as days since 1970. Given the order of day and month, each cell is read alone.

A time with a zone is taken to UTC. A time of day with no date, and a duration, are parts of a day.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchdpreg.data.columns.convert import ticks_of
from torchdpreg.data.columns.spelling import NANOS
from torchdpreg.data.columns.text import ascii_digits, filled, floats, matches, replaced, tidied

_SECONDS_A_DAY = 86_400
# As in POSIX, the years 69 to 99 are of the last century, and 00 to 68 of this one.
_FIRST_SHORT_YEAR = 69

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = (
    "(?P<month>jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    r"|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)\.?"
)
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_TIME = (
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))? ?(?:(?P<half>[ap])\.?m\.?)?"
    r" ?(?:z|utc|gmt)?(?:(?P<sign>[+-])(?P<zone_hour>\d\d)(?::?(?P<zone_minute>\d\d))?)?"
)
# Spellings that leave no doubt about the order. One with no day means the month's first.
_CLEAR = (
    r"(?P<year>\d{4})[-/.年] ?(?P<month>\d\d?)[-/.月] ?(?P<day>\d\d?)[.日]?",
    r"(?P<year>\d{4})[-/](?P<month>\d\d)",
    rf"{_DAY}(?: of |[-/ ]?){_MONTH},?[-/ ]?{_YEAR}",
    rf"{_MONTH}[-/ ]?{_DAY}(?:, ?|[-/ ]){_YEAR}",
    rf"(?P<year>\d{{4}})[-/ ]{_MONTH}[-/ ]{_DAY}",
    rf"{_MONTH},?[-/ ](?P<year>\d{{4}})",
)
# With dots and a short year every part must have two digits, or a version such as 1.2.10 would do.
_ORDERED = (
    r"(?P<FIRST>\d\d?)[-/](?P<SECOND>\d\d?)[-/]" + _YEAR,
    r"(?P<FIRST>\d\d?)\. ?(?P<SECOND>\d\d?)\. ?(?P<year>\d{4})",
    r"(?P<FIRST>\d\d)\.(?P<SECOND>\d\d)\.(?P<year>\d\d)",
)
_WHOLE_DAYS = r"(?P<days>-?\d{1,15}) days?"
_DURATION = rf"{_WHOLE_DAYS},? \+?{_TIME}"
# How pandas writes whole days, years, quarters and weeks. They make no column one of dates.
_PERIODS = (
    _WHOLE_DAYS,
    r"(?P<year>\d{4})",
    r"(?P<year>\d{4})[- ]?q(?P<quarter>[1-4])",
    r"(?P<year>\d{4})-(?P<month>\d\d)-(?P<day>\d\d)/\d{4}-\d\d-\d\d",
)
# Every spelling has this in it, which spares numbers and most text the slow reading.
_PROMISING = rf"(?i)\p{{Nd}}[^\p{{Nd}}.,eE]+\p{{Nd}}|\. ?\p{{Nd}}+\.|{'|'.join(_MONTHS)}"


def typed_days(cells: Any) -> Any:
    """Typed dates or times as float64 days. It reads the stored integers, so no value can raise."""
    ticks, nanoseconds = ticks_of(cells)
    return pc.divide(ticks.cast(pa.float64(), safe=False), NANOS["D"] / nanoseconds)


def parse_dates(cells: Any, day_first: bool) -> Any:
    """Text cells as float64 days, or null. `day_first` says whether 01/02/2024 is in February."""
    first, second = ("day", "month") if day_first else ("month", "day")
    ordered = (form.replace("FIRST", first).replace("SECOND", second) for form in _ORDERED)
    forms = [f"{_WEEKDAY}{form}(?:(?:t|,? | at ){_TIME})?" for form in (*_CLEAR, *ordered)]
    nothing = pa.nulls(len(cells), pa.float64())
    return filled(nothing, cells, partial(_read, forms=[*forms, _TIME, _DURATION]), _PROMISING)


def in_both_orders(cells: Any) -> tuple[Any, Any]:
    """`parse_dates` with the day first, and with the month first."""
    days, unsure = parse_dates(cells, True), pc.invert(matches(cells, r"^\d{3}"))
    return days, replaced(days, unsure, cells, partial(parse_dates, day_first=False))


def parse_durations(cells: Any) -> Any:
    """Cells such as `1 days 12:00:00` and `3 days` as float64 days, or null."""
    return _read(cells, [_DURATION, _WHOLE_DAYS])


def parse_days(cells: Any, day_first: bool | None) -> Any:
    """The cells of a column that is known to hold dates or times.

    With no order, a date whose day and month could be swapped is null.
    """
    if day_first is None:
        one, other = in_both_orders(cells)
        days = pc.if_else(pc.not_equal(one, other).fill_null(False), None, pc.coalesce(one, other))
    else:
        days = parse_dates(cells, day_first)
    return filled(days, cells, partial(_read, forms=_PERIODS), r"\d")


def _read(cells: Any, forms: Sequence[str]) -> Any:
    """Each cell by the first of the forms that it has."""
    text = pc.replace_substring_regex(tidied(ascii_digits(cells)), r"[\s\p{Zs}]+", " ")
    days = pa.nulls(len(text), pa.float64())
    for form in forms:
        if text.null_count < len(text) and (found := matches(text, f"^{form}$")).true_count:
            parts = pc.extract_regex(text.filter(found), f"^{form}$")
            fields = {field.name: parts.field(field.name) for field in parts.type}
            values = _whole_days(fields) if "year" in fields else np.zeros(len(parts))
            values += _numbers(fields["days"]) if "days" in fields else 0.0
            values += _time_of_day(fields) if "hour" in fields else 0.0
            days = pc.replace_with_mask(days, found, pa.array(values, from_pandas=True))
            text = pc.if_else(found, None, text)
    return days


def _whole_days(fields: dict[str, Any]) -> np.ndarray:
    """The days since 1970, or NaN for a date that no calendar has."""
    year = _numbers(fields["year"])
    short = pc.equal(pc.binary_length(fields["year"]), 2).to_numpy(zero_copy_only=False)
    year = year + short * np.where(year < _FIRST_SHORT_YEAR, 2000, 1900)
    month = 3 * _numbers(fields["quarter"]) - 2 if "quarter" in fields else np.ones(len(year))
    if "month" in fields:
        named = pc.index_in(pc.utf8_slice_codeunits(fields["month"], 0, 3), pa.array(_MONTHS))
        month = _numbers(pc.coalesce(pc.add(named, 1).cast(pa.string()), fields["month"]))
    day = _numbers(fields["day"]) if "day" in fields else np.ones(len(year))
    months = (12 * (year - 1970) + month - 1).astype(np.int64)
    start, end = ((months + n).astype("M8[M]").astype("M8[D]").astype(np.int64) for n in (0, 1))
    real = (month >= 1) & (month <= 12) & (day >= 1) & (day <= end - start)
    return np.where(real, start + day - 1, np.nan)


def _time_of_day(fields: dict[str, Any]) -> np.ndarray:
    """The part of a day, or NaN for a time that no clock shows."""
    hour, minute, second, zone_hour, zone_minute = (
        _numbers(fields[name]) for name in ("hour", "minute", "second", "zone_hour", "zone_minute")
    )
    morning, afternoon, behind = (
        pc.equal(fields[name], mark).to_numpy(zero_copy_only=False)
        for name, mark in (("half", "a"), ("half", "p"), ("sign", "-"))
    )
    real = (hour <= np.where(morning | afternoon, 12, 24)) & (minute < 60) & (second < 61)
    hour = np.where(morning | afternoon, hour % 12 + 12 * afternoon, hour)
    zone = np.where(behind, -1, 1) * (60 * zone_hour + zone_minute)
    return np.where(real, (60 * (60 * hour + minute - zone) + second) / _SECONDS_A_DAY, np.nan)


def _numbers(digits: Any) -> np.ndarray:
    """A field as numbers, with 0 where it was left out."""
    return floats(pc.if_else(pc.equal(digits, ""), "0", digits))
