import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.linear_model import LogisticRegression

from tests.helpers import COEF, assert_same_model, binary_data
from torchdpreg import FitWarning, PrivateLogisticRegression


def fit(x, y, epsilon=1.0, **more):
    return PrivateLogisticRegression(epsilon=epsilon, seed=0, **more).fit(x, y)


def three_classes(rows=20_000):
    random = np.random.default_rng(0)
    x = np.c_[random.exponential(size=rows), random.random(rows) < 0.3]
    logits = x @ [[1.0, 0.0, -1.0], [0.0, 1.5, 0.0]] + [0.0, 0.0, 1.0]
    return (
        x * [1e4, 1],
        (logits + random.gumbel(size=logits.shape)).argmax(axis=1),
        torch.tensor(logits).softmax(1),
    )


@pytest.mark.parametrize("offset", [0.0, -6.0])
def test_coefficients_are_recovered_even_for_a_rare_class(offset):
    model = fit(*binary_data(40_000, offset=offset))
    np.testing.assert_allclose(model.coef_[0], COEF, atol=0.2)
    assert float(model.intercept_) == pytest.approx(offset, abs=0.3)


@pytest.mark.parametrize("more", [{}, {"ridge": 200.0}, {"fit_intercept": False}])
@pytest.mark.parametrize("classes", [2, 3])
def test_the_limit_is_scikit_learns_fit(classes, more):
    x, y, _ = three_classes(4000)
    x, y = np.c_[x[:, 0] ** 2 / 1e8, x[:, 1]], y.clip(max=classes - 1)
    reference = LogisticRegression(
        C=1 / more.get("ridge", 1e-9),
        fit_intercept=more.get("fit_intercept", True),
        tol=1e-8,
        max_iter=1000,
    )
    ours = fit(x, y, 1000.0, classes=range(classes), **more).predict_proba(x).numpy()
    assert np.abs(ours - reference.fit(x, y).predict_proba(x)).mean() < 0.005


def test_probabilities_are_calibrated_off_gaussian_data():
    x, y, chances = three_classes()
    model = fit(x, y, classes=range(3))
    assert (model.predict_proba(x) - chances).abs().mean() < 0.015
    assert model(torch.tensor(x)).shape == (len(x), 3)
    with pytest.raises(ValueError, match="two classes"):
        model.conf_int()


@pytest.mark.parametrize("classes", [(-1, 1), (False, True), ("no", "yes"), ("z", "a")])
def test_labels_of_any_declared_kind(classes):
    x, y = binary_data()
    labels = np.array(classes)[y]
    for given in (labels, labels.tolist(), pd.Series(labels)):
        model = fit(x, given, classes=classes)
        assert_same_model(model, fit(x, y))
    assert np.mean(np.asarray(model.predict(x)) == labels) > 0.78
    loaded = PrivateLogisticRegression(epsilon=1.0)
    loaded.load_state_dict(model.state_dict())
    assert loaded.classes_ == classes


def test_wrong_classes_are_named_as_the_likely_cause():
    x, y = binary_data()
    with pytest.warns(FitWarning) as caught:
        fit(x, 2 * y - 1)
    assert "classes=(-1, 1)" in str(caught[0].message)


@pytest.mark.parametrize("classes", [[0], [0, 0], "ab", [0, "a"], [0, None], {0, 1}, range(10**9)])
def test_bad_classes(classes):
    with pytest.raises((TypeError, ValueError), match="classes"):
        PrivateLogisticRegression(epsilon=1.0, classes=classes)


@pytest.mark.parametrize(
    ("rows", "classes", "scale"), [(6000, 10, 1.0), (6000, 2, 255.0), (1200, 4, 1e-4)]
)
def test_a_head_on_a_wide_embedding(rows, classes, scale):
    generator = torch.Generator().manual_seed(0)
    y = torch.randint(classes, (rows,), generator=generator)
    x = torch.randn(classes, 256, generator=generator)[y] * 0.4 + torch.randn(
        rows, 256, generator=generator
    )
    x = x.relu() * scale
    assert (fit(x, y, 3.0, classes=range(classes)).predict(x) == y).float().mean() > 0.93


def test_a_thousand_classes():
    generator = torch.Generator().manual_seed(0)
    y = torch.arange(4000) % 1000
    x = torch.randn(1000, 130, generator=generator)[y]
    model = fit(x, y, 300.0, classes=range(1000))
    assert model.to_linear().weight.shape == (1000, 130)
    assert (model.predict(x) == y).float().mean() > 0.9
