"""A cache of private tensors, in memory or in a file that no one else can open."""

import contextlib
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
        self._close = weakref.finalize(self, _close, self._file)

    def write(self, data: Any) -> Place:
        """Add a buffer's bytes."""
        return self._append(len(data), lambda: self._file.write(data))

    def read(self, place: Place, buffer: Any) -> None:
        """Fill a buffer with the bytes that were written there."""
        self._file.seek(place[0])
        self._file.readinto(buffer)  # type: ignore[attr-defined]

    def write_table(self, table: Any) -> Place:
        """Add an Arrow table."""

        def write() -> None:
            with pa.ipc.new_stream(self._file, table.schema) as writer:
                writer.write_table(table)

        return self._append(table.nbytes, write)

    def read_table(self, place: Place) -> Any:
        """The table that was written there."""
        self.read(place, buffer := pa.allocate_buffer(place[1]))
        return pa.ipc.open_stream(buffer).read_all()

    def clear(self) -> None:
        """Forget all blocks."""
        self._file.truncate(0)

    def close(self) -> None:
        """Remove the file."""
        self._close()

    def _append(self, size: int, write: Callable[[], object]) -> Place:
        if self._spare and shutil.disk_usage(self.folder).free < size + SPARE_BYTES:
            raise OSError(errno.ENOSPC, "too little is left")
        start = self._file.seek(0, os.SEEK_END)
        write()
        self._file.flush()
        return start, self._file.tell() - start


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
        """Yield `blocks`, and remember them."""
        self.clear()
        for rows in blocks:
            try:
                if not self._given_up:
                    self._add(rows)
            except OSError:
                if not self._optional:
                    raise
                self._given_up = True
                self.close()
            yield rows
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


def _close(file: IO[bytes]) -> None:
    with contextlib.suppress(OSError):  # It may hold bytes that found no space.
        file.close()


def _read_tensor(file: BlockFile, place: Place, shape: torch.Size, dtype: torch.dtype) -> Tensor:
    tensor = torch.empty(shape, dtype=dtype, device="cpu")
    file.read(place, _bytes(tensor))
    return tensor


def _bytes(tensor: Tensor) -> Any:
    """The memory of a contiguous tensor, whose dtype NumPy need not have."""
    return tensor.detach().as_strided([tensor.numel()], [1]).view(torch.uint8).numpy()
