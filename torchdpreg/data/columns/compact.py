"""Text cells in a form that spares a reader most of its work, and loses nothing.

A block of mostly numbers becomes `NUMBERED`: each text beside its value, if it is a plain number.
Any other block becomes a dictionary, so that each distinct text is read once. The cells choose the
form, but what is read of a cell is the same in both, and the same as of its string.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from torchdpreg.data.columns.numbers import plain_numbers
from torchdpreg.data.columns.text import each_distinct, replaced

Read = Callable[[Any], Any]

NUMBERED = pa.struct({"cell's text": pa.string(), "cell's plain number": pa.float64()})
# The first cells, by which a block's form is chosen. Fewer are not worth either.
_JUDGED = 64


def is_text(cells: Any) -> bool:
    """Whether cells are strings, in a compact form or not."""
    return bool(types.is_string(cells.type) or is_compact(cells))


def is_compact(cells: Any) -> bool:
    """Whether cells are in one of the two compact forms."""
    return bool(types.is_dictionary(cells.type) or cells.type == NUMBERED)


def compact(cells: Any) -> Any:
    """Strings in a compact form. Any other cells stay as they are."""
    if not types.is_string(cells.type):
        return cells
    if len(cells) < _JUDGED or 4 * plain_numbers(cells[:_JUDGED]).null_count > 3 * _JUDGED:
        return cells.dictionary_encode()
    return numbered(cells, plain_numbers(cells))


def numbered(text: Any, numbers: Any) -> Any:
    """Strings and their `plain_numbers`, as `NUMBERED`."""
    return pa.StructArray.from_arrays([text, numbers], fields=list(NUMBERED))


def each_text(cells: Any, read: Read, of_numbers: Read | None = None) -> Any:
    """`read` of each text cell. A null stays null.

    `of_numbers` must give from a plain number's value what `read` would from its text.
    """
    cells = cells if of_numbers is None else compact(cells)
    if types.is_dictionary(cells.type):
        cells = _in_use(cells)
        return read(cells.dictionary).take(cells.indices)
    if cells.type != NUMBERED:
        return each_distinct(cells, read)
    text, numbers = cells.flatten()
    if of_numbers is None:
        return each_distinct(text, read)
    return _but_numbers(of_numbers(numbers), text, numbers, read)


def rewritten(cells: Any, write: Read) -> Any:
    """Text cells in a compact form, with `write` of each. Plain numbers may be left as they are."""
    cells = compact(cells)
    if types.is_dictionary(cells.type):
        cells = _in_use(cells)
        return pa.DictionaryArray.from_arrays(cells.indices, write(cells.dictionary), safe=False)
    text, numbers = cells.flatten()
    if numbers.null_count == text.null_count:
        return cells
    others = text.filter(numbers.is_null()).drop_null().unique()
    if write(others).equals(others):
        return cells
    return numbered(_but_numbers(text, text, numbers, write), numbers)


def tally(cells: Any) -> tuple[Any, Any, np.ndarray]:
    """The values of any cells that are known as plain numbers; and the others' texts and counts.

    A text may be listed more than once.
    """
    cells, numbers = compact(cells), pa.array([], pa.float64())
    if cells.type == NUMBERED:
        text, numbers = cells.flatten()
        cells = text.filter(numbers.is_null()) if numbers.null_count else text[:0]
        cells = cells.dictionary_encode()
    counts = np.bincount(cells.indices.drop_null().to_numpy(), minlength=len(cells.dictionary))
    used = np.flatnonzero((counts > 0) & np.asarray(cells.dictionary.is_valid()))
    return numbers.drop_null(), cells.dictionary.take(used), counts[used]


def _but_numbers(values: Any, text: Any, numbers: Any, read: Read) -> Any:
    if numbers.null_count == text.null_count:
        return values
    return replaced(values, pc.and_(numbers.is_null(), text.is_valid()), text, read)


def _in_use(cells: Any) -> Any:
    """A slice keeps its whole block's dictionary, which may be far longer than itself."""
    if len(cells.dictionary) <= len(cells):
        return cells
    return cells.dictionary_decode().dictionary_encode()
