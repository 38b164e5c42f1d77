"""One file or many, as batches of Arrow tables."""

import copy
import glob
import os
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from numbers import Integral
from pathlib import Path
from typing import IO, Any, Self

import pyarrow as pa

from torchdpreg.data.formats.binary import NumpyFile, ParquetFile
from torchdpreg.data.formats.delimited import DelimitedFile, TextOptions
from torchdpreg.data.formats.selection import Column, Selection, check_names
from torchdpreg.data.formats.signatures import is_numpy, is_parquet
from torchdpreg.data.schema import Levels
from torchdpreg.data.shards import Shardable
from torchdpreg.data.spool import Cache, private_file

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
File = DelimitedFile | ParquetFile | NumpyFile

_SUFFIXES = (".csv", ".tsv", ".txt", ".gz", ".parquet", ".npy")


def open_file(path: Path, selection: Selection, options: TextOptions) -> File:
    """The reader that a file's first bytes call for."""
    with open(path, "rb") as file:
        magic = file.read(6)
    if is_parquet(path, magic):
        return ParquetFile(path, selection)
    if is_numpy(path, magic):
        return NumpyFile(path, selection)
    return DelimitedFile(path, selection, options)


def list_files(paths: Paths) -> list[Path]:
    """The files that paths, folders or patterns name. One named twice is refused."""
    files: list[Path] = []
    for path in map(Path, [paths] if isinstance(paths, str | os.PathLike) else paths):
        if path.is_dir():
            found = [
                p for p in path.iterdir() if p.suffix.lower() in _SUFFIXES and p.name[0] not in "._"
            ]
        else:
            found = [path] if path.exists() else list(map(Path, glob.glob(str(path))))
        if not found or not all(file.is_file() for file in found):
            raise FileNotFoundError(f"There is no CSV, TSV, Parquet or .npy file at {path}.")
        files += sorted(found)
    identities = {(status.st_dev, status.st_ino) for status in map(Path.stat, files)}
    if not files or len(identities) < len(files):
        raise ValueError("Name at least one file, and none twice: its rows would count twice.")
    return files


class FileRows(Shardable):
    """The rows of some files. Opening them checks every file's header and dialect.

    A batch's X holds the features, and then the column that names the `person`, if there is one.
    """

    def __init__(
        self,
        paths: Paths,
        target: Column | Sequence[Column] | None,
        features: Sequence[Column] | None = None,
        levels: Levels | None = None,
        options: TextOptions | None = None,
        cache: Cache = True,
        *,
        names: Sequence[Column] | None = None,
        exclude: Sequence[Column] | None = None,
        person: Column | None = None,
        day_first: bool | None = None,
    ) -> None:
        if not isinstance(day_first, bool | None):
            raise TypeError("day_first must be True, False or None.")
        selection = Selection.of(target, features, levels, names, exclude, person)
        if not selection.named and names is None:
            raise ValueError("Name the target, or for a table without one, the features.")
        self.files: list[File] = []
        for path in list_files(paths):
            self.files.append(open_file(path, selection, options or TextOptions()))
            selection = selection.settled(self.files[0].wanted)
        self.selection, self.person, self.day_first = selection, selection.person, day_first
        self.levels = {k: v for k, v in selection.levels.items() if k not in selection.targets}
        self._flat = isinstance(target, str | Integral)
        self._numbers: frozenset[str] = frozenset()
        self._cache = cache
        self._parsed: dict[tuple[int, ...], _Parsed] = {}
        self._verified: set[tuple[int, int, int]] = set()
        if cache is not False:
            private_file(None if cache is True else cache).close()

    def with_numbers(self, columns: Iterable[str]) -> Self:
        """The same rows, with just these columns of text files read as numbers and cached so."""
        rows = copy.copy(self)
        rows._numbers = frozenset(columns)
        return rows

    def with_empty_rows(self) -> Self:
        """The same rows, and also lines such as `,,`, for a fit whose number of rows is public.

        Otherwise blanking one record would change that number.
        """
        rows = copy.copy(self)
        rows.files = list(map(copy.copy, self.files))
        for file in rows.files:
            if isinstance(file, DelimitedFile):
                file.empty_rows = True
        return rows

    def batches(self, part: int, parts: int) -> Iterator[tuple[Any, Any]]:
        # Each file is read whole before the first batch, so a fault anywhere in it costs no budget.
        sources = [self._tables(i, part, parts) for i in range(len(self.files))]
        yield self._pair(self.files[0].empty(self._numbers))
        for tables in sources:
            yield from map(self._pair, tables)

    def _tables(self, index: int, part: int, parts: int) -> Iterator[Any]:
        file = self.files[index]
        if len(self.files) >= parts:  # Whole files for each part, so that none is parsed twice.
            if index % parts != part:
                return iter(())
            part, parts = 0, 1
        tables = file.tables(part, parts, self._numbers)
        if self._cache is False or not isinstance(file, DelimitedFile):
            if (index, part, parts) not in self._verified:
                file.verify(part, parts)
                self._verified.add((index, part, parts))
            return tables
        key = (os.getpid(), part, parts)
        if key not in self._parsed:
            self._parsed[key] = _Parsed(private_file(None if self._cache is True else self._cache))
        status = file.path.stat()
        return self._parsed[key].tables((index, status.st_size, status.st_mtime_ns), tables)

    def _pair(self, table: Any) -> tuple[Any, Any]:
        targets = list(self.selection.targets)
        y = table[targets[0]] if self._flat else table.select(targets) if targets else None
        return table.drop_columns(targets), y

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_parsed": {}}


class _Parsed:
    """Parsed tables in a private file."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._places: dict[tuple[int, ...], list[tuple[int, int, Any]]] = {}

    def tables(self, key: tuple[int, ...], fresh: Iterator[Any]) -> Iterator[Any]:
        if key not in self._places:
            self._places[key] = [self._write(b) for table in fresh for b in table.to_batches()]
        return (self._read(*place) for place in self._places[key])

    def _write(self, batch: Any) -> tuple[int, int, Any]:
        return self._file.seek(0, os.SEEK_END), self._file.write(batch.serialize()), batch.schema

    def _read(self, start: int, size: int, schema: Any) -> Any:
        self._file.seek(start)
        return pa.table(pa.ipc.read_record_batch(pa.py_buffer(self._file.read(size)), schema))

    def __del__(self) -> None:
        self._file.close()


def read_columns(
    path: str | os.PathLike[str],
    columns: Sequence[str],
    levels: Levels | None = None,
    names: Sequence[Column] | None = None,
    options: TextOptions | None = None,
) -> Iterator[Any]:
    """Some columns of a file, row for row, as Arrow tables. The first has no rows."""
    selection = Selection(
        (), tuple(columns), levels or {}, check_names("names", names), fitted=True
    )
    file = open_file(Path(path), selection, options or TextOptions())
    return chain([file.empty()], file.tables(0, 1))
