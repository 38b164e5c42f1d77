"""Quantile regression on the corpus's regressions of 4,000 training rows or more."""

import warnings

import numpy as np
from sklearn.metrics import mean_pinball_loss
from statsmodels.regression.quantile_regression import QuantReg

from benchmarks.common import in_parallel, publish, table
from benchmarks.corpus_tasks import CORPUS, Task, load
from torchdpreg import PrivateQuantileRegression

QUANTILES, LEAST_ROWS, RUNS = (0.1, 0.5, 0.9), 4000, 3


def judged(task: Task, quantile: float, predictions: np.ndarray) -> tuple[float, float]:
    """How far the part of the test rows under their predictions is off, and the pinball loss."""
    y = load(task).test_y
    loss = mean_pinball_loss(y, predictions, alpha=quantile)
    return abs(np.mean(y < predictions) - quantile), loss


def non_private(task: Task, quantile: float) -> tuple[float, float]:
    data = load(task)
    mean, scale = data.x.mean(axis=0), np.where(data.x.std(axis=0) > 0, data.x.std(axis=0), 1.0)
    x, test_x = (np.c_[(each - mean) / scale, np.ones(len(each))] for each in (data.x, data.test_x))
    with warnings.catch_warnings(action="ignore"):
        fit = QuantReg(data.y / data.y.std(), x).fit(quantile, max_iter=300)
    return judged(task, quantile, fit.predict(test_x) * data.y.std())


def compared(task: Task, quantile: float) -> list[float]:
    """Our median miss and loss over the non-private one at epsilon 1, and the non-private miss."""
    data, model = load(task), PrivateQuantileRegression(epsilon=1.0, quantile=quantile)
    fits = (model.fit(data.x, data.y).predict(data.test_x).numpy() for _ in range(RUNS))
    miss, loss = np.median([judged(task, quantile, each) for each in fits], axis=0)
    best_miss, best_loss = non_private(task, quantile)
    return [miss, best_miss, loss / best_loss - 1]


def tasks() -> list[Task]:
    return [task for task in CORPUS if not task.binary and len(load(task).y) >= LEAST_ROWS]


def main() -> None:
    rows = []
    for quantile in QUANTILES:
        miss, best, excess = np.array(in_parallel(compared, [(t, quantile) for t in tasks()])).T
        misses = (f"{np.median(each):.3f}" for each in (miss, best))
        rows.append([quantile, *misses, *(f"{e:+.1%}" for e in np.quantile(excess, [0.5, 0.9]))])
    header = [
        "Quantile",
        "Part under it: off by",
        "Not private",
        "Pinball loss",
        "At the 90th percentile",
    ]
    publish("quantiles", table(header, rows))


if __name__ == "__main__":
    main()
