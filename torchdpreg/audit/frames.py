"""Rows held in memory: tensors, lists, and pandas, polars and Arrow tables."""

import importlib
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import torch
from scipy import sparse

from torchdpreg.audit.subjects import EPSILON, LINEAR, ROWS
from torchdpreg.audit.trial import Check, Trial
from torchdpreg.data.columns.containers import LIBRARIES
from torchdpreg.estimators.logistic import PrivateLogisticRegression

Records = list[dict[str, Any]]

LEVELS = {"town": ["Bern", "Oslo", "Омск"]}
new = LINEAR.make("add-remove")


def records() -> Records:
    """A table with whole and real numbers, text, a column that no fit uses, and a target."""
    random = np.random.default_rng(0)
    rows = []
    for i, (a, b, error) in enumerate(random.normal(size=(ROWS, 3)).round(3).tolist()):
        town, y = LEVELS["town"][i % 3], round(a - b + i % 3 + error, 3)
        rows.append({"age": round(40 + 9 * a), "dose": b, "town": town, "note": "ok", "y": y})
    return rows


def with_first(rows: Records, *changes: dict[str, Any]) -> list[Records]:
    """For each change, `rows` after one more row: a copy of the first, with that change."""
    return [[rows[0] | change, *rows] for change in changes]


def frame_of(library: str, rows: Records) -> Any:
    """The rows as a frame whose dtypes, which are public, do not follow the values.

    Text is dictionary-encoded, since a dictionary is made from the values and must not show.
    """
    kinds = {"age": pa.int64(), "dose": pa.float64(), "y": pa.float64()}
    schema = pa.schema([(name, kinds.get(name, pa.string())) for name in rows[0]])
    table = pa.Table.from_pylist(rows, schema)
    table = table.set_column(2, "town", table["town"].dictionary_encode())
    return converted(library, table)


def converted(library: str, table: Any) -> Any:
    """An Arrow table as a library's frame. A library that is not known here fails its checks."""
    if library == "pandas":
        return table.to_pandas(types_mapper={pa.int64(): _library(library).Int64Dtype()}.get)
    return table if library == "pyarrow" else _library(library).from_arrow(table)


def _library(name: str) -> Any:
    return importlib.import_module(name)


def _frames(library: str, trial: Trial) -> None:
    def fit(rows: Records) -> Any:
        frame, features = frame_of(library, rows), ["age", "dose", "town"]
        x = frame.select(features) if library == "pyarrow" else frame[features]
        return new().fit(x, frame["y"], levels=LEVELS)

    rows = records()
    changes = ({"age": None, "town": "Aachen"}, {"age": 2**63 - 1, "y": -1e300})
    trial.neighbours(fit, rows, *with_first(rows, *changes))


def _containers(convert: Callable[[np.ndarray], Any], trial: Trial) -> None:
    x, y = LINEAR.data()
    others = [(np.r_[[row], x], np.r_[1.0, y]) for row in ([math.nan] * 4, [3e38, 0, 1, -4])]
    trial.neighbours(lambda data: new().fit(*map(convert, data)), (x, y), *others)


def _sparse(trial: Trial) -> None:
    x, y = LINEAR.data()
    x[np.abs(x) < 1] = 0
    others = [(np.r_[[row], x], np.r_[1.0, y]) for row in ([0.0] * 4, [math.nan, 1e300, 1, 0])]
    trial.neighbours(lambda data: new().fit(sparse.csr_array(data[0]), data[1]), (x, y), *others)


def _labels(trial: Trial) -> None:
    def fit(data: tuple[Any, Any]) -> Any:
        return PrivateLogisticRegression(epsilon=EPSILON, classes=["no", "yes"], seed=0).fit(*data)

    x, y = LINEAR.data()
    x, labels = x.tolist(), ["yes" if score > 0 else "no" for score in y]
    others = [([x[0], *x], [label, *labels]) for label in (math.nan, 10**5000)]
    trial.neighbours(fit, (x, labels), *others, ([["n/a", None, 1, 10**400], *x], ["no", *labels]))


def vector_records() -> Records:
    """Rows with a vector, a target and a person, who has two of them."""
    rows = enumerate(records())
    return [{"e": [r["age"] / 9, r["dose"]], "y": r["y"], "id": i // 2} for i, r in rows]


def odd_vectors(*cells: Any) -> list[Records]:
    """`vector_records`, each time after a new person whose vector is far out or is no good."""
    cells = ([1e30, -4.0], None, [1.0, 2.0, 3.0], *cells)
    return with_first(vector_records(), *({"e": cell, "id": -1} for cell in cells))


def _vectors_in_pandas(trial: Trial) -> None:
    def fit(rows: Records) -> Any:
        frame = _library("pandas").DataFrame(rows)
        return new(missing="keep").fit(frame, "y", person="id")

    rows = vector_records()
    heavy = [{"e": [1.0] * 5, "y": 0.0, "id": -1}] * 2 * len(rows)
    trial.neighbours(fit, rows, *odd_vectors("text", torch.ones(2, 2)), [*heavy, *rows])


def _lists_of_targets(trial: Trial) -> None:
    rows = [row["e"] for row in vector_records()]
    others = ([row, *rows] for row in ([1e3, -4.0], None, [1.0]))
    trial.neighbours(lambda rows: new().fit(rows, rows), rows, *others)


def _vectors_alone(trial: Trial) -> None:
    """The same cells are the features and the targets."""

    def fit(rows: Records) -> Any:
        column = pa.array([row["e"] for row in rows], pa.list_(pa.float32()))
        return new().fit(column, column)

    trial.neighbours(fit, vector_records(), *odd_vectors())


CHECKS = (
    Check("tensors", partial(_containers, partial(torch.tensor, dtype=torch.float32))),
    Check("masked arrays", partial(_containers, np.ma.masked_invalid)),
    Check("sparse matrices", _sparse),
    Check("lists, with text labels", _labels),
    Check("lists of rows as X and y", _lists_of_targets),
    Check("a pandas column of vectors, with people", _vectors_in_pandas, ("pandas",)),
    Check("Arrow columns of vectors as X and y", _vectors_alone),
    *(Check(f"{name} frames", partial(_frames, name), (name,)) for name in LIBRARIES),
)
