"""Fits with weights or exposures, whose neighbours' are huge, negative or no numbers at all."""

import math
from functools import partial
from typing import Any

import numpy as np

from torchdpreg.audit.subjects import NAMED, ROWS, Subject, neighbouring
from torchdpreg.audit.trial import Check, Trial

# Far above any cap, so that a row whose weight escaped it would show; and then bad ones.
HEAVY, HOSTILE = 1e6, (1e308, -1e6, 0.0, math.inf, math.nan)


def _neighbours(
    subject: Subject, kind: str, weights: tuple[float, ...], target: float | None = None
) -> list[list[Any]]:
    """Weighted rows; and the same with one far row of each of these weights."""
    x, y = subject.data()
    data = [x, y, np.random.default_rng(1).uniform(1, 4, ROWS)]
    far = np.median(x, axis=0) + 4 * np.resize([1.0, -1.0], x.shape[1]) * x.std(axis=0)
    value = y.min(axis=0) if target is None else target
    pairs = [neighbouring(data, [far, value, weight], kind) for weight in weights]
    return [pairs[0][1], *(pair[0] for pair in pairs)]


def _array(
    subject: Subject,
    kind: str,
    weights: tuple[float, ...],
    arguments: dict[str, Any],
    trial: Trial,
    option: str = "sample_weight",
    target: float | None = None,
) -> None:
    make = subject.make(kind, **arguments)
    trial.neighbours(
        lambda rows: make().fit(rows[0], rows[1], **{option: rows[2]}),
        *_neighbours(subject, kind, weights, target),
    )


def _balanced(trial: Trial) -> None:
    make = _BINARY.make("add-remove", class_weight="balanced")
    trial.neighbours(lambda rows: make().fit(*rows[:2]), *_neighbours(_BINARY, "add-remove", (1,)))


def _column(trial: Trial) -> None:
    def fit(rows: list[Any]) -> Any:
        path = trial.folder / "weighted.csv"
        np.savetxt(path, np.column_stack(rows), delimiter=",", header="a,b,c,d,y,w", comments="")
        return _LINEAR.make("add-remove")().fit(path, "y", sample_weight="w")

    trial.neighbours(fit, *_neighbours(_LINEAR, "add-remove", (HEAVY, math.nan)))


def _exposures(kind: str, exposures: tuple[float, ...], family: str, trial: Trial) -> None:
    """Some counts are zero, and so are outside gamma's range."""
    _array(_GLM, kind, exposures, {"family": family}, trial, "exposure", target=3.0)


def _exposure_column(trial: Trial) -> None:
    def fit(rows: list[Any]) -> Any:
        path = trial.folder / "exposed.csv"
        table = np.column_stack([*rows, rows[2]])
        np.savetxt(path, table, delimiter=",", header="a,b,c,d,y,e,w", comments="")
        return _GLM.make("add-remove")().fit(path, "y", exposure="e", sample_weight="w")

    trial.neighbours(fit, *_neighbours(_GLM, "add-remove", (8.0, math.nan), target=30.0))


_GLM = NAMED["PrivateGLM"]
_LINEAR, _BINARY = NAMED["PrivateLinearRegression"], NAMED["PrivateLogisticRegression"]
_THREE = NAMED["PrivateLogisticRegression, three classes"]
CHECKS = (
    Check("sample weights", partial(_array, _LINEAR, "add-remove", (HEAVY, *HOSTILE), {})),
    Check(
        "sample weights and balanced classes (replace)",
        partial(_array, _BINARY, "replace", (HEAVY, 0.0), {"class_weight": "balanced"}),
    ),
    Check(
        "sample weights and a weight by class",
        partial(_array, _THREE, "add-remove", (HEAVY,), {"class_weight": {0: 50.0}}),
    ),
    Check("balanced classes", _balanced),
    Check("a file's column of weights", _column),
    Check("exposures", partial(_exposures, "add-remove", (8.0, 5e-324, *HOSTILE), "poisson")),
    Check("exposures of amounts (replace)", partial(_exposures, "replace", (1e-9, 0.0), "gamma")),
    Check("a file's columns of exposures and weights", _exposure_column),
)
