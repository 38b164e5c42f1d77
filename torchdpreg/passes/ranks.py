"""The few collective operations that a fit needs, on torch.distributed or in one process."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
import torch.distributed as dist
from torch import Tensor

from torchdpreg.privacy.gate import SparseCounts

T = TypeVar("T")


class Ranks:
    """The processes that share one fit. Rank 0 leads: it alone plans, charges and adds noise."""

    def __init__(self, local: bool = False) -> None:
        joined = not local and dist.is_available() and dist.is_initialized()
        self.rank = dist.get_rank() if joined else 0
        self.size = dist.get_world_size() if joined else 1

    def from_leader(self, work: Callable[[], T]) -> T:
        """Run `work` on rank 0, and give every rank its result or its exception."""
        if self.size == 1:
            return work()
        outcome = [_attempt(work) if self.rank == 0 else None]
        dist.broadcast_object_list(outcome, src=0)
        return cast(T, _unwrap(outcome[0]))

    def from_each(self, work: Callable[[], T]) -> list[T]:
        """Run `work` on every rank, and give each all the results. If one raises, all do."""
        if self.size == 1:
            return [work()]
        outcomes: list[Any] = [None] * self.size
        dist.all_gather_object(outcomes, _attempt(work))
        return [_unwrap(outcome) for outcome in outcomes]

    def any(self, flag: bool) -> bool:
        """Whether `flag` is true on any rank."""
        votes = torch.tensor([int(flag)], device="cpu")
        self.add_up(votes)
        return bool(votes)

    def add_up(self, total: Tensor | SparseCounts) -> None:
        """Replace each rank's `total` with the sum over ranks."""
        if self.size == 1:
            return
        if isinstance(total, Tensor):
            carried = total.to(_carrier(total.device))
            dist.all_reduce(carried)
            total.copy_(carried)
        else:
            parts = self.from_each(total.copy)
            total.clear()
            for part in parts:
                total.update(part)


def _carrier(device: torch.device) -> torch.device:
    """`device` if the process group can send from it, and otherwise one that it can."""
    # Such as "cpu:gloo,cuda:nccl". `get_backend` says "undefined" if none was asked for.
    kinds = [pair.partition(":")[0] for pair in dist.get_backend_config().split(",")]
    if device.type in kinds:
        return device
    return torch.device("cpu" if "cpu" in kinds else kinds[0])


def _attempt(work: Callable[[], Any]) -> tuple[Any, Exception | None]:
    try:
        return work(), None
    except Exception as error:
        return None, error


def _unwrap(outcome: Any) -> Any:
    result, error = outcome
    if error is not None:
        raise error
    return result
