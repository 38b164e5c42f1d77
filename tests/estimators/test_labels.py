"""Hugging Face's labels, and several labels a row."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from torch.utils.data import ConcatDataset, DataLoader, Subset, TensorDataset

from tests.helpers import assert_same_model, binary_data, tensors, trainer
from torchdpreg import PrivateLogisticRegression
from torchdpreg.data.declared import Declared
from torchdpreg.data.feed import Feed
from torchdpreg.data.formats.files import FileRows
from torchdpreg.data.inputs import as_table
from torchdpreg.estimators.base import job_of
from torchdpreg.estimators.driving import open_feed
from torchdpreg.lightning import PrivateFit
from torchdpreg.lightning.metrics import metrics_of
from torchdpreg.passes.ranks import Ranks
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
    rows = rows.cast_column("e", datasets.Sequence(datasets.Value("float64"), length=3))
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


@pytest.mark.parametrize("names", [["cat", "dog"], ["bird", "cat", "dog"], ["ant", "cat", "dog"]])
def test_the_names_of_a_class_label_only_spell_its_own_cells(names):
    rows, classes = (
        labelled([names.index("cat"), names.index("dog")], names),
        ["dog", "cat", "bird"],
    )
    rows.to_parquet("a.parquet")
    labelled([1, 0], ["dog", "cat"]).to_parquet("b.parquet")
    spelt = rows.with_transform(lambda batch: batch | {"label": [names[i] for i in batch["label"]]})
    for data in ((X[:2], rows["label"]), (DataLoader(rows, 2),), (DataLoader(spelt, 2),)):
        assert read(*data, classes=classes)[:, 0].tolist() == [1, 0]
        assert np.isnan(read(*data, classes=["eel", "fox"])).all()
    files = FileRows(["a.parquet", "b.parquet"], "label")
    assert read(files, classes=classes)[:, 0].tolist() == [1, 0, 1, 0]
    with pytest.raises(TypeError, match="concatenate_datasets"):
        read(DataLoader(ConcatDataset([rows, spelt]), 2), classes=classes)


def test_a_trainer_scores_a_loader_by_its_names():
    loader = DataLoader(labelled(LABELS[:400].tolist(), ["low", "high"]).with_format("torch"), 400)
    module = PrivateFit(new(classes=["high", "low"]))
    run = trainer(logger=False, enable_checkpointing=False)
    run.fit(module, loader)
    assert run.test(module, loader, verbose=False)[0]["test/accuracy"] > 0.7


def capped(ids, y):
    x, model = pd.DataFrame({"a": X[: len(ids), 0], "id": ids}), new(classes=["cat", "dog"])
    feed = open_feed(
        job_of(model), x, y, Ranks(local=True), "local", declared=Declared(person="id")
    )
    return torch.cat([torch.cat([rows.x, rows.y], dim=1) for rows in feed]).tolist()


@pytest.mark.parametrize(
    "make",
    [
        lambda y: pd.Series(y, dtype=object),
        lambda y: pd.DataFrame({"y": y}, dtype=object),
        lambda y: pl.Series(y, dtype=pl.Object),
        lambda y: pa.array([["cat", "dog"][i] for i in y], pa.string_view()),
        list,
    ],
)
def test_a_row_over_a_persons_cap_changes_no_other_label(make):
    found = capped([1, 2, 3, 3], make([0, 1, 1, 1]))
    assert found[:2] == capped([1, 2], make([0, 1])) and [y for _, y in found] == [0, 1, 1]


def test_renumbering_a_class_label_changes_no_ones_choice_of_rows():
    ids, codes = np.arange(60) // 3, LABELS[:60]
    before = labelled(codes.tolist(), ["cat", "dog"])["label"]
    after = labelled((codes + 1).tolist(), ["bird", "cat", "dog"])["label"]
    assert capped(ids, before) == capped(ids, after)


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


@pytest.mark.parametrize("width", [1, 3])
@pytest.mark.parametrize("odd", [None, [], [0, 1]])
def test_an_odd_row_in_a_list_of_labels_is_missing(width, odd):
    rows = np.array(["no", "yes"])[SEVERAL[:9, :width]].tolist()
    found = read(X[:10], [*rows, odd], classes=["no", "yes"])
    np.testing.assert_array_equal(found, [*SEVERAL[:9, :width], [np.nan] * width])


def test_a_few_lists_of_labels_are_read_alone_or_refused():
    np.testing.assert_array_equal(read(X[:3], [[1], None, 0])[:, 0], [1, np.nan, 0])
    with pytest.raises(ValueError, match="same length"):
        read(X[:3], [[1, 0], None, [0, 1]])


def test_a_list_names_columns_of_labels_unless_it_has_a_label_for_each_row():
    frame = pd.DataFrame({"u": X[:, 0], "v": X[:, 1], "a": SEVERAL[:, 0], "b": SEVERAL[:, 1]})
    expected = new().fit(frame[["u", "v"]], SEVERAL[:, :2])
    assert expected.coef_.shape == (2, 2)
    for table in (frame, pytest.importorskip("datasets").Dataset.from_pandas(frame)):
        assert_same_model(new().fit(table, ["a", "b"]), expected)
    labels = np.array(["a", "b"])[LABELS].tolist()
    assert new(classes=["a", "b"]).fit(frame, labels).coef_.shape == (1, 4)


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
