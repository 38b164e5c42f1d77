"""Loaders inside other objects: known wrappers are taken off, and the rest are looked into."""

from collections.abc import Iterator
from typing import Any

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
    for hook, arguments in (("prepare_data", ()), ("setup", ("fit",))):
        if hasattr(datamodule, hook):
            getattr(datamodule, hook)(*arguments)
    return datamodule.train_dataloader()


def hidden_loaders(stream: object) -> Iterator[tuple[Any, Any, int]]:
    """The dataset, index sampler and workers of each DataLoader that `stream` holds or reads."""
    for found in reachable(stream):
        if issubclass(type(found), DataLoader):
            yield found.dataset, found._index_sampler, found.num_workers
        elif issubclass(type(found), _BaseDataLoaderIter):
            yield found._dataset, found._index_sampler, found._num_workers
