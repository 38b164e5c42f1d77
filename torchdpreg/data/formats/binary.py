"""Parquet, Feather and .npy files, streamed in memory that does not grow with their rows."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from tokenize import TokenError
from typing import Any, ClassVar

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from torchdpreg.data.arrays import as_float, entries_per_row
from torchdpreg.data.columns.class_labels import with_names
from torchdpreg.data.columns.compact import compact
from torchdpreg.data.columns.convert import holds, to_arrow
from torchdpreg.data.columns.parallel import in_threads
from torchdpreg.data.columns.text import decoded
from torchdpreg.data.columns.vectors import is_vector_type
from torchdpreg.data.formats.decoding import Progress
from torchdpreg.data.formats.selection import Selection

# Entries read at a time.
_BATCH_ENTRIES = 2**20


class ReadError(OSError, ValueError):
    """A file that was sound has failed, perhaps only for a moment."""


@contextmanager
def _readable(path: Path, kind: str, was_read: bool = False) -> Iterator[None]:
    """Arrow raises `OSError` for damage too, so it is taken for that unless the file `was_read`."""
    try:
        yield
    except (pa.ArrowException, OSError, ValueError, EOFError, TokenError, SyntaxError) as error:
        # Such an error may carry the file's bytes, so it is not chained.
        cause = type(error).__name__
        if was_read and isinstance(error, OSError):
            cause = os.strerror(error.errno) if error.errno else cause
            raise ReadError(f"{path} can no longer be read ({cause}). Check its disk.") from None
        raise ValueError(f"{path} is not a readable {kind} ({cause}). Save it again.") from None


def _unseen(share: float) -> None:
    """Progress that nobody watches."""


def _compacted(table: Any) -> Any:
    columns = (compact(column.combine_chunks()) for column in table.columns)
    return pa.table(list(columns), table.column_names)


class _TypedFile(ABC):
    """A file that has an Arrow schema."""

    KIND: ClassVar[str]
    # Whether it has text to decode on each pass, and a cache would keep all its columns' types.
    is_wordy = False
    _was_read = False

    def __init__(self, path: Path, selection: Selection) -> None:
        self.path, self._person = path, selection.declared.person
        with _readable(path, f"{self.KIND} file"):
            schema = self._schema()
            self._metadata = schema.metadata
            index = (schema.pandas_metadata or {}).get("index_columns", [])
            stored = [name for name in schema.names if name not in index or name in selection.typed]
        self.names = selection.rename(stored, path)
        self.wanted = selection.resolve(self.names, path)
        self._stored = [stored[j] for j in self.wanted.values()]
        with _readable(path, f"{self.KIND} file"):
            empty = pa.table([pa.nulls(0, field.type) for field in schema], names=schema.names)
            nested = [
                n
                for n, s in zip(self.wanted, self._stored, strict=True)
                if holds(empty[s]) == "nested"
            ]
            self._empty = self._table(empty)
        if nested:
            raise TypeError(
                f"Column {nested[0]!r} of {path} holds lists or records that are not vectors of "
                "numbers. Give each of their parts a column, or leave it out."
            )

    def describe(self) -> str:
        """How the file is read."""
        return self.KIND

    def empty(self) -> Any:
        """The wanted columns, with no rows."""
        return self._empty

    def tables(
        self, part: int, parts: int, compacted: bool = False, progress: Progress | None = None
    ) -> Iterator[Any]:
        """The wanted columns of one of `parts` parts. Text may be `compacted`."""
        rows = max(_BATCH_ENTRIES // entries_per_row(self._empty) // 8192 * 8192, 1024)
        with _readable(self.path, f"{self.KIND} file", self._was_read):
            tables = map(self._table, self._batches(part, parts, rows, progress or _unseen))
            yield from in_threads(_compacted, tables) if compacted and self.is_wordy else tables
        self._was_read = True

    def verify(self, part: int, parts: int, progress: Progress) -> Iterator[Any]:
        """Steps that raise what reading a part would."""
        return self.tables(part, parts, progress=progress)

    def _table(self, batch: Any) -> Any:
        table = pa.table([batch.column(name) for name in self._stored], names=self._stored)
        return with_names(table, self._metadata).rename_columns(list(self.wanted))

    @abstractmethod
    def _schema(self) -> Any: ...

    @abstractmethod
    def _batches(self, part: int, parts: int, rows: int, progress: Progress) -> Iterator[Any]: ...


class ParquetFile(_TypedFile):
    """A Parquet file, which ranks share by row groups."""

    KIND = "Parquet"

    def __init__(self, path: Path, selection: Selection) -> None:
        super().__init__(path, selection)
        kinds = self._empty.schema.types
        plain = not any(isinstance(k, pa.BaseExtensionType) or k.num_fields for k in kinds)
        self.is_wordy = plain and pa.string() in kinds

    def _schema(self) -> Any:
        return pq.read_schema(self.path)

    def _batches(self, part: int, parts: int, rows: int, progress: Progress) -> Iterator[Any]:
        with pq.ParquetFile(self.path, buffer_size=2**18, pre_buffer=False) as file:
            for group in range(part, file.num_row_groups, parts):
                yield from file.iter_batches(rows, [group], self._stored, use_threads=False)
                progress((group + 1) / file.num_row_groups)

    def _table(self, batch: Any) -> Any:
        """Its dictionaries and bytes are only ways to store text, but for the bytes of ids."""
        table = super()._table(batch)
        for j, name in enumerate(table.column_names):
            if name != self._person and holds(table[j]) in ("text", "categories"):
                table = table.set_column(j, name, decoded(to_arrow(table[j])))
        return table


class FeatherFile(_TypedFile):
    """A Feather file or an Arrow stream, which ranks share by record batches."""

    KIND = "Feather"

    def _schema(self) -> Any:
        with pa.OSFile(str(self.path)) as file:
            return self._reader(file).schema

    def _batches(self, part: int, parts: int, rows: int, progress: Progress) -> Iterator[Any]:
        with pa.OSFile(str(self.path)) as file:
            reader = self._reader(file)
            count = getattr(reader, "num_record_batches", None)
            every = reader if count is None else map(reader.get_batch, range(count))
            for i, batch in islice(enumerate(every, 1), part, None, parts):
                for name in self._stored:
                    _check_layout(batch.column(name))
                yield from (batch.slice(start, rows) for start in range(0, len(batch), rows))
                progress(i / count if count else file.tell() / file.size())

    @staticmethod
    def _reader(file: Any) -> Any:
        indexed = file.read_at(6, 0) == b"ARROW1"
        file.seek(0)
        return (pa.ipc.open_file if indexed else pa.ipc.open_stream)(file)


def _check_layout(array: Any) -> None:
    """Arrow trusts a file's offsets and indices. Check those, and leave every value alone."""
    array.validate(full=is_vector_type(array.type))
    if pa.types.is_dictionary(array.type):
        _check_layout(array.dictionary)
        pa.nulls(len(array.dictionary), pa.bool_()).take(array.indices)
    elif "string" in (name := str(array.type)) or "binary" in name:
        raw = {
            "string": pa.binary(),
            "large_string": pa.large_binary(),
            "string_view": pa.binary_view(),
        }
        array.view(raw.get(name, array.type)).validate(full=True)


class NumpyFile:
    """A matrix whose columns are called 0, 1 and so on, or a record array with named fields."""

    _was_read = False

    def __init__(self, path: Path, selection: Selection) -> None:
        self.path = path
        array, self._was_read = self._open(), True
        fields = array.dtype.names
        kinds = [array.dtype[name].kind for name in fields] if fields else [array.dtype.kind]
        if (
            array.ndim != (1 if fields else 2)
            or not set(kinds) <= set("biuf")
            or array.shape[1:] > (2**16,)
        ):
            raise ValueError(f"{path} must hold a matrix of real numbers, or records of them.")
        self.names = selection.rename(fields or [*map(str, range(array.shape[1]))], path)
        self.wanted = selection.resolve(self.names, path)

    def describe(self) -> str:
        """How the file is read."""
        return "NumPy array"

    def empty(self) -> Any:
        """The wanted columns, with no rows."""
        return self._table(self._open()[:0])

    def tables(
        self, part: int, parts: int, compacted: bool = False, progress: Progress | None = None
    ) -> Iterator[Any]:
        """The wanted columns of every `parts`-th batch."""
        rows = max(_BATCH_ENTRIES // len(self.names), 1)
        for start in range(part * rows, len(self._open()), parts * rows):
            # Mapping the file afresh lets go of the pages that were read.
            yield self._table(self._open()[start : start + rows])

    def verify(self, part: int, parts: int, progress: Progress) -> Iterator[Any]:
        """Nothing can fail: opening the file checked its length."""
        return iter(())

    def _open(self) -> np.ndarray:
        with _readable(self.path, ".npy file without pickled objects", self._was_read):
            return np.asarray(np.load(self.path, mmap_mode="r", allow_pickle=False))

    def _table(self, array: np.ndarray) -> Any:
        fields = array.dtype.names
        columns = (array[fields[j]] if fields else array[:, j] for j in self.wanted.values())
        return pa.table(dict(zip(self.wanted, map(as_float, columns), strict=True)))
