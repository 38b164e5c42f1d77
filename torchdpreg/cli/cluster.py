"""Joining the processes that `torchrun` started, so that they make one fit."""

import os
import secrets
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import torch.distributed as dist
from torch.distributed.rendezvous import rendezvous

from torchdpreg.errors import LostRankError
from torchdpreg.passes.ranks import Ranks

# Seconds between two looks for the other ranks.
_POLL = 0.05
# A rank with few rows waits this long for the others. torchrun notices a dead one by itself.
_LONGEST_PASS = timedelta(days=1)


@contextmanager
def joined() -> Iterator[Ranks]:
    """The ranks that the environment names, or this process alone."""
    launched = "RANK" in os.environ and os.environ.get("WORLD_SIZE", "1") != "1"
    if not launched or dist.is_initialized():
        yield Ranks()
        return
    try:
        store, rank, size = next(rendezvous("env://"))
        store = _under(_new_name(store, rank, size), store)
        dist.init_process_group(
            "gloo", store=store, rank=rank, world_size=size, timeout=_LONGEST_PASS
        )
    except RuntimeError as error:
        raise LostRankError(f"Rank {os.environ['RANK']} cannot join the others: {error}") from error
    try:
        yield Ranks()
    finally:
        dist.destroy_process_group()


def check_one_command(arguments: Namespace, group: Ranks) -> None:
    """Refuse ranks that were asked for different fits, and a restart that would be a second."""
    flags = {name: value for name, value in vars(arguments).items() if name != "files"}
    if group.differ(flags):
        raise ValueError("The ranks were given different flags. Run one command on every machine.")
    restarts = group.from_each(lambda: os.environ.get("TORCHELASTIC_RESTART_COUNT", "0"))
    if set(restarts) != {"0"} and arguments.checkpoint is None:
        raise ValueError(
            "torchrun restarted this job, and a second fit would spend the budget again. With "
            "--checkpoint FILE, a restart goes on with the first."
        )


def _under(prefix: str, store: Any) -> Any:
    return dist.PrefixStore(prefix, store)  # type: ignore[attr-defined]


def _new_name(store: Any, rank: int, size: int) -> str:
    """A name that the living ranks share, and that no earlier start of the job has used.

    torchrun keeps its store over restarts, with the addresses of dead ranks in it, and each machine
    counts its own restarts. So every rank posts a random word, and rank 0 answers under that word.
    """
    store, word = _under("torchdpreg", store), secrets.token_hex(16)
    if rank:
        store.set(f"word of {rank}", word)
        name: str = store.get(f"answer to {word}").decode()
        store.set(f"{rank} knows {name}", "")
        return name
    deadline = time.monotonic() + store.timeout.total_seconds()
    for other in range(1, size):
        while not store.check([f"{other} knows {word}"]):
            if time.monotonic() > deadline:
                raise RuntimeError(f"rank {other} did not start.")
            store.set(f"answer to {store.get(f'word of {other}').decode()}", word)
            time.sleep(_POLL)
    return word
