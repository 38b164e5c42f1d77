"""The audit of every estimator, on made-up rows with one hostile neighbour after another."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from torchdpreg import paper
from torchdpreg.audit.replay import audit
from torchdpreg.estimators.base import Estimator
from torchdpreg.estimators.gaussian import PrivateGaussian
from torchdpreg.estimators.linear import PrivateLinearRegression
from torchdpreg.estimators.logistic import PrivateLogisticRegression
from torchdpreg.privacy.records import NEIGHBOURS

# Few rows and a large epsilon reach every stage of a fit quickly.
ROWS, EPSILON = 600, 40.0
HOSTILE = (0.0, 5e-324, 8.0, -300.0, -999999.0, 1e300, math.inf, math.nan)


@dataclass(frozen=True)
class Subject:
    """An estimator with its arguments, and how its target follows from a score."""

    name: str
    build: Callable[..., Estimator]
    target: Callable[[np.ndarray], np.ndarray] | None
    neighbours: tuple[str, ...] = ("replace",)
    features: int = 4

    def make(self, neighbours: str, **arguments: Any) -> Callable[[], Estimator]:
        """A maker of new, seeded estimators."""
        return partial(
            self.build, **{"epsilon": EPSILON, "seed": 0, "neighbours": neighbours} | arguments
        )

    def data(self) -> list[np.ndarray]:
        """X, and y if there is one. The defaults also get an offset and a rare indicator."""
        random = np.random.default_rng(0)
        x = random.normal(size=(ROWS, self.features)) * 1.5
        scores = x[:, 0] - x[:, 1] + random.normal(size=ROWS)
        if len(self.neighbours) > 1:
            x[:, 1] += 1000.0
            x[:, 2] = np.arange(ROWS) % 150 == 1
        return [x] if self.target is None else [x, self.target(scores)]


def _signs(scores: np.ndarray) -> np.ndarray:
    return (scores > 0) * 1.0


def _thirds(scores: np.ndarray) -> np.ndarray:
    return np.digitize(scores, [-1, 1]) * 1.0


_THREE_CLASSES = partial(PrivateLogisticRegression, classes=range(3))
SUBJECTS = (
    Subject("PrivateLinearRegression", PrivateLinearRegression, np.array, NEIGHBOURS),
    Subject(
        "PrivateLinearRegression, two targets",
        PrivateLinearRegression,
        lambda s: np.c_[s, 1e3 * np.tanh(s)],
        NEIGHBOURS,
    ),
    Subject("PrivateLogisticRegression", PrivateLogisticRegression, _signs, NEIGHBOURS),
    Subject("PrivateLogisticRegression, three classes", _THREE_CLASSES, _thirds, NEIGHBOURS),
    Subject("PrivateLogisticRegression, wide", _THREE_CLASSES, _thirds, NEIGHBOURS, 140),
    Subject("PrivateGaussian", PrivateGaussian, None, NEIGHBOURS),
    Subject("LearnGaussianHD", partial(paper.LearnGaussianHD, kappa=10), None),
    Subject("LearnSubGaussianHD", partial(paper.LearnSubGaussianHD, kappa=10), None),
    Subject("PrivLearnLSE", partial(paper.PrivLearnLSE, kappa=10, label_bound=1), np.tanh),
    Subject("PrivLearnBinary", partial(paper.PrivLearnBinary, kappa=10), _signs),
    Subject("PrivLearnLinear", partial(paper.PrivLearnLinear, kappa=10), np.array),
)


def neighbouring(data: list[np.ndarray], row: list[Any], kind: str) -> tuple[list[Any], list[Any]]:
    """`data` with `row` as its first row; and `data` without that row, or with its own."""
    planted = [part.copy() for part in data]
    for part, values in zip(planted, row, strict=True):
        part[0] = values
    return planted, data if kind == "replace" else [part[1:] for part in data]


def run() -> Iterator[tuple[str, int, list[str]]]:
    """For each estimator and kind of neighbour: a name, the neighbours tried, the violations."""
    for subject in SUBJECTS:
        data = subject.data()
        rows = [[value] * len(data) for value in HOSTILE]
        if len(data) == 2:
            rows += [[data[0][0], 1e300], [data[0][0] * 1.01 + 5, 1 - data[1][0]]]
        for kind in subject.neighbours:
            found = [
                v for row in rows for v in audit(subject.make(kind), *neighbouring(data, row, kind))
            ]
            yield f"{subject.name} ({kind})", len(rows), found
