"""Columns of vectors are features, in every container, and no one row has a say in their width."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet
import pytest
import torch

from tests.helpers import COEF, FIXTURES, assert_same_model, linear_data, trainer
from torchdpreg import FitWarning, PrivateGaussian, PrivateLinearRegression
from torchdpreg.cli import main
from torchdpreg.data.columns.convert import to_vectors
from torchdpreg.data.columns.vectors import matrix_of
from torchdpreg.data.declared import Declared
from torchdpreg.data.feed import Feed
from torchdpreg.data.formats.files import FileRows
from torchdpreg.data.loading.digest import digest_of
from torchdpreg.data.shards import InMemory
from torchdpreg.estimators.regression import picture_of
from torchdpreg.lightning import PrivateFit, RegressionDataModule
from torchdpreg.sklearn import PrivateRegressor

X, Y = linear_data(1500)
X = X.astype(np.float32).astype(np.float64)
NAMES = ["e[0]", "e[1]", "e[2]"]
TOWNS = np.array(["Bern", "Oslo", "Bern"])[np.arange(len(X)) % 3]
FRAME = pd.DataFrame({"town": TOWNS, "e": list(X), "y": Y + 2 * (TOWNS == "Oslo")})


def new(**arguments):
    return PrivateLinearRegression(**{"epsilon": 8.0, "seed": 0} | arguments)


def objects(cells):
    return np.fromiter(cells, object)


def arrow(kind):
    return lambda x: pa.array(x.tolist(), kind)


def dataset(x):
    datasets = pytest.importorskip("datasets")
    return datasets.Dataset.from_dict({"e": x[::-1].tolist()}).select(range(len(x))[::-1])["e"]


COLUMNS = {
    "arrays": lambda x: pd.Series(list(x), index=[f"row {i}" for i in range(len(x))]),
    "lists": lambda x: pd.Series(x.tolist()),
    "tensors": lambda x: pd.Series(objects(torch.tensor(x, requires_grad=True).float())),
    "matrices of one row": lambda x: objects(x[:, None]),
    "pandas of Arrow": lambda x: pd.Series(x.tolist(), dtype=pd.ArrowDtype(pa.list_(pa.float32()))),
    "list": arrow(pa.list_(pa.float32())),
    "large list": arrow(pa.large_list(pa.float64())),
    "list view": arrow(pa.list_view(pa.float64())),
    "fixed size": arrow(pa.list_(pa.float32(), 3)),
    "chunks": lambda x: pa.chunked_array([x[:1].tolist(), x[1:].tolist()]),
    "tensor type": pa.FixedShapeTensorArray.from_numpy_ndarray,
    "polars List": lambda x: pl.Series(x.tolist()),
    "polars Array": pl.Series,
    "polars Object": lambda x: pl.Series(list(x), dtype=pl.Object),
    "Hugging Face": dataset,
}


@pytest.fixture(scope="module")
def plain():
    return new().fit(X, Y)


@pytest.fixture(scope="module")
def mixed():
    return new().fit(FRAME, "y")


def read(*data, **options):
    feed = Feed(*data, **{"supervised": True, "classes": None, "survey": True} | options)
    feed.start(feed.describe())
    return feed.schema, torch.cat([rows.x for rows in feed]).double().numpy()


@pytest.mark.parametrize("name", COLUMNS)
def test_a_column_alone_is_its_matrix(name, plain):
    column = COLUMNS[name](X[:50])
    schema, x = read(column, Y[:50])
    assert schema.vectors == {0: 3} and not schema.is_open
    np.testing.assert_array_equal(x, X[:50])
    np.testing.assert_allclose(plain.predict(column), plain.predict(X[:50]), 1e-5)


def test_it_gives_the_fit_of_a_matrix_and_spends_the_same(plain):
    column = COLUMNS["arrays"](X).rename("e")
    model = new().fit(column, Y)
    assert_same_model(model, plain)
    assert model.ledger.entries[0].reserved == plain.ledger.entries[0].reserved
    assert model.report().spend == plain.report().spend
    assert model.feature_names_ == NAMES and model.to_linear().weight.dtype == torch.float32
    for rows in (column, FRAME, X, COLUMNS["fixed size"](X)):
        np.testing.assert_allclose(model.predict(rows), plain.predict(X), 1e-5, 1e-5)
    np.testing.assert_allclose(model.to_module()(column)[:, 0], plain.predict(X), 1e-5, 1e-5)
    assert PrivateGaussian(epsilon=8.0, seed=0).fit(column).mean_.shape == (3,)


def test_beside_other_columns(mixed):
    assert mixed.feature_names_ == ["town=Oslo", *NAMES]
    np.testing.assert_allclose(mixed.coef_, [2, *COEF], atol=0.25)
    assert "e: vectors of 3 numbers" in str(mixed.report())
    predicted = mixed.predict(FRAME)
    torch.testing.assert_close(mixed.to_module()(FRAME)[:, 0], predicted)
    torch.testing.assert_close(mixed.predict(FRAME.iloc[1]), predicted[1])
    odd = FRAME[:2].assign(e=[X[0], X[1, :2]])
    with pytest.warns(FitWarning, match=r"1 cell\(s\) of 'e' could not be read"):
        assert mixed.predict(odd)[0] == pytest.approx(predicted[0])


ODD_CELLS = [
    *(None, np.nan, pd.NA, "1 2 3", b"abc", 7, [], [1.0], np.ones(4), np.ones((3, 3)), {0: 1}),
    *([1, None, 3], [1, "2", 3], [[1], [2, 3], 4], [1, 2, 10**400], [1, np.inf, 3], [1j, 2, 3]),
    *(np.ma.masked_equal([1, 2, 3], 2), np.array([*"123"]), np.broadcast_to(1.0, 2**40)),
    *(torch.ones(3).to_sparse(), torch.ones(3, device="meta"), torch.ones(3, dtype=torch.cfloat)),
]


@pytest.mark.parametrize("cell", ODD_CELLS, ids=range(len(ODD_CELLS)))
@pytest.mark.filterwarnings("error")
def test_an_odd_first_cell_is_missing_and_changes_no_other_row(cell):
    frame = pd.DataFrame({"e": objects([cell, *X[:9]])})
    schema, x = read(InMemory(frame, Y[:10], batch_size=1), None)
    assert schema.feature_names == NAMES
    np.testing.assert_array_equal(x, [[np.nan] * 3, *X[:9]])


@pytest.mark.parametrize("kind", [pa.list_, pa.large_list_view, lambda kind: pa.list_(kind, 2)])
@pytest.mark.parametrize("entry", [pa.int8(), pa.float32()])
def test_a_slice_of_lists_with_gaps(kind, entry):
    cells = pa.array([[9, 9], None, [1, 2], [None, 4], [5, 6], [9, 9]], kind(entry))[1:-1]
    gap = [np.nan] * 2
    np.testing.assert_array_equal(matrix_of(to_vectors(cells), 2), [gap, [1, 2], gap, [5, 6]])


def test_a_few_vectors_make_no_column_of_them():
    for others in (["a"] * 9, [None] * 200, [["a", "b"]] * 9):
        frame = pd.DataFrame({"e": objects([X[0], X[1], *others])})
        assert not read(frame, Y[: len(frame)])[0].vectors
    assert not read(pd.DataFrame({"e": objects([X[0], None])}), Y[:2])[0].vectors


def test_a_stream_is_judged_beyond_its_first_batch_and_loses_no_row():
    frame = pd.DataFrame({"e": objects([X[0, :2], *X[:9]])})
    batches = [(frame[i : i + 1], Y[i : i + 1]) for i in range(10)]
    np.testing.assert_array_equal(read(batches, None)[1], [[np.nan] * 3, *X[:9]])
    typed = [(pa.table({"e": X.tolist()}), Y)]
    np.testing.assert_array_equal(read(iter(typed), None, cache=True)[1], X)
    once = read(iter(batches), None, cache=True)[1]
    np.testing.assert_array_equal(once, [[np.nan] * 3, *X[:9]])


@pytest.mark.parametrize(
    ("filled", "rows", "found"),
    [(4, 4, False), (5, 5, True), (5, 9, True), (19, 60, False), (20, 60, True), (30, 1500, False)],
)
def test_the_fewest_cells_that_set_a_width(filled, rows, found):
    frame = pd.DataFrame({"e": objects([*X[:filled], *[None] * (rows - filled)])})
    assert bool(read(frame, Y[:rows])[0].vectors) == found


@pytest.mark.parametrize(("others", "widths"), [(list(X[:30]), {0: 3}), ([None] * 30, {})])
@pytest.mark.parametrize("heavy", [-1, None], ids=["one person", "no id"])
def test_a_person_has_one_say_in_a_width(others, widths, heavy):
    ids = pd.array([heavy] * 2500 + [*range(30)], "Int64")
    frame = pd.DataFrame({"e": objects([np.ones(7)] * 2500 + others), "id": ids})
    y = [[0.0] * 4] * 2500 + [[0.0, 1.0]] * 30
    feed = Feed(
        frame, y, supervised=True, classes=None, survey=True, declared=Declared(person="id")
    )
    schema = feed.describe()
    assert schema.vectors == widths and schema.targets == 2


@pytest.mark.parametrize("odd", [None, [1.0], 7, "text"])
def test_an_odd_row_of_a_list_takes_the_route_of_the_others(odd):
    schema = read(X[:9].tolist(), X[:9].tolist())[0]
    rows = [odd, *X[1:9].tolist()]
    for data in ((rows, rows), (RegressionDataModule.from_tensors(rows, rows), None)):
        found, x = read(*data)
        assert found == schema
        np.testing.assert_array_equal(x, [[np.nan] * 3, *X[1:9]])


def test_a_rank_with_no_rows_finds_the_width():
    assert read(FRAME[["e"]][:5], Y[:5], rank=0, size=6, split=True)[0].vectors == {0: 3}


def test_ranks_tell_their_vectors_apart():
    for column in (COLUMNS["arrays"], COLUMNS["list"]):
        assert digest_of([(column(X[:4]), None)]) != digest_of([(column(X[3::-1]), None)])


RAGGED = pa.array([[1.0] * (1 + i % 3) for i in range(9)])


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (RAGGED, {}, "X holds lists, but most"),
        (RAGGED.to_pandas(), {}, "most have one length"),
        (pa.table({"e": RAGGED}), {}, "'e' holds lists, but most"),
        (pa.table({"e": X[:9].tolist()}), {"categorical": ["e"]}, "no codes"),
        (pd.Series(list(np.ones((9, 9000)))), {}, "8,192 features"),
    ],
)
def test_what_is_refused_costs_nothing(x, options, message):
    model = new()
    with pytest.raises((TypeError, ValueError), match=message):
        model.fit(x, Y[:9], **options)
    assert not model.ledger.entries


def test_missing_vectors_are_kept_with_one_effect():
    gone = np.arange(len(X)) % 4 == 0
    cells = objects(None if is_gone else row for row, is_gone in zip(X, gone, strict=True))
    frame = pd.DataFrame({"e": cells, "y": np.where(gone, 9.0, Y)})
    model = new(missing="keep").fit(frame, "y")
    assert model.to_module().encoder.feature_names == [*NAMES, "e=(missing)"]
    assert model.predict(frame)[0] == pytest.approx(9, abs=0.3)


def test_people_and_vectors_of_targets():
    frame = FRAME.assign(id=np.arange(len(X)) // 2, y=list(np.c_[Y, -Y]), w=1.0)
    options = {"features": ["e"], "person": "id", "sample_weight": "w"}
    model = new(epsilon=30.0).fit(frame, "y", **options)
    np.testing.assert_allclose(model.coef_, [COEF, -COEF], atol=0.2)
    assert model.report().rows == pytest.approx(len(X) / 2, rel=0.05)


def written(name, frame):
    if name.endswith("jsonl"):
        records = frame.assign(e=[e if e is None else list(e) for e in frame.e]).to_dict("records")
        Path(name).write_text("\n".join(map(json.dumps, records)))
    elif name.endswith("parquet"):
        pyarrow.parquet.write_table(pa.Table.from_pandas(frame), name, row_group_size=500)
    else:
        pyarrow.feather.write_feather(frame, name)
    return name


@pytest.mark.parametrize("ending", ["parquet", "feather", "jsonl"])
def test_files(ending, mixed):
    first = written(f"a.{ending}", FRAME[:9].assign(e=objects([X[0, :2], None, *X[2:9]])))
    one_row = written(f"b.{ending}", FRAME[9:10])
    schema, x = read(FileRows([first, one_row], "y", ["e"]), None)
    assert schema.feature_names == NAMES
    np.testing.assert_array_equal(x, [*[[np.nan] * 3] * 2, *X[2:10]])
    torch.testing.assert_close(mixed.predict(one_row), mixed.predict(FRAME[9:10]))


def test_the_command_line(capsys):
    wide = np.c_[X, np.random.default_rng(1).normal(size=(len(X), 7))]
    path = written("rows.parquet", FRAME.assign(e=list(wide)))
    options = ["--epsilon", "8", "--seed", "0", "--output", "m.safetensors"]
    assert main(["fit", path, "--target", "e", *options]) == 2
    assert main(["check", path, "--target", "y"]) == 0
    assert main(["fit", path, "--target", "y", *options]) == 0
    printed = capsys.readouterr().out
    assert "vectors of 10\n" in printed and "e[7]" in printed and "e[8]" not in printed
    assert main(["predict", "m.safetensors", path, "--output", "out.csv"]) == 0
    assert np.std(pd.read_csv("out.csv").prediction - FRAME.y) < 1.1


def test_lightning(mixed):
    data = RegressionDataModule.from_files(written("rows.parquet", FRAME), "y", test="rows.parquet")
    module, driver = PrivateFit(new()), trainer(logger=False, enable_checkpointing=False)
    driver.fit(module, data)
    np.testing.assert_allclose(module.estimator.coef_, mixed.coef_, atol=0.1)
    assert driver.test(module, data, verbose=False)[0]["test/mse"] < 1.2


def test_a_version_4_checkpoint_resumes():
    module, data = (
        PrivateFit(new()),
        RegressionDataModule.from_tensors(FRAME[["town", "e"]], FRAME.y),
    )
    trainer(logger=False).fit(module, data, ckpt_path=FIXTURES / "checkpoint-v4.ckpt")
    np.testing.assert_allclose(module.estimator.coef_, [2, *COEF], atol=0.25)
    assert module.estimator.ledger.epsilon() == pytest.approx(8.0)


def test_scikit_learn(plain):
    model = PrivateRegressor(epsilon=8.0, seed=0).fit(FRAME.e, Y)
    for rows in (FRAME.e, FRAME, FRAME.e.to_numpy(), X):
        np.testing.assert_allclose(model.predict(rows), plain.predict(X), 1e-5, 1e-5)
    assert model.score(FRAME.e, Y) > 0.8 and list(model.feature_names_in_) == ["e"]


def test_a_plot_of_curves_shows_a_vectors_strongest_entry():
    pytest.importorskip("matplotlib")
    figure = picture_of(new(curves=True).fit(FRAME.e, Y)).draw()
    assert [axes.get_title() for axes in figure.axes] == ["e[1]"]
