"""Fits in several processes: two ranks, and copies of one ledger."""

import multiprocessing
import os
import pickle
import sys
from collections.abc import Callable, Sequence
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch import nn
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

from torchdpreg.audit import tables
from torchdpreg.audit.frames import Records, new
from torchdpreg.audit.loaders import BATCH, Streamed, datasets
from torchdpreg.audit.subjects import EPSILON, LINEAR, quick
from torchdpreg.audit.trial import Check, Evidence, Trial
from torchdpreg.errors import BudgetExceededError, StateError
from torchdpreg.privacy.ledger import PrivacyLedger

# Seconds after which a process is taken to hang.
_PATIENCE = 300
_LOOPBACK = {"linux": "lo", "darwin": "lo0"}
# A module that imports only where torch was built for several ranks.
GLOO = ("torch.distributed.distributed_c10d",)


def in_processes(folder: Path, *works: Callable[[], Any]) -> list[Any]:
    """The result of each work, all run at once in processes of their own."""
    # A fork starts at once, and runs the very code that is being audited.
    context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    paths = [folder / f"result-{i}" for i in range(len(works))]
    children = [context.Process(target=_child, args=job) for job in zip(works, paths, strict=True)]
    for child in children:
        child.start()
    try:
        for child in children:
            child.join(_PATIENCE)
            if child.exitcode != 0:
                raise RuntimeError(f"A process hung or failed (exit code {child.exitcode}).")
    finally:
        for child in children:
            child.kill()
    return [pickle.loads(path.read_bytes()) for path in paths]


def _child(work: Callable[[], Any], path: Path) -> None:
    torch.set_num_threads(1)  # A forked process cannot use its parent's threads.
    path.write_bytes(pickle.dumps(work()))


def on_two_ranks(run: Callable[[Trial], object], trial: Trial) -> None:
    """Run a check on both of two ranks, which talk over loopback."""
    ranks = (partial(_as_rank, run, rank, trial.folder, trial.command) for rank in range(2))
    for rank, (tried, violations) in enumerate(in_processes(trial.folder, *ranks)):
        trial.tried += tried
        trial.violations += [f"rank {rank}: {violation}" for violation in violations]


def _as_rank(run: Callable[[Trial], object], rank: int, folder: Path, command: Any) -> Any:
    if sys.platform in _LOOPBACK:
        os.environ["GLOO_SOCKET_IFNAME"] = _LOOPBACK[sys.platform]
    store, patience = (folder / "store").as_uri(), timedelta(seconds=_PATIENCE)
    dist.init_process_group("gloo", init_method=store, rank=rank, world_size=2, timeout=patience)
    trial = Trial(folder, command, Evidence(), leads=rank == 0)
    run(trial)
    dist.destroy_process_group()
    return trial.tried, trial.violations


def _shards(trial: Trial) -> None:
    def sharded(rows: TensorDataset) -> Any:
        return new().fit(*rows[slice(-400, None) if dist.get_rank() else slice(-400)])

    def padded(rows: TensorDataset) -> Any:
        return quick().fit(DataLoader(rows, BATCH, sampler=DistributedSampler(rows)))

    for fit in (sharded, padded, lambda rows: quick().fit(rows.tensors[0], ranks="replicated")):
        trial.neighbours(fit, *datasets())


def _one_stream(trial: Trial) -> None:
    """Both ranks read every row, and their unseeded backbones make the rows look different."""

    def fit(rows: TensorDataset) -> Any:
        torch.manual_seed(dist.get_rank())
        return quick().fit(DataLoader(Streamed(rows), BATCH), backbone=nn.Linear(4, 3))

    trial.neighbours(fit, *datasets(), refusal="(?i)rank")


def _people(trial: Trial) -> None:
    """One person's rows lie on both ranks, and each rank alone would keep its full share."""

    def fit(rows: Records) -> Any:
        mine = tables.table_of(rows[dist.get_rank() :: 2])
        return quick(delta=tables.DELTA, rows_per_person=tables.CAP).fit(mine, person="id")

    rows = tables.records()
    trial.neighbours(fit, rows, tables.with_one_person(rows))


def _spends(ledger: PrivacyLedger | bytes) -> bool:
    try:
        quick(ledger=pickle.loads(ledger) if isinstance(ledger, bytes) else ledger).fit(
            LINEAR.data()[0]
        )
    except (BudgetExceededError, StateError, ValueError):
        return False
    return True


def _ledger_copies(durable: bool, trial: Trial) -> None:
    path = trial.folder / "ledger.json" if durable else None
    ledger = PrivacyLedger(epsilon=EPSILON, path=path)
    copies: Sequence[PrivacyLedger | bytes] = (ledger, pickle.dumps(ledger))
    elsewhere = in_processes(trial.folder, *(partial(_spends, copy) for copy in copies))
    fits = sum(elsewhere) + _spends(ledger)
    trial.found([f"{fits} fits passed a cap that pays for one"] * (fits != 1))


CHECKS = (
    Check("two ranks", partial(on_two_ranks, _shards), GLOO),
    Check("two ranks on one stream", partial(on_two_ranks, _one_stream), GLOO),
    Check("a person on two ranks", partial(on_two_ranks, _people), GLOO),
    Check("a ledger copied to other processes", partial(_ledger_copies, False)),
    Check("a ledger file shared by processes", partial(_ledger_copies, True)),
)
