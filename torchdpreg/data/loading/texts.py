"""Strings in any container, as an array of objects that holds a `str` or None for each row."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torchdpreg.data.columns.containers import columns_of, is_table, library_of
from torchdpreg.data.columns.convert import holds
from torchdpreg.data.columns.names import listed

# Among several entries, the name of the one that is the text.
TEXT_KEY = "text"
# Characters kept of a text. It is beyond any model's context, and bounds a tokeniser's memory.
LONGEST_TEXT = 2**20


def objects(rows: Iterable[Any]) -> np.ndarray:
    """An array with one object for each row, whatever the objects hold."""
    return np.fromiter(rows, object)


def is_loose(x: Any) -> bool:
    """Whether `x` has an object for each row: a text, or inputs with a shape of their own."""
    return isinstance(x, np.ndarray) and x.dtype == object and x.ndim == 1


def is_series(x: Any) -> bool:
    """Whether `x` is a series, or a column of an Arrow table or a Hugging Face `Dataset`."""
    if library_of(x, ["datasets"]):
        return type(x).__name__ == "Column"
    return bool(library_of(x)) and not is_table(x) and hasattr(x, "__len__")


def is_numeric(x: Any) -> bool:
    """Whether the form of `x` shows it to be tensors or tokens, and so no text."""
    if isinstance(x, Mapping):
        return TEXT_KEY not in x and ("input_ids" in x or is_numeric(list(x.values())))
    if isinstance(x, list | tuple):
        return len(x) > 0 and all(map(is_numeric, x))
    numbers = isinstance(x, Tensor) or (isinstance(x, np.ndarray) and x.dtype.kind in "biuf")
    return numbers and x.ndim > 0


def text_key(names: Sequence[str]) -> str:
    """Which of the names beside the target is that of the text."""
    if len(names) != 1 and TEXT_KEY not in names:
        raise TypeError(
            f"The backbone takes one text a row, and X has the entries {listed(names)}. Keep "
            f"only the text beside the target, or call it {TEXT_KEY!r}."
        )
    return TEXT_KEY if TEXT_KEY in names else names[0]


def texts_of(x: Any, tensors: bool = True) -> Any:
    """The texts of a batch's X. Only its form can raise. With `tensors`, those stay as they are."""
    if tensors and is_numeric(x):
        return x
    if isinstance(x, Mapping):
        return texts_of(x[text_key(list(x))], tensors)
    if is_table(x):
        names, columns = columns_of(x)
        if len(names) != 1:
            raise TypeError(
                f"The backbone takes one text a row, and X has the columns {listed(names)}. "
                "Choose one, as in features=['text']."
            )
        x = columns[0]
    if isinstance(x, np.ndarray) and x.shape[1:] == (1,):
        x = x[:, 0]
    return objects(cell[:LONGEST_TEXT] if isinstance(cell, str) else None for cell in _cells(x))


def _cells(x: Any) -> Iterable[Any]:
    library = library_of(x)
    if isinstance(x, list | tuple) or is_numeric(x) or (is_series(x) and not library):
        return x  # type: ignore[no-any-return]
    flat = is_series(x) or (isinstance(x, np.ndarray) and x.ndim == 1)
    binary = "binary" in str(getattr(x, "dtype", getattr(x, "type", ""))).lower()
    if not flat or binary or holds(x) not in ("text", "objects", "categories"):
        raise TypeError(
            "The backbone takes texts, so X must be a list or a column of strings. This "
            f"{type(x).__name__} has another shape or dtype."
        )
    # Cell by cell, since converting a whole column can raise over one value.
    cells = getattr(x, "array", x) if library == "pandas" else x
    read = (lambda i: cells[i].as_py()) if library == "pyarrow" else cells.__getitem__
    return (tried(read, i) for i in range(len(x)))


def tried(read: Callable[[Any], Any], row: Any) -> Any:
    """`read(row)`, or None if it raises: that is the one row's concern."""
    try:
        return read(row)
    except Exception:
        return None
