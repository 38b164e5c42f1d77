"""JSON Lines: an object on each line. Each is parsed alone, and its values are cells or vectors."""

import json
import warnings
from collections import Counter
from collections.abc import Iterator
from functools import partial
from itertools import compress, islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from torchdpreg.data.arrays import entries_per_row
from torchdpreg.data.columns.compact import compact
from torchdpreg.data.columns.containers import TEXT_FILE
from torchdpreg.data.columns.convert import to_arrow
from torchdpreg.data.columns.ids import digests_of
from torchdpreg.data.columns.names import tidy
from torchdpreg.data.columns.parallel import in_threads
from torchdpreg.data.columns.vectors import from_objects
from torchdpreg.data.formats.decoding import Progress, detect_encoding, open_text
from torchdpreg.data.formats.dialect import SAMPLE_RECORDS, TextOptions, is_common
from torchdpreg.data.formats.flat_json import flat_cells
from torchdpreg.data.formats.records import LONGEST_RECORD
from torchdpreg.data.formats.selection import Selection
from torchdpreg.data.widths import common_width
from torchdpreg.options import about

# A table ends with the line that brings it to so many cells, or so many characters.
_BATCH_ENTRIES, _BATCH_CHARACTERS = 2**20, 2**23
# Numbers stay as they are written, so that none is too long to convert.
_DECODER = json.JSONDecoder(parse_int=str, parse_float=str, strict=False)


class JsonLinesFile:
    """Names are published, so a key is a column only if most of the first records have it.

    A key that the user names needs only as many records as a dialect does. If people are named,
    each has one record among those.
    """

    def __init__(self, path: Path, selection: Selection, options: TextOptions) -> None:
        self.path, self.encoding = path, detect_encoding(path, options.encoding)
        if selection.names is not None:
            raise about(ValueError(f"{path} has keys for names, so leave out names=."), "names")
        records = list(map(_record, islice(self._lines(), SAMPLE_RECORDS)))
        if 2 * records.count(None) >= len(records):
            raise ValueError(
                f"{path} is not JSON Lines, which has one whole object on each line. Save it so, "
                "or pass a data frame."
            )
        person = selection.declared.person
        sample = self._one_each(person) if person else [r for r in records if r is not None]
        keys = Counter(key for record in sample for key in record)
        # It takes two, so that no one record decides.
        stored = sorted(key for key in keys if keys[key] > max(len(sample) / 2, 1))
        order, count = (Counter(map(tuple, sample)).most_common(1) or [((), 0)])[0]
        if 2 * count > len(sample) and set(order) == set(stored):
            stored = list(order)
        rare = {key for key in keys if is_common(keys[key], len(sample))} - set(stored)
        # Writers leave nulls out, so the rows to predict from may all lack a column.
        possible = selection.typed if selection.fitted and keys.keys() & selection.typed else rare
        known = set(map(tidy, stored))
        stored += [
            k for k in dict.fromkeys(selection.typed) if k in possible and tidy(k) not in known
        ]
        if selection.features is None and any(keys[key] > 1 for key in rare - set(stored)):
            message = f"Keys that most records of {path} lack are left out. Name them in features=."
            warnings.warn(about(UserWarning(message), "features"), stacklevel=2)
        selection.check_width(len(stored), path)
        self.names, self.wanted = stored, selection.resolve(stored, path)
        self._keys = [stored[j] for j in self.wanted.values()]
        self._vectors = selection.vectors
        if self._vectors is None:
            keyed = zip(self.wanted, self._keys, strict=True)
            self._vectors = tuple(name for name, key in keyed if _holds_vectors(sample, key))

    def describe(self) -> str:
        """How the file is read."""
        return f"JSON Lines, encoding {self.encoding}"

    def empty(self) -> Any:
        """The wanted columns, with no rows."""
        return self._table([], False)

    def tables(
        self, part: int, parts: int, compacted: bool = False, progress: Progress | None = None
    ) -> Iterator[Any]:
        """The wanted columns of every `parts`-th batch, as text that may be `compacted`."""
        batches = islice(self._batches(progress), part, None, parts)
        # Vectors are read by Python alone, which gains nothing from threads.
        each: Any = map if self._vectors else in_threads
        yield from each(partial(self._table, compacted=compacted), batches)

    def verify(self, part: int, parts: int, progress: Progress) -> Iterator[Any]:
        """Steps that raise what reading a part would."""
        return self._lines(progress)

    def _batches(self, progress: Progress | None) -> Iterator[list[str]]:
        most = _BATCH_ENTRIES // max(len(self.names), entries_per_row(self.empty()))
        batch, size = [], 0
        for line in self._lines(progress):
            batch.append(line)
            size += len(line)
            if len(batch) >= most or size >= _BATCH_CHARACTERS:
                yield batch
                batch, size = [], 0
        if batch:
            yield batch

    def _table(self, lines: list[str], compacted: bool) -> Any:
        columns = self._decoded(lines) if self._vectors or not lines else self._columns(lines)
        columns = list(map(compact, columns)) if compacted else columns
        return pa.table(columns, list(self.wanted), metadata=TEXT_FILE)

    def _columns(self, lines: list[str]) -> list[Any]:
        """As `_decoded`, which only the lines that are not flat need."""
        flat, columns = flat_cells(lines, self.names, list(self.wanted.values()))
        if len(flat) == len(lines):
            return columns
        rest = np.delete(np.arange(len(lines)), flat)
        order, others = np.argsort(np.append(flat, rest)), self._decoded([lines[i] for i in rest])
        return [pa.concat_arrays(pair).take(order) for pair in zip(columns, others, strict=True)]

    def _decoded(self, lines: list[str]) -> list[Any]:
        records, columns = list(map(_record, lines)), []
        for name, key in zip(self.wanted, self._keys, strict=True):
            if name in (self._vectors or ()):
                columns.append(from_objects(_vector((record or {}).get(key)) for record in records))
                continue
            values = (None if record is None else _cell(record.get(key)) for record in records)
            columns.append(to_arrow(np.fromiter(values, object, len(records))))
        return columns

    def _one_each(self, person: str) -> list[dict[str, Any]]:
        """The first record of each of the first people."""
        records, first = filter(None, map(_record, self._lines())), dict[bytes, dict[str, Any]]()
        name = tidy(person)
        while len(first) < SAMPLE_RECORDS and (batch := list(islice(records, SAMPLE_RECORDS))):
            ids = ({tidy(k): v for k, v in record.items()}.get(name) for record in batch)
            present, digests = digests_of(to_arrow(np.fromiter(map(_cell, ids), object)))
            for digest, record in zip(digests, compress(batch, present), strict=True):
                first.setdefault(digest.tobytes(), record)
        return list(first.values())[:SAMPLE_RECORDS]

    def _lines(self, progress: Progress | None = None) -> Iterator[str]:
        with open_text(self.path, self.encoding, "\n", progress=progress) as text:
            while line := text.readline(LONGEST_RECORD + 1):
                if len(line) > LONGEST_RECORD:
                    raise ValueError(
                        f"{self.path} has a line of over {LONGEST_RECORD:,} characters. Save it "
                        "with one object on each line."
                    )
                if line.strip():
                    yield line


def _record(line: str) -> dict[str, Any] | None:
    try:
        record = _DECODER.decode(line)
    except (ValueError, RecursionError):
        return None
    return record if isinstance(record, dict) else None


def _holds_vectors(records: list[dict[str, Any]], key: str) -> bool:
    filled = (value for record in records if (value := record.get(key)) not in (None, "", []))
    lengths = Counter(len(_vector(value)) or -1 for value in filled)
    return common_width(lengths, len(records)) is not None


def _vector(value: object) -> list[float]:
    """A list's numbers. Anything else is empty, and so a missing cell."""
    try:
        return list(map(float, value)) if isinstance(value, list) else []
    except (ValueError, TypeError):
        return []


def _cell(value: object) -> object:
    """As in any text file, "" is an empty cell, and None is one that cannot be read."""
    return (
        "" if value is None or value != value else None if isinstance(value, list | dict) else value
    )
