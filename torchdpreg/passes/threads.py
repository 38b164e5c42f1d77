"""Keeping small work off torch's thread pool.

Every parallel operation waits for its slowest thread. On a busy machine that wait is a time slice
of the scheduler, which is far longer than a small product takes.

`torch.set_num_threads` would also set the number that new threads of the process start with. So the
runtimes under torch are told directly, by calls that concern the calling thread alone.
"""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

import torch

# Tensors with fewer entries fit in one core's cache, and gain little from a second thread.
POOL_ENTRIES = 2**18


@contextmanager
def threads_for(entries: int) -> Iterator[None]:
    """One thread for work on tensors of few `entries`. No other thread's setting is touched."""
    threads = torch.get_num_threads()  # The first call in a thread also applies torch's setting.
    if threads == 1 or entries >= POOL_ENTRIES:
        yield
        return
    set_openmp, swap_mkl = _setter("omp_set_num_threads"), _setter("MKL_Set_Num_Threads_Local")
    mkl_threads = swap_mkl(1)
    try:
        set_openmp(1)
        yield
    finally:
        set_openmp(threads)
        swap_mkl(mkl_threads)


@cache
def _setter(name: str) -> Callable[[int], int]:
    """A function of a library that torch is linked to. If none is found, the pool stays in use."""
    try:
        return ctypes.CDLL(torch._C.__file__)[name]
    except (AttributeError, OSError):
        return lambda threads: threads
