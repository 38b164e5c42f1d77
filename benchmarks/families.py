"""Accuracy on made-up families of columns, each awkward in one way, at widths from 1 to 1,000."""

import warnings
from collections.abc import Callable

import numpy as np

from benchmarks.common import in_parallel, publish, table
from benchmarks.tasks import RUINED, non_private, r_squared
from torchdpreg import FitWarning, PrivateLinearRegression

ROWS, RUNS = 10_000, 3
WIDTHS = (1, 10, 127, 130, 1000)
# The target depends on at most this many columns, and they explain this part of its variance.
USED, EXPLAINED = 10, 0.6

Family = Callable[[np.random.Generator, tuple[int, int]], np.ndarray]
FAMILIES: dict[str, Family] = {
    "Gaussian": lambda r, size: r.normal(size=size),
    "Shifted by up to 10^9 deviations": lambda r, size: (
        r.normal(size=size) + 10 ** r.uniform(0, 9, size[1])
    ),
    "Mixed units, 10^-9 to 10^9": lambda r, size: (
        r.normal(1, 1, size) * 10 ** r.uniform(-9, 9, size[1])
    ),
    "Sparse: 95% zeros": lambda r, size: r.exponential(size=size) * (r.random(size) < 0.05),
    "Lopsided indicators, z-scored": lambda r, size: _standard(
        r.random(size) < r.uniform(0.02, 0.1, size[1])
    ),
    "Skewed: log-normal": lambda r, size: r.lognormal(size=size),
}


def _standard(x: np.ndarray) -> np.ndarray:
    return (x - x.mean(axis=0)) / x.std(axis=0)


def shares(family: str, width: int) -> list[float]:
    """Our test R squared over the non-private fit's, at epsilon 1."""
    random = np.random.default_rng(width)
    x = FAMILIES[family](random, (2 * ROWS, width))
    signal = _standard(_standard(x[:, :USED]).sum(axis=1))
    y = signal * EXPLAINED**0.5 + random.normal(size=len(x)) * (1 - EXPLAINED) ** 0.5
    coef, intercept = non_private(x[:ROWS], y[:ROWS], False)
    best = r_squared(x[ROWS:] @ coef + intercept, y[ROWS:], False)
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        fits = (PrivateLinearRegression(epsilon=1.0).fit(x[:ROWS], y[:ROWS]) for _ in range(RUNS))
        return [r_squared(fit.predict(x[ROWS:]).numpy(), y[ROWS:], False) / best for fit in fits]


def main() -> None:
    runs = np.reshape(
        in_parallel(shares, [(family, width) for family in FAMILIES for width in WIDTHS]),
        (len(FAMILIES), len(WIDTHS), RUNS),
    )
    rows = [
        [family, *(f"{np.median(cell):.2f}" for cell in cells), f"{np.mean(cells < RUINED):.0%}"]
        for family, cells in zip(FAMILIES, runs, strict=True)
    ]
    publish("families", table(["Columns", *(f"{width:,}" for width in WIDTHS), "Ruined"], rows))


if __name__ == "__main__":
    main()
