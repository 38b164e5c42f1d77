"""The paper's estimators at a tenth of the benchmark's rows, against the same error bounds."""

import numpy as np
import pytest
import torch

from torchdpreg import paper
from torchdpreg.audit.replay import audit
from torchdpreg.data.synthetic import SyntheticRows
from torchdpreg.paper.algorithms import stein_factor

TERMS = {"epsilon": 1.0, "kappa": 100.0, "seed": 0}


def rows(setting, **more):
    return SyntheticRows(200_000, 4, setting, condition=100.0, **more)


def relative_error(coef, truth, data):
    return float(
        (
            (coef - truth) @ data.covariance @ (coef - truth) / (truth @ data.covariance @ truth)
        ).sqrt()
    )


@pytest.mark.parametrize("kind", [paper.LearnGaussianHD, paper.LearnSubGaussianHD])
def test_mean_and_covariance(kind):
    data = rows("linear", mean=1e9)
    root = torch.linalg.cholesky(data.covariance)
    x = data.tensors()[0]
    if kind is paper.LearnSubGaussianHD:
        x = torch.tensor(np.random.default_rng(0).choice([-1.0, 1.0], x.shape)) @ root.T + data.mean
    model = kind(**TERMS).fit(x)
    assert (root.inverse() @ model.covariance_ @ root.inverse().T - torch.eye(4)).norm() < 0.15
    assert (root.inverse() @ (model.mean_ - data.mean)).norm() < 0.05
    assert 0.999 < model.ledger.epsilon(1e-6) <= 1.0
    assert {release.mechanism for release in model.ledger.releases} == {
        "gaussian",
        "laplace",
        "threshold",
    }


def test_least_squares_fitting():
    data = rows("least-squares", mean=2.0)
    x, y = data.tensors()
    lse = torch.linalg.lstsq(x, 5 * y[:, None]).solution[:, 0]
    assert (
        relative_error(paper.PrivLearnLSE(label_bound=5, **TERMS).fit(x, 5 * y).coef_, lse, data)
        < 0.15
    )


@pytest.mark.parametrize("negative", [0, -1])
def test_binary_regression(negative):
    data = rows("binary", signal=1.5)
    x, y = data.tensors()
    y = torch.where(y == 1, 1, negative)
    model = paper.PrivLearnBinary(**TERMS).fit(x, y)
    assert relative_error(model.coef_, stein_factor(1.5) * data.coef, data) < 0.15
    assert set(model.predict(x).tolist()) == {negative, 1}
    assert (
        relative_error(
            paper.PrivLearnBinary(link="logistic", **TERMS).fit(x, y).coef_, data.coef, data
        )
        < 0.15
    )


def test_separable_labels():
    data = rows("binary")
    x = data.tensors()[0]
    assert (
        paper.PrivLearnBinary(**TERMS).fit(x, (x @ data.coef).sign()).direction_ @ data.coef
        > 0.99 * data.coef.norm()
    )


def test_linear_regression():
    data = rows("linear", mean=1e4)
    model = paper.PrivLearnLinear(**TERMS).fit(data)
    assert relative_error(model.coef_, data.coef, data) < 0.15
    assert float(model.noise_variance_) == pytest.approx(1.0, abs=0.15)


def test_failure_is_a_named_exception_and_refunds_nothing():
    model = paper.PrivLearnLinear(**TERMS)
    with pytest.raises(paper.NoEstimateError, match="not invertible"):
        model.fit(*SyntheticRows(50, 10).tensors())
    assert model.ledger.epsilon() == pytest.approx(1.0)


@pytest.mark.parametrize("kappa", [1.0, 1e6])
def test_a_wrong_kappa_or_label_costs_no_privacy(kappa):
    x, y = (
        part.numpy() for part in SyntheticRows(3000, 2, "least-squares", condition=30.0).tensors()
    )
    wild_x, wild_y = x.copy(), y.copy()
    wild_x[0], wild_y[0] = 1e4, -1e9
    assert (
        audit(
            lambda: paper.PrivLearnLSE(epsilon=100.0, kappa=kappa, label_bound=0.1, seed=0),
            (x, y),
            (wild_x, wild_y),
        )
        == []
    )


@pytest.mark.parametrize(
    "wrong", [{"kappa": 0.5}, {"neighbours": "add-remove"}, {"joint_bounds": (2, 1)}], ids=str
)
def test_a_wrong_argument_is_named(wrong):
    with pytest.raises(ValueError, match=next(iter(wrong))):
        paper.PrivLearnLinear(**TERMS | wrong)
