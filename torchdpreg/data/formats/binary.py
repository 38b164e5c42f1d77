"""Parquet and .npy files, streamed in memory that does not grow with their rows."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from torchdpreg.data.columns.levels import as_float
from torchdpreg.data.columns.text import as_text, flat, holds_text
from torchdpreg.data.formats.selection import Selection

# Entries read at a time.
_BATCH_ENTRIES = 2**20


@contextmanager
def _readable(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, ValueError, EOFError, TokenError, SyntaxError) as error:
        # Such an error may carry the file's bytes, so it is not chained.
        raise ValueError(
            f"{path} is not a readable {kind} ({type(error).__name__}). Save it again."
        ) from None


class ParquetFile:
    """A Parquet file, which ranks share by row groups."""

    def __init__(self, path: Path, selection: Selection) -> None:
        self.path = path
        with _readable(path, "Parquet file"):
            schema = pq.read_schema(path)
            index = (schema.pandas_metadata or {}).get("index_columns", [])
            stored = [name for name in schema.names if name not in index or name in selection.typed]
        self.names = selection.rename(stored, path)
        self.wanted = selection.resolve(self.names, path)
        self._stored = [stored[j] for j in self.wanted.values()]
        with _readable(path, "Parquet file"):
            self._empty = self._table(schema.empty_table())
        for field in self._empty.schema:
            if pa.types.is_nested(field.type):
                raise TypeError(
                    f"Column {field.name!r} of {path} holds lists or records. Give each of their "
                    "parts a column, or leave it out."
                )

    def describe(self) -> str:
        """How the file is read."""
        return "Parquet"

    def empty(self, numbers: Collection[str] = ()) -> Any:
        """The wanted columns, with no rows."""
        return self._empty

    def tables(self, part: int, parts: int, numbers: Collection[str] = ()) -> Iterator[Any]:
        """The wanted columns of every `parts`-th row group."""
        rows = max(_BATCH_ENTRIES // len(self._stored) // 8192 * 8192, 1024)
        with (
            _readable(self.path, "Parquet file"),
            pq.ParquetFile(self.path, buffer_size=2**18, pre_buffer=False) as file,
        ):
            for group in range(part, file.num_row_groups, parts):
                for batch in file.iter_batches(rows, [group], self._stored, use_threads=False):
                    yield self._table(batch)

    def verify(self, part: int, parts: int) -> None:
        """Raise now what reading a part would."""
        for _ in self.tables(part, parts):
            pass

    def _table(self, batch: Any) -> Any:
        columns = (batch.column(name) for name in self._stored)
        plain = [as_text(cells) if holds_text(cells.type) else flat(cells) for cells in columns]
        return pa.table(plain, names=list(self.wanted))


class NumpyFile:
    """A matrix whose columns are called 0, 1 and so on, or a record array with named fields."""

    def __init__(self, path: Path, selection: Selection) -> None:
        self.path = path
        array = self._open()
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

    def empty(self, numbers: Collection[str] = ()) -> Any:
        """The wanted columns, with no rows."""
        return self._table(self._open()[:0])

    def tables(self, part: int, parts: int, numbers: Collection[str] = ()) -> Iterator[Any]:
        """The wanted columns of every `parts`-th batch."""
        rows = max(_BATCH_ENTRIES // len(self.names), 1)
        for start in range(part * rows, len(self._open()), parts * rows):
            # Mapping the file afresh lets go of the pages that were read.
            yield self._table(self._open()[start : start + rows])

    def verify(self, part: int, parts: int) -> None:
        """Nothing can fail: opening the file checked its length."""

    def _open(self) -> np.ndarray:
        with _readable(self.path, ".npy file without pickled objects"):
            return np.asarray(np.load(self.path, mmap_mode="r", allow_pickle=False))

    def _table(self, array: np.ndarray) -> Any:
        fields = array.dtype.names
        columns = (array[fields[j]] if fields else array[:, j] for j in self.wanted.values())
        return pa.table(dict(zip(self.wanted, map(as_float, columns), strict=True)))
