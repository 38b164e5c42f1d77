"""Loaders inside other objects: known wrappers are taken off, and the rest are looked into."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import torch.distributed as dist
from filelock import FileLock
from torch.utils.data import DataLoader
from torch.utils.data.dataloader import _BaseDataLoaderIter
from tqdm import tqdm

from torchdpreg.data.loading.reach import is_a, reachable


def unwrap(source: Any) -> tuple[Any, bool]:
    """What tqdm, Fabric or Accelerate wrapped; and whether that was to split it between ranks.

    Beyond that, they only show progress and move batches to a device.
    """
    split = False
    while True:
        if isinstance(source, tqdm) and source.iterable is not None:
            source.leave = False  # The bar would stay at zero: a fit shows its own.
            source.close()
            source = source.iterable
        elif is_a(source, "lightning", "_FabricDataLoader"):
            source = source._dataloader
        elif is_a(source, "accelerate", "DataLoaderShard"):
            source = source.base_dataloader
        elif is_a(source, "accelerate", "DataLoaderDispatcher"):
            source, split = source.base_dataloader, True
        else:
            return source, split


def training_loader(datamodule: Any) -> Any:
    """A data module's loader, after the hooks that a Trainer would call first."""
    if hasattr(datamodule, "prepare_data"):
        with _one_rank_at_a_time():  # It may download, and write files.
            datamodule.prepare_data()
    if hasattr(datamodule, "setup"):
        datamodule.setup("fit")
    return datamodule.train_dataloader()


def _one_rank_at_a_time() -> AbstractContextManager[Any]:
    """A lock for one machine. A barrier would hang a fit that only some ranks make."""
    if not (dist.is_available() and dist.is_initialized()):
        return nullcontext()
    user = os.getuid() if hasattr(os, "getuid") else ""
    return FileLock(Path(tempfile.gettempdir(), f"torchdpreg-prepare-{user}.lock"))


def hidden_loaders(stream: object) -> Iterator[tuple[Any, Any, int]]:
    """The dataset, index sampler and workers of each DataLoader that `stream` holds or reads."""
    for found in reachable(stream):
        if issubclass(type(found), DataLoader):
            yield found.dataset, found._index_sampler, found.num_workers
        elif issubclass(type(found), _BaseDataLoaderIter):
            yield found._dataset, found._index_sampler, found._num_workers
