"""Every estimator, on made-up arrays with one hostile neighbour after another."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any
from unittest.mock import Mock

import numpy as np
from torch import nn

from torchdpreg import paper
from torchdpreg.audit.trial import Check, Trial
from torchdpreg.estimators.base import Estimator
from torchdpreg.estimators.gaussian import PrivateGaussian
from torchdpreg.estimators.glm import PrivateGLM
from torchdpreg.estimators.linear import PrivateLinearRegression
from torchdpreg.estimators.logistic import PrivateLogisticRegression
from torchdpreg.estimators.quantile import PrivateQuantileRegression
from torchdpreg.privacy.records import NEIGHBOURS

# Few rows and a large epsilon reach every stage of a fit quickly.
ROWS, EPSILON = 600, 40.0
# Rows and columns of a table that is too large to keep, so that the early stages take a sample.
LARGE = (700_000, 13)
HOSTILE = (0.0, 5e-324, 8.0, -300.0, -999999.0, 1e300, math.inf, math.nan)


@dataclass(frozen=True)
class Subject:
    """An estimator with its arguments, and how its target follows from a score."""

    name: str
    build: Callable[..., Estimator]
    target: Callable[[np.ndarray], np.ndarray] | None
    neighbours: tuple[str, ...] = ("replace",)
    features: int = 4

    def make(self, neighbours: str, **arguments: Any) -> Callable[..., Estimator]:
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


def _counts(scores: np.ndarray) -> np.ndarray:
    return np.asarray(np.floor(np.exp(scores / 3)))


_CURVED = partial(PrivateLinearRegression, curves=True)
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
    Subject(
        "PrivateLogisticRegression, several labels",
        PrivateLogisticRegression,
        lambda s: np.c_[s > 0, s < -1, s > 2] * 1.0,
        NEIGHBOURS,
    ),
    Subject("PrivateLinearRegression, curves", _CURVED, np.array, NEIGHBOURS),
    Subject("PrivateGLM", PrivateGLM, _counts, NEIGHBOURS),
    Subject("PrivateQuantileRegression", PrivateQuantileRegression, np.array, NEIGHBOURS),
    Subject("PrivateGaussian", PrivateGaussian, None, NEIGHBOURS),
    Subject("LearnGaussianHD", partial(paper.LearnGaussianHD, kappa=10), None),
    Subject("LearnSubGaussianHD", partial(paper.LearnSubGaussianHD, kappa=10), None),
    Subject("PrivLearnLSE", partial(paper.PrivLearnLSE, kappa=10, label_bound=1), np.tanh),
    Subject("PrivLearnBinary", partial(paper.PrivLearnBinary, kappa=10), _signs),
    Subject("PrivLearnLinear", partial(paper.PrivLearnLinear, kappa=10), np.array),
)


LINEAR = SUBJECTS[0]
# The fit with the fewest requests, for checks of how rows arrive and not of what is done with them.
quick = partial(PrivateGaussian, epsilon=EPSILON, seed=0)


def neighbouring(data: list[np.ndarray], row: list[Any], kind: str) -> tuple[list[Any], list[Any]]:
    """`data` with `row` as its first row; and `data` without that row, or with its own."""
    planted = [part.copy() for part in data]
    for part, values in zip(planted, row, strict=True):
        part[0] = values
    return planted, data if kind == "replace" else [part[1:] for part in data]


def hostile_rows(data: list[np.ndarray]) -> list[list[Any]]:
    """Rows that are near enough to be kept and far enough to be clipped; and rows of extremes."""
    x, y = data[0], data[-1]
    signs = np.resize([1.0, -1.0], x.shape[1])
    far = np.median(x, axis=0) + 4 * signs * x.std(axis=0)
    far = np.where((x == 0).mean(axis=0) > 0.5, 1.0, far)
    low = y.min(axis=0)
    labelled = len(np.unique(y)) <= 3
    rows = [
        [far, low if labelled else 2 * (low if (low < 0).all() else y.max(axis=0))],
        # Far out in columns that the target ignores, where it adds the most curvature.
        [np.r_[np.median(x[:, :2], axis=0), far[2:]], y[0] if labelled else np.median(y, axis=0)],
        [np.resize(HOSTILE[-3:0:-1], x.shape[1]), y[0]],
        [np.resize(HOSTILE[::-1], x.shape[1]), math.nan],
        [x[0], 1e300],
    ]
    return [row[: len(data)] for row in rows[: 3 + len(data)]]


def _check(subject: Subject, kind: str, trial: Trial) -> None:
    data, make = subject.data(), subject.make(kind)
    pairs = [neighbouring(data, row, kind) for row in hostile_rows(data)]
    if kind != subject.neighbours[0]:  # What extremes do does not depend on the kind.
        pairs = pairs[:2]
    trial.neighbours(lambda rows: make().fit(*rows), pairs[0][1], *(pair[0] for pair in pairs))


def _several_rows(kind: str, trial: Trial) -> None:
    data, make = LINEAR.data(), LINEAR.make(kind, rows_per_person=3)
    planted = [part.copy() for part in data]
    planted[0][:3], planted[1][:3] = hostile_rows(data)[0]
    without = data if kind == "replace" else [part[3:] for part in data]
    trial.neighbours(lambda rows: make().fit(*rows), without, planted)


def _several_rows_in_the_paper(trial: Trial) -> None:
    make = partial(paper.LearnGaussianHD, epsilon=EPSILON, kappa=10, rows_per_person=3, seed=0)
    x = np.random.default_rng(0).normal(size=(2 * ROWS, 2))
    trial.neighbours(lambda far: make().fit(np.r_[[[far, -far]] * 3, x]), 1e4, -1e4)


def _options(subject: Subject, arguments: dict[str, Any], trial: Trial) -> None:
    data, kind = subject.data(), subject.neighbours[0]
    planted, without = neighbouring(data, hostile_rows(data)[0], kind)
    trial.neighbours(lambda rows: subject.make(kind, **arguments)().fit(*rows), without, planted)


def _embedded(trial: Trial) -> None:
    """A head on a backbone sums in float64, and at a small budget scales its logits at the end."""
    subject = NAMED["PrivateLogisticRegression, wide"]
    data, make = subject.data(), subject.make("add-remove", epsilon=4.0)
    planted, without = neighbouring(data, hostile_rows(data)[0], "add-remove")
    trial.neighbours(lambda rows: make().fit(*rows, backbone=nn.Identity()), without, planted)


def _writer(trial: Trial) -> None:
    def fit(rows: list[Any]) -> Any:
        writer = Mock()
        model = LINEAR.make("add-remove")().fit(*rows, writer=writer)
        return {"model": model, "TensorBoard log": str(writer.mock_calls)}

    data = LINEAR.data()
    trial.neighbours(fit, *neighbouring(data, hostile_rows(data)[0], "add-remove"))


def _sampled(trial: Trial) -> None:
    x = np.random.default_rng(0).standard_normal(LARGE, dtype=np.float32)
    make = LINEAR.make("add-remove")
    trial.neighbours(lambda rows: make().fit(rows[:, 1:], rows[:, 0] + rows[:, 1]), x, x[1:])


NAMED = {subject.name: subject for subject in SUBJECTS}
_OPTIONS: dict[str, dict[str, Any]] = {
    "PrivateLinearRegression": {"fit_intercept": False, "ridge": 5.0, "delta": 1e-9},
    "PrivateLogisticRegression": {"fit_intercept": False, "ridge": 5.0},
    "PrivateGLM": {"family": "tweedie", "power": 1.8, "fit_intercept": False, "ridge": 5.0},
    "PrivateQuantileRegression": {"quantile": 0.9, "curves": True},
    "PrivLearnLSE": {"product_kappa": 100},
    "PrivLearnBinary": {"link": "logistic"},
    "PrivLearnLinear": {"joint_bounds": (0.1, 100)},
}
CHECKS = (
    *(
        Check(f"{subject.name} ({kind})", partial(_check, subject, kind))
        for subject in SUBJECTS
        for kind in subject.neighbours
    ),
    *(Check(f"three rows a person ({kind})", partial(_several_rows, kind)) for kind in NEIGHBOURS),
    Check("three rows a person (the paper)", _several_rows_in_the_paper),
    *(
        Check(f"{name} with {', '.join(arguments)}", partial(_options, NAMED[name], arguments))
        for name, arguments in _OPTIONS.items()
    ),
    Check(
        "a classifier with curves",
        partial(_options, NAMED["PrivateLogisticRegression"], {"curves": True}),
    ),
    Check("a head on a backbone", _embedded),
    Check("a TensorBoard writer", _writer),
    Check("a table large enough to be sampled", _sampled),
)
