"""What public rows are worth: to small tables, and to heads that know their classes' names.

It rewrites both of the docs' tables, or the one that is named. The heads need HEAD_TASKS.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from sklearn.linear_model import LogisticRegression, RidgeCV
from torch import Tensor
from torch.nn.functional import normalize

from benchmarks import corpus, corpus_tasks, pretrained_tasks
from benchmarks.common import in_parallel, publish, table
from benchmarks.corpus import Run
from benchmarks.descent import DELTA, score
from benchmarks.tasks import non_private, r_squared
from torchdpreg import PrivateLinearRegression, PrivateLogisticRegression

SMALL, MOVED, RUNS = 2000, 50, 15
HEAD_EPSILONS, HEAD_RUNS = (0.1, 0.3, 1.0, 3.0), 20
# What is passed as `public`, from the moved rows' X and y. They come in a random order.
PUBLIC: dict[str, Callable[[np.ndarray, np.ndarray], Any]] = {
    "None": lambda x, y: None,
    f"{MOVED} rows": lambda x, y: (x, y),
    f"{MOVED} rows without labels": lambda x, y: x,
    "Their least and greatest values alone": lambda x, y: np.stack([x.min(axis=0), x.max(axis=0)]),
    f"{MOVED} rows with every column times 1,000": lambda x, y: (1000 * x, y),
    f"{MOVED} rows with shuffled labels": lambda x, y: (x, np.roll(y, 1)),
}


def moved_rows(data: corpus_tasks.Split, run: int) -> np.ndarray:
    return np.random.default_rng(run).choice(len(data.y), MOVED, replace=False)


def table_runs(task: corpus_tasks.Task, epsilon: float, given: str) -> list[Run]:
    """Each run moves other rows. With no public rows, the fit has all of them."""
    data, found = corpus_tasks.load(task), []
    kind = PrivateLogisticRegression if task.binary else PrivateLinearRegression
    for run in range(RUNS):
        moved = moved_rows(data, run)
        public = PUBLIC[given](data.x[moved], data.y[moved])
        x, y = (np.delete(v, [] if public is None else moved, axis=0) for v in (data.x, data.y))
        model = kind(epsilon=epsilon).fit(x, y, public=public)
        found.append(share_of(corpus.outputs_of(model, data.test_x, task.binary), task))
    return found


def with_ridge(x: np.ndarray, y: np.ndarray, binary: bool) -> tuple[np.ndarray, float]:
    """On z-scored columns: RidgeCV, or a logistic fit with slopes of prior variance 1 / columns."""
    mean, scale = x.mean(axis=0), np.where(x.std(axis=0) > 0, x.std(axis=0), 1.0)
    if binary and not y.std():
        return np.zeros_like(mean), float((2 * y[0] - 1) * np.log(2 * len(y)))
    model = LogisticRegression(C=1 / len(mean)) if binary else RidgeCV(np.logspace(-2, 4, 13))
    coef = model.fit((x - mean) / scale, y).coef_.ravel() / scale
    return coef, float(np.ravel(model.intercept_)[0] - coef @ mean)


def alone_runs(task: corpus_tasks.Task, fit: Callable[..., Any]) -> list[Run]:
    """A non-private fit to the moved rows."""
    data = corpus_tasks.load(task)
    parts = (moved_rows(data, run) for run in range(RUNS))
    fits = (fit(data.x[moved], data.y[moved], task.binary) for moved in parts)
    return [share_of(data.test_x @ coef + intercept, task) for coef, intercept in fits]


def share_of(outputs: np.ndarray, task: corpus_tasks.Task) -> Run:
    data = corpus_tasks.load(task)
    share = r_squared(outputs, data.test_y, task.binary) / data.best
    return Run(float(np.nan_to_num(share, nan=-np.inf)))


def publish_tables() -> None:
    small = [task for task in corpus_tasks.CORPUS if len(corpus_tasks.load(task).y) < SMALL]
    tasks = corpus.with_signal(small, "clean")

    def measured(work: Callable[..., list[Run]], *arguments: Any) -> corpus.Results:
        runs = in_parallel(work, [(task, *arguments) for task in tasks])
        return dict(zip(tasks, runs, strict=True))

    rows = [
        [given, *corpus.cells([measured(table_runs, e, given) for e in corpus.EPSILONS], tasks)]
        for given in PUBLIC
    ]
    for name, fit in (
        (f"A non-private fit to the {MOVED} rows", non_private),
        ("The same with a ridge", with_ridge),
    ):
        rows.append([name, *corpus.cells([measured(alone_runs, fit)], tasks)])
    publish("public-tables", table(["Public", "Score", "Ruined"], rows))


def head_accuracy(task: pretrained_tasks.Task, epsilon: float, labels: Tensor | None) -> float:
    """With the classes' names as public rows of these `labels`, or without them."""
    (x, y), (test_x, test_y) = pretrained_tasks.load(task)
    names = pretrained_tasks.class_names(task)
    public = None if labels is None else (names, labels)
    head = PrivateLogisticRegression(epsilon=epsilon, delta=DELTA, classes=range(len(names)))
    runs = (head.fit(x, y, public=public).predict_proba(test_x) for _ in range(HEAD_RUNS))
    return float(np.mean([score(chances, test_y) for chances in runs]))


def names_alone(task: pretrained_tasks.Task) -> float:
    """The accuracy of the nearest name, once texts and names each have their own mean taken off."""
    (x, _), (test_x, test_y) = pretrained_tasks.load(task)
    names = pretrained_tasks.class_names(task)
    return score((test_x - x.mean(dim=0)) @ normalize(names - names.mean(dim=0)).T, test_y)


def publish_heads() -> None:
    rows = []
    for task in pretrained_tasks.CLASSIFICATIONS[:3]:
        right = torch.arange(len(pretrained_tasks.class_names(task)))
        jobs = [
            (task, e, labels)
            for labels in (None, right, right.roll(len(right) // 2))
            for e in HEAD_EPSILONS
        ]
        found = 100 * np.reshape(in_parallel(head_accuracy, jobs), (3, -1))
        cells = [" / ".join(f"{each:.1f}" for each in line) for line in found]
        rows.append([f"{task.name}, {task.model}", *cells, f"{100 * names_alone(task):.1f}"])
    header = [
        "Task",
        "No public rows",
        "The classes' names",
        "Each on a wrong class",
        "Names alone",
    ]
    publish("public-heads", table(header, rows))


def main() -> None:
    parts = {"tables": publish_tables, "heads": publish_heads}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=parts)
    warnings.simplefilter("ignore")
    chosen = parser.parse_args().part
    for name in [chosen] if chosen else parts:
        parts[name]()


if __name__ == "__main__":
    main()
