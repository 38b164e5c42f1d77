"""Ill-conditioned, far-off Gaussian data, and the planner's predictions."""

import itertools

import numpy as np
import torch

from benchmarks.common import in_parallel, mahalanobis, ols, publish, table
from benchmarks.tasks import PANEL, best_score, load, score
from torchdpreg import PrivateGaussian, PrivateLinearRegression, plan
from torchdpreg.data.synthetic import SyntheticRows

CONDITIONS, MEANS, RUNS = (1.0, 1e2, 1e4, 1e6, 1e8), (0.0, 1e3, 1e7), 21
PLANS = [
    (1000, 5, 1.0),
    (3000, 10, 0.3),
    (3000, 10, 1.0),
    (10_000, 3, 0.1),
    (10_000, 30, 1.0),
    (20_000, 10, 1.0),
    (30_000, 20, 0.3),
    (100_000, 10, 0.1),
    (100_000, 10, 1.0),
]


def errors(
    rows: int, features: int, epsilon: float, options: dict[str, float], seed: int
) -> tuple[float, float]:
    """Our Mahalanobis error, and OLS's."""
    data = SyntheticRows(rows, features, seed=seed, **options)
    x, y = data.tensors()
    fits = (PrivateLinearRegression(epsilon=epsilon).fit(x, y).coef_, ols(x, y))
    return tuple(mahalanobis(coef - data.coef, data.covariance) for coef in fits)


def covariance_ratio(seed: int) -> float:
    data = SyntheticRows(100_000, 10, condition=1e6, mean=1e3, seed=seed)
    x, whiten = data.tensors()[0], torch.linalg.cholesky(data.covariance).inverse()
    estimates = (PrivateGaussian(epsilon=1.0).fit(x).covariance_, x.T.cov())
    ours, sample = ((whiten @ c @ whiten.T - torch.eye(10)).norm() for c in estimates)
    return float(ours / sample)


def medians(settings: list[tuple]) -> np.ndarray:
    found = in_parallel(errors, [(*setting, seed) for setting in settings for seed in range(RUNS)])
    return np.median(np.reshape(found, (len(settings), RUNS, 2)), axis=1)


def planned_and_measured(index: int, epsilon: float) -> tuple[float, float]:
    task = PANEL[index]
    x, y, _, _ = load(task)
    models = [PrivateLinearRegression(epsilon=epsilon).fit(x, y) for _ in range(5)]
    shares = [score(task, m.coef_.numpy(), float(m.intercept_)) / best_score(task) for m in models]
    return plan(*x.shape, epsilon, r2=best_score(task)).r2_share, float(np.median(shares))


def main() -> None:
    found = medians(
        [(100_000, 10, 1.0, {"condition": c, "mean": m}) for m in MEANS for c in CONDITIONS]
    )
    ratios = (found[:, 0] / found[:, 1]).reshape(len(MEANS), -1)
    rows = [
        [f"mean {mean:g}", *(f"{ratio:.2f}" for ratio in line)]
        for mean, line in zip(MEANS, ratios, strict=True)
    ]
    publish("gaussian", table(["", *(f"condition {c:g}" for c in CONDITIONS)], rows))
    ratios = in_parallel(covariance_ratio, [(seed,) for seed in range(RUNS)])
    publish(
        "covariance", f"Median {np.median(ratios):.2f}, worst {max(ratios):.2f}, over {RUNS} runs."
    )

    rows = []
    found = medians(
        [(*setting, {"signal": 1.0, "condition": 10.0, "mean": 2.0}) for setting in PLANS]
    )
    for (count, features, epsilon), (ours, best) in zip(PLANS, found, strict=True):
        planned = plan(count, features, epsilon)
        measured = (1 - ours**2) / (1 - best**2)
        rows.append(
            [
                f"{count:,} x {features}",
                epsilon,
                f"{planned.error_ratio:.2f}",
                f"{ours / best:.2f}",
                f"{planned.r2_share:.3f}",
                f"{measured:.3f}",
            ]
        )
    text = table(
        [
            "Rows x columns",
            "epsilon",
            "Error ratio, planned",
            "measured",
            "Share, planned",
            "measured",
        ],
        rows,
    )
    jobs = list(
        itertools.product([i for i, task in enumerate(PANEL) if not task.binary], (1.0, 0.3, 0.1))
    )
    gaps = [measured - planned for planned, measured in in_parallel(planned_and_measured, jobs)]
    index, epsilon = jobs[int(np.argmin(gaps))]
    text += (
        "\n\nOn the panel's 12 regressions at three budgets, the planned share is within 0.02 of\n"
        f"the measured one in {np.sum(np.abs(gaps) < 0.02)} of {len(gaps)} cases. It is most "
        f"optimistic on {PANEL[index].name} at epsilon {epsilon:g}, by {-min(gaps):.2f}."
    )
    publish("plan", text)


if __name__ == "__main__":
    main()
