import numpy as np
import pytest
import torch
from sklearn.metrics import mean_pinball_loss
from torch.utils.data import DataLoader, TensorDataset

from tests.helpers import COEF, FIXTURES, linear_data, tensors, trainer
from torchdpreg import FitWarning, PrivateQuantileRegression
from torchdpreg.lightning import PrivateFit


def fit(x, y, quantile=0.5, seed=0):
    return PrivateQuantileRegression(epsilon=1.0, quantile=quantile, seed=seed).fit(x, y)


@pytest.mark.parametrize("quantile", [0.02, 0.1, 0.5, 0.9])
@pytest.mark.parametrize("law", ["standard_cauchy", "lognormal"])
def test_the_right_part_of_the_rows_lies_under_the_fit(law, quantile):
    x, y = linear_data(20_000, noise=0.0)
    y += getattr(np.random.default_rng(1), law)(size=len(y))
    under = np.mean(y < fit(x, y, quantile).predict(x).numpy())
    # Four standard errors of a sample's quantile at the median, and fewer rows in the tail.
    assert under == pytest.approx(quantile, abs=min(0.014, quantile / 3))


@pytest.mark.filterwarnings("ignore::torchdpreg.FitWarning")
@pytest.mark.parametrize(("rows", "quantile"), [(3000, 0.9), (3000, 0.99), (20_000, 0.99)])
@pytest.mark.parametrize("effects", [[10, 0], [1, 100]], ids=["a slope", "two far groups"])
def test_a_far_quantile_of_a_well_explained_target(effects, rows, quantile):
    random = np.random.default_rng(0)
    x, noise = np.c_[random.normal(size=rows), random.random(rows) < 0.3], random.normal(size=rows)
    y, best = x @ effects + noise, x @ effects + np.quantile(noise, quantile)
    losses = [
        mean_pinball_loss(y, each, alpha=quantile)
        for each in (best, *(fit(x, y, quantile, seed).predict(x) for seed in range(5)))
    ]
    assert np.median(losses[1:]) < 1.2 * losses[0]  # A constant's is ten times the best, or more.


def test_slopes_that_are_of_a_nearer_quantile_are_said_to_be():
    with pytest.warns(FitWarning, match=r"beyond the 0.999 quantile.*those of the 0.91\d quantile"):
        fit(*linear_data(), 0.999)
    assert not fit(*linear_data(), 0.9).report().notes


def test_each_quantile_has_its_own_slope():
    random = np.random.default_rng(0)
    x = random.uniform(1, 5, size=(20_000, 1))
    y = x[:, 0] * random.uniform(0, 10, len(x))
    slopes = [float(fit(x, y, quantile).coef_) for quantile in (0.1, 0.5, 0.9)]
    np.testing.assert_allclose(slopes, [1, 5, 9], atol=0.4)  # The median's error is about 0.1.


def test_targets_with_no_noise_or_no_spread():
    x, y = linear_data(20_000, noise=0.0)
    np.testing.assert_allclose(fit(x, y).coef_, COEF, atol=1e-3)
    np.testing.assert_allclose(fit(x, np.full(len(x), 42.5), 0.9).predict(x), 42.5)


@pytest.mark.parametrize("quantile", [0, 1e-300, 1, 50, float("nan"), "0.5", [0.1, 0.9]])
def test_a_wrong_quantile_is_named(quantile):
    with pytest.raises((TypeError, ValueError), match="quantile"):
        PrivateQuantileRegression(epsilon=1.0, quantile=quantile)


def test_a_stored_fit_brings_its_quantile_and_is_scored_by_it():
    saved = torch.load(FIXTURES / "estimator-v7.pt")["quantile"]
    model, (x, y) = PrivateQuantileRegression(epsilon=1.0), linear_data()
    model.load_state_dict(saved["state"])
    torch.testing.assert_close(model.predict(x[:5]), saved["output"])
    rows = DataLoader(TensorDataset(*tensors(x, y)), 1000)
    (logged,) = trainer(logger=False).test(PrivateFit(model), rows, verbose=False)
    expected = mean_pinball_loss(y, model.predict(x), alpha=0.9)
    assert model.quantile == 0.9 and logged["test/pinball"] == pytest.approx(expected)
