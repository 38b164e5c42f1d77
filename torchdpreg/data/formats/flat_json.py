"""The usual JSON Lines, cut into cells by Arrow: the same keys in one order, and no escapes.

Whether a line is such depends on that line alone, and its cells are those that `json` would give.
"""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchdpreg.data.columns.text import matches, replaced, without_long_cells

# No string starts with a colon, so a quote and a colon are always the end of a key.
_STRING, _KEY_END = r'"(?:[^"\\:][^"\\]*)?"', '":'
_NUMBER = r"-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?"
_WORDS = {"null": "", "true": "True", "false": "False"}
_PAIR = rf" *{_STRING}: *(?:{_STRING}|{_NUMBER}|{'|'.join(_WORDS)}) *"
_FLAT = rf"^\{{{_PAIR}(?:,{_PAIR})*\}}[ \r\n]*$"


def flat_cells(
    lines: Sequence[str], keys: Sequence[str], wanted: Sequence[int]
) -> tuple[np.ndarray, list[Any]]:
    """The positions of the flat lines that have just these `keys`, and their `wanted` columns."""
    try:
        text = pa.array(lines, pa.string())
    except UnicodeError:  # Half of a surrogate pair, which a few encodings let through.
        text = pa.array([], pa.string())
    rows = np.flatnonzero(matches(text, _FLAT))
    # Each piece has the value of the last key, and then the next key.
    pieces = pc.split_pattern(text.take(rows).cast(pa.binary()), _KEY_END)
    fits = np.asarray(pc.list_value_length(pieces)) == len(keys) + 1
    rows, starts = rows[fits], np.asarray(pieces.offsets)[:-1][fits]
    columns = [pieces.values.take(starts + j) for j in range(len(keys) + 1)]
    ends = [json.dumps(k, ensure_ascii=False)[:-1].encode(errors="backslashreplace") for k in keys]
    fits = np.ones(len(rows), dtype=bool)
    for column, end in zip(columns, ends, strict=False):
        fits &= np.asarray(pc.ends_with(column, end))
    ends.append(b"")
    return rows[fits], [
        _cells(columns[j + 1] if fits.all() else columns[j + 1].filter(fits), len(ends[j + 1]))
        for j in wanted
    ]


def _cells(pieces: Any, key_length: int) -> Any:
    pieces = pc.binary_replace_slice(pieces, -key_length, 2**31, "") if key_length else pieces
    values = pc.ascii_trim(pieces.view(pa.string()), " ,}\r\n")
    words, cells = pa.array(list(_WORDS)), pa.array(list(_WORDS.values()))
    is_word = pc.is_in(values, words)
    values = replaced(values, is_word, values, lambda some: cells.take(pc.index_in(some, words)))
    return without_long_cells(pc.ascii_trim(values, '"'))
