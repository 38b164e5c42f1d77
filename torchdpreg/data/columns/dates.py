"""Dates and times as days since 1970. Given the order of day and month, each cell is read alone.

A time with a zone is taken to UTC. A time of day with no date, and a duration, are parts of a day.
"""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchdpreg.data.columns.text import ascii_digits, flat, matches, replaced, tidied

_SECONDS_A_DAY = 86_400
_TICKS_A_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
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
# Every spelling has this in it, which spares numbers and most text the slow reading.
_PROMISING = rf"(?i)\p{{Nd}}[^\p{{Nd}}.,eE]+\p{{Nd}}|\. ?\p{{Nd}}+\.|{'|'.join(_MONTHS)}"


def is_temporal(kind: Any) -> bool:
    """Whether an Arrow type is a date, a timestamp, a time of day or a duration."""
    tests = (pa.types.is_date, pa.types.is_timestamp, pa.types.is_time, pa.types.is_duration)
    return any(test(kind) for test in tests)


def typed_days(column: Any) -> Any:
    """A temporal column as float64 days. It reads the stored integers, so no value can raise."""
    column = flat(column)
    kind = column.type
    ticks = column.view(pa.int32() if kind.bit_width == 32 else pa.int64())
    if pa.types.is_date32(kind):
        return ticks.cast(pa.float64())
    a_day = _SECONDS_A_DAY * _TICKS_A_SECOND["ms" if pa.types.is_date64(kind) else kind.unit]
    return pc.divide(ticks.cast(pa.float64(), safe=False), float(a_day))


def parse_dates(cells: Any, day_first: bool) -> Any:
    """Text cells as float64 days, or null. `day_first` says whether 01/02/2024 is in February."""
    cells = flat(cells)
    nothing = pa.nulls(len(cells), pa.float64())
    return replaced(nothing, matches(cells, _PROMISING), cells, lambda some: _read(some, day_first))


def _read(cells: Any, day_first: bool) -> Any:
    text = pc.replace_substring_regex(tidied(ascii_digits(cells)), r"[\s\p{Zs}]+", " ")
    first, second = ("day", "month") if day_first else ("month", "day")
    ordered = (form.replace("FIRST", first).replace("SECOND", second) for form in _ORDERED)
    forms = [f"^{_WEEKDAY}{form}(?:(?:t|,? | at ){_TIME})?$" for form in (*_CLEAR, *ordered)]
    days = pa.nulls(len(text), pa.float64())
    for form in (*forms, f"^{_TIME}$"):
        found = matches(text, form)
        if found.true_count:
            parts = pc.extract_regex(text.filter(found), form)
            fields = {field.name: parts.field(field.name) for field in parts.type}
            values = _time_of_day(fields) + (_whole_days(fields) if "year" in fields else 0.0)
            days = pc.replace_with_mask(days, found, pa.array(values, from_pandas=True))
    return days


def _whole_days(fields: dict[str, Any]) -> np.ndarray:
    """The days since 1970, or NaN for a date that no calendar has."""
    year = _numbers(fields["year"])
    short = pc.equal(pc.binary_length(fields["year"]), 2).to_numpy(zero_copy_only=False)
    year = year + short * np.where(year < _FIRST_SHORT_YEAR, 2000, 1900)
    named = pc.index_in(pc.utf8_slice_codeunits(fields["month"], 0, 3), pa.array(_MONTHS))
    month = _numbers(pc.coalesce(pc.add(named, 1).cast(fields["month"].type), fields["month"]))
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
    return np.asarray(
        pc.if_else(pc.equal(digits, ""), None, digits).cast(pa.float64()).fill_null(0)
    )
