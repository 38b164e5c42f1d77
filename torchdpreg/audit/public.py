"""Fits with public rows, right and wrong. Only the private rows differ between neighbours."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from torchdpreg.audit import tables
from torchdpreg.audit.frames import Records
from torchdpreg.audit.subjects import EPSILON, NAMED, hostile_rows, neighbouring
from torchdpreg.audit.trial import Check, Trial

# The rows that are taken for public ones. At this epsilon a range is worth more than a search.
PUBLIC, LOW_EPSILON = 60, 0.6


def _arrays(
    name: str, change: Callable[..., Any], epsilon: float, trial: Trial, kind: str = "add-remove"
) -> None:
    data, make = NAMED[name].data(), NAMED[name].make(kind, epsilon=epsilon)
    public = change(*(part[-PUBLIC:] for part in data))
    data = [part[:-PUBLIC] for part in data]
    pairs = [neighbouring(data, row, kind) for row in hostile_rows(data)[::2]]
    trial.neighbours(
        lambda rows: make().fit(*rows, public=public), pairs[0][1], *(pair[0] for pair in pairs)
    )


def _table(trial: Trial) -> None:
    """The public rows lack a common town, and some columns."""
    rows = [row for row in tables.records(PUBLIC) if row["town"] != "Oslo"]
    public = tables.table_of(rows).drop_columns(["id", "visit"])

    def fit(rows: Records) -> Any:
        return tables.new(missing="keep").fit(tables.table_of(rows), "y", public=public)

    tables.table_neighbours(trial, fit, *tables.strangers())


def _as_given(x: np.ndarray, y: np.ndarray) -> Any:
    return x, y


def _wrong(x: np.ndarray, y: np.ndarray) -> Any:
    return x * np.resize([1.0, 1000.0], x.shape[1]), y[::-1]


def _codebook(x: np.ndarray) -> Any:
    return np.stack([x.min(axis=0), x.max(axis=0)])


CHECKS = (
    Check(
        "public rows", partial(_arrays, "PrivateLinearRegression, curves", _as_given, LOW_EPSILON)
    ),
    Check("a public codebook", partial(_arrays, "PrivateGaussian", _codebook, LOW_EPSILON)),
    Check(
        "wrong public rows (replace)",
        partial(_arrays, "PrivateLogisticRegression", _wrong, EPSILON, kind="replace"),
    ),
    Check(
        "a head's public rows",
        partial(_arrays, "PrivateLogisticRegression, wide", _as_given, EPSILON),
    ),
    Check("a table's public rows", _table),
)
