"""Finding columns by name, and naming them in messages. No cell is looked at."""

import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

Column = str | int

# Columns that a message names before it just counts them.
_MOST_LISTED = 8
# The names under which a dict or a dataset holds its target, in order of preference.
TARGET_KEYS = ("labels", "label", "y")


def listed(names: Sequence[str], most: int = _MOST_LISTED) -> str:
    """Some columns' names, for a message."""
    return ", ".join(map(repr, names[:most])) + f" and {len(names) - most} more" * (
        len(names) > most
    )


def tidy(name: object) -> str:
    """A name as it is matched: in one Unicode form, with no case and even spaces."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).split()).casefold()


def check_names(option: str, names: Any) -> tuple[str, ...] | None:
    """A user's list of columns, as text."""
    if isinstance(names, str | bytes) or not isinstance(names, Iterable | None):
        raise TypeError(f"{option} must be a list of column names.")
    return None if names is None else tuple(map(str, names))


def present(wanted: Sequence[str], names: Sequence[str]) -> list[str]:
    """Those of the wanted names that match one of `names`."""
    known = set(map(tidy, names))
    return [name for name in wanted if tidy(name) in known]


def find_columns(wanted: Sequence[str], names: Sequence[str], quote: bool = True) -> list[int]:
    """The position of each wanted name: its exact match, or else its one match as `tidy`.

    Without `quote`, `wanted` is a y that may hold private values, and no error repeats it.
    """
    if not wanted or list(wanted) == list(names):
        return list(range(len(wanted)))
    exact: dict[str, list[int]] = {}
    loose: dict[str, list[int]] = {}
    for j, name in enumerate(names):
        exact.setdefault(name, []).append(j)
    for j, name in enumerate(names if set(wanted) - exact.keys() else ()):
        loose.setdefault(tidy(name), []).append(j)
    found = []
    for name in wanted:
        positions = exact.get(name) or loose.get(tidy(name), [])
        if not positions:
            fault = f"There is no column {name!r}." if quote else NOT_NAMES
            raise ValueError(f"{fault} The columns are: {listed(names, 30)}.")
        if len(positions) > 1:
            raise ValueError(
                f"Several columns are called {names[positions[0]]!r}. Rename all but one."
            )
        found += positions
    return found


NOT_NAMES = (
    "A list of strings as y must name the targets' columns, and this one does not. To give the "
    "targets themselves, pass numbers."
)
