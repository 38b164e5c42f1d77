"""One pass: rows in, un-noised totals out."""

from dataclasses import replace

import torch

from torchdpreg.algorithms.protocol import Request
from torchdpreg.algorithms.transformed import TransformedRequest
from torchdpreg.passes.devices import CPU, Places, moved
from torchdpreg.passes.ranks import Ranks
from torchdpreg.passes.shortlist import Shortlist
from torchdpreg.passes.threads import threads_for
from torchdpreg.privacy.gate import is_thresholded
from torchdpreg.rows import Rows, concatenate
from torchdpreg.statistics.base import BLOCK_ROWS, Statistic, Total
from torchdpreg.statistics.frame import Frame
from torchdpreg.statistics.histograms import OctaveHistogram, OutlierHistogram, RowCount
from torchdpreg.statistics.moments import ColumnMoments
from torchdpreg.statistics.pairs import Pairs, PairTable
from torchdpreg.statistics.quantised import Exact, ExactTotal, Quantised
from torchdpreg.statistics.survey import LevelTotal
from torchdpreg.statistics.vectors import UnitCheck, VectorStatistic
from torchdpreg.statistics.views import View

# The rows of kept views: at most one view of each class, with its key.
Kept = dict[type, tuple[str, list[Rows]]]

# Entries in a chunk: few enough for the last-level cache, and enough to keep BLAS busy.
_CHUNK_ENTRIES = 2**20
_LEAST_CHUNK_ROWS = 1024
# Rows of int8 in a chunk. Their products are so quick that fewer would be mostly overhead.
_INTEGER_CHUNK_ROWS = 4096
# Rows whose texts are counted together. Each distinct one among them takes a look-up in Python.
_TEXT_CHUNK_ROWS = 2**16
# Work with no large product is done in pieces that stay in a core's own cache.
_PIECE_ENTRIES, _LEAST_PIECE_ROWS = 2**17, 128
_ENTRYWISE = (
    RowCount,
    OctaveHistogram,
    OutlierHistogram,
    ColumnMoments,
    UnitCheck,
    VectorStatistic,
)
# Entries fetched from a device at a time. Each fetch makes it wait.
_FETCHED_ENTRIES = 2**24
# Entries made from text at a time. Each distinct text is read once for each such piece.
_TEXT_ENTRIES = 2**22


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
        places: Places,
        width: int,
        shortlist: Shortlist | None = None,
    ) -> None:
        self._transform = request.transform if isinstance(request, TransformedRequest) else None
        width = width if self._transform is None else self._transform.width
        self._floor = min((s.floor for s, _ in request.parts if is_thresholded(s)), default=0)
        # The list that this pass counts by, and the one that it makes.
        self._listed = shortlist if self._floor else None
        listing = self._transform.shortlist if self._transform else 0
        self.shortlist = Shortlist(listing) if listing else None
        chain = request.view.chain() if request.view else []
        held = [i for i, view in enumerate(chain) if kept.get(type(view), ("",))[0] == view.key]
        self.source = kept[type(chain[held[-1]])][1] if held else None
        self._device = CPU
        self._devices: dict[str, torch.device] = {}
        for view in chain:
            self._device = places.floats if isinstance(view, Frame) else self._device
            self._devices[view.key] = self._device
        self._integers = bool(chain) and isinstance(chain[-1], Quantised)
        self._counts = all(isinstance(s, _ENTRYWISE) for s, _ in request.parts)
        self._device = places.integers if self._integers else self._device
        to_apply = chain[held[-1] + 1 if held else 0 :]
        self.views = [moved(view, self._devices[view.key]) for view in to_apply]
        self.totals = [_total(statistic, self._device) for statistic, _ in request.parts]
        self.pairs = next((view for view in self.views if isinstance(view, Pairs)), None)
        self.table: PairTable | None = None
        self.rows_seen = 0
        self._kept, self._width, self._size = kept, max(width, 1), chunk_rows(width)
        self._input = Chunker(_TEXT_CHUNK_ROWS if self._floor else self._size)
        self._integer_chunks = Chunker(_INTEGER_CHUNK_ROWS)
        self._keeping: dict[str, tuple[list[Rows], Chunker]] = {}
        for view in self.views:
            if view.keep:
                kept.pop(type(view), None)
                self._keeping[view.key] = ([], Chunker(self._size))

    def add(self, rows: Rows) -> None:
        """Take the next block of raw rows."""
        self.rows_seen += len(rows)
        entries = _FETCHED_ENTRIES if rows.cells is None else _TEXT_ENTRIES
        size = max(entries // self._width, 1)
        for piece in [rows] if rows.cells is None and rows.x.is_cpu else rows.split(size):
            with threads_for(self._size * self._width):
                for chunk in self._input.add(self._transformed(piece.to(CPU))):
                    self._run(chunk, self.views)

    def finish(self, ranks: Ranks) -> None:
        """Sum all that is still waiting, and hand over the kept views."""
        for rows in (*self._input.flush(), *(self.source or ())):
            self._run(rows, self.views)
        self._sum_integers(self._integer_chunks.flush())
        if self.shortlist is not None:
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

    def _transformed(self, rows: Rows) -> Rows:
        if self._transform is not None:
            rows = self._transform.apply(rows)
        if self.shortlist is not None:
            self.shortlist.add(rows)
        if self._listed is not None:
            return self._listed.narrow(rows, self._floor)
        return rows if self._floor or rows.cells is None else replace(rows, cells=None)

    def _run(self, rows: Rows, views: list[View]) -> None:
        with threads_for(len(rows) * self._width):
            if self._integers and views:
                for piece in rows.split(self._piece_rows()):
                    self._sum_integers(self._integer_chunks.add(self._through(piece, views)))
            elif self.pairs is not None and self.pairs in views:
                rows = self._through(rows, views[: views.index(self.pairs)])
                if self.table is not None:
                    self.table.add(rows.widened(CPU))
            else:
                if not self._integers:
                    rows = self._through(rows, views).widened(self._device)
                for piece in rows.split(self._piece_rows()) if self._counts else [rows]:
                    for total in self.totals:
                        total.add(piece)

    def _piece_rows(self) -> int:
        if any(device != CPU for device in self._devices.values()):
            return self._size
        return max(_PIECE_ENTRIES * torch.get_num_threads() // self._width, _LEAST_PIECE_ROWS)

    def _through(self, rows: Rows, views: list[View]) -> Rows:
        for view in views:
            rows = view.apply(rows.widened(self._devices[view.key]))
            if view.keep and not isinstance(view, Quantised):
                blocks, chunker = self._keeping[view.key]
                ready = chunker.add(rows)
                # A frame's rows are new. Others may lie in a buffer that the loader will reuse.
                blocks += ready if isinstance(view, Frame) else [concatenate([r]) for r in ready]
        return rows

    def _sum_integers(self, chunks: list[Rows]) -> None:
        for rows in chunks:
            rows = rows.to(self._device)
            if self.views[-1].keep:
                self._keeping[self.views[-1].key][0].append(rows)
            for total in self.totals:
                total.add(rows)


def _total(statistic: Statistic, device: torch.device) -> Total:
    statistic = moved(statistic, device)
    if isinstance(statistic, Exact):
        return ExactTotal(statistic, device)
    return (LevelTotal if is_thresholded(statistic) else Total)(statistic, device)
