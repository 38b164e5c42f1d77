"""A model of many levels predicts as it would on one-hot rows, and never makes them."""

import copy
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

from tests.helpers import trainer
from tests.passes.stand_in import StandIn
from torchdpreg import FitWarning, PrivateLinearRegression, PrivateLogisticRegression
from torchdpreg.cli import export, main
from torchdpreg.data.encoder import Segments
from torchdpreg.data.packed import Unpacking
from torchdpreg.data.reader import read_features
from torchdpreg.estimators import lookup
from torchdpreg.estimators.linear_model import outputs_of
from torchdpreg.estimators.released import record_of
from torchdpreg.lightning import PrivateFit, RegressionDataModule
from torchdpreg.sklearn import PrivateRegressor

pytestmark = pytest.mark.filterwarnings("ignore::torchdpreg.FitWarning")
SHOPS = [f"shop {k}" for k in range(60)]


def table(rows=6000):
    random = np.random.default_rng(0)
    shop, a, b = random.integers(len(SHOPS), size=rows), *random.normal(size=(2, rows))
    town, lost = random.choice(["Leeds", "York", "Bath"], rows), random.random((2, rows)) < 0.1
    y = np.cos(shop) + np.sin(2 * a) + b + (town == "York") + 2 * lost.sum(axis=0)
    columns = {
        "a": np.where(lost[0], np.nan, a),
        "shop": np.where(lost[1], "unknown", np.array(SHOPS)[shop]),
        "vector": list(np.c_[b, random.normal(size=rows)]),
        "town": town,
        "same": 7.0,
    }
    return pd.DataFrame(columns), y + random.normal(size=rows) / 4


X, Y = table()
NEW = X[:200].copy()
NEW.loc[:5, "a"], NEW.loc[3:8, "town"] = [1e9, -1e9, np.inf, -np.inf, 0, np.nan], "Rome"
LABELS = np.digitize(Y, [0, 1.5])
KINDS = {
    "kept": (PrivateLinearRegression, {"missing": "keep"}, Y),
    "dropped": (PrivateLinearRegression, {"missing": "drop"}, np.c_[Y, -Y]),
    "curves": (PrivateLinearRegression, {"curves": True}, Y),
    "binary": (PrivateLogisticRegression, {"missing": "keep"}, LABELS.clip(max=1)),
    "classes": (PrivateLogisticRegression, {"classes": range(3), "curves": True}, LABELS),
}


@pytest.fixture(scope="module")
def models():
    return {
        name: kind(epsilon=8.0, seed=0, **arguments).fit(X, y, levels={"shop": SHOPS})
        for name, (kind, arguments, y) in KINDS.items()
    }


@pytest.fixture(params=KINDS)
def model(request, models):
    return models[request.param]


def one_hot(model):
    return read_features(record_of(model).schema, NEW)


def forbid_one_hot_rows(monkeypatch):
    monkeypatch.setattr(Unpacking, "__call__", lambda *_: pytest.fail("Rows were unpacked."))
    monkeypatch.setattr(lookup, "_BLOCK_ENTRIES", 1)


@pytest.mark.parametrize("clamp", [False, True])
def test_every_form_of_a_table_gives_what_one_hot_rows_do(model, clamp, monkeypatch):
    expected = outputs_of(model, one_hot(model), clamp=clamp)
    assert clamp or torch.equal(expected, model(one_hot(model)))
    forbid_one_hot_rows(monkeypatch)
    NEW.to_parquet("rows.parquet")
    for data in (NEW, "rows.parquet", iter([NEW[:70], NEW[70:70], NEW[70:]])):
        torch.testing.assert_close(outputs_of(model, data, clamp=clamp), expected)
    module = model.to_module(clamp=clamp)
    for predict in (module, lambda data: outputs_of(model, data, clamp=clamp)):
        torch.testing.assert_close(predict(NEW), expected)
        torch.testing.assert_close(predict(NEW.iloc[9]), expected[9])
        torch.testing.assert_close(predict(NEW[:0]), expected[:0])


def test_the_command_and_lightning_look_levels_up_too(models, monkeypatch):
    model = models["curves"]
    expected = model(one_hot(model))[:, 0]
    forbid_one_hot_rows(monkeypatch)
    facts = {"classes": None, **export.encoding_of(model), "report": model.report().to_dict()}
    Path("model").write_bytes(export.dump(model, facts))
    NEW.to_parquet("rows.parquet")
    assert main(["predict", "model", "rows.parquet", "--output", "out.csv"]) == 0
    np.testing.assert_allclose(pd.read_csv("out.csv").prediction, expected)
    data = RegressionDataModule.from_tensors(X, Y, batch_size=80, test=(NEW, Y[:200]))
    (scores,) = trainer(logger=False).test(PrivateFit(model), data, verbose=False)
    assert scores["test/mse"] == pytest.approx(np.mean((expected.numpy() - Y[:200]) ** 2), 1e-5)
    parts = trainer(logger=False).predict(PrivateFit(model), data)
    torch.testing.assert_close(torch.cat(parts), expected)


def test_scikit_learn_looks_levels_up_too(models, monkeypatch):
    wrapped = PrivateRegressor(epsilon=8.0, seed=0, missing="keep")
    expected = wrapped.fit(X, Y, levels={"shop": SHOPS}).model_(one_hot(models["kept"]))
    forbid_one_hot_rows(monkeypatch)
    np.testing.assert_allclose(wrapped.predict(NEW), expected[:, 0])


def test_the_warnings_name_the_columns_after_one_of_many_levels(models):
    rows = X.dropna().query("shop != 'unknown'")[:3]
    rows = rows.assign(shop=[*SHOPS[-2:], "new"], town="Rome", vector=[np.array([1e9, 0])] * 3)
    with pytest.warns(FitWarning) as caught:
        models["dropped"].predict(rows)
    unreadable, unseen, far = (str(warning.message) for warning in caught)
    assert "1 cell(s) of 'shop'" in unreadable and "3 cell(s) of 'town'" in unseen
    assert "saw in 'vector'." in far


def test_the_module_is_still_its_steps(model):
    module = model.to_module()
    expected = module[1:](module.encoder(NEW))
    assert isinstance(module, nn.Sequential) and type(module.linear) is nn.Linear
    torch.testing.assert_close(module[:1](NEW), module.encoder(NEW))
    for twin in (module, pickle.loads(pickle.dumps(module))):
        for data in (NEW, one_hot(model), one_hot(model).numpy()):
            torch.testing.assert_close(twin(data), expected)
    single = copy.deepcopy(module).float()
    torch.testing.assert_close(single(NEW[9:]), expected[9:].float(), atol=1e-4, rtol=1e-4)
    module.linear.register_forward_hook(lambda layer, inputs, outputs: outputs * 0)
    assert not module(NEW).any()


def test_the_modules_layer_can_be_trained_on_a_table(model):
    module = model.to_module(clamp=True).requires_grad_()
    looked_up, dense = (
        torch.autograd.grad(module(data).square().sum(), list(module.parameters()))
        for data in (NEW, one_hot(model))
    )
    torch.testing.assert_close(looked_up, dense)


@pytest.mark.parametrize("float64", [True, False])
def test_levels_are_looked_up_on_a_device(models, float64):
    model, expected = copy.deepcopy(models["curves"]), outputs_of(models["curves"], NEW)
    module = model.to_module(dtype=torch.float32)
    with StandIn(float64) as stand_in:
        outputs = [
            outputs_of(model.float().to(stand_in.device), NEW),
            module.to(stand_in.device)(NEW),
        ]
        assert {each.device for each in outputs} == {stand_in.device}
        outputs = [each.cpu().double() for each in outputs]
    torch.testing.assert_close(outputs, [expected] * 2, atol=1e-4, rtol=1e-4)


def test_the_module_compiles_on_tensors(models):
    model = models["kept"]
    compiled = torch.compile(model.to_module(), backend="eager", fullgraph=True)
    torch.testing.assert_close(compiled(one_hot(model)), model(one_hot(model)))


def test_an_export_whose_segments_are_out_of_order_is_refused():
    for segments in ([(0, 0, 1)], [(1, 0, 1), (0, 0, 1)], [(0, 1, 1), (0, 0, 1), (1, 0, 1)]):
        with pytest.raises(ValueError, match="in order"):
            Segments.from_json(segments, 2)


def test_a_summary_prints_the_commonest_levels_and_its_frame_has_all(models):
    model = models["kept"]
    summary, rates = model.summary(), pd.Series(model.mean_, model.feature_names_)
    printed = [line[:12].strip() for line in str(summary).splitlines() if line[:5] == "shop="]
    assert set(printed) == set(rates.filter(like="shop=").nlargest(8).index)
    assert "51 rarer levels are in to_frame()" in str(summary)
    assert summary._repr_html_().count("<th>shop=") == 8
    assert list(summary.to_frame().index) == ["intercept", *model.feature_names_]


def test_many_levels_leave_the_other_columns_their_place_in_a_plot(models):
    from matplotlib import pyplot

    def labels(**options):
        figure = models["kept"].plot(**options)
        pyplot.close(figure)
        return [label.get_text() for label in figure.axes[0].get_yticklabels()]

    others = [name for name in models["kept"].feature_names_ if not name.startswith("shop=")]
    assert set(others) < set(labels()) and len(labels()) == len(labels(columns=["shop"])) == 40


@pytest.mark.parametrize("flags", [[], ["--curves"], ["--classes", "0", "1", "2"]])
def test_the_command_prints_a_few_levels_and_its_json_has_all(flags, capsys):
    X[["a", "shop"]].assign(y=LABELS).to_csv("rows.csv", index=False)
    fit = ["fit", "rows.csv", "--target", "y", "--epsilon", "8", "--levels", "shop", *SHOPS, *flags]
    assert main(fit) == 0
    printed = capsys.readouterr().out
    assert printed.count("\nshop=") == 8 and "51 rarer levels are in" in printed
    assert main([*fit, "--json"]) == 0
    assert len(json.loads(capsys.readouterr().out)["features"]) == len(SHOPS)
