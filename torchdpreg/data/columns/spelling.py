"""One stored value as text. Equal values get one spelling, whatever their type, and none raises."""

import contextlib
import datetime
import math
import operator
import warnings
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

import numpy as np

from torchdpreg.data.columns.text import BYTES, LONGEST_CELL

_SECOND = 10**9
NANOS = {"ns": 1, "us": 10**3, "ms": 10**6, "s": _SECOND, "m": 60 * _SECOND, "h": 3600 * _SECOND}
NANOS |= {"D": 86_400 * _SECOND, "W": 7 * 86_400 * _SECOND}
BRACKETS = {"right": ("(", "]"), "left": ("[", ")"), "both": ("[", "]"), "neither": ("(", ")")}
# Whole numbers are written as integers as far as an integer dtype could hold them.
_LARGEST_WHOLE, _DECIMAL_DIGITS = 2**64, 76
_EPOCH, _MICROSECOND = datetime.datetime(1970, 1, 1), datetime.timedelta(microseconds=1)
# The types whose spelling never warns.
_SILENT = {str, bytes, bool, int, float, type(None)}


def spell_all(values: Iterable[object]) -> list[str | None]:
    """`spell` of each value, in silence: a warning could be about one of them."""
    values = list(values)
    if set(map(type, values)) <= _SILENT:  # So threads that read files leave the filters alone.
        return list(map(spell, values))
    with warnings.catch_warnings(action="ignore"):
        return list(map(spell, values))


def spell(value: object) -> str | None:
    """The value as a text file would hold it, or None if it is missing or cannot be written."""
    try:
        text = _written(value)
    except Exception:  # An object's own methods may raise anything.
        return None
    return text if text is None or len(text) <= LONGEST_CELL else None


def moment(nanoseconds: int) -> str:
    """A time since 1970 as a date, and a time of day unless that is midnight."""
    days, rest = divmod(nanoseconds, NANOS["D"])
    return str(np.datetime64(days, "D")) + f" {clock(rest)}" * (rest > 0)


def duration(nanoseconds: int) -> str:
    """A length of time, as pandas writes one."""
    days, rest = divmod(nanoseconds, NANOS["D"])
    return f"{days} days {clock(rest)}"


def clock(nanoseconds: int) -> str:
    """A time of day."""
    seconds, part = divmod(nanoseconds, _SECOND)
    whole = f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    return whole + f".{part:09}".rstrip("0") * (part > 0)


def _written(value: Any) -> str | None:
    if isinstance(value, float):  # First, since most objects that are not text are floats.
        whole = value.is_integer() and abs(value) <= _LARGEST_WHOLE
        return str(int(value)) if whole else None if math.isnan(value) else float.__repr__(value)
    if isinstance(value, str):
        try:
            return value.encode().decode()
        except UnicodeError:
            value = value.encode(errors="surrogatepass")
    if isinstance(value, bytes | bytearray | memoryview):
        return BYTES + bytes(value).decode("latin-1")
    if value is None or getattr(value, "ndim", False) or value != value:
        return None
    if isinstance(value, bool | np.bool_):
        return str(bool(value))
    if isinstance(value, datetime.datetime | datetime.timedelta | np.datetime64 | np.timedelta64):
        return _written_time(getattr(value, "asm8", value))  # pandas keeps nanoseconds there.
    if isinstance(value, Decimal) and value.is_finite() and abs(value.adjusted()) < _DECIMAL_DIGITS:
        if value == int(value):
            return str(int(value))
        if value != Decimal(repr(float(value))):  # It has more digits than a float.
            return f"{value:f}".rstrip("0")
    with contextlib.suppress(TypeError):
        return str(int(operator.index(value)))
    if isinstance(value, complex | np.complexfloating):
        return None if value.imag else _written(value.real)
    if hasattr(value, "__float__"):
        return _written(float(value))
    if hasattr(value, "closed_left"):  # A pandas interval.
        opening, closing = BRACKETS[value.closed]
        return f"{opening}{_written(value.left)}, {_written(value.right)}{closing}"
    return str(value).encode(errors="backslashreplace").decode()


def _written_time(value: Any) -> str:
    if isinstance(value, datetime.datetime):
        since = value.replace(tzinfo=None) - _EPOCH - (value.utcoffset() or datetime.timedelta())
        return moment(since // _MICROSECOND * NANOS["us"])
    if isinstance(value, datetime.timedelta):
        return duration(value // _MICROSECOND * NANOS["us"])
    if value.dtype in ("M8[Y]", "M8[M]"):
        value = value.astype("M8[D]")
    unit, count = np.datetime_data(value.dtype)
    write = moment if value.dtype.kind == "M" else duration
    return write(int(value.view(np.int64)) * count * NANOS[unit])
