"""Made-up tables for the speed benchmarks."""

import numpy as np
import pandas as pd


def orders(rows: int, seed: int = 0) -> pd.DataFrame:
    """12 numbers, 5 text columns of 8 levels, a date, and a target `y` that has two bends."""
    rng = np.random.default_rng(seed)
    numbers = rng.standard_normal((rows, 12)) + 0.5 * rng.standard_normal((rows, 1))
    y = numbers @ np.linspace(-1, 1, 12) + np.sin(2 * numbers[:, 0]) + np.abs(numbers[:, 1])
    table = {f"x{j}": (50 + 10 ** (j % 3) * numbers[:, j]).round(4) for j in range(12)}
    for j in range(5):
        codes = rng.integers(8, size=rows)
        table[f"kind{j}"] = np.array([f"kind {letter}" for letter in "abcdefgh"])[codes]
        y += np.cos(codes + j)
    days = rng.integers(2000, size=rows)
    table["date"] = (np.datetime64("2019-01-01") + np.arange(2000)).astype(str)[days]
    return pd.DataFrame(table | {"y": (y + days / 1000 + rng.standard_normal(rows)).round(4)})


def shops(sizes: np.ndarray, seed: int = 0) -> pd.DataFrame:
    """Shops of these `sizes` and three numbers. The best R² is 0.92, and the numbers give 0.1."""
    rng = np.random.default_rng(seed)
    codes = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    effects = np.random.default_rng(0).standard_normal(len(sizes))[codes]
    numbers = rng.standard_normal((len(codes), 3))
    y = effects * (0.82 / effects.var()) ** 0.5 + numbers.sum(axis=1) * (0.1 / 3) ** 0.5
    names = np.array([f"shop {k}" for k in range(len(sizes))])
    table = {"shop": names[codes]} | {f"x{j}": numbers[:, j] for j in range(3)}
    return pd.DataFrame(table | {"y": y + 0.08**0.5 * rng.standard_normal(len(codes))})
