"""Digests of people's ids and of rows, from cells in the one form."""

import hashlib
import re
import unicodedata
from collections.abc import Iterable
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import types

from torchdpreg.data.columns.convert import to_strings
from torchdpreg.data.columns.dates import typed_days
from torchdpreg.data.columns.features import is_gap
from torchdpreg.data.columns.numbers import MISSING, parse_numbers
from torchdpreg.data.columns.text import BYTES, bytes_in, each_distinct, floats
from torchdpreg.data.columns.vectors import lengths_of

# 192 bits: finding two ids with one digest is out of reach, even for someone who chooses both.
PERSON_WORDS = 3
# 7, 007, +7 and 7.0. Not 1e5, which may be hexadecimal, nor 1.10, which need not be 1.1.
_WHOLE_NUMBER = re.compile(r"(?:\+|(-))?(\d+)(?:\.0*)?", re.ASCII)
# How programs print a large float, which is what a column of ids with a gap becomes.
_PRINTED_FLOAT = re.compile(r"-?\d(?:[eE]\+\d\d|\.\d+[eE]\+?\d\d?)", re.ASCII)
_NO_ID = frozenset(mark.encode() for mark in MISSING)


def digests_of(ids: Any) -> tuple[np.ndarray, np.ndarray]:
    """Which of the ids are not missing, and a digest (ids, PERSON_WORDS) of each of those."""
    keys = list(map(_key, to_strings(ids).fill_null("").to_pylist()))
    present = [key.lower() not in _NO_ID for key in keys]
    known = (key for key, is_present in zip(keys, present, strict=True) if is_present)
    return np.array(present, dtype=bool), _digests(known, PERSON_WORDS).reshape(-1, PERSON_WORDS)


def content_of(columns: Iterable[Any], rows: int) -> np.ndarray:
    """A 64-bit hash of each row's cells. A number or a gap gives the same typed as in text."""
    total = np.zeros(rows, np.uint64)
    for cells in columns:
        total = mixed(total ^ _words(cells))
    return total


def mixed(words: np.ndarray) -> np.ndarray:
    """SplitMix64's step: a bijection of 64-bit words under which every bit affects all others."""
    words = words + np.uint64(0x9E3779B97F4A7C15)
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.asarray(words ^ (words >> np.uint64(31)))


def _key(text: str) -> bytes:
    """The bytes that stand for an id. Text has one spelling; binary ids are taken as they are."""
    if text.startswith(BYTES):
        if not (text[1:].isascii() and text[1:].isprintable()):
            return bytes_in(text)
        text = text[1:]
    if not text.isascii():
        # A replaced byte could make two people's ids equal.
        if "\N{REPLACEMENT CHARACTER}" in text:
            return b""
        text = unicodedata.normalize("NFKC", text)
    text = text.strip()
    if _PRINTED_FLOAT.fullmatch(text) and float(text).is_integer():
        text = str(int(float(text)))
    if whole := _WHOLE_NUMBER.fullmatch(text):
        digits = whole[2].lstrip("0")
        text = (whole[1] or "") + digits if digits else "0"
    return text.encode()


def _digests(keys: Iterable[bytes], words: int) -> np.ndarray:
    packed = b"".join(hashlib.blake2b(key, digest_size=8 * words).digest() for key in keys)
    return np.frombuffer(packed, "<u8")


def _words(cells: Any) -> np.ndarray:
    if types.is_string(cells.type):
        words = each_distinct(cells, _text_words).fill_null(0).to_numpy()
    elif types.is_large_list(cells.type):
        entries, ends = floats(cells.flatten()), lengths_of(cells).clip(0).cumsum().tolist()
        words = _digests((entries[a:b].tobytes() for a, b in pairwise([0, *ends])), 1)
    else:
        words = _bits(floats(typed_days(cells) if types.is_temporal(cells.type) else cells))
    return np.where(is_gap(cells), np.uint64(0), words)


def _text_words(text: Any) -> Any:
    numbers = floats(parse_numbers(text))
    words, rest = _bits(numbers), np.isnan(numbers)
    words[rest] = _digests(text.filter(pa.array(rest)).cast(pa.binary()).to_pylist(), 1)
    return pa.array(words)


def _bits(numbers: np.ndarray) -> np.ndarray:
    return ~np.where(numbers == 0, 0.0, numbers).view(np.uint64)
