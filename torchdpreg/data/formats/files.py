"""One file or many, as batches of Arrow tables."""

import glob
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from torchdpreg.data.formats.binary import NumpyFile, ParquetFile
from torchdpreg.data.formats.delimited import DelimitedFile, TextOptions
from torchdpreg.data.formats.selection import Selection
from torchdpreg.data.schema import Levels, Schema, check_declared
from torchdpreg.data.shards import Shardable
from torchdpreg.data.spool import Cache, private_file

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
Column = str | int
File = DelimitedFile | ParquetFile | NumpyFile

_SUFFIXES = (".csv", ".tsv", ".txt", ".gz", ".parquet", ".npy")


def open_file(path: Path, selection: Selection, options: TextOptions) -> File:
    """The reader that a file's first bytes call for."""
    with open(path, "rb") as file:
        magic = file.read(6)
    if magic.startswith(b"PAR1") or path.suffix.lower() == ".parquet":
        return ParquetFile(path, selection)
    if magic == b"\x93NUMPY" or path.suffix.lower() == ".npy":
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
    """The rows of some files. Opening them checks every file's header and dialect."""

    def __init__(
        self,
        paths: Paths,
        target: Column | Sequence[Column] | None,
        features: Sequence[Column] | None = None,
        levels: Levels | None = None,
        options: TextOptions | None = None,
        cache: Cache = True,
    ) -> None:
        self._flat = isinstance(target, str | int)
        targets = [target] if isinstance(target, str | int) else target or ()
        if isinstance(features, str):
            raise TypeError("features must be a list of column names.")
        if not targets and not features:
            raise ValueError("Name the target, or for a table without one, the features.")
        named = None if features is None else tuple(map(str, features))
        selection = Selection(tuple(map(str, targets)), named, check_declared(levels))
        self.files: list[File] = []
        for path in list_files(paths):
            self.files.append(open_file(path, selection, options or TextOptions()))
            # The first file settles the features and their order for the rest.
            names = tuple(self.files[0].wanted)
            selection = replace(selection, features=names[: len(names) - len(targets)])
        self.selection = selection
        self.levels = {k: v for k, v in selection.levels.items() if k not in selection.targets}
        self._cache = cache
        self._parsed: dict[tuple[int, ...], _Parsed] = {}
        if cache is not False:
            private_file(None if cache is True else cache).close()

    def batches(self, part: int, parts: int) -> Iterator[tuple[Any, Any]]:
        # Text is parsed whole before the first batch, so a fault anywhere in it costs no budget.
        sources = [self._tables(i, part, parts) for i in range(len(self.files))]
        yield self._pair(self.files[0].empty())
        for tables in sources:
            yield from map(self._pair, tables)

    def _tables(self, index: int, part: int, parts: int) -> Iterator[Any]:
        file = self.files[index]
        if len(self.files) >= parts:  # Whole files for each part, so that none is parsed twice.
            if index % parts != part:
                return iter(())
            part, parts = 0, 1
        if self._cache is False or not isinstance(file, DelimitedFile):
            return file.tables(part, parts)
        key = (os.getpid(), part, parts)
        if key not in self._parsed:
            self._parsed[key] = _Parsed(private_file(None if self._cache is True else self._cache))
        status = file.path.stat()
        return self._parsed[key].tables(
            (index, status.st_size, status.st_mtime_ns), file.tables(part, parts)
        )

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


def read_features(path: str | os.PathLike[str], schema: Schema) -> Any:
    """A file's columns that a fitted model needs, row for row."""
    if schema.names is None:
        raise ValueError("This model's columns have no names, so it cannot pick them from a file.")
    levels = {schema.names[j]: values for j, values in schema.levels}
    file = open_file(Path(path), Selection((), schema.names, levels), TextOptions())
    return pa.concat_tables([file.empty(), *file.tables(0, 1, strict=True)])
