"""Hugging Face's labels, and several labels a row."""

import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch
from torch.utils.data import DataLoader, Subset, TensorDataset

from tests.helpers import assert_same_model, binary_data, tensors
from torchdpreg import PrivateLogisticRegression
from torchdpreg.data.feed import Feed
from torchdpreg.data.formats.files import FileRows
from torchdpreg.data.inputs import as_table
from torchdpreg.estimators.access import metrics_of
from torchdpreg.sklearn import PrivateClassifier

X, LABELS = binary_data(2000)
SEVERAL = (X + 0.3 * np.random.default_rng(1).normal(size=X.shape) > [0, 0.5, -0.5]).astype(int)


def new(**arguments):
    return PrivateLogisticRegression(**{"epsilon": 8.0, "seed": 0} | arguments)


def read(x, y=None, classes=(0, 1)):
    feed = Feed(x, y, supervised=True, classes=new(classes=classes).classes, survey=True)
    feed.start(feed.describe())
    return torch.cat([rows.y for rows in feed]).numpy()


def labelled(labels, names):
    datasets = pytest.importorskip("datasets")
    rows = datasets.Dataset.from_dict({"e": X[: len(labels)].tolist(), "label": labels})
    return rows.cast_column("label", datasets.ClassLabel(names=names))


@pytest.mark.parametrize("names", [["dog", "cat", "eel"], ["1", "2", "3"]])
def test_a_class_label_or_its_names_are_the_classes(names):
    rows = labelled([2, -1, 0, 1], names)
    rows.to_parquet("rows.parquet")
    for data in (
        (X[:4], rows["label"]),
        (as_table(rows).select(["e"]), as_table(rows)["label"]),
        (FileRows("rows.parquet", "label"),),
        (rows,),
        (DataLoader(Subset(rows.with_format("torch"), range(4)), 4),),
    ):
        for classes in (rows.features["label"], names):
            np.testing.assert_array_equal(read(*data, classes=classes)[:, 0], [2, np.nan, 0, 1])
        some = read(*data, classes=[names[2], names[0]])
        np.testing.assert_array_equal(some[:, 0], [0, np.nan, 1, np.nan])


def test_integers_in_a_list_count_classes_that_are_words():
    found = read(X[:4], [1, -1, "dog", 0], classes=["dog", "cat"])
    np.testing.assert_array_equal(found[:, 0], [1, np.nan, 0, 0])


def test_predictions_are_integers_for_a_class_label_and_text_for_its_names():
    rows = labelled(LABELS.tolist(), ["rare and private", "low", "high"])
    rows = rows.map(
        lambda labels: {"label": np.add(labels, 1)}, input_columns="label", batched=True
    )
    named = new(classes=["low", "high"]).fit(rows, "label")
    assert b"private" not in bytes(named.state_dict()["_extra_state"].tolist())
    assert b"rare and" not in pickle.dumps(named)
    assert np.mean((named.predict(rows) == "high") == LABELS) > 0.75
    rows = labelled(LABELS.tolist(), ["low", "high"])
    numbered = new(classes=rows.features["label"]).fit(rows["e"], rows["label"])
    assert_same_model(numbered, named)
    assert numbered.classes_ == (0, 1)
    accuracy = np.mean(numbered.predict(rows["e"]).numpy() == LABELS)
    assert metrics_of(named, X, LABELS)["accuracy"].mean() == pytest.approx(accuracy)
    for y in (rows["label"], LABELS.tolist()):
        wrapper = PrivateClassifier(epsilon=8.0, seed=0, classes=["low", "high"]).fit(X, y)
        assert wrapper.score(X, y) == np.mean((wrapper.predict(X) == "high") == LABELS) > 0.75


FORMS = {
    "array": np.asarray,
    "booleans": lambda y: torch.tensor(y).bool(),
    "lists": np.ndarray.tolist,
    "frame": pd.DataFrame,
    "column of arrays": lambda y: pd.Series(list(y)),
    "Arrow lists": lambda y: pa.array(y.tolist()),
}


@pytest.mark.parametrize("form", FORMS)
def test_several_labels_are_read_in_any_form(form):
    np.testing.assert_array_equal(read(X[:9], FORMS[form](SEVERAL[:9])), SEVERAL[:9])


def test_several_labels_come_from_loaders():
    for rows in (
        TensorDataset(*tensors(X[:9], SEVERAL[:9])),
        [{"x": x, "labels": y.tolist()} for x, y in zip(X[:9], SEVERAL, strict=False)],
    ):
        np.testing.assert_array_equal(read(DataLoader(rows, 4)), SEVERAL[:9])


def test_an_odd_first_row_of_labels_is_missing():
    for first in (None, [1], [0, 1, 1, 0], [7, 7, 7]):
        found = read(X[:9], pd.Series([first, *SEVERAL[1:9]]))
        np.testing.assert_array_equal(found, [[np.nan] * 3, *SEVERAL[1:9]])


@pytest.mark.parametrize(
    ("arguments", "y", "message"),
    [
        ({"classes": range(3)}, SEVERAL, "more than two classes"),
        ({"curves": True}, SEVERAL, "cannot have curves"),
        ({"class_weight": "balanced"}, SEVERAL, "cannot have class_weight"),
        ({}, pd.DataFrame({"a": LABELS, "b": "yes"}).astype({"b": "string"}), "labels are text"),
        ({}, pa.array([np.flatnonzero(row) for row in SEVERAL[:, 1:]]), "a 0 or 1 for every label"),
    ],
)
def test_what_several_labels_cannot_have_costs_nothing(arguments, y, message):
    model = new(**arguments)
    with pytest.raises((TypeError, ValueError), match=message):
        model.fit(X, y)
    assert not model.ledger.entries


def test_several_labels_in_one_fit():
    model = new().fit(X, SEVERAL)
    assert model.coef_.shape == (3, 3) and len(model.ledger.entries) == 1
    predicted, chances = model.predict(X), model.predict_proba(X)
    assert predicted.equal((chances > 0.5).long()) and model.predict(X[0]).equal(predicted[0])
    torch.testing.assert_close(model.to_linear()(torch.tensor(X)).sigmoid(), chances)
    accuracy = (predicted.numpy() == SEVERAL).mean()
    metrics = metrics_of(model, X, SEVERAL)
    assert accuracy > 0.88 and metrics["accuracy"].mean() == pytest.approx(accuracy)
    loss = torch.nn.functional.binary_cross_entropy(chances, torch.tensor(SEVERAL).double())
    torch.testing.assert_close(metrics["log_loss"].mean(), loss)
    loaded = new()
    loaded.load_state_dict(model.state_dict())
    assert loaded.predict(X).equal(predicted) and "Guarantee" in str(loaded.report())
    for method in (model.summary, model.conf_int):
        with pytest.raises(ValueError, match="one label a row"):
            method()


def test_several_labels_in_scikit_learn():
    words = np.array(["off", "on"])[SEVERAL]
    model = PrivateClassifier(epsilon=8.0, seed=0, classes=["off", "on"]).fit(X, words)
    predicted = model.predict(X)
    np.testing.assert_array_equal(predicted == "on", model.predict_proba(X) > 0.5)
    np.testing.assert_array_equal(predicted == "on", model.decision_function(X) > 0)
    assert model.score(X, words) == (predicted == words).all(axis=1).mean() > 0.7
