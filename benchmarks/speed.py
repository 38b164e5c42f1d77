"""Time and memory, as ratios to a peer in the same run."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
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
from benchmarks.tables import orders, shops
from torchdpreg import PrivateLinearRegression
from torchdpreg.data.synthetic import SyntheticRows
from torchdpreg.privacy.noise import GAUSSIAN, add_noise

Lines = list[tuple[str, float, float, str]]


def rows(count: int, features: int, seed: int = 0) -> SyntheticRows:
    return SyntheticRows(count, features, mean=3.0, condition=100.0, seed=seed)


def ours(*data: Any, curves: bool = False) -> PrivateLinearRegression:
    return PrivateLinearRegression(epsilon=1.0, curves=curves).fit(*data)


def median_seconds(work: Callable[[], Any], runs: int = 3) -> float:
    return statistics.median(timed(work)[0] for _ in range(runs))


def in_turns(works: list[Callable[[], Any]], runs: int = 3) -> list[float]:
    """Each work's median seconds. A pause lets the threads of the one before stop spinning."""

    def rested(work: Callable[[], Any]) -> float:
        time.sleep(0.3)
        return timed(work)[0]

    return np.median([list(map(rested, works)) for _ in range(runs)], axis=0).tolist()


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


def usual_way(path: Path) -> None:
    """pandas and scikit-learn, with no privacy."""
    table = pd.read_csv(path) if path.suffix == ".csv" else pd.read_parquet(path)
    table["date"] = (pd.to_datetime(table["date"]) - pd.Timestamp(0)).dt.days
    y = table.pop("y")
    LinearRegression().fit(pd.get_dummies(table, drop_first=True), y)


def write_orders(path: Path, millions: int) -> None:
    tables = (pa.table(orders(10**6, seed)) for seed in range(millions))
    first = next(tables)
    if path.suffix == ".csv":
        plain = pyarrow.csv.WriteOptions(quoting_style="none")
        writer = pyarrow.csv.CSVWriter(path, first.schema, write_options=plain)
    else:
        writer = pq.ParquetWriter(path, first.schema)
    with writer:
        for each in chain([first], tables):
            writer.write_table(each)


def file_fit(path: Path) -> tuple[float, float]:
    """A fit's seconds, and the process's peak memory."""
    return timed(partial(ours, path, "y"))[0], resident("VmHWM")


def table_lines(folder: str) -> Lines:
    """The million-row table, as CSV and as Parquet."""
    lines: Lines = []
    for suffix, name in ((".csv", "CSV"), (".parquet", "Parquet")):
        write_orders(path := Path(folder, "orders" + suffix), 1)
        works = [
            partial(usual_way, path),
            *(partial(ours, path, "y", curves=c) for c in (False, True)),
        ]
        theirs, straight, curved = in_turns(works)
        lines.append(
            (f"{name}, 1,000,000 rows, over pandas and scikit-learn", straight, theirs, "s")
        )
        lines.append(("The same with curves", curved, theirs, "s"))
    sizes = []
    for millions in (1, 10):
        write_orders(path := Path(folder, "orders.csv"), millions)
        sizes.append(alone(file_fit, path))
    (short, less), (long, more) = sizes
    lines.append(("That CSV, 10 million rows over 1 million: time", long, short, "s"))
    return [*lines, ("The same, the process's peak memory", more, less, "MB")]


def level_lines() -> Lines:
    """Shops that nobody declared: the time, and R² on new rows beside the best that there is."""
    few, many = (shops(np.full(count, 150_000 // count)) for count in (10, 500))
    seconds = in_turns([partial(ours, table, "y") for table in (many, few)], runs=5)
    lines: Lines = [("150,000 rows, 500 shops over 10 shops", *seconds, "s")]
    ranks = 1 / np.arange(1, 5001)
    ranked = (ranks / ranks.sum() * 2_000_000).round().astype(int)
    for name, sizes in (("500 shops", np.full(500, 300)), ("5,000 shops", ranked)):
        train, test = shops(sizes), shops(sizes // 10, seed=1)
        errors = ours(train, "y").predict(test).numpy() - test["y"]
        r2 = 1 - (errors**2).mean() / test["y"].var()
        lines.append((f"R² with {name}, over the true model's", r2, 1 - 0.08 / test["y"].var(), ""))
    ten = shops(np.full(10, 200_000))
    seconds = in_turns([partial(ours, table, "y") for table in (train, ten)])
    return [*lines, ("2,000,000 rows, 5,000 shops over 10 shops", *seconds, "s")]


def in_memory_growth() -> float:
    x, y = (
        torch.empty(2_000_000, 50, dtype=torch.float64),
        torch.empty(2_000_000, dtype=torch.float64),
    )
    for block, *places in zip(rows(2_000_000, 50), x.split(8192), y.split(8192), strict=True):
        for place, part in zip(places, block, strict=True):
            place.copy_(part)
    return peak_growth(lambda: ours(x, y))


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
    x, y = x[:200_000], y[:200_000]
    fits = [partial(fit, x, y) for fit in (ours, LinearRegression().fit)]
    tenth, their_tenth, small_gram = in_turns([*fits, partial(np.matmul, x.T, x)], runs=7)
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
        files = table_lines(folder)
    lines = [
        ("2,000,000 x 50, over scikit-learn's `LinearRegression`", mine, theirs, "s"),
        ("The same, over one Gram matrix in NumPy", mine, gram, "s"),
        ("The same fit's coefficient error, over OLS's", error, best, ""),
        ("The same fit's peak memory beyond the input, over the input", growth, 816.0, "MB"),
        ("200,000 x 50, over scikit-learn's `LinearRegression`", tenth, their_tenth, "s"),
        ("The same, over one Gram matrix in NumPy", tenth, small_gram, "s"),
        (
            "20,000 x 10 with every core busy: all threads over one",
            *when_busy(small_x, small_y),
            "s",
        ),
        ("20,000 x 10, over 10 epochs of Opacus (batch 256)", small, opacus, "s"),
        *files,
        *level_lines(),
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
