"""`public` takes whatever a fit does, and what is wrong with it is refused before any spend."""

import os

import datasets
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from sklearn.pipeline import make_pipeline
from torch import nn
from torch.utils.data import ConcatDataset, DataLoader, Subset, TensorDataset, random_split

from tests.helpers import assert_same_model, binary_data, linear_data, tensors
from tests.public.rows import PRIVATE, PUBLIC, complaints, new, r2
from torchdpreg import PrivateGaussian, PrivateLogisticRegression, paper
from torchdpreg.cli import main
from torchdpreg.data.public import reading
from torchdpreg.lightning import RegressionDataModule
from torchdpreg.sklearn import PrivateClassifier, PrivateRegressor

FEATURES = PUBLIC.drop(columns="cost")
(X, Y), (OPEN_X, OPEN_Y) = linear_data(800), linear_data(40, seed=1)


def saved(table, name, **options):
    write = {"csv": table.to_csv, "parquet": table.to_parquet}[name.split(".")[1]]
    write(name, index=False, **options)
    return name


@pytest.fixture(scope="module")
def from_frame():
    return new().fit(PRIVATE, "cost", public=PUBLIC)


TABLES = {
    "a frame and a name": lambda: (PUBLIC, "cost"),
    "features and labels": lambda: (FEATURES, PUBLIC["cost"].tolist()),
    "another name for the target": lambda: (PUBLIC.rename(columns={"cost": "y"}), "y"),
    "other columns, in another order": lambda: PUBLIC.assign(note="x").iloc[:, ::-1],
    "polars": lambda: pl.from_pandas(PUBLIC),
    "arrow": lambda: pa.table(PUBLIC),
    "a dict": lambda: PUBLIC.to_dict("list"),
    "a dataset": lambda: datasets.Dataset.from_pandas(PUBLIC),
    "a generator": lambda: (PUBLIC[at : at + 7] for at in range(0, len(PUBLIC), 7)),
    "a csv file": lambda: saved(PUBLIC, "open.csv", sep=";"),
    "two files": lambda: [saved(PUBLIC[:9], "a.parquet"), saved(PUBLIC[9:], "b.csv")],
    "a data module": lambda: RegressionDataModule.from_files(saved(PUBLIC, "open.csv"), "cost"),
}


@pytest.mark.parametrize("form", TABLES)
def test_each_form_of_a_table_gives_the_same_fit(form, from_frame):
    model = new().fit(PRIVATE, "cost", public=TABLES[form]())
    assert (model.report().public_rows, model.report().public_labels) == (60, 60)
    assert_same_model(model, from_frame)


@pytest.mark.parametrize("labelled", [True, False])
@pytest.mark.parametrize(
    "form",
    [
        lambda *parts: tensors(*parts) if len(parts) > 1 else torch.tensor(*parts),
        lambda *parts: TensorDataset(*tensors(*parts)),
        lambda *parts: DataLoader(TensorDataset(*tensors(*parts)), batch_size=16),
        lambda x, y=None: (x.tolist(), y),
        lambda x, y=None: (
            [(x[:9], y[:9]), (x[9:], y[9:])] if y is not None else iter([x[:9], x[9:]])
        ),
    ],
)
def test_each_form_of_an_array_gives_the_same_fit(form, labelled):
    model = new().fit(X, Y, public=form(*(OPEN_X, OPEN_Y)[: 1 + labelled]))
    assert model.report().public_labels == 40 * labelled
    assert_same_model(model, new().fit(X, Y, public=(OPEN_X, OPEN_Y) if labelled else OPEN_X))


@pytest.mark.parametrize(
    ("public", "rows", "labels"),
    [
        (FEATURES, 60, 0),
        ((FEATURES, None), 60, 0),
        (PUBLIC[["age"]], 60, 0),
        (PUBLIC[["town", "cost"]], 60, 60),
        (PUBLIC.assign(cost=PUBLIC["cost"].where(PUBLIC.index < 25)), 60, 25),
        (PUBLIC.mask(np.random.default_rng(0).random(PUBLIC.shape) < [0.3, 0.3, 0.3, 0]), 60, 60),
        ({"age": [0, 95], "town": ["Hull", "Leeds", "York"]}, 3, 0),
        (PUBLIC[:1], 1, 1),
        (PUBLIC[:2], 2, 2),
    ],
)
def test_rows_may_lack_labels_columns_and_cells(public, rows, labels):
    model = new(3.0).fit(PRIVATE, "cost", public=public)
    assert f"rows used: {rows}, with a label: {labels};" in str(model.report())
    assert r2(model) > 0.8


def test_cells_are_read_as_the_private_ones_are():
    def written(table):
        days = pd.Timestamp("1950-01-01") + pd.to_timedelta(table["age"] * 365, "D")
        income = table["income"].map("${:,.0f}".format).where(table.index % 9 > 0, "-1")
        return table.assign(age=days.dt.strftime("%d/%m/%Y"), income=income)

    files = [
        saved(written(t), name, sep="|") for t, name in ((PRIVATE, "a.csv"), (PUBLIC, "b.csv"))
    ]
    options = {"day_first": True, "na_values": {"income": [-1]}}
    model, said = complaints(lambda: new(0.3).fit(files[0], "cost", public=files[1], **options))
    assert not said and "levels" not in model.report().spend
    assert r2(model, written(PRIVATE).dropna().query("income != '-1'")) > 0.75


def test_a_file_needs_no_header_if_the_private_one_has_none(from_frame):
    private = saved(PRIVATE, "private.csv", header=False)
    for header in (True, False):
        public = saved(PUBLIC, "open.csv", header=header)
        model = new().fit(private, "cost", names=list(PRIVATE), public=public)
        assert model.report().public_labels == 60 and r2(model) > 0.8


def test_labels_are_the_classes_own():
    x, y = binary_data(800)
    words = np.array(["no", "yes"])
    model = PrivateLogisticRegression(epsilon=1.0, classes=["no", "yes"], seed=0)
    model.fit(x[40:], words[y[40:]], public=(x[:40].copy(), list(words[y[:40]])))
    plain = PrivateLogisticRegression(epsilon=1.0, seed=0).fit(
        x[40:], y[40:], public=(x[:40], y[:40])
    )
    assert_same_model(model, plain)


def test_the_rows_go_through_the_backbone():
    backbone = nn.Linear(3, 3).double()
    with torch.no_grad():
        x, open_x = (backbone(torch.tensor(each)) for each in (X, OPEN_X))
    model = new().fit(X, Y, backbone=backbone, public=(OPEN_X, OPEN_Y))
    assert_same_model(model, new().fit(x, Y, backbone=nn.Identity(), public=(open_x, OPEN_Y)))


def test_of_very_many_rows_a_random_part_is_kept(monkeypatch):
    monkeypatch.setattr(reading, "MOST_ROWS", 100)
    x, y = linear_data(2000, seed=1)
    order = np.argsort(x[:, 0])
    batches = ((x[part], y[part]) for part in np.split(order, 20))
    model, said = complaints(lambda: new().fit(X, Y, public=batches))
    assert model.report().public_rows == 100 and not said


@pytest.mark.parametrize(
    ("public", "error", "message"),
    [
        (PUBLIC[:0], ValueError, "no rows"),
        (PUBLIC.add_prefix("old "), ValueError, "any of the private rows' columns: .*age"),
        ((PUBLIC, "price"), ValueError, "price"),
        ((FEATURES, [1.0, 2.0]), ValueError, "same number of rows"),
        ((FEATURES, PUBLIC["town"]), ValueError, "No label is a number"),
        (np.zeros((5, 7)), TypeError, "a table that has some"),
        ("nowhere.csv", FileNotFoundError, "nowhere"),
        (True, TypeError, "bool"),
    ],
)
def test_a_wrong_form_is_refused_before_any_spend(public, error, message):
    model = new()
    with pytest.raises(error, match=f"public: .*{message}"):
        model.fit(PRIVATE, "cost", public=public)
    assert not model.ledger.entries


def linked():
    os.link("private.csv", "link.csv")
    return "link.csv"


SET = TensorDataset(*tensors(X, Y))
SAME = {
    "a frame": lambda: ((PRIVATE, "cost"), PRIVATE),
    "an array": lambda: ((X, Y), (X, None)),
    "the labels": lambda: ((X, Y), (X + 1, Y)),
    "a data set in another loader": lambda: ((DataLoader(SET, 64),), DataLoader(SET, 8)),
    "a data set's tensor": lambda: ((SET,), SET.tensors[0]),
    "a list of batches": lambda: ((X, Y), [(X, Y)]),
    "a batch": lambda: (([(X, Y)],), (X, Y)),
    "the same memory": lambda: (tensors(X, Y), X[:]),
    "a frame's column": lambda: ((PRIVATE[["age", "town"]], PRIVATE["cost"]), PRIVATE),
    "the data set of a part": lambda: ((DataLoader(Subset(SET, range(500)), 64),), SET),
    "a part": lambda: ((SET,), ConcatDataset([Subset(SET, range(50))])),
    "a file": lambda: (("private.csv", "cost"), os.path.abspath("private.csv")),
    "a link": lambda: (("private.csv", "cost"), linked()),
    "its folder": lambda: (("private.csv", "cost"), "."),
    "a data module": lambda: (
        (RegressionDataModule.from_files("private.csv", "cost"),),
        "private.csv",
    ),
}


@pytest.mark.parametrize("form", SAME)
def test_the_private_rows_themselves_are_refused(form):
    saved(PRIVATE, "private.csv")
    model, (data, public) = new(), SAME[form]()
    with pytest.raises(ValueError, match="very same object or file"):
        model.fit(*data, public=public)
    assert not model.ledger.entries


def test_other_rows_of_the_same_origin_are_not_refused():
    targets, (private, public) = ["cost", "age"], random_split(SET, [750, 50])
    assert new().fit(PRIVATE, targets, public=(PUBLIC, targets)).report().public_labels == 60
    assert new().fit(private, public=public).report().public_labels == 50
    assert new().fit(PRIVATE[50:], "cost", public=PRIVATE[:50]).report().public_labels == 50


def test_a_file_may_have_a_dialect_of_its_own():
    private, options = saved(PRIVATE, "private.csv", sep=";", decimal=","), {"delimiter": ";"}
    model = new().fit(private, "cost", decimal=",", public=saved(PUBLIC, "open.csv"), **options)
    assert model.report().public_labels == 60 and r2(model) > 0.8


def test_vectors_of_another_width_are_refused():
    private, public = (
        t.assign(v=list(np.ones((len(t), k)))) for t, k in ((PRIVATE, 4), (PUBLIC, 3))
    )
    with pytest.raises(ValueError, match="'v' must have 4 numbers"):
        new().fit(private, "cost", public=public)


def test_only_the_default_estimators_take_them():
    assert PrivateGaussian(epsilon=1.0).fit(X, public=OPEN_X).report().public_rows == 40
    with pytest.raises(TypeError, match="no target"):
        PrivateGaussian(epsilon=1.0).fit(X, public=(OPEN_X, OPEN_Y))
    with pytest.raises(TypeError, match="takes no public rows"):
        paper.LearnGaussianHD(epsilon=1.0, kappa=10).fit(X, public=OPEN_X)


def test_a_model_keeps_their_number(from_frame):
    loaded = new()
    loaded.load_state_dict(from_frame.state_dict())
    assert loaded.report().public_rows == 60
    assert "Public" not in str(new().fit(X, Y).report())


def test_scikit_learn_takes_them(from_frame):
    x, y = PRIVATE.drop(columns="cost"), PRIVATE["cost"]
    pipeline = make_pipeline(PrivateRegressor(epsilon=1.0, seed=0))
    pipeline.fit(x, y, privateregressor__public=(FEATURES, PUBLIC["cost"]))
    assert_same_model(pipeline[0].model_, from_frame)
    objects = PrivateRegressor(epsilon=1.0, seed=0)
    objects.fit(x.to_numpy(), y, public=(FEATURES.to_numpy(), PUBLIC["cost"]))
    assert objects.report().public_labels == 60
    with pytest.raises(ValueError, match="very same"):
        PrivateClassifier(epsilon=1.0).fit(rows := X.tolist(), Y > 4, public=rows)


def test_the_command_line_takes_a_file(capsys):
    command = ["fit", saved(PRIVATE, "private.csv"), "--target", "cost", "--epsilon", "1"]
    assert main([*command, "--public", saved(PUBLIC, "open.csv")]) == 0
    assert "rows used: 60, with a label: 60;" in capsys.readouterr().out
    for more in (["private.csv"], ["open.csv", "--output", "open.csv"]):
        assert main([*command, "--ledger", "ledger.json", "--public", *more]) != 0
    assert "very same" in capsys.readouterr().err and len(pd.read_csv("open.csv")) == 60
