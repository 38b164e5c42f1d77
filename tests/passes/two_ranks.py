"""What the tests run on two ranks. Each rank saves what it ended with."""

import sys
import time
import warnings
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
import torch
import torch.distributed as dist
from lightning.fabric import Fabric
from lightning.pytorch import Trainer
from torch.utils.data import DataLoader, DistributedSampler, Subset, TensorDataset

from tests.helpers import EVERY, assert_same_model, linear_data, tensors, trainer
from torchdpreg import BudgetExceededError, PrivacyLedger, PrivateGLM, PrivateLinearRegression
from torchdpreg.lightning import PrivacyMonitor, PrivateFit, RegressionDataModule
from torchdpreg.passes import ranks, session
from torchdpreg.passes.people import cap_people
from torchdpreg.passes.ranks import Ranks

X, Y = tensors(*linear_data(3000))
DATASET, FIVE = TensorDataset(X, Y), TensorDataset(X[:5], Y[:5])


def new(epsilon=1.0, seed=0, **more):
    return PrivateLinearRegression(epsilon=epsilon, seed=seed, **more)


def reusing(size, jitter=0.0):
    """All the rows, once, through one buffer."""
    x = torch.empty(size, 3, dtype=X.dtype)
    for start in range(0, len(X), size):
        x[:] = X[start : start + size] + (jitter and jitter * torch.rand(size, 3))
        yield x, Y[start : start + size]


class Jittered:
    def __iter__(self):
        return reusing(100, 0.1)


def refuse_unsharded_streams(model, rank):
    torch.manual_seed(rank)
    backbone = torch.nn.Linear(3, 2)
    with pytest.raises(ValueError, match="count twice"):
        model.fit(reusing(100 + 50 * rank), backbone=backbone)
    with pytest.raises(ValueError, match="count twice"):
        model.fit(Jittered())
    with pytest.raises(ValueError, match="ranks='sharded'"):
        model.fit(reusing(100, 0.1), cache=True)


def cap_people_over_ranks(rank):
    """Each person has rows on both ranks, and some of those rows are equal."""
    table = pd.DataFrame({"id": np.arange(600) % 50, "a": np.arange(600) % 200})

    def kept(rows, group):
        return [
            a for x, _ in cap_people([(rows, None)], "id", 5, group) for a in x["a"].to_pylist()
        ]

    mine = kept(table[250:] if rank else table[:250], Ranks())
    both = [a for part in Ranks().from_each(lambda: mine) for a in part]
    assert len(both) == 250 and sorted(both) == sorted(kept(table, Ranks(local=True)))


class Failing:
    """Half of the rows. In one pass rank 1 fails at once, and rank 0 would go on for ever."""

    def __init__(self, rank, failing, error):
        self.rank, self.failing, self.error, self.passes = rank, failing, error, 0

    def __iter__(self):
        self.passes += 1
        while self.passes == self.failing:
            if self.rank:
                raise self.error
            yield X[:1], Y[:1]
        yield X[self.rank :: 2], Y[self.rank :: 2]


class UnpicklableError(Exception):
    def __init__(self, one, two):
        super().__init__(f"{one} {two}")


class Scattered:
    """Rank 0 deals out the rows, and rank 1 is slow to take them."""

    def __iter__(self):
        for start in range(0, len(X), 1000):
            time.sleep(0.02 * dist.get_rank())
            both = [(X[i : start + 1000 : 2], Y[i : start + 1000 : 2]) for i in (start, start + 1)]
            dist.scatter_object_list(mine := [None], both)
            yield mine[0]


def failures(rank):
    """A stream is begun for the third time in a fit's second pass."""
    ranks.PULSE, session.RETRY_WAITS = 0.01, (0,)
    models = {"tried again": new().fit(rows := Failing(rank, 3, OSError()), ranks="sharded")}
    assert rows.passes > 3
    models["own collectives"] = new().fit(Scattered(), ranks="sharded")
    with pytest.raises(Exception, match="no disk") as caught:
        new().fit(Failing(rank, 3, UnpicklableError("no", "disk")), ranks="sharded")
    assert rank or caught.value.__notes__ == ["It happened on rank 1."]

    writer = Mock(**{"add_scalar.side_effect": KeyError("no log")})
    with pytest.raises(KeyError, match="no log"):
        new().fit(X, Y, ranks="replicated", writer=writer)

    options = {"ranks": "sharded", "checkpoint": "fit.ckpt"}
    with pytest.raises(KeyboardInterrupt):
        new().fit(Failing(rank, 3, KeyboardInterrupt()), **options)
    for name in ("resumed", "finished"):
        models[name] = new().fit(Failing(rank, 0, None), **options)
    return models


def files_of_each_rank(rank):
    """Lists that differ are read whole if they are declared to be shards, or else refused."""
    table = pd.DataFrame(X.numpy(), columns=list("abc")).assign(y=Y.numpy())
    Path(f"copy{rank}").mkdir()
    for half in range(2):
        table[half::2].to_parquet(f"copy{rank}/{half}.parquet", row_group_size=500)
    dist.barrier()
    own, both = f"copy{rank}/{rank}.parquet", ["copy0/0.parquet", "copy0/1.parquet"]
    for files, mode in [
        (own, "auto"),
        (both[:: 1 - 2 * rank], "auto"),
        (both[rank:], "sharded"),
        (f"copy{rank}", "sharded"),
    ]:
        with pytest.raises(ValueError, match="files differ"):
            new().fit(files, "y", ranks=mode)
    return {
        "own files": new().fit(own, "y", ranks="sharded"),
        "a file and a frame": new().fit(table[1::2] if rank else own, "y", ranks="sharded"),
        "copies": new().fit(f"copy{rank}", "y"),
    }


def plain(rank):
    cap_people_over_ranks(rank)
    mine = slice(0, 2300) if rank else slice(2300, None)
    models = {
        "uneven": new().fit(X[mine], Y[mine]),
        "empty": new().fit([(X, Y)] if rank else []),
        "replicated": new().fit(X, Y, ranks="replicated"),
        "sampler": new().fit(DataLoader(DATASET, 64, sampler=DistributedSampler(DATASET))),
        "files": new().fit(RegressionDataModule.from_files("rows.parquet", "y")),
        "five rows": new(1e4).fit(DataLoader(FIVE, sampler=DistributedSampler(FIVE))),
        "unseeded": new(seed=None, ledger=PrivacyLedger(path="ledger.json")).fit(X[mine], Y[mine]),
    }
    order = torch.randperm(3000, generator=torch.Generator().manual_seed(rank))
    with pytest.warns(UserWarning, match="only rank 0's"):
        models["own order"] = new().fit(X[order], Y[order], ranks="replicated")
    with pytest.warns(UserWarning, match="only rank 0's"):
        models["own subset"] = new().fit(Subset(DATASET, order.tolist()), ranks="replicated")
    # Everyone's one row is on both ranks.
    table = pd.DataFrame(X.numpy()).assign(y=Y.numpy(), id=range(3000))
    models["people"] = new().fit(table, "y", person="id", ranks="sharded")
    halves = (batch for i, batch in enumerate(reusing(100)) if i % 2 == rank)
    models["one buffer"] = new().fit(halves, cache=True)
    for subject in EVERY:
        data = [part[250:] if rank else part[:250] for part in subject.data()]
        models[subject.name] = subject.make(subject.neighbours[0])().fit(*data)
    exposed = [(pd.DataFrame(X.numpy()).assign(e=1 + np.arange(3000) % 3), Y.abs().numpy())]
    shared, alone = (
        PrivateGLM(epsilon=1.0, seed=0).fit(rows, exposure="e", ranks=mode)
        for rows, mode in [(exposed * rank, "auto"), (exposed, "local")]
    )
    assert_same_model(shared, alone)
    if rank == 0:
        new().fit(X, Y, ranks="local")
    unspent = new()
    refuse_unsharded_streams(unspent, rank)
    with pytest.raises(ValueError, match="count twice"):
        unspent.fit(X, Y)
    with pytest.raises(ValueError, match="same number of rows"):
        unspent.fit(X[mine], Y[mine][rank:])
    with pytest.raises(BudgetExceededError):
        new(ledger=PrivacyLedger(epsilon=2.0 if rank else 0.5)).fit(X[mine], Y[mine])
    with pytest.raises(ValueError, match="rows_per_person"):
        new(rows_per_person=1 + rank).fit(table, "y", person="id", ranks="sharded")
    assert not unspent.ledger.entries
    return models | failures(rank) | files_of_each_rank(rank)


def lightning(rank):
    def fit(model, data, **more):
        runner = Trainer(
            accelerator="cpu",
            devices=2,
            strategy="ddp",
            callbacks=[PrivacyMonitor()],
            enable_progress_bar=False,
            **more,
        )
        runner.fit(PrivateFit(model, torch.nn.BatchNorm1d(3, eps=1e-30).double()), data)
        return model

    if rank == 0:  # The other rank takes no part, and must not be waited for.
        trainer(logger=False, enable_checkpointing=False).fit(
            PrivateFit(new()), DataLoader(DATASET, 500)
        )
    runner = trainer(devices=2, strategy="ddp", logger=False)
    head = new().fit(X, Y, ranks="local")
    rows = RegressionDataModule.from_tensors(X[:101], Y[:101], batch_size=50)
    mine = X[50:101] if rank else X[:50]
    torch.testing.assert_close(
        torch.cat(runner.predict(PrivateFit(head), rows)), head.predict(mine)
    )
    fabric = Fabric(accelerator="cpu", devices=2, strategy="ddp")
    fabric.launch()
    padded = new(1e4).fit(fabric.setup_dataloaders(DataLoader(FIVE)))
    assert round(float(padded.rows_)) == 5
    ledger = PrivacyLedger(epsilon=0.5 if rank else 2.0)
    with pytest.raises(BudgetExceededError):
        fit(new(ledger=ledger), DataLoader(DATASET, 500))
    assert not ledger.entries
    three_batches = DataLoader(TensorDataset(X[: 3000 * rank], Y[: 3000 * rank]), 1000)
    return {
        "sampler": fit(new(), DataLoader(DATASET, 64, shuffle=True)),
        "replicated": fit(
            new(), RegressionDataModule.from_tensors(X, Y, validation=(X[:99], Y[:99]))
        ),
        "empty": fit(new(), three_batches, use_distributed_sampler=False),
        "five rows": fit(new(1e4), DataLoader(FIVE)),
        "unseeded": fit(
            new(seed=None, ledger=PrivacyLedger(path="ledger.json")), DataLoader(DATASET, 500)
        ),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    dist.init_process_group("gloo")
    fitted = {"plain": plain, "lightning": lightning}[sys.argv[1]](dist.get_rank())
    torch.save(
        {name: model.state_dict() for name, model in fitted.items()}, f"rank{dist.get_rank()}.pt"
    )
    dist.destroy_process_group()
