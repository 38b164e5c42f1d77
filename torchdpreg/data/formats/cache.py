"""A text file's parsed tables, kept in a private file so that later passes need not parse it."""

import contextlib
import errno
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa

from torchdpreg.data.spool import private_file
from torchdpreg.options import about

# Bytes that are left free, so that the ledger and the model can still be written.
SPARE_BYTES = 2**26


class ParsedTables:
    """Tables by key, in `folder` or else the temporary one."""

    def __init__(self, folder: str | os.PathLike[str] | None) -> None:
        self._folder = folder or tempfile.gettempdir()
        self._file = private_file(folder)
        self._places: dict[tuple[int, ...], list[tuple[int, int, Any]]] = {}

    def tables(self, key: tuple[int, ...], fresh: Iterator[Any], origin: Path) -> Iterator[Any]:
        """The tables under `key`. If there are none yet, all of `fresh` is written first."""
        if key not in self._places:
            batches = (batch for table in fresh for batch in table.to_batches())
            self._places[key] = [self._write(batch, origin) for batch in batches]
        return (self._read(*place) for place in self._places[key])

    def _write(self, batch: Any, origin: Path) -> tuple[int, int, Any]:
        data, start = batch.serialize(), self._file.seek(0, os.SEEK_END)
        try:
            if shutil.disk_usage(self._folder).free < len(data) + SPARE_BYTES:
                raise OSError(errno.ENOSPC, "too little is left")
            self._file.write(data)
            self._file.flush()
        except OSError as error:
            message = (
                f"There is no space in {self._folder} for the parsed copy of {origin} "
                f"({error.strerror}). Name a larger folder with cache=, or pass cache=False to "
                "parse the file on each pass."
            )
            raise about(NoSpaceError(message), "cache") from None
        return start, len(data), batch.schema

    def _read(self, start: int, size: int, schema: Any) -> Any:
        self._file.seek(start)
        return pa.table(pa.ipc.read_record_batch(pa.py_buffer(self._file.read(size)), schema))

    def __del__(self) -> None:
        with contextlib.suppress(OSError):  # It may hold bytes that found no space.
            self._file.close()


class NoSpaceError(OSError):
    """The disk cannot hold a file's parsed copy."""
