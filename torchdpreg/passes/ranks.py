"""The few collective operations that a fit needs, on torch.distributed or in one process.

Every exchange starts with the same small one, in which any rank may report an error instead. So
wherever one rank fails, the others learn why at their next exchange. Busy ranks look for a flag in
the group's store, since an exchange could cross one that the user's own loader makes.
"""

import pickle
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar, cast

import torch
import torch.distributed as dist
from torch import Tensor

from torchdpreg.errors import LostRankError
from torchdpreg.privacy.gate import SparseCounts

T = TypeVar("T")

# Seconds for which a busy rank works before it asks whether another has failed.
PULSE = 1.0
# The store's count of ranks that are waiting to report an error.
_FAILING = "torchdpreg/failing"


class Ranks:
    """The processes that share one fit. Rank 0 leads: it alone plans, charges and adds noise."""

    def __init__(self, local: bool = False) -> None:
        joined = not local and dist.is_available() and dist.is_initialized()
        self.rank = dist.get_rank() if joined else 0
        self.size = dist.get_world_size() if joined else 1
        # The error that has stopped the ranks. Until `recover`, every exchange raises it.
        self._failure: BaseException | None = None
        self._asked = time.monotonic()
        # A store can outlive a job, and with it the count of a rank that was killed as it waited.
        self._stale = self._count_failing(0) if self.size > 1 else 0

    @contextmanager
    def together(self) -> Iterator[None]:
        """A block that the ranks leave together. If one raises in it, all do."""
        try:
            yield
        except BaseException as error:
            if self._failure is None:
                with suppress(LostRankError):
                    self._meet(error)
            raise
        self._meet()

    def pulse(self) -> None:
        """Raise if another rank has failed. Long work calls this often, and most calls are free."""
        if self.size > 1 and time.monotonic() > self._asked + PULSE:
            self._asked = time.monotonic()
            if self._failure is not None or self._count_failing(0) > self._stale:
                self._meet()

    def recover(self) -> None:
        """Go on after an error that all ranks were told of."""
        if not isinstance(self._failure, LostRankError):
            self._failure = None

    def from_leader(self, work: Callable[[], T]) -> T:
        """Run `work` on rank 0, and give every rank its result or its exception."""
        with self.together():
            result = [work() if self.rank == 0 else None]
        if self.size > 1:
            with self._exchange():
                dist.broadcast_object_list(result, src=0)
        return cast(T, result[0])

    def from_each(self, work: Callable[[], T]) -> list[T]:
        """Run `work` on every rank, and give each all the results. If one raises, all do."""
        with self.together():
            result = work()
        return self._gathered(result) if self.size > 1 else [result]

    def differ(self, value: object) -> bool:
        """Whether any two ranks have unequal values."""
        first, *others = self.from_each(lambda: value)
        return any(other != first for other in others)

    def in_step(self, items: Iterator[T]) -> Iterator[T | None]:
        """Each rank's `items`, and then None for as long as any other rank has more."""
        while True:
            with self.together():
                item = next(items, None)
            more = torch.tensor([int(item is not None)], device="cpu")
            if not (self._summed(more) if self.size > 1 else more):
                return
            yield item

    def add_up(self, total: Tensor | SparseCounts) -> None:
        """Replace each rank's `total` with the sum over ranks."""
        if self.size == 1:
            return
        if isinstance(total, Tensor):
            self._meet()
            total.copy_(self._summed(total))
        else:
            parts = self.from_each(total.copy)
            total.clear()
            for part in parts:
                total.update(part)

    def _meet(self, error: BaseException | None = None) -> None:
        """Wait for all ranks, and raise the error that any of them brings."""
        if self._failure is not None:
            raise self._failure
        if self.size == 1:
            return
        if error is not None:
            self._count_failing(1)
        if not self._summed(torch.tensor([int(error is not None)], device="cpu")):
            return
        if error is not None:  # Before the gathering, after which a rank may be busy again.
            self._count_failing(-1)
        errors = self._gathered(_portable(error, self.rank))
        # All raise the same one. An OSError may be tried again, so any other comes first.
        failing = (rank for rank, each in enumerate(errors) if each is not None)
        first = min(failing, key=lambda rank: isinstance(errors[rank], OSError))
        self._failure = failure = cast(Any, error if first == self.rank else errors[first])
        raise failure

    def _count_failing(self, change: int) -> int:
        store = dist.distributed_c10d._get_default_store()
        with self._exchange():
            return 0 if store is None else store.add(_FAILING, change)  # MPI has none.

    def _summed(self, values: Tensor) -> Tensor:
        carried = values.to(_carrier(values.device))
        with self._exchange():
            dist.all_reduce(carried)
        return carried

    def _gathered(self, value: Any) -> list[Any]:
        values: list[Any] = [None] * self.size
        with self._exchange():
            dist.all_gather_object(values, value)
        return values

    @contextmanager
    def _exchange(self) -> Iterator[None]:
        """One that breaks off leaves the ranks out of step, so nothing more is sent."""
        try:
            yield
        except BaseException as error:
            self._failure = LostRankError(f"Rank {self.rank} lost touch with another: {error}")
            if isinstance(error, RuntimeError):
                raise self._failure from error
            raise


def _carrier(device: torch.device) -> torch.device:
    """`device` if the process group can send from it, and otherwise one that it can."""
    # Such as "cpu:gloo,cuda:nccl". `get_backend` says "undefined" if none was asked for.
    kinds = [pair.partition(":")[0] for pair in dist.get_backend_config().split(",")]
    if device.type in kinds:
        return device
    return torch.device("cpu" if "cpu" in kinds else kinds[0])


def _portable(error: BaseException | None, rank: int) -> BaseException | None:
    """A copy of `error` that can travel, and that says where it is from."""
    if error is None:
        return None
    try:
        copy: BaseException = pickle.loads(pickle.dumps(error))
    except Exception:
        kind = OSError if isinstance(error, OSError) else RuntimeError
        copy = kind(f"{type(error).__name__}: {error}")
    if rank:
        copy.add_note(f"It happened on rank {rank}.")
    return copy
