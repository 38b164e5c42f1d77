import numpy as np
import pytest
import torch

from torchdpreg import FitWarning, PrivateGaussian
from torchdpreg.data.synthetic import SyntheticRows


def test_covariance_error_is_under_twice_the_samples():
    data = SyntheticRows(100_000, 10, condition=1e6, mean=1e5)
    x = data.tensors()[0]
    model = PrivateGaussian(epsilon=1.0, seed=0).fit(x)
    whiten = torch.linalg.cholesky(data.covariance).inverse()
    ours, best = (
        (whiten @ c @ whiten.T - torch.eye(10)).norm() for c in (model.covariance_, x.T.cov())
    )
    assert ours < 2 * best
    assert (whiten @ (model.mean_ - data.mean)).norm() < 0.025
    torch.testing.assert_close(model.to_distribution().covariance_matrix, model.covariance_)
    truth = torch.distributions.MultivariateNormal(data.mean, data.covariance)
    assert (model(x) - truth.log_prob(x)).mean().abs() < 0.01


def test_degenerate_data_still_gives_a_distribution():
    x = np.random.default_rng(0).normal(size=(5000, 1))
    assert (
        PrivateGaussian(epsilon=1.0, seed=0)
        .fit(np.c_[x, x, 0 * x])
        .to_distribution()
        .sample()
        .isfinite()
        .all()
    )
    with pytest.warns(FitWarning, match="too little data"):
        assert (
            PrivateGaussian(epsilon=1.0, seed=0)
            .fit(x[:0])
            .to_distribution()
            .sample()
            .isfinite()
            .all()
        )


def test_a_column_that_mostly_fills_one_octave_is_not_taken_for_sparse():
    data = SyntheticRows(100_000, 10, condition=1e6, mean=1e3, seed=1)
    x, whiten = data.tensors()[0], torch.linalg.cholesky(data.covariance).inverse()
    for seed in range(3):
        found = PrivateGaussian(epsilon=1.0, seed=seed).fit(x).covariance_
        assert (whiten @ found @ whiten.T - torch.eye(10)).norm() < 0.1  # The sample's is 0.03.
