"""Accuracy on real tasks, beside the rivals. `--ours` reuses the rivals' last runs."""

import json
import sys

import numpy as np
import torch
from torch import nn

from benchmarks import rivals
from benchmarks.common import CACHE, figure, in_parallel, publish, save, table
from benchmarks.tasks import HELD_OUT, PANEL, RUINED, TUNING, Task, best_score, load, score
from torchdpreg import PrivateLinearRegression, PrivateLogisticRegression

EPSILONS, LARGE_EPSILONS = (1.0, 0.3, 0.1), (10.0, 1000.0)
TASKS = PANEL + TUNING + HELD_OUT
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
        models = (kind(epsilon=epsilon).fit(x, y) for _ in range(40 if epsilon in EPSILONS else 3))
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


def measure(methods: list[str]) -> dict[str, list[float]]:
    jobs = [
        (method, task, epsilon)
        for method in methods
        for task in (TASKS if method in (OURS, ORACLE) else PANEL)
        for epsilon in EPSILONS + LARGE_EPSILONS * (method == OURS)
    ]
    return {
        f"{m}/{t.name}/{e}": runs
        for (m, t, e), runs in zip(jobs, in_parallel(shares, jobs), strict=True)
    }


def main() -> None:
    stored = CACHE / "rivals.json"
    if "--ours" not in sys.argv or not stored.exists():
        CACHE.mkdir(exist_ok=True)
        stored.write_text(json.dumps(measure(list(GIVEN)[1:])))
    results = json.loads(stored.read_text()) | measure([OURS])

    def runs(method: str, task: Task, epsilon: float) -> list[float]:
        return results.get(f"{method}/{task.name}/{epsilon}", [])

    def panel_score(method: str, tasks: list[Task], epsilon: float) -> float:
        medians = [np.median(runs(method, task, epsilon) or [np.nan]) for task in tasks]
        return float(np.mean(np.clip(medians, 0, 1)))

    def scores(method: str, tasks: list[Task]) -> str:
        values = [panel_score(method, tasks, epsilon) for epsilon in EPSILONS]
        return (
            ""
            if np.isnan(values).any()
            else " / ".join(f"{value:.4f}"[: 6 if method == OURS else 5] for value in values)
        )

    def ruined(method: str, tasks: list[Task]) -> str:
        pooled = ([run for task in tasks for run in runs(method, task, e)] for e in EPSILONS)
        return " / ".join(f"{np.mean(np.less(each, RUINED)):.1%}" for each in pooled)

    regressions, binary = (
        [task for task in PANEL if task.binary == kind] for kind in (False, True)
    )
    rows = [
        [m, given, *(scores(m, group) for group in (PANEL, regressions, binary)), ruined(m, PANEL)]
        for m, given in GIVEN.items()
    ]
    publish(
        "panel",
        table(["Method", "Is handed", "All 16", "12 regressions", "4 binary", "Ruined"], rows),
    )
    rows = [
        [m, *(f(m, group) for group in (TUNING, HELD_OUT) for f in (scores, ruined))]
        for m in (OURS, ORACLE)
    ]
    publish(
        "extra", table(["Method", "5 tuning tasks", "Ruined", "5 held-out tasks", "Ruined"], rows)
    )

    def cell(task: Task, epsilon: float) -> str:
        ours = np.median(runs(OURS, task, epsilon))
        if epsilon not in EPSILONS:
            return f"{ours:.3f}"
        theirs = np.median(runs(ORACLE, task, epsilon))
        bold = "**" if ours < theirs - 0.005 else ""
        return f"{bold}{ours:.3f}{bold} ({theirs:.3f})"

    ordered = sorted(EPSILONS + LARGE_EPSILONS)
    rows = [
        [
            t.name + " (binary)" * t.binary,
            "{:,} x {}".format(*load(t)[0].shape),
            *(cell(t, e) for e in ordered),
        ]
        for t in TASKS
    ]
    publish("tasks", table(["Task", "Rows x columns", *(f"epsilon {e:g}" for e in ordered)], rows))

    plot, axes = figure(2)
    for axis, group, title in zip(
        axes, (regressions, binary), ("12 regressions", "4 binary tasks"), strict=True
    ):
        for method in GIVEN:
            axis.semilogx(
                EPSILONS,
                [panel_score(method, group, e) for e in EPSILONS],
                "o-",
                label=method,
                linewidth=3 if method == OURS else 1,
            )
        axis.set(
            title=title,
            xlabel="epsilon",
            ylabel="share of the non-private test score",
            ylim=(-0.02, 1.02),
        )
        axis.set_xticks(EPSILONS, labels=map(str, EPSILONS))
        axis.minorticks_off()
    plot.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    save(plot, "panel")
    plot, axes = figure(3)
    plot.set_figheight(5.5)
    for axis, epsilon in zip(axes, EPSILONS, strict=True):
        axis.boxplot(
            [np.clip(runs(OURS, t, epsilon), -0.5, None) for t in TASKS],
            orientation="horizontal",
            tick_labels=[t.name for t in TASKS],
            whis=(0, 100),
        )
        axis.set(
            title=f"epsilon {epsilon:g}", xlabel="share: least, quartiles, greatest (cut at -0.5)"
        )
        axis.invert_yaxis()
    save(plot, "spread")


if __name__ == "__main__":
    main()
