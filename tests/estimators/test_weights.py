"""Sample and class weights: the right optimum, from any source, whatever the weights hold."""

import math

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from lightning import Trainer
from scipy import sparse
from sklearn.linear_model import LogisticRegression, Ridge

from torchdpreg import (
    FitWarning,
    PrivateGaussian,
    PrivateLinearRegression,
    PrivateLogisticRegression,
)
from torchdpreg.lightning import PrivateFit, RegressionDataModule
from torchdpreg.sklearn import PrivateClassifier, PrivateRegressor

ROWS = 4000


def strata(seed=0, rows=ROWS):
    """A fifth of the rows hold half the weight and have a slope of 3, not 1: weighted, it is 2."""
    random = np.random.default_rng(seed)
    x, heavy = random.normal(size=(rows, 2)), random.random(rows) < 0.2
    y = x[:, 0] * (1 + 2 * heavy) + random.normal(size=rows)
    return x, y, np.where(heavy, 4.0, 1.0)


X, Y, W = strata()
TABLE = pd.DataFrame({"a": X[:, 0], "w": W, "b": X[:, 1], "y": Y})


def linear(**arguments):
    return PrivateLinearRegression(**{"epsilon": 8.0, "seed": 0} | arguments)


@pytest.mark.parametrize("scale", [1e-40, 1.0, 3e40])
def test_least_squares_is_weighted_at_any_scale(scale):
    ridge = 2000 * scale
    model = linear(epsilon=100.0, ridge=ridge).fit(X, Y, sample_weight=W * scale)
    # Ignoring the weights would move a slope by 0.4 or more.
    for penalty, slopes in ((ridge, model.coef_), (0.0, model.ridge_path(0.0)[0])):
        exact = Ridge(alpha=penalty / scale).fit(X, Y, sample_weight=W)
        assert slopes.numpy() == pytest.approx(exact.coef_, abs=0.1)
    assert float(model.r2_) == pytest.approx(exact.score(X, Y, sample_weight=W), abs=0.08)
    assert float(model.rows_) == pytest.approx(ROWS, rel=0.02)


@pytest.mark.parametrize(
    "data",
    [
        lambda: (torch.tensor(X), torch.tensor(Y), torch.tensor(W)),
        lambda: (sparse.csr_array(X), list(Y), list(W)),
        lambda: (TABLE[["a", "b"]], TABLE["y"], TABLE["w"]),
        lambda: (TABLE, "y", "w"),
        lambda: (pl.DataFrame({"a": X[:, 0], "b": X[:, 1], "y": Y}), "y", pl.Series(W)),
        lambda: (pa.table({"a": X[:, 0], "b": X[:, 1]}), Y, pa.array(W)),
        lambda: ([(TABLE[["w", "a", "b"]], Y)], None, "w"),
    ],
)
def test_every_source_gives_one_fit(data):
    x, y, weights = data()
    expected = linear().fit(X, Y, sample_weight=W).coef_
    torch.testing.assert_close(linear().fit(x, y, sample_weight=weights).coef_, expected)


def test_weights_stay_with_their_rows_in_files_and_among_people():
    table = TABLE.assign(id=np.arange(ROWS) // 2, town=np.resize(["Ely", "Rye"], ROWS))
    table.to_csv("t.csv", index=False)
    options = {"person": "id", "features": ["a", "town"]}
    for source, weights in (("t.csv", "w"), (table, W)):
        model = linear().fit(source, "y", sample_weight=weights, **options)
        assert len(model.feature_names_) == 2 and model.predict(source).shape == (ROWS,)
        assert float(model.coef_[0]) == pytest.approx(2, abs=0.25)


def test_a_trainer_takes_a_column_of_weights():
    TABLE.to_parquet("t.parquet")
    module = PrivateFit(linear(), sample_weight="w")
    trainer = Trainer(max_epochs=-1, logger=False, enable_checkpointing=False, accelerator="cpu")
    trainer.fit(module, RegressionDataModule.from_files("t.parquet", "y"))
    restored = linear()
    restored.load_state_dict(module.estimator.state_dict())
    assert restored.coef_.numpy() == pytest.approx([2, 0], abs=0.2)


def test_bad_weights_are_left_out_and_a_few_huge_ones_are_capped():
    weights, y = W.copy(), Y.copy()
    weights[:500], y[:500] = np.resize([-1, math.nan, math.inf, -math.inf, 0], 500), 1e3
    weights[500:502] = 1e300
    with pytest.warns(FitWarning, match=r"About (39|40)\d rows .* weight is negative"):
        model = linear(epsilon=30.0).fit(X, y, sample_weight=weights)
    assert float(model.coef_[0]) == pytest.approx(2, abs=0.2)
    assert "over 4 counts" in str(model.report())


def test_weights_that_cannot_be_found_are_ignored_with_a_warning():
    weights = np.exp(np.linspace(-150, 150, ROWS))
    with pytest.warns(FitWarning, match="size of the weights"):
        model = linear(epsilon=1.0).fit(X, Y, sample_weight=weights)
    assert float(model.coef_[0]) == pytest.approx(1.4, abs=0.25)


@pytest.mark.parametrize(
    ("model", "data", "weights", "message"),
    [
        (linear, (X, Y), W[1:], "one number for each row"),
        (linear, (X, Y), X, r"shape \(rows,\)"),
        (linear, (X, Y), 2.0, "array of numbers"),
        (linear, (X, Y), W.astype(str), "array of numbers"),
        (linear, (X, Y), "w", "must be a table"),
        (linear, (TABLE, "y"), "weight", "no column 'weight'"),
        (linear, (TABLE, "y"), TABLE["w"][::-1], "another index"),
        (linear, ([(X, Y)],), W, "name of a column"),
        (lambda: PrivateGaussian(epsilon=1.0), (X,), W, "takes no sample_weight"),
    ],
)
def test_a_wrong_form_costs_nothing(model, data, weights, message):
    model = model()
    with pytest.raises((TypeError, ValueError), match=message):
        model.fit(*data, sample_weight=weights)
    assert model.ledger.entries == ()


@pytest.mark.parametrize("given", ["even", {2: 1.0}, {0: -1.0}, {0: math.nan}, [1, 2]])
def test_a_wrong_class_weight_is_refused(given):
    with pytest.raises(ValueError, match="class_weight"):
        PrivateLogisticRegression(epsilon=1.0, class_weight=given)


@pytest.mark.parametrize(
    ("cuts", "class_weight", "weights"),
    [
        ([3], "balanced", None),
        ([3], "balanced", W),
        ([3], {1: 6}, None),
        ([0, 3], "balanced", None),
    ],
)
def test_classes_are_weighted_as_in_scikit_learn(cuts, class_weight, weights):
    labels = np.digitize(X[:, 0] + np.random.default_rng(1).logistic(size=ROWS), cuts)
    arguments = {"classes": range(len(cuts) + 1), "class_weight": class_weight}
    model = PrivateClassifier(epsilon=8.0, ridge=100.0, seed=0, **arguments)
    exact = LogisticRegression(C=0.01, class_weight=class_weight)
    ours, theirs = (m.fit(X, labels, weights).predict_proba(X) for m in (model, exact))
    # Without the weights the chances differ by 0.15 or more.
    assert np.abs(ours - theirs).mean() < 0.03


def test_a_class_too_rare_to_count_is_not_blown_up():
    model = PrivateLogisticRegression(epsilon=1.0, class_weight="balanced", seed=0)
    with pytest.warns(FitWarning) as caught:
        model.fit(X, np.arange(ROWS) < 3)
    assert any("class_weight='balanced'" in str(warning.message) for warning in caught)
    assert float(model.predict_proba(X)[:, 1].mean()) < 0.1


def test_errors_allow_for_the_weights():
    # With so many rows the privacy noise is nothing beside the sampling error.
    x, y, w = strata(rows=60_000)
    model = PrivateRegressor(epsilon=30.0, seed=0).fit(x, y, w)
    z = np.c_[x, np.ones(len(x))]
    bread = np.linalg.inv(z.T * w @ z)
    scores = z * (w * (y - z @ (bread @ (z.T @ (w * y)))))[:, None]
    sandwich = np.sqrt(np.diag(bread @ scores.T @ scores @ bread))
    assert model.model_.stderr_[0].numpy() == pytest.approx(sandwich, rel=0.12)


def test_intervals_allow_for_a_tail_of_weights_that_was_capped():
    covered = 0
    for seed in range(12):
        random = np.random.default_rng(seed)
        x = random.normal(size=(20_000, 1))
        y = 0.5 * x[:, 0] ** 2 + random.normal(size=len(x))
        # These weights move the mean of x to 0.7, where the parabola's slope is 0.7.
        model = linear(epsilon=1.0, seed=seed).fit(x, y, sample_weight=np.exp(0.7 * x[:, 0]))
        low, high = model.conf_int()[0]
        covered += bool(low < 0.7 < high < 1.0)
    assert covered >= 10
