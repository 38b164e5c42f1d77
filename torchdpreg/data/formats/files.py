"""One file or many, as batches of Arrow tables."""

import copy
import glob
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any, Self

from tqdm import tqdm

from torchdpreg.data.columns.convert import holds
from torchdpreg.data.columns.names import Column
from torchdpreg.data.declared import Declared
from torchdpreg.data.formats.binary import FeatherFile, NumpyFile, ParquetFile
from torchdpreg.data.formats.cache import NoSpaceError, ParsedTables
from torchdpreg.data.formats.decoding import Progress, head_of
from torchdpreg.data.formats.delimited import DelimitedFile
from torchdpreg.data.formats.dialect import TextOptions
from torchdpreg.data.formats.json_lines import JsonLinesFile
from torchdpreg.data.formats.selection import Selection
from torchdpreg.data.formats.signatures import is_feather, is_json_lines, is_numpy, is_parquet
from torchdpreg.data.shards import Shardable
from torchdpreg.data.spool import Cache, private_file

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
TextFile = DelimitedFile | JsonLinesFile
File = TextFile | ParquetFile | FeatherFile | NumpyFile

# What is read in a folder. The second group may be copies or logs, so it is read only without the
# first, and in one format. .arrow is in neither: Hugging Face keeps copies of rows under it.
_SUFFIXES = (".csv", ".tsv", ".txt", ".gz", ".parquet", ".npy")
_MORE_SUFFIXES = (".feather", ".jsonl", ".ndjson", ".zip")
# Seconds before the first read of a file shows its progress on a terminal.
PROGRESS_DELAY = 2.0


def open_file(path: Path, selection: Selection, options: TextOptions) -> File:
    """The reader that a file's first bytes call for."""
    with open(path, "rb") as file:
        magic = file.read(8)
    head = head_of(path) if selection.names is None else b""  # With names, it starts with a cell.
    if selection.names is None and not head.strip(b" \t\r\n\xef\xbb\xbf\xff\xfe"):
        raise ValueError(f"{path} is empty. Check the step that wrote it.")
    if is_parquet(path, magic):
        return ParquetFile(path, selection)
    if is_feather(path, magic):
        return FeatherFile(path, selection)
    if is_numpy(path, magic):
        return NumpyFile(path, selection)
    reader = JsonLinesFile if is_json_lines(path, head) else DelimitedFile
    return reader(path, selection, options)


def list_files(paths: Paths) -> list[Path]:
    """The files that paths, folders or patterns name. One named twice is refused."""
    files: list[Path] = []
    alone = isinstance(paths, str | os.PathLike)
    for given in [paths] if isinstance(paths, str | os.PathLike) else paths:
        if not (found := _files_at(Path(given))):
            # A list of strings may be private texts.
            where = given if alone or not isinstance(given, str) else "one of the listed paths"
            raise FileNotFoundError(
                f"There is no CSV, TSV, JSON Lines, Parquet, Feather or .npy file at {where}."
            )
        files += sorted(found)
    identities = {(status.st_dev, status.st_ino) for status in map(Path.stat, files)}
    if not files or len(identities) < len(files):
        raise ValueError("Name at least one file, and none twice: its rows would count twice.")
    return files


def _files_at(path: Path) -> list[Path]:
    """No test of the path raises, whatever text it is made of."""
    if os.path.isdir(path):
        found = _files_in(path)
    elif os.path.exists(path) or "\0" in str(path):
        found = [path]
    else:
        # The fit's own checkpoint may lie among its files.
        found = [Path(name) for name in glob.glob(str(path)) if not name.endswith(".ckpt")]
    return found if all(map(os.path.isfile, found)) else []


def _files_in(folder: Path) -> list[Path]:
    shown = [p for p in folder.iterdir() if p.name[0] not in "._"]
    if found := [p for p in shown if p.suffix.lower() in _SUFFIXES]:
        return found
    found = [p for p in shown if p.suffix.lower() in _MORE_SUFFIXES]
    if len({p.suffix.lower() for p in found}) > 1:
        raise ValueError(
            f"{folder} has files in several formats, which may be copies of the same rows. Name "
            "the files, or a pattern such as '*.feather'."
        )
    return found


@contextmanager
def _shown(path: Path, quiet: bool) -> Iterator[Progress]:
    """A bar on a terminal, for the share of the file that has been read."""
    layout = "{desc} {percentage:3.0f}%|{bar}| [{elapsed}<{remaining}]"
    options: dict[str, Any] = {"disable": quiet or None, "delay": PROGRESS_DELAY, "leave": False}
    with tqdm(desc=f"Reading {path.name!r}", total=1.0, bar_format=layout, **options) as bar:

        def show(share: float) -> None:
            bar.update(min(share, 1.0) - bar.n)

        yield show


class FileRows(Shardable):
    """The rows of some files. Opening them checks every file's header and dialect.

    A batch's X holds the features, and then the column that names the `person`, if there is one.
    """

    # What a fit calls as a file is first read through. It raises if another rank has failed.
    _pulse: Callable[[], None] | None = None

    def __init__(
        self,
        paths: Paths,
        target: Column | Sequence[Column] | None,
        features: Sequence[Column] | None = None,
        declared: Declared | None = None,
        options: TextOptions | None = None,
        cache: Cache = True,
        *,
        names: Sequence[Column] | None = None,
        exclude: Sequence[Column] | None = None,
    ) -> None:
        selection = Selection.of(target, features, declared, names, exclude)
        if not selection.named and names is None:
            raise ValueError("Name the target, or for a table without one, the features.")
        self.options = options or TextOptions()
        self.files: list[File] = []
        for path in list_files(paths):
            self.files.append(open_file(path, selection, self.options))
            if len(self.files) == 1:
                first = self.files[0].empty()
                vectors = (name for name in first.column_names if holds(first[name]) == "vectors")
                selection = selection.settled(self.files[0].wanted, vectors)
        levels = {k: v for k, v in selection.declared.levels.items() if k not in selection.targets}
        self.selection, self.declared = selection, replace(selection.declared, levels=levels)
        self._flat = isinstance(target, str | Integral)
        self.cache, self._compacted = cache, False
        self._parsed: dict[tuple[int, ...], ParsedTables] = {}
        self._verified: set[tuple[int, int, int]] = set()
        if cache is not False:
            private_file(self.folder).close()

    @property
    def folder(self) -> str | os.PathLike[str] | None:
        """The folder that was named for the cache, if any was."""
        return None if isinstance(self.cache, bool) else self.cache

    @property
    def are_text(self) -> bool:
        """Whether all the files are text."""
        return all(isinstance(file, TextFile) for file in self.files)

    def listing(self) -> list[tuple[Path, int]]:
        """Each file's path and size, by which ranks compare theirs. It never leaves the job."""
        return [(file.path.resolve(), file.path.stat().st_size) for file in self.files]

    def for_fit(self, compacted: bool, pulse: Callable[[], None] | None = None) -> Self:
        """The same rows with a cache of their own, in which text may be `compacted`."""
        rows = copy.copy(self)
        rows._compacted, rows._pulse = compacted, pulse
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
        yield self._pair(self.files[0].empty())
        for tables in sources:
            yield from map(self._pair, tables)

    def _tables(self, index: int, part: int, parts: int) -> Iterator[Any]:
        file, quiet = self.files[index], part > 0
        part = (part - index) % parts  # The parts take turns at starting a file.
        if index < len(self.files) // parts * parts:  # Only the files left over are cut up.
            if part:
                return iter(())
            parts = 1
        if self.cache is not False and isinstance(file, TextFile):
            return self._cached(index, part, parts, quiet)
        wordy = self._compacted and isinstance(file, ParquetFile) and file.is_wordy
        if self.cache is not False and wordy and (index, part, parts) not in self._verified:
            with suppress(NoSpaceError):  # Such a file can be read quickly enough without one.
                return self._cached(index, part, parts, quiet)
        if (index, part, parts) not in self._verified:
            with _shown(file.path, quiet) as progress:
                deque(self._pulsing(file.verify(part, parts, progress)), maxlen=0)
            self._verified.add((index, part, parts))
        return file.tables(part, parts, self._compacted)

    def _cached(self, index: int, part: int, parts: int, quiet: bool) -> Iterator[Any]:
        file, key = self.files[index], (os.getpid(), part, parts)
        if key not in self._parsed:
            self._parsed[key] = ParsedTables(self.folder)
        status = file.path.stat()
        parsed, version = self._parsed[key], (index, status.st_size, status.st_mtime_ns)
        if version not in parsed:
            with _shown(file.path, quiet) as progress:
                tables = file.tables(part, parts, self._compacted, progress)
                parsed.write(version, self._pulsing(tables), file.path)
        return parsed.read(version)

    def _pulsing(self, steps: Iterator[Any]) -> Iterator[Any]:
        for step in steps:
            yield step
            if self._pulse is not None:
                self._pulse()

    def _pair(self, table: Any) -> tuple[Any, Any]:
        targets = list(self.selection.targets)
        y = table[targets[0]] if self._flat else table.select(targets) if targets else None
        return table.drop_columns(targets), y

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_parsed": {}}
