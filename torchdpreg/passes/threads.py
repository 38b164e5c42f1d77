"""Keeping small work off torch's thread pool.

Every parallel operation waits for its slowest thread. On a busy machine that wait is a time slice
of the scheduler, which is far longer than a small product takes.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

# Tensors with fewer entries fit in one core's cache, and gain little from a second thread.
POOL_ENTRIES = 2**18


@contextmanager
def threads_for(entries: int) -> Iterator[None]:
    """One thread for work on tensors of few `entries`. The caller's setting is restored."""
    threads = torch.get_num_threads()
    if threads == 1 or entries >= POOL_ENTRIES:
        yield
        return
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
