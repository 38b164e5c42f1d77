"""A model with curves: what it predicts, and the forms that it can take."""

import io
import math

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

from tests.helpers import FIXTURES, assert_same_model
from torchdpreg import PrivateLinearRegression, PrivateLogisticRegression
from torchdpreg.data.reader import read_features
from torchdpreg.estimators.linear_model import outputs_of
from torchdpreg.sklearn import PrivateRegressor


def table(rows=6000, seed=0):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "hour": random.integers(0, 24, rows),
            "income": random.lognormal(10, 1.5, rows),
            "age": np.where(random.random(rows) < 0.2, np.nan, random.uniform(20, 80, rows)),
            "town": random.choice(["Leeds", "York"], rows),
            "same": 7.0,
        }
    )
    truth = np.sin(frame.hour / 3) + np.log(frame.income) / 2 + (frame.town == "York")
    truth += ((frame.age - 50) / 25).pow(2).fillna(2.0)
    return frame, truth.to_numpy(), truth.to_numpy() + random.normal(size=rows) / 2


X, TRUTH, Y = table()


def curved(kind=PrivateLinearRegression, **more):
    return kind(**{"epsilon": 2.0, "curves": True, "seed": 0} | more)


@pytest.fixture(scope="module")
def model():
    return curved().fit(X, Y)


@pytest.fixture(scope="module")
def features(model):
    return read_features(model.to_module().encoder.schema, X[:50])


def test_it_finds_curves_levels_and_gaps_that_a_line_cannot(model):
    # The truth's variance is 1.8, of which least squares on these columns leaves 1.0.
    assert np.mean((model.predict(X).numpy() - TRUTH) ** 2) < 0.05
    assert "same" in model.report().left_out and "3 column(s) have a curve" in str(model.report())


def test_it_is_flat_beyond_its_range_and_stays_near_the_target(model):
    far = pd.concat([X[:1].assign(income=value) for value in (1e12, 1e300)])
    assert len(model.predict(far).unique()) == 1
    x = np.random.default_rng(0).normal(size=(5000, 16))
    y = x.sum(axis=1)
    fitted, corners = curved(epsilon=8.0).fit(x, y), torch.tensor([[1e9], [-1e9]]).expand(2, 16)
    # The curves alone would add up to over 16 * 3.
    assert fitted(corners).abs().max() < 2.5 * np.abs(y).max() < 16 * 3
    torch.testing.assert_close(fitted.to_module()(corners.double()), fitted(corners.double()))


def test_the_gradient_is_the_slope_to_the_right_even_at_a_knot(model, features):
    x = features.clone().requires_grad_()
    assert torch.isin(x[:, 0], model.knots_[:, 0]).any()
    step = torch.zeros_like(x[0]).index_fill(0, torch.tensor(0), 1e-6)
    for module in (model, model.to_module()):
        (slopes,) = torch.autograd.grad(module(x).sum(), x)
        assert slopes.isfinite().all()
        expected = (model(features + step) - model(features))[:, 0] / 1e-6
        torch.testing.assert_close(slopes[:, 0], expected, atol=1e-6, rtol=0)


def test_the_module_is_an_encoder_and_a_frozen_layer(model, features):
    module = model.to_module()
    assert type(module.linear) is nn.Linear and not module.linear.weight.requires_grad
    assert len(module.encoder.feature_names) == module.linear.in_features
    torch.testing.assert_close(module(X[:50])[:, 0], model.predict(X[:50]))
    torch.testing.assert_close(module(features.reshape(5, 10, -1)), model(features).view(5, 10, 1))


def test_the_module_runs_as_an_exported_program_and_in_onnx(model, features):
    import onnxruntime

    module, x = model.to_module(dtype=torch.float32).eval(), features.float()
    assert x.isnan().any()
    program = torch.export.export(module, (x[:4],), dynamic_shapes=[{0: torch.export.Dim("rows")}])
    torch.export.save(program, "model.pt2")
    torch.testing.assert_close(torch.export.load("model.pt2").module()(x), model(x))
    saved = torch.onnx.export(program, verbose=False).model_proto.SerializeToString()
    session = onnxruntime.InferenceSession(saved)
    (outputs,) = session.run(None, {session.get_inputs()[0].name: x.numpy()})
    torch.testing.assert_close(torch.from_numpy(outputs), model(x))


def test_coef_is_the_nearest_line_and_what_needs_a_line_is_refused(model):
    hour = np.polyfit(X.hour, np.sin(X.hour / 3), 1)[0]
    assert float(model.coef_[0]) == pytest.approx(hour, abs=0.01)
    for call in (
        model.to_linear,
        model.summary,
        model.conf_int,
        model.r2_conf_int,
        lambda: model.ridge_path(1.0),
    ):
        with pytest.raises(ValueError, match="this model has curves"):
            call()


@pytest.mark.parametrize("wrong", [{"ridge": 1.0}, {"fit_intercept": False}, {"curves": "yes"}])
def test_wrong_arguments_are_refused(wrong):
    with pytest.raises((ValueError, TypeError), match="urves"):
        curved(**wrong)


def test_several_targets_and_classes():
    targets = np.c_[Y, 1e4 * np.cos(X.hour / 4)]
    errors = curved().fit(X, targets).predict(X).numpy() - np.c_[TRUTH, targets[:, 1]]
    assert (errors.var(axis=0) < 0.06 * targets.var(axis=0)).all()
    # No straight line tells the middle of the day from both its ends.
    for classes in (2, 3):
        labels = (X.hour // 8 % 2 if classes == 2 else X.hour // 4 % 3).to_numpy()
        fitted = curved(PrivateLogisticRegression, classes=range(classes)).fit(X, labels)
        assert (fitted.predict(X).numpy() == labels).mean() > 0.93
        torch.testing.assert_close(fitted.to_module()(X[:9]), outputs_of(fitted, X[:9]))


def test_weights_move_the_curve():
    x, heavy = X[["hour"]], np.arange(len(X)) % 2
    y = np.sin(x.hour / 3).to_numpy() * (2 * heavy - 1)
    fitted = curved().fit(x, y, sample_weight=1 + 3.0 * heavy)
    assert np.abs(fitted.predict(x).numpy() - 0.6 * np.sin(x.hour / 3)).mean() < 0.1


def test_rows_with_gaps_can_be_dropped_and_are_then_predicted_from_the_mean():
    with pytest.warns(UserWarning, match="left out"):
        fitted = curved(missing="drop").fit(X, Y)
    filled = X.fillna(float(fitted.mean_[2]))
    torch.testing.assert_close(fitted.predict(X), fitted.predict(filled))


@pytest.mark.filterwarnings("ignore::torchdpreg.FitWarning")
@pytest.mark.parametrize(
    "change",
    [
        lambda x, y: (x[:0], y[:0]),
        lambda x, y: (x[:30], y[:30]),
        lambda x, y: (x * 0, y),
        lambda x, y: (x, y * 0 + 3),
        lambda x, y: (x * math.nan, y),
        lambda x, y: (x * 1e140, y * 1e-140),
        lambda x, y: (1e15 + x.round(), y),
    ],
)
def test_no_values_make_it_fail(change):
    x = np.random.default_rng(0).normal(size=(2000, 2))
    rows, y = change(x, x[:, 0] ** 2)
    fitted = curved().fit(rows, y)
    assert fitted.predict(x).isfinite().all() and fitted.to_module()(x).isfinite().all()


def test_it_is_stored_and_a_version_3_state_opens(model):
    torch.save(model.state_dict(), file := io.BytesIO())
    loaded = PrivateLinearRegression(epsilon=1.0)
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert_same_model(loaded, model)
    saved = torch.load(FIXTURES / "estimator-v3.pt", weights_only=True)
    loaded.load_state_dict(saved["state"])
    torch.testing.assert_close(loaded.predict(pd.DataFrame(saved["table"])), saved["output"])
    assert loaded.fit(X[["hour"]], Y).knots_ is None and loaded.to_linear().in_features == 1


def test_the_scikit_learn_wrapper_takes_curves(model):
    wrapped = curved(PrivateRegressor).fit(X, Y)
    np.testing.assert_allclose(wrapped.predict(X), model.predict(X))
