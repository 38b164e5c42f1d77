"""Work on blocks or columns of text in several threads, in order and in bounded memory."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import pyarrow as pa

Block = TypeVar("Block")
Result = TypeVar("Result")

# One thread reads and cuts the text, and it cannot keep more than this many busy.
_MOST_THREADS = 8
# With fewer cells in each column, starting threads and taking turns cost more than they save.
_LEAST_ROWS = 2**13


def each_column(
    work: Callable[[Block], Result], columns: Iterable[Block], rows: int
) -> list[Result]:
    """`work` on each of some columns, which have so many `rows`."""
    return list((in_threads if rows >= _LEAST_ROWS else map)(work, columns))


def in_threads(work: Callable[[Block], Result], blocks: Iterable[Block]) -> Iterator[Result]:
    """`map(work, blocks)`, on as many cores as Arrow uses.

    `work` must not touch the filters of warnings, which all threads share.
    """
    threads = min(pa.cpu_count(), _MOST_THREADS)
    if threads == 1:
        yield from map(work, blocks)
        return
    pending = deque[Future[Result]]()
    with ThreadPoolExecutor(threads, "torchdpreg") as pool:
        for block in blocks:
            pending.append(pool.submit(work, block))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
