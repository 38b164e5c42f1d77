"""What a user says of a table's columns. All of it is public, and is checked before any spend."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any, Self

import numpy as np
from torch import Tensor

from torchdpreg.data.columns.class_labels import is_class_label
from torchdpreg.data.columns.names import Column, check_names, find_columns, tidy
from torchdpreg.data.columns.readings import Level
from torchdpreg.data.columns.spelling import spell

Levels = Mapping[str, Sequence[Level]]
NaValues = Mapping[Any, Any] | Sequence[Any] | Level

# The classes of a classifier that was given none. They are told by identity.
DEFAULT_CLASSES: tuple[Level, ...] = (0, 1)


@dataclass(frozen=True)
class Declared:
    """The keywords of `fit` that are about columns."""

    levels: Mapping[str, tuple[Level, ...]] = field(default_factory=dict)
    categorical: tuple[str, ...] = ()
    # By column, and under None for all other columns.
    na_values: Mapping[str | None, tuple[str, ...]] = field(default_factory=dict)
    person: str | None = None
    day_first: bool | None = None
    # The targets' names, if they were taken from the table; and whether that table, before any
    # column was left out, had every name in `categorical` and `na_values`.
    targets: tuple[str, ...] = ()
    found: bool = False

    @classmethod
    def of(
        cls,
        levels: Levels | None = None,
        categorical: Sequence[Column] | None = None,
        na_values: NaValues | None = None,
        person: Column | None = None,
        day_first: bool | None = None,
    ) -> Self:
        """The user's arguments, checked."""
        if not isinstance(levels, Mapping | None):
            raise TypeError(
                "levels must map column names to lists, as in {'cut': ['Fair', 'Good']}."
            )
        if not isinstance(person, str | Integral | None):
            raise TypeError("person must be the name of the column that holds each person's id.")
        if not isinstance(day_first, bool | None):
            raise TypeError("day_first must be True, False or None.")
        if not isinstance(na_values, Mapping):
            na_values = {} if na_values is None else {None: na_values}
        return cls(
            {str(k): check_levels(f"levels[{k!r}]", each) for k, each in (levels or {}).items()},
            check_names("categorical", categorical) or (),
            {k if k is None else str(k): _check_marks(each) for k, each in na_values.items()},
            None if person is None else str(person),
            day_first,
        )

    @property
    def names(self) -> tuple[str, ...]:
        """The columns that `categorical` and `na_values` name."""
        return (*self.categorical, *(name for name in self.na_values if name is not None))

    def over(self, other: "Declared") -> "Declared":
        """These arguments, and `other`'s where they leave one out."""
        given = {k: v for k, v in vars(self).items() if v != getattr(Declared(), k)}
        merged = replace(other, **given)
        return replace(merged, found=self.found) if self.names else merged

    def checked(self, names: Sequence[str], targets: Sequence[str] = ()) -> Self:
        """The same, once a table with these columns has shown to have all that are named."""
        if self.found:
            return self
        find_columns(self.names, list(dict.fromkeys(names)))
        return replace(self, targets=tuple(targets), found=True)

    def is_categorical(self, name: str) -> bool:
        """Whether a column's values are to be levels, whatever they look like."""
        return tidy(name) in map(tidy, self.categorical)

    def marks_of(self, name: str | None) -> tuple[str, ...] | None:
        """A column's `na_values`, if it has any."""
        if name in self.na_values:
            return self.na_values[name]
        alike = (v for k, v in self.na_values.items() if name and k and tidy(k) == tidy(name))
        return next(alike, self.na_values.get(None))


def check_levels(what: str, levels: object) -> tuple[Level, ...]:
    """Declared classes or levels, as a tuple of distinct plain values."""
    if levels is DEFAULT_CLASSES:
        return DEFAULT_CLASSES
    if is_class_label(levels):  # The integers that its column holds.
        levels = range(levels.num_classes)  # type: ignore[attr-defined]
    if isinstance(levels, str | bytes | set | frozenset) or not isinstance(levels, Iterable):
        raise TypeError(f"{what} must be an ordered list of values, such as ['no', 'yes'].")
    plain = tuple(v.item() if isinstance(v, np.generic | Tensor) else v for v in levels)
    if not all(isinstance(v, str | int | float) and v == v for v in plain):
        raise TypeError(f"{what} must hold integers, booleans or strings, and no missing value.")
    if len(plain) < 2 or len(set(plain)) < len(plain):
        raise ValueError(f"{what} must hold at least two values, each once.")
    if len({isinstance(v, str) for v in plain}) > 1:
        raise TypeError(f"{what} mixes text and numbers. Use one or the other.")
    return tuple[Level, ...](plain)


def _check_marks(given: Any) -> tuple[str, ...]:
    marks = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    if any(isinstance(mark, Iterable) and not isinstance(mark, str) for mark in marks):
        raise TypeError(
            "na_values must be a list of values, or map column names to such lists, as in "
            "{'age': [999]}."
        )
    return tuple(sorted({text for text in map(spell, marks) if text is not None}))
