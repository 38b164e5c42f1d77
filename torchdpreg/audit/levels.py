"""Fits that look their levels up, with a neighbour in the level that has the greatest gain."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from torchdpreg.audit.subjects import LINEAR, ROWS
from torchdpreg.audit.trial import Check, Trial
from torchdpreg.data.schema import FEW_LEVELS
from torchdpreg.estimators.logistic import PrivateLogisticRegression

_NAMES = [f"shop {k}" for k in range(FEW_LEVELS + 3)]
# No row has the last level until a neighbour does.
_RARE = {"shop": _NAMES[-1], "maker": _NAMES[-1]}
_NEIGHBOURS = (
    _RARE | {"a": 0.0, "b": 0.0, "y": -9.0},
    _RARE | {"a": 3.5, "b": -3.5, "y": -9.0},
    # Far out, and fitted well enough to keep all its curvature.
    {"shop": _NAMES[1], "maker": _NAMES[0], "a": 0.0, "b": 3.5, "y": 1.8},
    _RARE | {"a": 1e300, "b": None, "y": 1e300},
    {"shop": "no level", "maker": None, "a": 0.0, "b": 0.0, "y": 9.0},
)


def _records() -> list[dict[str, Any]]:
    random = np.random.default_rng(0)
    codes = random.integers(len(_NAMES) - 1, size=(ROWS, 2)).tolist()
    numbers = random.normal(size=(ROWS, 3)).tolist()
    return [
        {"shop": _NAMES[i], "maker": _NAMES[j], "a": a, "b": b, "y": abs(a) + i % 3 + error}
        for (i, j), (a, b, error) in zip(codes, numbers, strict=True)
    ]


def _check(make: Callable[..., Any], labelled: bool, trial: Trial) -> None:
    def fit(rows: list[dict[str, Any]]) -> Any:
        table = pa.Table.from_pylist(rows)
        y = table["y"].to_numpy()
        return make().fit(
            table.drop_columns("y"),
            y > 2 if labelled else y,
            levels=dict.fromkeys(_RARE, _NAMES),
        )

    rows = _records()
    others = rows[1:] if make().neighbours == "replace" else rows
    trial.neighbours(fit, rows, *([row, *others] for row in _NEIGHBOURS))


_CLASSIFIER = partial(PrivateLogisticRegression, epsilon=40.0, seed=0)
CHECKS = (
    Check("levels that are looked up", partial(_check, LINEAR.make("add-remove"), False)),
    Check("levels that are looked up (replace)", partial(_check, LINEAR.make("replace"), False)),
    Check(
        "levels and curves, for a classifier",
        partial(_check, partial(_CLASSIFIER, curves=True), True),
    ),
)
