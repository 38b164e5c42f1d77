"""A Trainer's epochs as passes: the checks that they are whole, and their batches."""

from collections.abc import Iterator
from typing import Any

from lightning.pytorch import LightningDataModule, LightningModule, Trainer
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset

from torchdpreg.data.feed import Feed
from torchdpreg.passes.ranks import Ranks
from torchdpreg.rows import Rows, concatenate


class Batch:
    """One step of a pass. Lightning cannot look inside, so it casts nothing."""

    def __init__(self, rows: Rows | None, first: bool, last: bool) -> None:
        self.rows, self.first, self.last = rows, first, last


class Epochs:
    """Stands in for the user's loader.

    Lightning's ranks meet at every step, so one whose rows have run out takes empty steps.
    """

    def __init__(self, feed: Feed, ranks: Ranks) -> None:
        self.feed: Feed | None = feed
        self._ranks = ranks

    def __iter__(self) -> Iterator[Batch]:
        blocks, first = (rows for rows in self.feed or () if len(rows)), True
        for rows in self._ranks.in_step(blocks):
            # A copy, since Lightning reads ahead and a loader may reuse its buffer.
            yield Batch(rows and concatenate([rows]), first, last=False)
            first = False
        yield Batch(None, first, last=True)

    def close(self) -> None:
        """Let go of the rows. Later epochs are empty."""
        if self.feed is not None:
            self.feed.close()
        self.feed = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "feed": None}


def ranks_of(trainer: Trainer) -> Ranks:
    """The Trainer's own processes. An earlier Trainer may have left a larger group behind."""
    return Ranks(local=trainer.world_size == 1)


def check_trainer(trainer: Trainer, module: LightningModule) -> None:
    """Refuse a Trainer that would show the fit only some rows, or change them on the way."""
    if not isinstance(trainer.strategy, SingleDeviceStrategy | DDPStrategy):
        raise ValueError("PrivateFit runs on one device or with strategy='ddp'.")
    whole = isinstance(trainer.limit_train_batches, float) and trainer.limit_train_batches == 1
    if not whole or getattr(trainer, "overfit_batches", False):
        raise ValueError(
            "A private fit needs whole passes: with a limit on batches, one row could push another "
            "out. Remove limit_train_batches, overfit_batches and fast_dev_run."
        )
    datamodule = getattr(trainer, "datamodule", None)
    for hook in ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer"):
        if is_overridden(hook, module, LightningModule) or (
            datamodule is not None and is_overridden(hook, datamodule, LightningDataModule)
        ):
            raise ValueError(
                f"PrivateFit does not run {hook}, which could mix rows. Move its work into the "
                "dataset or the backbone."
            )


def passes_left(trainer: Trainer) -> int | None:
    """The passes that the Trainer will still allow, if it has a limit. A step is a pass."""
    limits = [(trainer.max_epochs, trainer.current_epoch), (trainer.max_steps, trainer.global_step)]
    return min(
        (limit - done for limit, done in limits if limit is not None and limit != -1), default=None
    )


def would_be_sharded(trainer: Trainer, loader: Any) -> bool:
    """Whether Lightning would have split this loader between the ranks."""
    return (
        trainer._accelerator_connector.use_distributed_sampler
        and isinstance(loader, DataLoader)
        and not isinstance(loader.dataset, IterableDataset)
        and not isinstance(loader.sampler, DistributedSampler)
    )
