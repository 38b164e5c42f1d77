"""Counts and amounts: 38 tasks on the corpus's tables, beside tuned descent.

`counts.json` lists them. With `--quick` it prints each task's figures, and publishes nothing.
"""

import argparse
import itertools
import json
import math
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np
from sklearn.linear_model import TweedieRegressor
from sklearn.metrics import d2_tweedie_score

from benchmarks.common import in_parallel, publish, table
from benchmarks.corpus_tasks import Task, load
from benchmarks.rivals import DELTA, Standardised
from benchmarks.tasks import RUINED
from torchdpreg import PrivateGLM, PrivateLinearRegression
from torchdpreg.privacy.accounting import mu_for

FAMILIES = {
    Task(each["table"], each["target"], tuple(each["features"])): each["family"]
    for each in json.loads(Path(__file__).with_name("counts.json").read_text())
}
POWERS = {"poisson": 1, "gamma": 2}
EPSILONS, RUNS = (1.0, 0.3), 15
# (clip norm over sqrt(weights), steps, step size): the best on the test set is kept.
SETTINGS = list(itertools.product([1.0, 3.0], [20, 80], [0.1, 0.3]))


def explained(task: Task, means: np.ndarray) -> float:
    """The part of the test deviance that these predictions explain."""
    means = means.clip(1e-100, 1e100)
    return d2_tweedie_score(load(task).test_y, means, power=POWERS[FAMILIES[task]])


@cache
def non_private(task: Task) -> Callable:
    """The unpenalised fit's `predict`."""
    data = load(task)
    mean, scale = data.x.mean(axis=0), np.where(data.x.std(axis=0) > 0, data.x.std(axis=0), 1.0)
    model = TweedieRegressor(power=POWERS[FAMILIES[task]], link="log", alpha=0, max_iter=1000)
    model.fit((data.x - mean) / scale, data.y / data.y.mean())
    return lambda x: model.predict((x - mean) / scale) * data.y.mean()


def judged(task: Task, predict: Callable) -> tuple[float, float, float]:
    """The share, and the predicted total over the true one: of the test and the training rows."""
    data = load(task)
    test, training = (np.asarray(predict(x)).clip(max=1e100) for x in (data.test_x, data.x))
    share = explained(task, test) / explained(task, non_private(task)(data.test_x))
    return share, test.sum() / data.test_y.sum(), training.sum() / data.y.sum()


def glm(task: Task, epsilon: float, runs: int, curves: bool = False) -> list:
    data, model = load(task), PrivateGLM(epsilon=epsilon, family=FAMILIES[task], curves=curves)
    return [judged(task, model.fit(data.x, data.y).predict) for _ in range(runs)]


def with_curves(task: Task, epsilon: float, runs: int) -> list:
    return glm(task, epsilon, runs // 3 or 1, curves=True)


def linear(task: Task, epsilon: float, runs: int) -> list:
    """Least squares, floored at a hundredth of the true mean."""
    data, model = load(task), PrivateLinearRegression(epsilon=epsilon)

    def run() -> tuple:
        model.fit(data.x, data.y)
        return judged(task, lambda x: model.predict(x).clamp(min=data.y.mean() / 100))

    return [run() for _ in range(runs // 3 or 1)]


def descent(task: Task, epsilon: float, runs: int) -> list:
    """Clipped descent with momentum, given the true means and scales, and tuned on the test set."""
    data, random = load(task), np.random.default_rng(0)
    standard, power = Standardised(data.x, data.y, binary=True), POWERS[FAMILIES[task]]
    y = data.y / data.y.mean()

    def run(cap: float, steps: int, size: float) -> tuple:
        clip = cap * math.sqrt(standard.width)
        noise, limits = clip * math.sqrt(steps) / mu_for(epsilon, DELTA), clip / standard.norms
        weights, velocity, average = np.zeros((3, standard.width))
        for step in range(steps):
            means = np.exp((standard.z @ weights).clip(-50, 50))
            residuals = ((means - y) * means ** (1 - power)).clip(-limits, limits)
            gradient = residuals @ standard.z + random.normal(0, noise, standard.width)
            velocity = 0.6 * velocity - size * gradient / standard.rows
            weights = weights + velocity
            average += weights * (step >= steps // 2) / (steps // 2)
        coef, intercept = standard.raw(average)
        return judged(task, lambda x: np.exp((x @ coef + intercept).clip(max=200)) * data.y.mean())

    best = max(SETTINGS, key=lambda each: np.median([run(*each)[0] for _ in range(3)]))
    return [run(*best) for _ in range(runs)]


def exact(task: Task, epsilon: float, runs: int) -> list:
    return [judged(task, non_private(task))]


METHODS = {
    "`PrivateGLM`": glm,
    "`PrivateGLM`, with curves": with_curves,
    "`PrivateLinearRegression`, floored above zero": linear,
    "Descent, given the true scales and tuned on the test set": descent,
    "Not private": exact,
}


def figures(results: list[list]) -> tuple[float, ...]:
    """The score, the ruined part, and the median task's median error in each total."""
    shares, *totals = zip(*(np.array(runs).T for runs in results), strict=True)
    return (
        np.mean([np.clip(np.median(each), 0, 1) for each in shares]),
        np.mean([np.mean(each < RUINED) for each in shares]),
        *(np.median([np.median(np.abs(each - 1)) for each in part]) for part in totals),
    )


def measure(method, epsilon: float, runs: int = RUNS) -> list[list]:
    return in_parallel(method, [(task, epsilon, runs) for task in FAMILIES])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    if parser.parse_args().quick:
        results = measure(glm, EPSILONS[0], 3)
        for task, runs in zip(FAMILIES, results, strict=True):
            print(f"{task.table:36}", *(f"{share:6.2f} ({total:.2f})" for share, total, _ in runs))
        return print("Score {:.3f}, ruined {:.1%}, total off by {:.1%}".format(*figures(results)))
    rows = []
    for name, method in METHODS.items():
        columns = zip(*(figures(measure(method, epsilon)) for epsilon in EPSILONS), strict=True)
        forms = zip(columns, (".3f", ".1%", ".1%", ".1%"), strict=True)
        rows.append([name, *(" / ".join(format(v, form) for v in each) for each, form in forms)])
    header = ["Epsilon 1 / 0.3", "Score", "Ruined", "Total, test rows", "Total, training rows"]
    publish("counts", table(header, rows))


if __name__ == "__main__":
    main()
