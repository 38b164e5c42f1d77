"""A fit in progress. Memory, loaders, Lightning epochs and several ranks all drive this."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor
from tqdm import tqdm

from torchdpreg.algorithms.protocol import Request, Result
from torchdpreg.algorithms.transformed import TransformedRequest
from torchdpreg.data.schema import Schema
from torchdpreg.passes.devices import CPU, Places
from torchdpreg.passes.leader import Leader
from torchdpreg.passes.ranks import Ranks
from torchdpreg.passes.shortlist import Shortlist
from torchdpreg.passes.sweep import Kept, Sweep, reuse_freed_memory
from torchdpreg.passes.threads import threads_for
from torchdpreg.privacy.gate import is_thresholded
from torchdpreg.privacy.ledger import PrivacyLedger, absorb, last_known
from torchdpreg.privacy.noise import random_bits
from torchdpreg.privacy.records import Entry
from torchdpreg.rows import Rows
from torchdpreg.statistics.pairs import Pairs, PairTable, draw_slots

# Seconds before a fit on a terminal shows its progress.
_PROGRESS_DELAY = 2.0
# Seconds before each new try of a pass that failed with an OSError.
RETRY_WAITS = (0.2, 1.0, 3.0)


@contextmanager
def plain_arithmetic(device: torch.device) -> Iterator[None]:
    """No autograd and no autocast, whatever the caller has switched on."""
    with ExitStack() as stack:
        stack.enter_context(torch.no_grad())
        for kind in {"cpu", device.type}:
            if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        yield


class Session:
    """Until `result` is set, call `begin_pass`, `add` with every row once, and `end_pass`.

    The session holds private rows and un-noised sums, so it refuses to be copied or pickled.
    Only rank 0 runs the algorithm and the others follow its requests, so no rank can clip to a
    radius other than the one that the noise is for.
    """

    def __init__(
        self,
        lead: Callable[[], Leader],
        ledger: PrivacyLedger,
        empty: Rows,
        device: torch.device,
        ranks: Ranks,
    ) -> None:
        self.leader: Leader | None = None
        self.result: Result | None = None
        self._ledger, self._empty, self._device, self._ranks = ledger, empty, device, ranks
        self._kept: Kept = {}
        self._sweep: Sweep | None = None
        self._shard_sizes: list[int] | None = None
        self._shortlist: Shortlist | None = None

        def start() -> Leader:
            self.leader = lead()
            return self.leader

        reuse_freed_memory()
        with plain_arithmetic(device):
            # Before the reservation, so that no device can fail a fit that is paid for.
            self._places = ranks.from_each(lambda: Places.on(device))[ranks.rank]
            self._follow(start)

    @property
    def schema(self) -> Schema | None:
        """What the fit knows of a table's columns so far, if it surveys them."""
        return (
            self.request.transform.schema if isinstance(self.request, TransformedRequest) else None
        )

    def run(
        self,
        blocks: Iterable[Rows],
        after_release: Callable[[], None] | None = None,
        rewind: Callable[[], bool] | None = None,
    ) -> Result:
        """Pass over `blocks` until the fit is done.

        A pass that fails with an `OSError` is tried again, if `rewind` says that it can be.
        """
        shown = None if self._ranks.rank == 0 else True
        layout = "Private fit: {desc} {percentage:3.0f}% of the budget [{elapsed}]"
        try:
            with tqdm(
                total=1.0, disable=shown, delay=_PROGRESS_DELAY, leave=False, bar_format=layout
            ) as bar:

                def show() -> None:
                    if not bar.disable:
                        spent = (self.entry.released.mu / self.entry.cost.mu) ** 2
                        bar.set_description_str(f"{self.request.stage},", refresh=False)
                        bar.update(min(spent, 1.0) - bar.n)

                def announce() -> None:
                    show()
                    if after_release is not None:
                        after_release()

                while self.result is None:
                    self._read_pass(blocks, show, rewind)
                    self.end_pass(announce)
            return self.result
        finally:
            self.close()

    def begin_pass(self) -> None:
        """Start a pass, forgetting any that was not ended."""
        if self._sweep is not None:
            self._sweep.erase()
        self._sweep = sweep = self._new_sweep()
        if sweep.pairs is not None and self._shard_sizes is not None:
            sweep.table = self._pair_table(sweep.pairs, self._shard_sizes)

    def add(self, rows: Rows) -> None:
        """Show the open pass its next rows."""
        with plain_arithmetic(self._device):
            self._open_sweep().add(rows)

    def end_pass(self, after_release: Callable[[], None] = lambda: None) -> None:
        """Release the pass's sums, then answer all further requests that need no data."""
        sweep = self._open_sweep()
        self._sweep = None
        try:
            if sweep.table is None and (sweep.pairs is not None or not sweep.totals):
                self._shard_sizes = self._ranks.from_each(lambda: sweep.rows_seen)
                if sweep.pairs is not None:  # A resumed fit must count before it can pair.
                    return
            while True:
                with plain_arithmetic(self._device):
                    self._release(sweep)
                after_release()
                if self.result is not None:
                    return
                sweep = self._new_sweep()
                if sweep.source is None:
                    return
        finally:
            sweep.erase()

    def close(self) -> None:
        """Drop the private rows and sums."""
        if self._sweep is not None:
            self._sweep.erase()
        self._sweep = self._shortlist = None
        self._kept.clear()

    def _read_pass(
        self, blocks: Iterable[Rows], show: Callable[[], None], rewind: Callable[[], bool] | None
    ) -> None:
        """Nothing of a pass is released before its end, so a new try costs no budget."""
        waits, failure = iter(RETRY_WAITS if rewind else ()), None
        while True:
            try:
                if failure is not None and rewind and not all(self._ranks.from_each(rewind)):
                    break
                with self._ranks.together():
                    self.begin_pass()
                    for rows in blocks:
                        self.add(rows)
                        show()
                        self._ranks.pulse()
                return
            except OSError as error:
                if (wait := next(waits, None)) is None:
                    raise
                failure = error
            self._ranks.recover()
            if self._ranks.rank == 0:  # The error's text may quote a row.
                logging.getLogger("torchdpreg").warning(
                    "A pass of the private fit failed with %s, and will be tried again if it can.",
                    type(failure).__name__,
                )
            time.sleep(wait)
        raise failure

    def _open_sweep(self) -> Sweep:
        if self._sweep is None:
            raise RuntimeError("No pass is open. This is a bug.")
        return self._sweep

    def _new_sweep(self) -> Sweep:
        width = self._empty.x.shape[1]
        return Sweep(self.request, self._kept, self._places, width, self._shortlist)

    def _pair_table(self, pairs: Pairs, sizes: list[int]) -> PairTable:
        if sum(sizes) != pairs.rows:
            raise ValueError("The data has another number of rows than when this fit began.")
        slots = self._ranks.from_leader(
            lambda: draw_slots(pairs.rows, random_bits(self._leader().gate.terms.seed, "pairs"))
        )
        shape = self._empty
        for view in pairs.chain()[:-1]:
            shape = view.apply(shape)
        mine = slots.split(sizes)[self._ranks.rank]
        return PairTable(pairs, mine, shape.x.shape[1], CPU)

    def _release(self, sweep: Sweep) -> None:
        sweep.finish(self._ranks)
        self._shortlist = sweep.shortlist or self._shortlist
        totals = [total.finish() for total in sweep.totals]
        for total, (statistic, _) in zip(totals, self.request.parts, strict=True):
            self._ranks.add_up(total)
            if is_thresholded(statistic) and not isinstance(total, Tensor):
                # Only these counts depend on the shortlist, and so on the rows' order.
                for key in [key for key, count in total.items() if count < statistic.floor]:
                    del total[key]

        def answer() -> Leader:
            sums = [
                running.value(total) if isinstance(total, Tensor) else total
                for running, total in zip(sweep.totals, totals, strict=True)
            ]
            with threads_for(self._empty.x.shape[1] ** 2):
                self._leader().answer(self.request, sums, sum(self._shard_sizes or ()))
            return self._leader()

        try:
            self._follow(answer)
        finally:
            sweep.erase()

    def _leader(self) -> Leader:
        if self.leader is None:
            raise RuntimeError("Only rank 0 leads. This is a bug.")
        return self.leader

    def _follow(self, step: Callable[[], Leader]) -> None:
        """Take one step on rank 0, and tell every rank what was spent and what comes next."""

        def news() -> tuple[Request | Result, Entry]:
            leader = step()
            return leader.next, last_known(self._ledger, leader.gate.entry_id)

        following, self.entry = self._ranks.from_leader(news)
        if self._ranks.rank != 0:
            absorb(self._ledger, [self.entry])
        if isinstance(following, Request):
            self.request = following
        else:
            self.result, self._shortlist = following, None
            self._kept.clear()

    def __reduce__(self) -> str:
        raise TypeError("A fit in progress holds private rows, and cannot be copied or pickled.")
