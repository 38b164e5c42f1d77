"""For classes that are text, the integers of a `ClassLabel` are read as their names.

That comes before anything else sees them, since one row can renumber all the others.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchdpreg.data.arrays import as_array
from torchdpreg.data.columns.class_labels import names_in
from torchdpreg.data.columns.containers import is_table, library_of
from torchdpreg.data.columns.convert import to_arrow, to_strings
from torchdpreg.data.columns.levels import positions_in
from torchdpreg.data.columns.numbers import parse_numbers
from torchdpreg.data.columns.readings import Level
from torchdpreg.data.widths import Pairs


@dataclass(frozen=True)
class NamedLabels:
    """Batches of a `dataset`, with `by_name` of each y."""

    batches: Pairs
    classes: Sequence[Level] | None
    dataset: Any

    def __iter__(self) -> Iterator[tuple[Any, Any]]:
        return ((x, by_name(y, self.classes, self.dataset)) for x, y in self.batches)


def by_name(y: Any, classes: Sequence[Level] | None, dataset: Any = None) -> Any:
    """`y` as text, where it or the `dataset` that it came from has names and classes are text."""
    if y is None or not classes or not isinstance(classes[0], str):
        return y
    if isinstance(y, tuple) and len(y) == 2 and library_of(y[0]):  # It has weights beside it.
        return by_name(y[0], classes), y[1]
    if library_of(y) == "pyarrow" and is_table(y):
        return pa.table([by_name(column, classes) for column in y.columns], y.column_names)
    if is_table(y) or (names := names_in(y if library_of(y) == "pyarrow" else dataset)) is None:
        return y
    if library_of(y):
        return _names_of(to_arrow(y), names)
    cells = as_array(y, "y", numeric=False)
    text = _names_of(to_arrow(cells.reshape(-1)), names).fill_null("")
    return np.array(text.to_pylist(), str).reshape(tuple(cells.shape))


def _names_of(cells: Any, names: Sequence[str]) -> Any:
    """A number that has no name is missing. A word, which a transform may have made, stays."""
    codes = pa.array(positions_in(range(len(names)), cells), from_pandas=True).cast(pa.int64())
    text = to_strings(cells)
    is_word = parse_numbers(text, truth=False).is_null()
    return pc.if_else(is_word, text, to_arrow(np.array(names, object)).take(codes))
