"""One pass: rows in, un-noised totals out."""

import copy
from dataclasses import fields, is_dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import torch
from torch import Tensor

from torchdpreg.algorithms.encoded import EncodedRequest
from torchdpreg.algorithms.protocol import Request
from torchdpreg.passes.ranks import Ranks
from torchdpreg.privacy.gate import Thresholded
from torchdpreg.rows import Rows, concatenate
from torchdpreg.statistics.base import BLOCK_ROWS, Statistic, Total
from torchdpreg.statistics.pairs import Pairs, PairTable
from torchdpreg.statistics.survey import LevelTotal
from torchdpreg.statistics.views import View

if TYPE_CHECKING:
    from torchdpreg.passes.shortlist import Shortlist

T = TypeVar("T")
# The rows of kept views: at most one view of each class, with its key.
Kept = dict[type, tuple[str, list[Rows]]]

# Entries in a chunk: few enough for the last-level cache, and enough to keep BLAS busy.
_CHUNK_ENTRIES = 2**20
_LEAST_CHUNK_ROWS = 1024


def chunk_rows(width: int) -> int:
    """The number of rows of this width to work on at a time."""
    return min(BLOCK_ROWS, max(_LEAST_CHUNK_ROWS, _CHUNK_ENTRIES // max(width, 1) // 1024 * 1024))


def reuse_freed_memory() -> None:
    """Free one large block, after which glibc keeps freed chunks for reuse.

    Otherwise each chunk's temporaries are fresh pages from the system, which can double the time.
    """
    torch.empty(2**25 - 2**16, dtype=torch.uint8, device="cpu")


class Chunker:
    """Regroups blocks of any size into chunks of at most `size` rows."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._pending: list[Rows] = []
        self._rows = 0

    def add(self, rows: Rows) -> list[Rows]:
        """Take a block, and return the chunks that are ready. They may share its memory."""
        ready: list[Rows] = []
        for piece in rows.split(self._size):
            if self._rows + len(piece) > self._size:
                ready += self.flush()
            if not self._pending and 2 * len(piece) > self._size:
                ready.append(piece)
            else:
                self._pending.append(concatenate([piece]))
                self._rows += len(piece)
        return ready

    def flush(self) -> list[Rows]:
        """What is waiting, as one chunk or none."""
        pending, self._pending, self._rows = self._pending, [], 0
        return [concatenate(pending)] if pending else []


class Sweep:
    """Takes rows through a request's views and sums its statistics.

    It starts from the last view that is already kept, if there is one, and then needs no data.
    """

    def __init__(
        self,
        request: Request,
        kept: Kept,
        device: torch.device,
        width: int,
        shortlist: "Shortlist | None" = None,
    ) -> None:
        self._encoding = request.encoding if isinstance(request, EncodedRequest) else None
        width = width if self._encoding is None else self._encoding.width
        self._listing = self._encoding is not None and self._encoding.shortlists
        self._floor = min(
            (s.floor for s, _ in request.parts if isinstance(s, Thresholded)), default=0
        )
        # The list that this pass makes, or that it counts by.
        self.shortlist = shortlist if self._floor else None
        if self._listing:
            from torchdpreg.passes.shortlist import Shortlist  # Arrow is slow to import.

            self.shortlist = Shortlist()
        chain = request.view.chain() if request.view else []
        held = [i for i, view in enumerate(chain) if kept.get(type(view), ("",))[0] == view.key]
        self.source = kept[type(chain[held[-1]])][1] if held else None
        self.views = [_on(device, view) for view in chain[held[-1] + 1 if held else 0 :]]
        self.totals = [_total(_on(device, statistic), device) for statistic, _ in request.parts]
        self.pairs = next((view for view in self.views if isinstance(view, Pairs)), None)
        self.table: PairTable | None = None
        self.rows_seen = 0
        self._kept, self._device, self._size = kept, device, chunk_rows(width)
        self._input = Chunker(self._size)
        self._keeping: dict[str, tuple[list[Rows], Chunker]] = {}
        for view in self.views:
            if view.keep:
                kept.pop(type(view), None)
                self._keeping[view.key] = ([], Chunker(self._size))

    def add(self, rows: Rows) -> None:
        """Take the next block of raw rows."""
        self.rows_seen += len(rows)
        # Text is encoded a chunk at a time, since one cell can become a thousand features.
        for piece in [rows] if rows.cells is None else rows.split(self._size):
            for chunk in self._input.add(self._encoded(piece)):
                self._run(chunk, self.views)

    def finish(self, ranks: Ranks) -> None:
        """Sum all that is still waiting, and hand over the kept views."""
        for rows in (*self._input.flush(), *(self.source or ())):
            self._run(rows, self.views)
        if self.shortlist is not None and self._listing:
            self.shortlist.finish(ranks)
        if self.table is not None and self.pairs is not None:
            ranks.add_up(self.table.sums)
            later = self.views[self.views.index(self.pairs) + 1 :]
            mine = self.table.finish()[ranks.rank :: ranks.size]
            self._keeping[self.pairs.key][0].extend(mine.split(self._size))
            for rows in mine.split(self._size):
                self._run(rows, later)
        for view in self.views:
            if view.keep:
                blocks, chunker = self._keeping[view.key]
                self._kept[type(view)] = (view.key, blocks + chunker.flush())

    def erase(self) -> None:
        """Overwrite the un-noised totals."""
        for total in self.totals:
            total.erase()

    def _encoded(self, rows: Rows) -> Rows:
        if self._encoding is not None:
            rows = self._encoding.apply(rows)
        if self.shortlist is None:
            return rows
        if not self._listing:
            return self.shortlist.narrow(rows, self._floor)
        self.shortlist.add(rows)
        return Rows(rows.x, rows.y)

    def _run(self, rows: Rows, views: list[View]) -> None:
        for view in views:
            rows = rows.widened(self._device)
            if isinstance(view, Pairs):
                if self.table is not None:
                    self.table.add(rows)
                return
            rows = view.apply(rows)
            if view.keep:
                blocks, chunker = self._keeping[view.key]
                blocks += [concatenate([chunk]) for chunk in chunker.add(rows)]
        rows = rows.widened(self._device)
        for total in self.totals:
            total.add(rows)


def _total(statistic: Statistic, device: torch.device) -> Total:
    return (LevelTotal if isinstance(statistic, Thresholded) else Total)(statistic, device)


def _on(device: torch.device, value: T) -> T:
    """A statistic or view with its public tensors on `device`."""
    moved: Any = value
    if device.type == "cpu":
        return value
    if isinstance(value, Tensor):
        moved = value.to(device)
    elif isinstance(value, tuple):
        moved = tuple(_on(device, item) for item in value)
    elif is_dataclass(value):
        moved = copy.copy(value)
        for name in (field.name for field in fields(value) if field.name != "parent"):
            object.__setattr__(moved, name, _on(device, getattr(value, name)))
    return moved  # type: ignore[no-any-return]
