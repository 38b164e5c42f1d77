"""Whose row is whose: ids in one spelling, and digests of ids and of rows. No value raises."""

import hashlib
import re
import unicodedata
from decimal import Decimal
from typing import Any

import numpy as np
from torch import Tensor

from torchdpreg.data.columns.containers import (
    columns_of,
    is_numeric,
    is_table,
    library_of,
    values_of,
)

# 192 bits: finding two ids with one digest is out of reach, even for someone who chooses both.
PERSON_WORDS = 3
# 7, 007, +7 and 7.0. Not 1e5, which may be hexadecimal, nor 1.10, which need not be 1.1.
_WHOLE_NUMBER = re.compile(r"(?:\+|(-))?(\d+)(?:\.0*)?", re.ASCII)
# How programs print a large float, which is what a column of ids with a gap becomes.
_PRINTED_FLOAT = re.compile(r"-?\d(?:\.\d+)?[eE]\+\d\d", re.ASCII)


def digests_of(ids: list[Any]) -> tuple[np.ndarray, np.ndarray]:
    """Which of the ids are not missing, and a digest (ids, PERSON_WORDS) of each of those."""
    from torchdpreg.data.columns.numbers import MISSING  # Arrow is slow to import.

    marks = frozenset(MISSING)
    texts = [_spelling(value, marks) for value in ids]
    packed = b"".join(_digest(text, PERSON_WORDS) for text in texts if text is not None)
    present = np.array([text is not None for text in texts], dtype=bool)
    return present, np.frombuffer(packed, "<u8").reshape(-1, PERSON_WORDS)


def checksum_of(ids: list[Any]) -> int:
    """A quick way to notice, within one process, that a batch's ids are not what they were."""
    plain = set(map(type, ids)) <= {str, bytes, int}
    return hash(tuple(ids if plain else map(_text, ids)))


def content_of(*parts: Any) -> np.ndarray:
    """A 64-bit hash of each row's cells in some tables, columns and arrays."""
    total = np.zeros(len(parts[0]), np.uint64)
    for part in parts:
        for column in _columns(part):
            total = mixed(total ^ _words(column))
    return total


def mixed(words: np.ndarray) -> np.ndarray:
    """SplitMix64's step: a bijection of 64-bit words under which every bit affects all others."""
    words = words + np.uint64(0x9E3779B97F4A7C15)
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.asarray(words ^ (words >> np.uint64(31)))


def cells_of(column: Any) -> list[Any]:
    """A column's values as Python objects. Integers stay exact beside a missing value."""
    library = library_of(column)
    if library == "polars" and column.dtype.is_temporal():
        column = column.to_physical()  # Python's dates end at the year 9999.
    if library != "pyarrow":
        return list(column.to_list() if library else column.tolist())
    import pyarrow as pa

    from torchdpreg.data.columns.text import flat, holds_text

    column = flat(column)
    if holds_text(column.type):
        column = column.cast(pa.large_binary())  # They may not be valid UTF-8.
    elif pa.types.is_temporal(column.type):
        column = column.view(pa.binary(column.type.byte_width))
    return list(column.to_pylist())


def _spelling(value: Any, missing: frozenset[str]) -> str | None:
    """The one text that stands for an id, whatever its type; or None if it is missing."""
    text = _text(value)
    if not text.isascii():
        # A replaced byte could make two people's ids equal.
        if "\N{REPLACEMENT CHARACTER}" in text:
            return None
        text = unicodedata.normalize("NFKC", text)
    text = text.strip()
    if _PRINTED_FLOAT.fullmatch(text):
        text = _text(float(text))
    if whole := _WHOLE_NUMBER.fullmatch(text):
        digits = whole[2].lstrip("0")
        return (whole[1] or "") + digits if digits else "0"
    return None if text.lower() in missing else text


def _text(value: Any) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, bytes):
        return value.decode(errors="surrogateescape")
    try:
        if isinstance(value, float | np.floating | Decimal | bool) and value == int(value):
            return str(int(value))
        return str(value)
    except (ValueError, ArithmeticError):  # NaN, an infinity, or too many digits to print.
        return ""


def _digest(text: str, words: int) -> bytes:
    return hashlib.blake2b(text.encode(errors="surrogatepass"), digest_size=8 * words).digest()


def _columns(part: Any) -> list[Any]:
    if part is None or library_of(part):
        return [] if part is None else columns_of(part)[1] if is_table(part) else [part]
    array = part.detach().cpu().double().numpy() if isinstance(part, Tensor) else np.asarray(part)
    return list(array.T) if array.ndim > 1 else [array]


def _words(column: Any) -> np.ndarray:
    if is_numeric(column) if library_of(column) else column.dtype.kind in "biuf":
        numbers = values_of(column) if library_of(column) else column.astype(np.float64)
        return np.where(np.isnan(numbers), np.nan, numbers).view(np.uint64)
    texts = list(map(_text, cells_of(column)))
    known = {text: _digest(text, 1) for text in set(texts)}
    return np.frombuffer(b"".join(map(known.__getitem__, texts)), "<u8")
