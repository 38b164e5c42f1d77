"""A file's parsed tables, kept in a private file so that later passes need not parse it."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from torchdpreg.data.spool import BlockFile, Place
from torchdpreg.options import about


class ParsedTables:
    """Tables by key, in `folder` or else the temporary one."""

    def __init__(self, folder: str | os.PathLike[str] | None) -> None:
        self._file = BlockFile(folder)
        self._places: dict[tuple[int, ...], list[Place]] = {}

    def __contains__(self, key: tuple[int, ...]) -> bool:
        return key in self._places

    def write(self, key: tuple[int, ...], tables: Iterable[Any], origin: Path) -> None:
        """Keep all of the `tables` that were parsed from `origin`, or none."""
        end = self._file.end
        try:
            self._places[key] = [self._write(table, origin) for table in tables if len(table)]
        except BaseException:
            self._file.clear(end)
            raise

    def read(self, key: tuple[int, ...]) -> Iterator[Any]:
        """The tables that were kept under `key`."""
        return map(self._file.read_table, self._places[key])

    def _write(self, table: Any, origin: Path) -> Place:
        try:
            return self._file.write_table(table)
        except OSError as error:
            message = (
                f"There is no space in {self._file.folder} for the parsed copy of {origin} "
                f"({error.strerror}). Name a larger folder with cache=, or pass cache=False to "
                "parse the file on each pass."
            )
            raise about(NoSpaceError(message), "cache") from None


class NoSpaceError(OSError):
    """The disk cannot hold a file's parsed copy."""
