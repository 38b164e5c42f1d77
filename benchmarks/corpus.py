"""Accuracy on the corpus, beside the oracle.

It rewrites the docs' tables and plot: all of them, or those of the parts that are named. With
`--quick` it prints one setting, on the tuning half unless told otherwise.
"""

import argparse
import json
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import torch

from benchmarks import rivals
from benchmarks.common import CACHE, figure, in_parallel, publish, save, table
from benchmarks.corpus_tasks import CORPUS, HALVES, Split, Task, load
from benchmarks.tasks import RUINED, non_private, r_squared
from torchdpreg import FitWarning, PrivateLinearRegression, PrivateLogisticRegression

EPSILONS, ORACLE_RUNS = (1.0, 0.3), 7
FORMS = {
    "clean": "CLEAN",
    "z-scored": "CLEAN, z-scored",
    "moved": "CLEAN, a random shift and unit for each column",
    "raw": 'RAW, with `missing="keep"`',
    "unit": "Rows scaled to length one",
}
# The forms of the table of epsilons, and the epsilons of each.
SWEEPS = {"clean": (0.3, 1.0, 3.0, 10.0, 100.0), "unit": (0.3, 1.0, 3.0)}
FITS = {"lines": False, "curves": True}
# A task's share varies so little from this many training rows times epsilon on that it runs once.
AMPLE = 10_000
# At the largest epsilon, a task whose median share is under this is named.
CONVERGED = 0.9
SIZES = {
    "Under 2,000": (0, 2000),
    "2,000 to 4,000": (2000, 4000),
    "4,000 to 15,000": (4000, 15_000),
    "More": (15_000, np.inf),
}


@dataclass(frozen=True)
class Run:
    """One fit's share, and whether its training R squared was under -1 with no warning."""

    share: float
    silently_bad: bool = False


Results = dict[Task, list[Run]]


@cache
def _unit_rows(task: Task) -> Split:
    """Z-scored rows over their lengths. That map is not linear, so the best score is refitted."""
    data = in_form(task, "z-scored", np.random.default_rng(0))
    x, test_x = (
        rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(min=1e-300)
        for rows in (data.x, data.test_x)
    )
    coef, intercept = non_private(x, data.y, task.binary)
    best = r_squared(test_x @ coef + intercept, data.test_y, task.binary)
    return replace(data, x=x, test_x=test_x, best=best)


def in_form(task: Task, form: str, random: np.random.Generator) -> Split:
    """The task's rows. Other origins and units leave the non-private score as it is."""
    if form == "unit":
        return _unit_rows(task)
    data = load(task, raw=form == "raw")
    if form in ("clean", "raw"):
        return data
    scale = np.where(data.x.std(axis=0) > 0, data.x.std(axis=0), 1.0)
    origin, unit = data.x.mean(axis=0), scale
    if form == "moved":
        signs = random.choice([-1, 1], (2, len(scale)))
        origin = origin + signs[0] * scale * 10 ** random.uniform(-1, 3, len(scale))
        unit = signs[1] * scale * 10 ** random.uniform(-4, 4, len(scale))
    return replace(data, x=(data.x - origin) / unit, test_x=(data.test_x - origin) / unit)


def outputs_of(model: torch.nn.Module, x: object, binary: bool) -> np.ndarray:
    """Predicted values, or logits."""
    if not binary:
        return model.predict(x).numpy()
    chances = model.predict_proba(x).clamp(min=1e-300).log().numpy()
    return chances[:, 1] - chances[:, 0]


def ours(
    task: Task, epsilon: float, form: str, runs: int, options: dict | None = None
) -> list[Run]:
    """Fits with default arguments, but for `options`."""
    kind = PrivateLogisticRegression if task.binary else PrivateLinearRegression
    options = ({"missing": "keep"} if form == "raw" else {}) | (options or {})
    random, results = np.random.default_rng(CORPUS.index(task)), []
    for _ in range(runs):
        data = in_form(task, form, random)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model = kind(epsilon=epsilon, **options).fit(data.x, data.y)
            training = r_squared(outputs_of(model, data.x, task.binary), data.y, task.binary)
            warned = any(warning.category is FitWarning for warning in caught)
            test = r_squared(outputs_of(model, data.test_x, task.binary), data.test_y, task.binary)
        results.append(
            Run(float(np.nan_to_num(test / data.best, nan=-np.inf)), not (training >= -1 or warned))
        )
    return results


def oracle(task: Task, epsilon: float) -> list[float]:
    """Gradient descent with the true means and scales, at its best setting on the test set."""
    data, random = load(task), np.random.default_rng(0)
    standard = rivals.Standardised(data.x, data.y, task.binary)

    def shares(setting: tuple[float, int, float], runs: int) -> list[float]:
        fits = (rivals.gradient_descent(standard, epsilon, setting, random) for _ in range(runs))
        return [
            r_squared(data.test_x @ c + i, data.test_y, task.binary) / data.best for c, i in fits
        ]

    return shares(max(rivals.ORACLE_SETTINGS, key=lambda s: np.median(shares(s, 3))), ORACLE_RUNS)


def median_share(runs: Sequence[Run]) -> float:
    return float(np.median([run.share for run in runs]))


def score(results: Results, tasks: Sequence[Task]) -> float:
    """The mean over tasks of the median share, clipped to [0, 1]."""
    return float(np.mean([np.clip(median_share(results[t]), 0, 1) for t in tasks]))


def ruined(results: Results, tasks: Sequence[Task]) -> float:
    """The mean over tasks of the part of the fits whose share is under `RUINED`."""
    return float(np.mean([np.mean([run.share < RUINED for run in results[t]]) for t in tasks]))


def with_signal(tasks: Sequence[Task], form: str) -> list[Task]:
    """A share means nothing where the non-private fit does not beat a constant."""
    return [task for task in tasks if in_form(task, form, np.random.default_rng(0)).best > 0]


@cache
def measure(form: str, epsilon: float, curves: bool, /) -> Results:
    """One setting on the whole corpus. The parts that have it share its runs."""

    def runs(task: Task) -> int:
        if len(load(task).y) * epsilon >= AMPLE:
            return 1
        return (5 if curves else 15) if form == "clean" and epsilon in EPSILONS else 3

    tasks = with_signal(CORPUS, form)
    jobs = [(task, epsilon, form, runs(task), {"curves": curves}) for task in tasks]
    return dict(zip(tasks, in_parallel(ours, jobs), strict=True))


def measure_oracle(epsilon: float) -> Results:
    """It does not depend on our code, so its runs are kept."""
    stored = CACHE / f"oracle-{epsilon:g}.json"
    if not stored.exists():
        stored.write_text(json.dumps(in_parallel(oracle, [(task, epsilon) for task in CORPUS])))
    return {
        t: list(map(Run, runs))
        for t, runs in zip(CORPUS, json.loads(stored.read_text()), strict=True)
    }


def by_size() -> dict[str, list[Task]]:
    return {
        name: [t for t in CORPUS if low <= len(load(t).y) < high]
        for name, (low, high) in SIZES.items()
    }


def cells(pair: Sequence[Results], tasks: Sequence[Task]) -> list[str]:
    """The score and the ruined part, each at every epsilon."""
    return [
        " / ".join(f"{score(results, tasks):.3f}" for results in pair),
        " / ".join(f"{ruined(results, tasks):.1%}" for results in pair),
    ]


def _plot(
    clean: Sequence[Results], theirs: Sequence[Results], groups: dict[str, list[Task]]
) -> None:
    plot, axes = figure(2)
    places = np.arange(len(groups))
    for axis, epsilon, *pair in zip(axes, EPSILONS, clean, theirs, strict=True):
        labels = (
            "torchdpreg, given nothing",
            "Gradient descent, given the true scales and tuned on the test set",
        )
        for side, label, results in zip((-0.2, 0.2), labels, pair, strict=True):
            bars = axis.bar(
                places + side,
                [score(results, tasks) for tasks in groups.values()],
                0.4,
                label=label,
            )
            axis.bar_label(
                bars, [f"{ruined(results, tasks):.1%}" for tasks in groups.values()], fontsize=7
            )
        axis.set(
            title=f"epsilon {epsilon:g} (over each bar: ruined fits)",
            ylim=(0, 1.08),
            xlabel="training rows",
            ylabel="share of the non-private test score",
        )
        axis.set_xticks(places, labels=[name.replace(" to ", " to\n") for name in groups])
    plot.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False
    )
    save(plot, "corpus")


def publish_forms() -> None:
    """Lines on each form that leaves the task linear, and on CLEAN by the kind of task."""
    groups = by_size()
    forms = {form: [measure(form, e, False) for e in EPSILONS] for form in FORMS if form != "unit"}
    theirs = [measure_oracle(epsilon) for epsilon in EPSILONS]
    rows = [
        [
            FORMS[form],
            *cells(pair, list(pair[0])),
            sum(r.silently_bad for each in pair for runs in each.values() for r in runs),
        ]
        for form, pair in forms.items()
    ]
    rows.append(["The oracle, on CLEAN", *cells(theirs, CORPUS), ""])
    publish("corpus", table(["Form", "Score", "Ruined", "Training R² under -1 in silence"], rows))
    parts = {f"The {name} half": tasks for name, tasks in HALVES.items()}
    parts |= {
        "Regression": [t for t in CORPUS if not t.binary],
        "Binary": [t for t in CORPUS if t.binary],
    }
    parts |= {f"{name} rows": tasks for name, tasks in groups.items()}
    rows = [
        [name, len(tasks), *cells(forms["clean"], tasks), *cells(theirs, tasks)]
        for name, tasks in parts.items()
    ]
    publish(
        "corpus-parts",
        table(["CLEAN", "Tasks", "Score", "Ruined", "The oracle's score", "Ruined"], rows),
    )
    _plot(forms["clean"], theirs, groups)


def publish_epsilons() -> None:
    """Lines and curves as epsilon grows, and the tasks that stay short of the non-private fit."""

    def cell(form: str, epsilon: float, curves: bool) -> str:
        if epsilon not in SWEEPS[form]:
            return ""
        results = measure(form, epsilon, curves)
        return f"{score(results, list(results)):.3f}, {ruined(results, list(results)):.1%}"

    def short(curves: bool) -> str:
        results = measure("clean", epsilons[-1], curves)
        shares = sorted((median_share(runs), task.table) for task, runs in results.items())
        named = [f"`{name}` ({share:.2f})" for share, name in shares if share < CONVERGED]
        return ", ".join(named) or "none"

    epsilons = SWEEPS["clean"]
    rows = [
        [f"{FORMS[form]}: {fit}", *(cell(form, epsilon, curves) for epsilon in epsilons)]
        for form in SWEEPS
        for fit, curves in FITS.items()
    ]
    header = ["Score, ruined", *(f"epsilon {epsilon:g}" for epsilon in epsilons)]
    tasks = "; ".join(f"with {fit}, {short(curves)}" for fit, curves in FITS.items())
    line = f"Tasks whose median share at epsilon {epsilons[-1]:g} is under {CONVERGED}: {tasks}."
    publish("corpus-epsilons", f"{table(header, rows)}\n\n{line}")


def quick(arguments: argparse.Namespace) -> None:
    """Print the ten worst tasks of one setting, and its score."""
    torch.set_num_threads(1)
    tasks = with_signal(HALVES[arguments.half][:: arguments.every], arguments.form)
    setting = arguments.epsilon, arguments.form, arguments.runs, {"curves": arguments.curves}
    results = {task: ours(task, *setting) for task in tasks}
    for task in sorted(tasks, key=lambda task: score(results, [task]))[:10]:
        print(f"{task.table:40}", *(f"{run.share:7.2f}" for run in results[task]))
    print(f"Score {score(results, tasks):.3f}, ruined {ruined(results, tasks):.1%}")


def main() -> None:
    parts = {"forms": publish_forms, "epsilons": publish_epsilons}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--quick", action="store_true")
    setting = parser.add_argument_group("with --quick")
    setting.add_argument("--curves", action="store_true")
    setting.add_argument("--form", choices=FORMS, default="clean")
    setting.add_argument("--half", choices=HALVES, default="tuning")
    setting.add_argument("--epsilon", type=float, default=1.0)
    setting.add_argument("--runs", type=int, default=3)
    setting.add_argument("--every", type=int, default=1, help="take every n-th task")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.parts if name not in parts]:
        parser.error(f"there is no part {unknown[0]!r}; choose from {', '.join(parts)}")
    if arguments.quick:
        return quick(arguments)
    for name in arguments.parts or parts:
        parts[name]()


if __name__ == "__main__":
    main()
