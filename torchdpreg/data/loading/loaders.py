"""Making a DataLoader show each row once a pass, and alone; or refusing it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from torch.utils.data import (
    BatchSampler,
    ChainDataset,
    ConcatDataset,
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
    Subset,
    SubsetRandomSampler,
    TensorDataset,
    default_collate,
)

from torchdpreg.data.loading.batches import MISSING, CollateAlone, Pair, Pairs, join
from torchdpreg.data.loading.reach import is_a
from torchdpreg.data.loading.secrecy import SecretWorker
from torchdpreg.data.loading.wrappers import hidden_loaders
from torchdpreg.data.shards import Shardable


def is_split(loader: DataLoader[Any], rank: int, size: int) -> bool:
    """Whether the loader's own sampler shares its dataset between the ranks."""
    sampler, batches = loader.sampler, loader.batch_sampler
    if is_a(batches, "accelerate", "BatchSamplerShard"):
        shard: Any = batches
        theirs = shard.process_index, shard.num_processes
    elif type(sampler := getattr(batches, "sampler", sampler)) is DistributedSampler:
        theirs = sampler.rank, sampler.num_replicas
    else:
        return False
    if theirs != (rank, size):
        raise _refusal("its DistributedSampler is for other ranks than this fit's")
    return True


def once_each(
    loader: DataLoader[Any], part: int, parts: int, collate: CollateAlone
) -> Iterable[Any]:
    """A loader of the same rows, in order and each once; or of one run of them, with no padding.

    `drop_last` is switched off, since one row could then add or remove a whole batch.
    """
    dataset = loader.dataset
    if type(loader).__iter__ is not DataLoader.__iter__:
        raise _refusal(f"{type(loader).__name__} yields batches in its own way")
    _check_no_repeats(dataset)
    if isinstance(dataset, IterableDataset):
        if is_a(dataset, "accelerate", "IterableDatasetShard"):
            raise _refusal("Accelerate pads its stream with repeated rows")
        # Each worker would get its own copy of the stream, so it is read in this process.
        dataset, collate_fn = _collation(loader, collate)
        return DataLoader(dataset, loader.batch_size, collate_fn=collate_fn)

    sampler, batch_size = _unbatched(loader._index_sampler, loader.batch_sampler is not None)
    listed = collate.in_order and isinstance(sampler, list | tuple | range)
    indices = sampler if listed else _indices(sampler, dataset)
    dataset, collate_fn = _collation(loader, collate)
    return DataLoader(
        dataset,
        batch_size,
        sampler=indices[len(indices) * part // parts : len(indices) * (part + 1) // parts],
        num_workers=loader.num_workers,
        collate_fn=collate_fn,
        pin_memory=loader.pin_memory,
        timeout=loader.timeout,
        worker_init_fn=SecretWorker(loader.worker_init_fn),
        multiprocessing_context=loader.multiprocessing_context,
        prefetch_factor=loader.prefetch_factor,
        persistent_workers=loader.persistent_workers,
    )


def check_hidden_loaders(stream: object) -> None:
    """Refuse a stream of unknown kind around a loader that would have had to be rebuilt."""
    for dataset, sampler, workers in hidden_loaders(stream):
        if isinstance(dataset, Shardable):
            continue
        _check_no_repeats(dataset)
        if getattr(sampler, "drop_last", False):
            raise _refusal("it is wrapped, and has drop_last set")
        if isinstance(dataset, IterableDataset):
            if workers > 1 or is_a(dataset, "accelerate", "IterableDatasetShard"):
                raise _refusal("it is wrapped, and several processes each read its stream")
            continue
        if type(sampler) is BatchSampler:
            sampler = sampler.sampler
        if type(sampler) is DistributedSampler and sampler.num_replicas > 1:
            raise _refusal("it is wrapped, and its DistributedSampler pads or drops rows")
        if len(_indices(sampler, dataset)) < len(sampler):
            raise _refusal("it is wrapped, and its sampler names a row twice")


class _OneByOne:
    """A dataset whose rows are converted as they are read.

    It passes attributes on, since a `worker_init_fn` takes it for the user's own.
    """

    __getitems__ = None

    def __init__(self, dataset: Any, collate: CollateAlone) -> None:
        vars(self).update(_rows=dataset, _collate=collate)

    def __getitem__(self, index: int) -> Pair:
        # `__getitems__` may pad or infer dtypes by batch, so it too is asked for one row.
        fetch = getattr(self._rows, "__getitems__", None)
        try:
            batch = fetch([index]) if fetch else [self._rows[index]]
        except Exception as error:
            if self._collate.strict or not _is_about_a_value(error):
                raise
            return MISSING
        return self._collate(batch)  # type: ignore[no-any-return]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(self._rows, name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._rows, name, value)


def _is_about_a_value(error: Exception) -> bool:
    """Whether a row's own content may have caused an error, which could also quote it.

    Other errors, as of a disk or a device, must stop the fit: all later rows might be lost.
    """
    kinds = (ValueError, TypeError, LookupError, ArithmeticError, AttributeError, AssertionError)
    return isinstance(error, kinds) or is_a(error, "PIL", "UnidentifiedImageError")


class _OneAfterAnother(IterableDataset[Pair]):
    """A stream whose rows are converted as they are read."""

    def __init__(self, dataset: Any, collate: CollateAlone) -> None:
        self._rows, self._collate = dataset, collate

    def __iter__(self) -> Iterator[Pair]:
        return (self._collate([row]) for row in self._rows)


def _collation(loader: DataLoader[Any], collate: CollateAlone) -> tuple[Any, Any]:
    """The dataset and `collate_fn` that convert the loader's rows alone."""
    dataset, theirs = loader.dataset, loader.collate_fn
    if loader.batch_sampler is None:  # Its items are whole batches.
        return dataset, theirs
    if theirs is not default_collate:
        collate = replace(collate, theirs=theirs)
    elif _holds_tensors(dataset):
        return dataset, theirs
    alone = _OneAfterAnother if isinstance(dataset, IterableDataset) else _OneByOne
    return alone(dataset, collate), Pairs if collate.in_order else join


def _holds_tensors(dataset: Any) -> bool:
    """Whether all rows have one dtype by construction."""
    return (
        _holds_tensors(dataset.dataset)
        if type(dataset) is Subset
        else (type(dataset) is TensorDataset)
    )


def _unbatched(sampler: Any, batched: bool) -> tuple[Any, int | None]:
    """The sampler of single indices under a loader's index sampler, and the batch size."""
    if not batched:
        return sampler, None
    if is_a(sampler, "accelerate", "BatchSamplerShard"):
        sampler = sampler.batch_sampler
    if type(sampler) is not BatchSampler:
        raise _refusal(f"the batch sampler {type(sampler).__name__} is unknown")
    return sampler.sampler, sampler.batch_size


def _indices(sampler: Any, dataset: Any) -> Sequence[int]:
    if type(sampler) is RandomSampler or is_a(sampler, "accelerate", "SeedableRandomSampler"):
        if sampler.replacement or sampler._num_samples is not None:
            raise _refusal("its RandomSampler has replacement or num_samples set")
        return range(len(sampler.data_source))
    if type(sampler) is SequentialSampler:
        return range(len(sampler.data_source))
    if type(sampler) is DistributedSampler:
        return range(len(dataset))
    if type(sampler) is SubsetRandomSampler:
        sampler = sampler.indices
    elif not isinstance(sampler, list | tuple | range):
        raise _refusal(f"the sampler {type(sampler).__name__} may repeat rows")
    return sorted({int(index) % len(dataset) for index in sampler})


def _check_no_repeats(dataset: Any) -> None:
    """Refuse a dataset made of others that reaches one row twice."""
    if isinstance(dataset, ChainDataset):
        parts = list(dataset.datasets)
        if len(set(map(id, parts))) < len(parts):
            raise _refusal("its ChainDataset holds one stream twice")
    elif isinstance(dataset, Subset | ConcatDataset):
        seen: dict[int, set[int]] = {}
        for base, indices in _leaves(dataset, range(len(dataset))):
            earlier, distinct = seen.setdefault(id(base), set()), set(indices)
            if len(distinct) < len(indices) or not earlier.isdisjoint(distinct):
                raise _refusal("its Subset or ConcatDataset holds some rows twice")
            earlier.update(distinct)


def _leaves(dataset: Any, indices: Sequence[int]) -> Iterator[tuple[Any, Sequence[int]]]:
    if isinstance(dataset, Subset):
        length = len(dataset.dataset)  # type: ignore[arg-type]
        yield from _leaves(dataset.dataset, [int(dataset.indices[i]) % length for i in indices])
    elif isinstance(dataset, ConcatDataset):
        ends = dataset.cumulative_sizes
        for part, start, end in zip(dataset.datasets, [0, *ends], ends, strict=False):
            yield from _leaves(part, [i - start for i in indices if start <= i < end])
    else:
        yield dataset, indices


def _refusal(reason: str) -> ValueError:
    return ValueError(
        f"This loader cannot be shown to give each row once a pass: {reason}. A row that counted "
        "twice would break the guarantee. Pass a plain DataLoader(dataset, batch_size=...) "
        "itself, with nothing around it."
    )
