"""Time and memory, as ratios to a peer in the same run."""

import os
import statistics
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import torch
from sklearn.linear_model import LinearRegression

from benchmarks.common import (
    alone,
    figure,
    mahalanobis,
    peak_growth,
    publish,
    resident,
    save,
    table,
    timed,
)
from benchmarks.rivals import opacus_fit
from torchdpreg import PrivateLinearRegression
from torchdpreg.data.formats.files import FileRows
from torchdpreg.data.synthetic import SyntheticRows
from torchdpreg.privacy.noise import GAUSSIAN, add_noise


def rows(count: int, features: int, seed: int = 0) -> SyntheticRows:
    return SyntheticRows(count, features, mean=3.0, condition=100.0, seed=seed)


def ours(*data: Any) -> PrivateLinearRegression:
    return PrivateLinearRegression(epsilon=1.0).fit(*data)


def median_seconds(work: Callable[[], Any], runs: int = 3) -> float:
    return statistics.median(timed(work)[0] for _ in range(runs))


def when_busy(*data: Any) -> tuple[float, float]:
    """A fit's seconds with torch's own number of threads and with one, while all cores spin."""
    threads, runs = torch.get_num_threads(), []
    spin = [sys.executable, "-c", "while True: pass"]
    spinners = [subprocess.Popen(spin) for _ in range(os.cpu_count() or 1)]
    try:
        for count in (threads, 1) * 9:
            torch.set_num_threads(count)
            runs.append(timed(partial(ours, *data))[0])
    finally:
        torch.set_num_threads(threads)
        for spinner in spinners:
            spinner.kill()
            spinner.wait()
    return statistics.median(runs[::2]), statistics.median(runs[1::2])


def in_memory_growth() -> float:
    x, y = (
        torch.empty(2_000_000, 50, dtype=torch.float64),
        torch.empty(2_000_000, dtype=torch.float64),
    )
    for block, *places in zip(rows(2_000_000, 50), x.split(8192), y.split(8192), strict=True):
        for place, part in zip(places, block, strict=True):
            place.copy_(part)
    return peak_growth(lambda: ours(x, y))


def parquet_fit(path: Path) -> tuple[float, float, float]:
    before = resident()
    return (
        timed(lambda: ours(FileRows(path, "y")))[0],
        resident("VmHWM"),
        resident("VmHWM") - before,
    )


def write_parquet(path: Path, count: int) -> None:
    names = [*(f"x{j}" for j in range(20)), "y"]
    with pq.ParquetWriter(
        path, pa.schema([(n, pa.float64()) for n in names]), use_dictionary=False
    ) as writer:
        group = []
        for number, (x, y) in enumerate(rows(count, 20), 1):
            group.append(pa.table([*x.T.contiguous().numpy(), y.numpy()], names))
            if number % 32 == 0 or number * 8192 >= count:
                writer.write_table(pa.concat_tables(group))
                group = []


def main() -> None:
    warnings.simplefilter("ignore")
    runs = []
    for seed in range(3):
        data = rows(2_000_000, 50, seed)
        x, y = (part.numpy() for part in data.tensors())
        (mine, model), (theirs, reference) = (
            timed(partial(ours, x, y)),
            timed(partial(LinearRegression().fit, x, y)),
        )
        found = (
            mahalanobis(torch.as_tensor(m.coef_) - data.coef, data.covariance)
            for m in (model, reference)
        )
        runs.append([mine, theirs, timed(partial(np.matmul, x.T, x))[0], *found])
    mine, theirs, gram, error, best = np.median(runs, axis=0)
    tenth, their_tenth = (
        median_seconds(partial(fit, x[:200_000], y[:200_000]), 5)
        for fit in (ours, LinearRegression().fit)
    )
    small_x, small_y = (part.float() for part in rows(20_000, 10).tensors())
    small = median_seconds(partial(ours, small_x, small_y), 9)
    opacus = median_seconds(
        partial(
            opacus_fit, small_x, small_y[:, None], 1, torch.nn.MSELoss(), 1.0, 1e-6, 10, 256, 0.01
        )
    )
    growth = alone(in_memory_growth)
    noise = median_seconds(partial(add_noise, np.zeros(10**7), 1.0, GAUSSIAN, os.urandom))
    unsafe = median_seconds(lambda: np.random.default_rng().normal(size=10**7))
    with tempfile.TemporaryDirectory() as folder:
        files = []
        for count in (2_000_000, 20_000_000):
            write_parquet(path := Path(folder, "rows.parquet"), count)
            files.append(alone(parquet_fit, path))
    lines = [
        ("2,000,000 x 50, over scikit-learn's `LinearRegression`", mine, theirs, "s"),
        ("The same, over one Gram matrix in NumPy", mine, gram, "s"),
        ("The same fit's coefficient error, over OLS's", error, best, ""),
        ("The same fit's peak memory beyond the input, over the input", growth, 816.0, "MB"),
        ("200,000 x 50, over scikit-learn's `LinearRegression`", tenth, their_tenth, "s"),
        (
            "20,000 x 10 with every core busy: all threads over one",
            *when_busy(small_x, small_y),
            "s",
        ),
        ("20,000 x 10, over 10 epochs of Opacus (batch 256)", small, opacus, "s"),
        (
            "Parquet, 20 columns: 20 million rows over 2 million, time",
            files[1][0],
            files[0][0],
            "s",
        ),
        ("The same, the process's peak memory", files[1][1], files[0][1], "MB"),
        ("The same, its growth during the fit", files[1][2], files[0][2], "MB"),
        ("10 million safe Gaussian draws, over NumPy's unsafe ones", noise, unsafe, "s"),
    ]
    publish(
        "speed",
        table(
            ["Measure", "Ratio", "Figures"],
            [[n, f"{a / b:.3g}", f"{a:.3g} / {b:.3g} {u}"] for n, a, b, u in lines],
        ),
    )

    plot, axes = figure(2)
    sweeps = (
        [(n, 20) for n in (10**4, 10**5, 10**6, 4 * 10**6)],
        [(200_000, d) for d in (5, 20, 80, 320)],
    )
    for which, (axis, sizes) in enumerate(zip(axes, sweeps, strict=True)):
        seconds = []
        for size in sizes:
            x, y = (part.numpy() for part in rows(*size).tensors())
            seconds.append([timed(partial(fit, x, y))[0] for fit in (ours, LinearRegression().fit)])
        axis.loglog(
            [size[which] for size in sizes],
            seconds,
            "o-",
            label=["torchdpreg", "scikit-learn, not private"],
        )
        axis.set(xlabel=("rows (20 columns)", "columns (200,000 rows)")[which], ylabel="seconds")
    axes[0].legend()
    save(plot, "time")


if __name__ == "__main__":
    main()
