"""Private heads on real pretrained models, beside rivals that are tuned on the test set."""

import json
import warnings

import numpy as np
import torch
from sklearn.linear_model import LogisticRegression, RidgeCV
from torch import Tensor

from benchmarks.common import CACHE, in_parallel, publish, table
from benchmarks.descent import DELTA, score, tuned
from benchmarks.pretrained_tasks import CLASSIFICATIONS, SIMILARITY, Task, load
from torchdpreg import PrivateLinearRegression, PrivateLogisticRegression

EPSILONS, RUNS, RIVALS_RUNS = (0.3, 1.0, 3.0), 10, 3


def log_loss(chances: Tensor, labels: Tensor) -> float:
    """A class that only the test rows have counts as having a chance of one in a million."""
    return float(-chances.gather(1, labels[:, None]).clamp(min=1e-6).log().mean())


def ours(task: Task, epsilon: float) -> list[float]:
    """The mean test score and log loss."""
    (x, y), (test_x, test_y) = load(task)
    found = []
    for _ in range(RUNS):
        if task == SIMILARITY:
            model = PrivateLinearRegression(epsilon=epsilon, delta=DELTA).fit(x, y)
            found.append((score(model(test_x), test_y), np.nan))
        else:
            classes = range(int(max(y.max(), test_y.max())) + 1)
            head = PrivateLogisticRegression(epsilon=epsilon, delta=DELTA, classes=classes)
            chances = head.fit(x, y).predict_proba(test_x)
            found.append((score(chances, test_y), log_loss(chances, test_y)))
    return np.mean(found, axis=0).tolist()


def not_private(task: Task) -> list[float]:
    """One penalty for all classifiers, on rows of length 10; for a real target, RidgeCV."""
    (x, y), (test_x, test_y) = load(task)
    mean, unit = x.mean(dim=0), x.var(dim=0).sum().sqrt() / 10
    x, test_x = ((rows - mean) / unit for rows in (x, test_x))
    if task == SIMILARITY:
        model = RidgeCV(np.logspace(0, 5, 11)).fit(x, y)
        return [score(torch.from_numpy(model.predict(test_x)), test_y), np.nan]
    model = LogisticRegression(C=0.1, max_iter=300).fit(x, y)
    chances = torch.zeros(len(test_x), int(max(y.max(), test_y.max())) + 1)
    chances[:, model.classes_] = torch.from_numpy(model.predict_proba(test_x)).float()
    return [score(chances, test_y), log_loss(chances, test_y)]


def others(task: Task) -> dict[str, list]:
    """The rivals' scores, which no change of ours can move, and so are cached."""
    path = CACHE / f"{task.name}-{task.model}-rivals.json"
    if not path.exists():
        rivals = [tuned(*load(task), epsilon, RIVALS_RUNS) for epsilon in EPSILONS]
        path.write_text(json.dumps({"rivals": rivals, "not private": not_private(task)}))
    return json.loads(path.read_text())


def line(name: str, found: np.ndarray, real: bool = False) -> list[str]:
    """`found` is (epsilons, figures): ours, its log loss, the rivals, and the non-private two."""

    def cells(values: np.ndarray, percent: bool = not real) -> str:
        shown = (f"{100 * v:.1f}" if percent else f"{v:.2f}" for v in values)
        return "" if np.isnan(values).any() else " / ".join(shown)

    scores = [cells(found[:, 0]), cells(found[:, 2]), cells(found[:, 3]), cells(found[:1, 4])]
    return [name, *scores, cells(found[:, 1], False), cells(found[:1, 5], False)]


def main() -> None:
    warnings.simplefilter("ignore")
    tasks = (*CLASSIFICATIONS, SIMILARITY)
    for task in tasks:
        load(task)
    theirs = in_parallel(others, [(task,) for task in tasks])
    mine = iter(in_parallel(ours, [(task, epsilon) for task in tasks for epsilon in EPSILONS]))
    found = np.array(
        [[next(mine) + pair + each["not private"] for pair in each["rivals"]] for each in theirs]
    )
    names = [f"{task.name}, {task.model}" for task in tasks]
    rows = [*map(line, names[:-1], found), line("**Mean**", found[:-1].mean(axis=0))]
    rows.append(line(f"{names[-1]} (R²)", found[-1], real=True))
    header = ["Task", "torchdpreg", "Tuned descent", "Tuned Opacus", "Not private"]
    publish("pretrained", table([*header, "Our log loss", "Not private"], rows))


if __name__ == "__main__":
    main()
