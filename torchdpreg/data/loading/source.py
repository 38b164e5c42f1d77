"""A rank's batches as pairs (X, y): each row once a pass, read alone and under secret draws."""

import copy
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

from torch.utils.data import DataLoader, IterableDataset, TensorDataset, default_collate

from torchdpreg.data.arrays import dense
from torchdpreg.data.columns.containers import is_table
from torchdpreg.data.loading.batches import CollateAlone, Pair, Pairs, join, split
from torchdpreg.data.loading.digest import digest_of
from torchdpreg.data.loading.loaders import check_hidden_loaders, is_split, once_each
from torchdpreg.data.loading.secrecy import SecretDraws, generators_of, new_key
from torchdpreg.data.loading.texts import texts_of
from torchdpreg.data.loading.wrappers import unwrap
from torchdpreg.data.shards import InMemory, Shardable


class Source:
    """One rank's part of a `Shardable`, a loader or any other stream of batches.

    `shared` says that every rank has all the rows, and takes a part of them by position.
    """

    def __init__(
        self, data: Any, collate: CollateAlone, rank: int, size: int, shared: bool
    ) -> None:
        data, dispatched = unwrap(data)
        self.dataset: Any = data.dataset if isinstance(data, DataLoader) else data
        self._loader = data if isinstance(data, DataLoader) else None
        self._collate, self._rank, self._alone = collate, rank, size == 1
        # Our own readers draw nothing at random, and never repeat a row.
        self._ours = isinstance(self.dataset, Shardable)
        # Whether the rows come from code that may not give them a second time.
        self.is_stream = not self._ours and (
            self._loader is None or isinstance(self.dataset, IterableDataset)
        )
        if self._loader is not None:
            shared |= self._ours or dispatched or is_split(self._loader, rank, size)
        if shared and self.is_stream and size > 1:
            raise ValueError(
                "A stream cannot be split between ranks by position. Give each rank its own rows, "
                "or use tensors or a map-style dataset."
            )
        # Whether the ranks' rows are disjoint by construction.
        self.disjoint = shared or size == 1
        # Whether that rests on the ranks holding their rows in one order. Files are compared apart.
        self.needs_one_order = (
            shared and size > 1 and (not self._ours or isinstance(self.dataset, InMemory))
        )
        self._generators = [] if self._ours else generators_of(data)
        self._key = new_key()
        self._opened: Iterator[Pair] | None = None
        self._draws = SecretDraws(self._generators, self._key)
        # Where the draws were when the stream was first read ahead.
        self._position: Any = None
        self._batches = self._part(*((rank, size) if shared else (0, 1)))
        # Whether its pairs are copies of rows that were each converted alone.
        self.collates = getattr(self._batches, "collate_fn", None) is join
        if self.is_stream:
            check_hidden_loaders(self.dataset)
        with SecretDraws(self._generators, self._key).active():
            self.reads_once = self.is_stream and _hands_out_one_iterator(self.dataset)

    def __iter__(self) -> Iterator[Pair]:
        opened, self._opened = self._opened, None
        if opened is not None:
            return opened
        # One key for all passes, so that they see the same rows.
        self._draws = SecretDraws(self._generators, self._key)
        return self._pairs(self._batches, self._draws)

    def first(self) -> Pair | None:
        """The first pair that shows the rows' form. The next pass still starts before it."""
        opened, read = iter(self), []
        for pair in opened:
            read.append(pair)
            if pair[0] is not None:
                break
        else:
            self._raise_the_datasets_error()
            read += self._empty_batch()
        if self.is_stream:  # A loader that the stream makes for itself exists only now.
            check_hidden_loaders(self._draws.opened)
        self._opened = chain(read, opened)
        return read[-1] if read and read[-1][0] is not None else None

    def ahead(self) -> Iterator[Pair]:
        """The pairs of the next pass, which keeps those that are read here and starts with them."""
        opened, read = iter(self), list[Pair]()
        self._opened = chain(read, opened)
        if self._position is None:
            self._position = self._draws.position()

        def kept(pair: Pair) -> Pair:
            reused = self.is_stream and not self.collates  # A stream may reuse its buffer.
            read.append(copy.deepcopy(pair) if reused else pair)
            return read[-1]

        return map(kept, opened)

    def restarts(self) -> bool:
        """Whether a stream that looks re-iterable is, or goes on from one shared iterator.

        Only reading it to its end shows that, so a stream of unknown kind costs one more pass.
        """
        if not self.is_stream or isinstance(self.dataset, list | tuple):
            return True
        deque(self, maxlen=0)
        return self.first() is not None

    def digest(self, key: int, again: bool) -> str | None:
        """A digest of the first raw rows that this rank holds. It never leaves the job.

        If they can be read `again`, that is done under `key`, so that ranks with one key and the
        same rows agree whatever is done to them at random.
        """
        if again:
            self.close()
            return digest_of(self._pairs(self._part(0, 1), SecretDraws(self._generators, key)))
        digest = digest_of(self.ahead())
        if self._draws.position() != self._position:
            raise ValueError(
                "This stream draws random numbers and may not be read twice, so the ranks cannot "
                "check that their rows differ. If each has its own, pass ranks='sharded'."
            )
        return digest

    def leave_to_leader(self) -> None:
        """Let rank 0 read all of its rows, and the other ranks none."""
        self.take_all()
        self._batches = self._batches if self._rank == 0 else ()

    def take_all(self) -> None:
        """Read all the rows of this rank, which are its own and not a copy of the others'."""
        self._opened, self._batches = None, self._part(0, 1)

    def close(self) -> None:
        """Let go of a pass that was begun."""
        self._opened = self._draws.opened = None

    def _part(self, part: int, parts: int) -> Iterable[Any]:
        if self._ours:
            return self.dataset.shard(part, parts)  # type: ignore[no-any-return]
        if self._loader is None:
            return self.dataset  # type: ignore[no-any-return]
        return once_each(self._loader, part, parts, self._collate)

    def _pairs(self, batches: Iterable[Any], draws: SecretDraws) -> Iterator[Pair]:
        for batch in batches if self._ours else draws.read(batches):
            if isinstance(batch, Pairs):
                yield from batch.pairs
            else:
                x, y = split(batch, self._collate.supervised)
                text = self._collate.text and x is not None and not is_table(x)
                yield texts_of(x) if text else dense(x), y

    def _raise_the_datasets_error(self) -> None:
        """If no row at all can be read, the fault is in the dataset's code: let its error show."""
        if self._loader is not None and not self._ours and not self.reads_once and self._alone:
            batches = once_each(self._loader, 0, 1, replace(self._collate, strict=True))
            next(self._pairs(batches, SecretDraws(self._generators, self._key)), None)

    def _empty_batch(self) -> list[Pair]:
        """The batch of no rows that a loader over tensors would give."""
        plain = self._loader is not None and self._loader.collate_fn is default_collate
        if plain and type(self.dataset) is TensorDataset:
            return [split([t[:0] for t in self.dataset.tensors], self._collate.supervised)]
        return []


def _hands_out_one_iterator(stream: Any) -> bool:
    return isinstance(stream, Iterator) or iter(stream) is iter(stream)
