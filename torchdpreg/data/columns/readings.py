"""How one column's cells are read: what its dtype says, or what a private survey found."""

import operator
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, Literal, get_args

Level = str | int | float | bool

# A cell of more characters than this is free text, and can be no level.
LONGEST_LEVEL = 256
# The level of a text column's rare, unseen and missing values.
OTHER = "(other)"

Kind = Literal[
    # Still to be surveyed: strings or objects, which may hold anything, and categorical dtypes.
    "cells",
    "categories",
    # Dates or times by their dtype.
    "days",
    # Lists of numbers, of one length.
    "vectors",
    # What a survey found. An unread column is a feature that is always 0.
    "numbers",
    "yes/no",
    "dates",
    "levels",
    "unread",
]


class Cell(IntEnum):
    """What one cell that is not missing looks like."""

    NUMBER = 0
    YES_OR_NO = 1
    TEXT = 2
    DATE = 3
    # Dates that make sense in one order of day and month only, and dates that differ by it.
    DAY_FIRST = 4
    MONTH_FIRST = 5
    EITHER_ORDER = 6
    # Digits with a leading zero; a range or a bound; and any number with a unit.
    PADDED = 7
    RANGE = 8
    QUANTITY = 9


@dataclass(frozen=True)
class Reading:
    """A column's kind and, for text, its found levels. The first is the reference.

    All other values are one level. It has a feature if `other`, and else joins the reference.
    Numbers may be written with the `unit`. Cells that match `na_values` are missing; if there is
    such a list, the usual marks, such as NA, can be levels. Only vectors have a `width`.
    """

    kind: Kind
    levels: tuple[str, ...] = ()
    other: bool = False
    day_first: bool | None = None
    unit: str | None = None
    na_values: tuple[str, ...] | None = None
    width: int = 0

    @staticmethod
    def from_json(data: dict[str, Any]) -> "Reading":
        """The inverse of `dataclasses.asdict`, after a trip through JSON."""
        if data["kind"] not in get_args(Kind):
            raise ValueError("a column is of no known kind")
        if data["kind"] == "vectors" and not 0 < operator.index(data["width"]) <= 2**20:
            raise ValueError("a column of vectors has no width")
        plain: dict[str, Any] = {k: tuple(v) if isinstance(v, list) else v for k, v in data.items()}
        return Reading(**plain)

    @property
    def is_open(self) -> bool:
        """Whether a survey has yet to settle it."""
        return self.kind in ("cells", "categories")

    @property
    def labels(self) -> tuple[str, ...]:
        """The levels that have a feature."""
        return (*self.levels[1:], *[OTHER] * self.other)


# The reading of a column that a schema lists none for.
NUMBERS = Reading("numbers")
