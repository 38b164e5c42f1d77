"""Making a DataLoader show each row once a pass, or refusing it."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from torch.utils.data import (
    BatchSampler,
    ConcatDataset,
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
    Subset,
    SubsetRandomSampler,
)

from torchdpreg.data.shards import Shardable


def once_each(
    loader: DataLoader[Any], rank: int, size: int, split: bool
) -> tuple[Iterable[Any], bool]:
    """A loader of the same rows, in order and each once; and whether the ranks' rows are disjoint.

    With `split`, or a DistributedSampler, each rank takes its own run of the indices, with no
    padding. `drop_last` is switched off, since one row could then add or remove a whole batch.
    """
    dataset = loader.dataset
    if isinstance(dataset, Shardable):
        return dataset.shard(rank, size), True
    if type(loader).__iter__ is not DataLoader.__iter__:
        raise _refusal(f"{type(loader).__name__} yields batches in its own way")
    if isinstance(dataset, IterableDataset):
        # Each worker would get its own copy of the stream, so it is read in this process.
        return DataLoader(dataset, loader.batch_size, collate_fn=loader.collate_fn), False

    sampler, batch_size = loader.sampler, loader.batch_size
    if loader.batch_sampler is not None:
        if type(loader.batch_sampler) is not BatchSampler:
            raise _refusal(f"the batch sampler {type(loader.batch_sampler).__name__} is unknown")
        sampler, batch_size = loader.batch_sampler.sampler, loader.batch_sampler.batch_size
    if type(sampler) is DistributedSampler:
        if (sampler.rank, sampler.num_replicas) != (rank, size):
            raise _refusal("its DistributedSampler is for other ranks than this fit's")
        split = True
    indices = _indices(sampler, dataset)
    _check_no_repeats(dataset)
    if split:
        indices = indices[len(indices) * rank // size : len(indices) * (rank + 1) // size]
    rebuilt = DataLoader(
        dataset,
        batch_size,
        sampler=indices,
        num_workers=loader.num_workers,
        collate_fn=loader.collate_fn,
        pin_memory=loader.pin_memory,
        timeout=loader.timeout,
        worker_init_fn=loader.worker_init_fn,
        multiprocessing_context=loader.multiprocessing_context,
        prefetch_factor=loader.prefetch_factor,
        persistent_workers=loader.persistent_workers,
    )
    return rebuilt, split


def _indices(sampler: Any, dataset: Any) -> Sequence[int]:
    if type(sampler) is RandomSampler:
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
    """Refuse a Subset or ConcatDataset that reaches one row twice."""
    if isinstance(dataset, Subset | ConcatDataset):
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
        "twice would break the guarantee. Use a plain DataLoader(dataset, batch_size=...)."
    )
