"""Reading one column of a table as numbers or as declared levels. A bad value becomes NaN."""

import math
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

Level = str | int | float | bool

TRUTH = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
# Columns that a message names before it just counts them.
_MOST_LISTED = 8


def listed(names: Sequence[str]) -> str:
    """Some columns' names, for a message."""
    more = f" and {len(names) - _MOST_LISTED} more" * (len(names) > _MOST_LISTED)
    return ", ".join(map(repr, names[:_MOST_LISTED])) + more


def tidy(name: object) -> str:
    """A name or level as it is matched: in one Unicode form, with no case and even spaces."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).split()).casefold()


def check_levels(what: str, levels: Any) -> tuple[Level, ...]:
    """Declared classes or levels, as a tuple of distinct plain values."""
    if isinstance(levels, str | bytes | set | frozenset) or not hasattr(levels, "__iter__"):
        raise TypeError(f"{what} must be an ordered list of values, such as ['no', 'yes'].")
    plain = tuple(v.item() if isinstance(v, np.generic | Tensor) else v for v in levels)
    if not all(isinstance(v, str | int | float) and v == v for v in plain):
        raise TypeError(f"{what} must hold integers, booleans or strings, and no missing value.")
    if len(plain) < 2 or len(set(plain)) < len(plain):
        raise ValueError(f"{what} must hold at least two values, each once.")
    if len({isinstance(v, str) for v in plain}) > 1:
        raise TypeError(f"{what} mixes text and numbers. Use one or the other.")
    return plain


def level_numbers(values: np.ndarray, levels: Sequence[Level]) -> np.ndarray:
    """Each value's position in `levels`, or NaN. A value matches exactly, or else by meaning."""
    if values.dtype.kind in "biuf" and not isinstance(levels[0], str):
        known = np.array(levels)
        order = np.argsort(known)
        nearest = order[np.searchsorted(known[order], values).clip(max=len(known) - 1)]
        return np.where(known[nearest] == values, nearest, math.nan)
    exact: dict[Any, float] = {level: float(i) for i, level in enumerate(levels)}
    loose = {_meaning(level): float(i) for i, level in reversed(list(enumerate(levels)))}

    def position(value: object) -> float:
        if not isinstance(value, str | int | float | np.generic) or value != value:
            return math.nan
        try:
            return exact[value] if value in exact else loose.get(_meaning(value), math.nan)
        except (TypeError, ValueError, OverflowError):  # Such as an integer too long to write.
            return math.nan

    return np.fromiter(map(position, values.tolist()), np.float64, len(values))


def _meaning(value: object) -> str | float:
    """One key for 1, 1.0, "1", True and "Yes"; and for "Very Good" and "very good"."""
    text = tidy(value)
    try:
        return float(text)
    except ValueError:
        return TRUTH.get(text, text)


def as_float(values: np.ndarray) -> np.ndarray:
    """Numbers of any dtype in float64. Objects that are not numbers become NaN."""
    if values.dtype != object:
        with np.errstate(all="ignore"):
            return values.astype(np.float64)
    return np.array([_number(value) for value in values.flat]).reshape(values.shape)


def _number(value: Any) -> float:
    if isinstance(value, str | bytes | complex | np.complexfloating):
        return math.nan
    try:
        return math.nan if np.ndim(value) else float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan
