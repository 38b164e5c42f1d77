"""Accuracy on 16 large tables: ours, or with `--rivals` the other methods'."""

import sys

import numpy as np
import torch
from torch import nn

from benchmarks import rivals
from benchmarks.common import in_parallel, publish, table
from benchmarks.tasks import PANEL, RUINED, Task, best_score, load, score
from torchdpreg import PrivateLinearRegression, PrivateLogisticRegression

EPSILONS, RUNS = (1.0, 0.3, 0.1), 9
OURS, ORACLE = "torchdpreg", "Oracle gradient descent"
GIVEN = {
    OURS: "nothing",
    ORACLE: "true means and scales; the best of 12 settings on the test set",
    "Opacus": "true means and scales; one setting",
    "Boosted AdaSSP": "true means and scales",
    "AdaSSP": "true means, scales and bounds",
    "diffprivlib": "true bounds (it gives pure DP)",
}


def shares(method: str, task: Task, epsilon: float) -> list[float]:
    """Each run's test score over the non-private fit's."""
    x, y, _, _ = load(task)
    data, random = rivals.Standardised(x, y, task.binary), np.random.default_rng(0)

    def share(fit: rivals.Fit) -> float:
        return float(np.nan_to_num(score(task, *fit) / best_score(task), nan=-np.inf))

    if method == OURS:
        kind = PrivateLogisticRegression if task.binary else PrivateLinearRegression
        models = (kind(epsilon=epsilon).fit(x, y) for _ in range(RUNS))
        return [share((m.coef_.numpy().ravel(), float(m.intercept_))) for m in models]
    if method == ORACLE:

        def runs(setting: tuple[float, int, float], count: int) -> list[float]:
            return [
                share(rivals.gradient_descent(data, epsilon, setting, random)) for _ in range(count)
            ]

        return runs(max(rivals.ORACLE_SETTINGS, key=lambda s: np.median(runs(s, 5))), 15)
    if method == "diffprivlib":
        return [
            share(rivals.diffprivlib_fit(x, y, task.binary, epsilon, seed)) for seed in range(5)
        ]
    if method == "Opacus":
        z, targets = torch.tensor(data.z[:, :-1]).float(), torch.tensor(data.y).float()[:, None]
        loss, rate = (nn.BCEWithLogitsLoss(), 0.3) if task.binary else (nn.MSELoss(), 0.05)
        epochs = 5 if len(x) < 100_000 else 1
        layer = rivals.opacus_fit(
            z, targets, 1, loss, epsilon, rivals.DELTA, epochs, len(x) * epochs // 100, rate
        )
        return [share(data.raw(torch.cat([layer.weight[0], layer.bias]).detach().double().numpy()))]
    solve = rivals.adassp if method == "AdaSSP" else rivals.boosted_adassp
    return [] if task.binary else [share(solve(data, epsilon, random)) for _ in range(9)]


def rows(methods: list[str]) -> list[list[str]]:
    """Each method's scores on all the tasks, the regressions and the binary ones, and its ruin."""
    jobs = [(method, task, epsilon) for method in methods for task in PANEL for epsilon in EPSILONS]
    runs = dict(zip(jobs, in_parallel(shares, jobs), strict=True))

    def scores(method: str, kinds: tuple[bool, ...]) -> str:
        tasks = [task for task in PANEL if task.binary in kinds]
        medians = [[np.median(runs[method, t, e] or [np.nan]) for t in tasks] for e in EPSILONS]
        values = np.clip(medians, 0, 1).mean(axis=1)
        return "" if np.isnan(values).any() else " / ".join(f"{value:.3f}" for value in values)

    def ruined(method: str) -> str:
        pooled = ([run for task in PANEL for run in runs[method, task, e]] for e in EPSILONS)
        return " / ".join(f"{np.mean(np.less(each, RUINED)):.1%}" for each in pooled)

    groups = ((False, True), (False,), (True,))
    return [[m, GIVEN[m], *(scores(m, kinds) for kinds in groups), ruined(m)] for m in methods]


def main() -> None:
    name, methods = ("rivals", list(GIVEN)[1:]) if "--rivals" in sys.argv else ("panel", [OURS])
    header = ["Method", "Is handed", "All 16", "12 regressions", "4 binary", "Ruined"]
    publish(name, table(header, rows(methods)))


if __name__ == "__main__":
    main()
