"""A cache of private tensors, in memory or in a file that no one else can open."""

import errno
import os
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any

import pyarrow as pa
import torch
from torch import Tensor

from torchdpreg.rows import Rows

Cache = bool | str | os.PathLike[str]
# Where a block starts in its file, and its size.
Place = tuple[int, int]

# Bytes that are left free, so that the ledger and the model can still be written.
SPARE_BYTES = 2**26


def private_file(folder: str | os.PathLike[str] | None) -> IO[bytes]:
    """An owner-only file with no name, which the system removes even if the process is killed."""
    if folder is not None and not Path(folder).is_dir():
        raise ValueError(f"cache must be True, False or an existing folder, not {str(folder)!r}.")
    return tempfile.TemporaryFile(dir=folder, prefix="torchdpreg-")


class BlockFile:
    """Blocks of bytes in a private file, in `folder` or else the temporary one.

    If it is to leave room `spare`, a write fails somewhat before the disk is full.
    """

    def __init__(self, folder: str | os.PathLike[str] | None, spare: bool = True) -> None:
        self.folder, self._spare = folder or tempfile.gettempdir(), spare
        self._file = private_file(folder)
        self.close = weakref.finalize(self, self._file.close)
        # Where the next block will start.
        self.end = 0

    def write(self, data: Any) -> Place:
        """Add a buffer's bytes."""
        return self._append(len(data), lambda file: file.write(data))

    def read(self, place: Place, buffer: Any) -> None:
        """Fill a buffer with the bytes that were written there."""
        with self._opened("rb", place[0]) as file:
            file.readinto(buffer)

    def write_table(self, table: Any) -> Place:
        """Add an Arrow table."""

        def write(file: IO[bytes]) -> None:
            with pa.ipc.new_stream(file, table.schema) as writer:
                writer.write_table(table)

        return self._append(table.nbytes, write)

    def read_table(self, place: Place) -> Any:
        """The table that was written there."""
        self.read(place, buffer := pa.allocate_buffer(place[1]))
        return pa.ipc.open_stream(buffer).read_all()

    def clear(self, start: int = 0) -> None:
        """Forget all blocks from `start` on."""
        os.ftruncate(self._file.fileno(), start)
        self.end = start

    def _append(self, size: int, write: Callable[[IO[bytes]], object]) -> Place:
        if self._spare and shutil.disk_usage(self.folder).free < size + SPARE_BYTES:
            raise OSError(errno.ENOSPC, "too little is left")
        with self._opened("wb", start := self.end) as file:
            write(file)
            end = file.tell()
        self.end = end
        return start, end - start

    def _opened(self, mode: str, start: int) -> Any:
        """Each use has its own buffer, so bytes that found no space cannot fail a later one."""
        os.lseek(self._file.fileno(), start, os.SEEK_SET)
        return open(self._file.fileno(), mode, closefd=False)


class Spool:
    """Remembers one whole pass over `rows`, and repeats it. A pass cut short is forgotten.

    An `optional` one only saves time, so if the disk is full it gives up and never completes.
    """

    def __init__(self, file: BlockFile | None, optional: bool = False) -> None:
        self._file, self._optional, self._given_up = file, optional, False
        # What gives each block again.
        self._blocks: list[Callable[[], Rows]] = []
        self.complete = False

    def fill(self, blocks: Iterable[Rows]) -> Iterator[Rows]:
        """Yield `blocks`, and remember them unless the spool is cleared on the way."""
        self.clear()
        kept = self._blocks
        for rows in blocks:
            try:
                if self._blocks is kept and not self._given_up:
                    self._add(rows)
            except OSError:
                if not self._optional:
                    raise
                self._given_up = True
                self.close()
            yield rows
        if self._blocks is kept:
            self.complete = not self._given_up

    def __iter__(self) -> Iterator[Rows]:
        return (read() for read in self._blocks)

    def clear(self) -> None:
        """Forget all blocks."""
        self._blocks, self.complete = [], False
        if self._file is not None and not self._given_up:
            self._file.clear()

    def close(self) -> None:
        """Forget all blocks, and remove the file."""
        self._blocks, self.complete = [], False
        if self._file is not None:
            self._file.close()

    def _add(self, rows: Rows) -> None:
        file = self._file
        x, y = (part.to("cpu", copy=file is None).contiguous() for part in (rows.x, rows.y))
        if file is None:
            self._blocks.append(partial(Rows, x, y, cells=rows.cells))
            return
        parts = [(file.write(_bytes(part)), part.shape, part.dtype) for part in (x, y)]
        cells = None if rows.cells is None else file.write_table(rows.cells)

        def read() -> Rows:
            x, y = (_read_tensor(file, *part) for part in parts)
            return Rows(x, y, cells=cells and file.read_table(cells))

        self._blocks.append(read)


def _read_tensor(file: BlockFile, place: Place, shape: torch.Size, dtype: torch.dtype) -> Tensor:
    tensor = torch.empty(shape, dtype=dtype, device="cpu")
    file.read(place, _bytes(tensor))
    return tensor


def _bytes(tensor: Tensor) -> Any:
    """The memory of a contiguous tensor, whose dtype NumPy need not have."""
    return tensor.detach().as_strided([tensor.numel()], [1]).view(torch.uint8).numpy()
