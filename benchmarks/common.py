"""Shared by the benchmarks: measuring, and writing tables and plots into the docs."""

import multiprocessing
import os
import re
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

DOCS = Path(__file__).parent.parent / "docs"
CACHE = Path(__file__).parent / ".cache"


def table(header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> str:
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(name: str, text: str) -> None:
    """Print `text`, and put it between the docs' markers for `name`."""
    print(f"\n{name}\n{text}", flush=True)
    marked = re.compile(rf"(<!-- {name} -->\n).*?(<!-- /{name} -->)", re.DOTALL)
    pages = [page for page in DOCS.glob("*.md") if marked.search(page.read_text())]
    if not pages:
        raise LookupError(f"No page of the docs has markers for {name}.")
    for page in pages:
        page.write_text(marked.sub(lambda m: f"{m[1]}{text}\n{m[2]}", page.read_text()))


def figure(columns: int, rows: int = 1) -> tuple[Any, Any]:
    """A figure and its axes."""
    import matplotlib

    matplotlib.use("Agg")
    from matplotlib import pyplot

    pyplot.rcParams.update({"axes.grid": True, "grid.alpha": 0.25, "font.size": 9})
    return pyplot.subplots(
        rows, columns, figsize=(max(3.6 * columns, 6.4), 3.4 * rows), layout="constrained"
    )


def save(plot: Any, name: str) -> None:
    """Write a figure into the docs."""
    (DOCS / "images").mkdir(exist_ok=True)
    plot.savefig(DOCS / "images" / f"{name}.png", dpi=110)


def _one_quiet_thread() -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")


@contextmanager
def _pool(**options: Any) -> Iterator[Any]:
    """Fresh processes that end by themselves: terminating them leaks their semaphores."""
    with multiprocessing.get_context("spawn").Pool(**options) as pool:
        yield pool
        pool.close()
        pool.join()


def in_parallel(work: Callable[..., Any], jobs: Sequence[tuple[Any, ...]]) -> list[Any]:
    """`work(*job)` for each job, one process a core. Not for anything that is timed."""
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    try:
        with _pool(initializer=_one_quiet_thread) as pool:
            return pool.starmap(work, jobs, chunksize=max(1, len(jobs) // 64))
    finally:
        del os.environ["OMP_NUM_THREADS"], os.environ["OPENBLAS_NUM_THREADS"]


def alone(work: Callable[..., Any], *arguments: Any) -> Any:
    """`work(*arguments)` in a fresh process, so that its memory is its own."""
    with _pool(processes=1) as pool:
        return pool.apply(work, arguments)


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    """Seconds, and the result."""
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def resident(field: str = "VmRSS") -> float:
    """This process's resident memory in MB, or with "VmHWM" its peak. Linux only."""
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 976.5625


def peak_growth(work: Callable[[], Any]) -> float:
    """The MB by which resident memory rises at most during `work`, sampled every millisecond."""
    samples, done = [resident()], threading.Event()

    def watch() -> None:
        while not done.wait(0.001):
            samples.append(resident())

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        work()
    finally:
        done.set()
        watcher.join()
    return max(samples) - samples[0]


def mahalanobis(difference: Tensor, covariance: Tensor) -> float:
    """The length of a difference of coefficients, as a deviation of predictions."""
    return float((difference @ covariance @ difference).sqrt())


def ols(x: Tensor, y: Tensor, intercept: bool = True) -> Tensor:
    """The least-squares slopes."""
    if intercept:
        x, y = x - x.mean(dim=0), y - y.mean()
    return torch.linalg.lstsq(x, y[:, None], driver="gels").solution[:, 0]
