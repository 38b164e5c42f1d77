"""Missing cells, and what `predict` and `to_module` do with a row."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch

from tests.helpers import COEF, assert_same_model, linear_data
from torchdpreg import FitWarning, PrivateLinearRegression, PrivateLogisticRegression
from torchdpreg.data.encoder import Encoder

X, Y = linear_data()
COMPLETE = pd.DataFrame(X + np.array([0, 100, 0]), columns=["a", "b", "c"]).assign(y=Y)
# Several times the errors of these coefficients at epsilon 4, and far under the effects.
CLOSE = 0.3


def new(**arguments):
    return PrivateLinearRegression(epsilon=4.0, seed=0, **arguments)


def with_gaps(part):
    """A table in which `b` is missing in this part of the rows, where y is 3 over its mean."""
    gap = np.arange(len(Y)) % 100 < 100 * part
    return COMPLETE.assign(b=COMPLETE["b"].mask(gap), y=Y + gap * (3 - COEF[1] * X[:, 1]))


@pytest.fixture(scope="module")
def kept():
    return new(missing="keep").fit(with_gaps(0.3), "y")


def test_keep_fits_an_effect_and_leaves_the_coefficients_as_they_are(kept):
    np.testing.assert_allclose(kept.coef_, COEF, atol=CLOSE)
    assert kept.conf_int().shape == (3, 2) and kept.feature_names_ == ["a", "b", "c"]
    torch.testing.assert_close(kept.ridge_path(0.0)[0], kept.coef_)
    rows = torch.tensor([[0, np.nan, 0], [0, np.inf, 0], [np.nan, 100, 0]])
    np.testing.assert_allclose(kept.predict(rows), [7, 7, 4], atol=CLOSE)
    complete = torch.tensor(COMPLETE[["a", "b", "c"]].to_numpy())
    assert torch.equal(kept(complete), kept.to_linear()(complete))


def test_auto_drops_rows_unless_most_would_go():
    with pytest.warns(FitWarning, match=r"About 1,[45]\d\d rows.*most of all in 'b'\. To use"):
        dropped = new().fit(with_gaps(0.3), "y")
    assert dropped.rows_ < 0.8 * len(Y) and not dropped.missing_coef_.any()
    model = new().fit(with_gaps(0.7), "y")
    assert abs(model.rows_ - len(Y)) < 100 and "over half" in str(model.report())
    with pytest.warns(FitWarning, match="'b'"):
        assert new(missing="drop").fit(with_gaps(0.7), "y").rows_ < 1600
    with pytest.raises(ValueError, match="missing must be"):
        new(missing="impute")


def test_an_empty_column_is_left_out_and_costs_no_rows():
    model = new().fit(COMPLETE.assign(d=np.nan), "y")
    assert list(model.report().left_out) == ["d"]
    np.testing.assert_allclose(model.coef_, [*COEF, 0], atol=CLOSE)


def test_a_classifier_keeps_rows_with_an_unknown_declared_level():
    grade = np.resize(["low", "high", None, "?"], len(Y))
    label = np.resize([0, 1, 1, 1], len(Y)) ^ (np.arange(len(Y)) % 7 == 0)
    model = PrivateLogisticRegression(epsilon=4.0, missing="keep", seed=0)
    model.fit(pd.DataFrame({"grade": grade}), label, levels={"grade": ["low", "high"]})
    assert model.predict(pd.DataFrame({"grade": ["low", "high", "new"]})).tolist() == [0, 1, 1]


def test_the_module_and_the_stored_state_predict_as_the_model_does(kept):
    table, module = with_gaps(0.5), kept.to_module()
    assert module.encoder.feature_names == ["a", "b", "c", "b=(missing)"]
    assert not any(parameter.requires_grad for parameter in module.parameters())
    torch.testing.assert_close(module(table)[:, 0], kept.predict(table))
    stored = Encoder.from_json(json.loads(json.dumps(module.encoder.to_json())))
    assert torch.equal(stored(table), module.encoder(table))
    loaded = new()
    loaded.load_state_dict(kept.state_dict())
    assert_same_model(loaded, kept)
    assert kept.to_module(dtype=torch.float32)(table).dtype == torch.float32


def test_gradients_pass_around_a_missing_cell(kept):
    for module in (kept, kept.to_module()):
        x = torch.tensor([1.0, np.nan, 2.0], dtype=torch.float64, requires_grad=True)
        module(x).sum().backward()
        assert torch.equal(x.grad, kept.coef_ * torch.tensor([1, 0, 1]))


def test_the_module_can_be_exported(kept):
    x, module = torch.tensor([[1.0, np.nan, 2.0], [0.0, 99.0, 1.0]]).double(), kept.to_module()
    torch.testing.assert_close(torch.export.export(module, (x,)).module()(x), kept(x))


def test_an_array_of_objects_is_read_as_numbers():
    assert_same_model(new().fit(X.astype(object), Y.astype(object)), new().fit(X, Y))


def test_predict_takes_a_sparse_matrix(kept):
    assert torch.equal(kept.predict(scipy.sparse.csr_array(X)), kept.predict(X))


def test_rows_with_gaps_that_are_too_few_to_see_get_predictions():
    table = COMPLETE.assign(b=COMPLETE["b"].mask(COMPLETE.index < 5))
    model = new().fit(table, "y")
    with pytest.warns(FitWarning, match="missing value in 'b', where the fit saw few or none"):
        predicted = model.predict(table)
    torch.testing.assert_close(predicted, model.predict(table.fillna({"b": float(model.mean_[1])})))
    torch.testing.assert_close(predicted, model.to_module()(table)[:, 0])


def test_predict_matches_a_series_by_name(kept):
    row = COMPLETE.iloc[7]
    assert kept.predict(row[::-1]) == kept.predict(COMPLETE[7:8])[0]
    with pytest.raises(ValueError, match="no column 'a'"):
        kept.predict(row[1:])


def test_predict_warns_of_rows_far_outside_the_released_range():
    model = new().fit(COMPLETE, "y")
    with warnings.catch_warnings(action="error"):
        model.predict(COMPLETE)
    with pytest.warns(FitWarning, match="far outside the range that the fit saw in 'c'"):
        model.predict(COMPLETE.assign(c=1e3))


def test_by_default_a_table_with_gaps_gets_predictions_for_such_rows():
    table = with_gaps(0.2)
    with pytest.warns(FitWarning, match="left out"):
        model = new().fit(table, "y")
    filled = table.fillna({"b": float(model.mean_[1])})
    torch.testing.assert_close(model.predict(table), model.predict(filled))
