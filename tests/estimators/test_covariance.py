"""The covariance in blocks is the whole matrix, for reading and for solving."""

import copy
import pickle

import numpy as np
import pytest
import safetensors.torch
import torch

from benchmarks.tables import shops
from tests.helpers import assert_same_model, linear_data
from torchdpreg import PrivateLinearRegression
from torchdpreg.data.schema import Schema
from torchdpreg.estimators.covariance import Covariance
from torchdpreg.estimators.report import FitRecord

LEVELS = ((0, tuple("abcd")), (2, tuple("xyz")))
MATRIX = torch.tensor([[2.0, 0.5], [0.5, 1.0]], dtype=torch.float64)
MEAN = torch.tensor([0.2, 0.3, 0.1, 5.0, 0.4, 0.25, -3.0], dtype=torch.float64)
ROWS = torch.tensor(1000.0, dtype=torch.float64)
SHOPS = shops(np.full(300, 60))
NAMES = {"shop": [f"shop {k}" for k in range(300)]}


def covariance(mean=MEAN):
    record = FitRecord("", 1.0, 1e-6, Schema(4, levels=LEVELS), {"looked_up": [0, 2]}, (), ())
    return Covariance.of(record, MATRIX, mean, ROWS)


def test_a_block_is_that_of_one_hot_rows():
    whole, rates = covariance().whole(), MEAN[:3]
    torch.testing.assert_close(whole[:3, :3], rates.diag() - rates.outer(rates))
    assert torch.equal(whole[[3, 6]][:, [3, 6]], MATRIX) and not whole[:3, 3:].any()


@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize("ridge", [0.0, 30.0])
def test_solving_by_blocks_is_solving_the_whole(centred, ridge):
    right = torch.arange(14.0, dtype=torch.float64).reshape(2, 7).cos()
    penalty = torch.tensor(ridge, dtype=torch.float64, requires_grad=True)
    moment = covariance().whole() + MEAN.outer(MEAN) * (not centred)
    expected = torch.linalg.solve(ROWS * moment + penalty * torch.eye(7).double(), right.T).T
    solved = covariance().solve(right, ROWS, penalty, centred)
    torch.testing.assert_close(solved, expected, rtol=1e-8, atol=0)
    slopes = [torch.autograd.grad(each.sum(), penalty) for each in (solved, expected)]
    torch.testing.assert_close(*slopes, rtol=1e-8, atol=0)


def test_rates_that_are_zero_or_sum_to_over_one_still_give_a_covariance():
    noisy = covariance(torch.cat([torch.tensor([0.6, 0.0, 0.5]), MEAN[3:]]))
    assert torch.linalg.eigvalsh(noisy.whole()).min() > -1e-15
    assert noisy.solve(torch.ones_like(MEAN)[None], ROWS, ROWS * 0, True).isfinite().all()


@pytest.mark.parametrize("features", [None, ["shop"]])
def test_a_fit_stores_no_matrix_of_its_levels(features):
    model = PrivateLinearRegression(epsilon=4.0, seed=0)
    state = model.fit(SHOPS, "y", features=features, levels=NAMES).state_dict()
    width, loaded = len(model.coef_), PrivateLinearRegression(epsilon=1.0)
    assert max(each.numel() for each in model.buffers()) <= width + 1
    loaded.load_state_dict(safetensors.torch.load(safetensors.torch.save(state)))
    for twin in (loaded, copy.deepcopy(model).half(), pickle.loads(pickle.dumps(model))):
        assert_same_model(twin, model, rtol=0)
        assert torch.equal(twin.covariance_, model.covariance_)
    torch.testing.assert_close(model.covariance_.diagonal()[:299], model.scale_[:299].square())
    assert model.fit(*linear_data()).covariance_.shape == (3, 3)
    assert [key for key in model.state_dict() if "cov" in key] == [
        "covariance_",
        "cross_covariance_",
    ]


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_the_ridge_path_of_looked_up_levels_is_that_of_the_whole_matrix(fit_intercept):
    model = PrivateLinearRegression(epsilon=4.0, seed=0, fit_intercept=fit_intercept, ridge=5.0)
    coefs, intercepts = model.fit(SHOPS, "y", levels=NAMES).ridge_path([5.0, 0.0, 100.0])
    assert torch.equal(coefs[0], model.coef_) and intercepts[0] == model.intercept_
    moment = model.covariance_ + model.mean_.outer(model.mean_) * (not fit_intercept)
    moment, identity = model.rows_ * moment, torch.eye(len(moment)).double()
    for coef, ridge in zip(coefs[1:], (0.0, 100.0), strict=True):
        right = (moment + 5.0 * identity) @ model.coef_
        torch.testing.assert_close(coef, torch.linalg.solve(moment + ridge * identity, right))
