"""A cache of private tensors, in memory or in a file that no one else can open."""

import io
import os
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import pyarrow.ipc
import torch
from torch import Tensor

from torchdpreg.rows import Rows

Cache = bool | str | os.PathLike[str]


def private_file(folder: str | os.PathLike[str] | None) -> IO[bytes]:
    """An owner-only file with no name, which the system removes even if the process is killed."""
    if folder is not None and not Path(folder).is_dir():
        raise ValueError(f"cache must be True, False or an existing folder, not {str(folder)!r}.")
    return tempfile.TemporaryFile(dir=folder, prefix="torchdpreg-")


class Spool:
    """Remembers one whole pass over `rows`, and repeats it. A pass cut short is forgotten."""

    def __init__(self, where: Cache) -> None:
        self._file = None if isinstance(where, bool) else private_file(where)
        self._blocks: list[Rows] = []
        self._sizes: list[int] = []
        self.complete = False

    def fill(self, blocks: Iterable[Rows]) -> Iterator[Rows]:
        """Yield `blocks`, and remember them."""
        self.clear()
        for rows in blocks:
            self.add(rows)
            yield rows
        self.complete = True

    def add(self, rows: Rows) -> None:
        """Remember one more block."""
        x, y = (part.to("cpu", copy=True).contiguous() for part in (rows.x, rows.y))
        if self._file is None:
            self._blocks.append(Rows(x, y, cells=rows.cells))
        else:
            buffer = io.BytesIO()
            torch.save((x, y, _packed(rows.cells)), buffer)
            self._sizes.append(self._file.write(buffer.getbuffer()))

    def __iter__(self) -> Iterator[Rows]:
        yield from self._blocks
        if self._file is not None:
            self._file.seek(0)
            for size in self._sizes:
                x, y, cells = torch.load(io.BytesIO(self._file.read(size)), weights_only=True)
                yield Rows(x, y, cells=_unpacked(cells))

    def clear(self) -> None:
        """Forget all blocks."""
        self._blocks, self._sizes, self.complete = [], [], False
        if self._file is not None:
            self._file.seek(0)
            self._file.truncate()

    def close(self) -> None:
        """Forget all blocks, and remove the file."""
        self._blocks, self._sizes, self.complete = [], [], False
        if self._file is not None:
            self._file.close()


def _packed(cells: Any) -> Tensor | None:
    """An Arrow table as bytes."""
    if cells is None:
        return None
    stream = io.BytesIO()
    with pyarrow.ipc.new_stream(stream, cells.schema) as writer:
        writer.write_table(cells)
    return torch.frombuffer(stream.getbuffer(), dtype=torch.uint8)


def _unpacked(packed: Tensor | None) -> Any:
    if packed is None:
        return None
    return pyarrow.ipc.open_stream(packed.numpy().tobytes()).read_all()
