import warnings

import numpy as np
import pytest
import torch
from sklearn.linear_model import Ridge

from tests.helpers import COEF, least_squares, linear_data, r2
from torchdpreg import FitWarning, PrivateLinearRegression
from torchdpreg.data.synthetic import SyntheticRows


def fit(x, y, epsilon=1.0, seed=0, **more):
    return PrivateLinearRegression(epsilon=epsilon, seed=seed, **more).fit(x, y)


@pytest.mark.parametrize("neighbours", ["add-remove", "replace"])
def test_columns_of_any_scale_need_no_bounds(neighbours):
    x, y = linear_data(20_000)
    scales = np.array([1e-6, 1.0, 1e9])
    model = fit(x * scales, y, neighbours=neighbours)
    np.testing.assert_allclose(model.coef_ * scales, COEF, atol=0.04)  # About four standard errors.
    assert model.report().spend["locate"] > 0 and not model.report().notes


@pytest.mark.parametrize(("condition", "mean"), [(1.0, 1e7), (1e8, 1e7)])
def test_error_is_near_that_of_ols_whatever_the_conditioning(condition, mean):
    ratios = []
    for seed in range(3):
        data = SyntheticRows(100_000, 10, condition=condition, mean=mean, seed=seed)
        x, y = (part.numpy() for part in data.tensors())
        ours, best = (
            torch.as_tensor(coef) - data.coef
            for coef in (fit(x, y, seed=seed).coef_, least_squares(x, y))
        )
        ratios.append((ours @ data.covariance @ ours / (best @ data.covariance @ best)).sqrt())
    assert np.median(ratios) < 1.25


def test_accuracy_rises_to_ols_even_with_skewed_errors():
    x, y = linear_data(4000, noise=0.0)
    y += np.random.default_rng(1).lognormal(0, 1.2, len(y)) * (1 + x[:, 0] ** 2)
    gaps = [
        np.median(
            [
                np.linalg.norm(fit(x, y, e, seed).coef_.numpy() - least_squares(x, y))
                for seed in range(15)
            ]
        )
        for e in (0.1, 1, 10, 100)
    ]
    assert gaps == sorted(gaps, reverse=True) and gaps[-1] < 0.1  # OLS itself is off by about 0.35.


def test_noise_follows_the_residual_and_not_the_target():
    x, y = linear_data(20_000, noise=1e-6)
    np.testing.assert_allclose(fit(x, y).coef_, COEF, atol=1e-6)


def test_targets_keep_their_shape_and_each_is_fitted_well():
    x, y = linear_data(30_000)
    exact = x @ COEF[::-1] + 1e-3 * np.random.default_rng(1).normal(size=len(y))
    for target in (y, y[:, None], np.c_[y * 1e-8, exact, y * 1e9 + 1e12]):
        model = fit(x, target)
        assert model.predict(x).shape == target.shape
        assert (
            model.coef_.shape == (*target.shape[1:], 3)
            and model.intercept_.shape == target.shape[1:]
        )
        assert np.all(r2(model, x, target) > 0.83)  # The best possible is 0.84.
    np.testing.assert_allclose(model.coef_[1], COEF[::-1], atol=1e-3)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("ridge", [0.0, 3000.0])
def test_the_objective_is_scikit_learns(ridge, intercept):
    x, y = linear_data()
    x = x * [1, 0.1, 30] + [2, 0, -50]
    model, reference = (
        fit(x, y, 300.0, ridge=ridge, fit_intercept=intercept),
        Ridge(ridge, fit_intercept=intercept).fit(x, y),
    )
    np.testing.assert_allclose(model.predict(x), reference.predict(x), atol=0.03)
    assert intercept or model.intercept_ == 0


def test_a_column_of_ones_stands_in_for_the_intercept():
    x, y = linear_data()
    model = fit(np.c_[x, np.full(len(x), 2.0)], y, fit_intercept=False)
    np.testing.assert_allclose(model.coef_, [*COEF, 2.0], atol=0.1)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, 1e300, -999999.0])
@pytest.mark.parametrize("count", [3, 350])
def test_bad_values_do_not_spoil_the_fit(bad, count):
    x, y = linear_data(20_000)
    x[:count, 0], y[-count:] = bad, bad
    kept = x.copy(), y.copy()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = fit(x, y)
    np.testing.assert_allclose(model.coef_, COEF, atol=0.05)
    assert all(w.category is FitWarning for w in caught)
    assert bool(caught) == (count == 350 and not np.isfinite(bad))  # Only what a noisy count shows.
    np.testing.assert_array_equal(np.c_[x, y], np.c_[kept])


def test_constant_and_duplicate_columns():
    x, y = linear_data(20_000)
    x = np.c_[x, x[:, 0], np.full(len(x), 7.0)]
    model = fit(x, y)
    np.testing.assert_allclose(model.coef_, [0.5, -2, 0.5, 0.5, 0], atol=0.05)
    assert model.coef_[4] == 0 and list(model.report().left_out) == ["x4"]
    assert model.conf_int().isinf().all(dim=1).tolist() == [True, False, False, True, True]


def test_a_constant_target_is_predicted():
    x, _ = linear_data()
    torch.testing.assert_close(
        fit(x, np.full(len(x), 42.5)).predict(x[:2]), torch.full((2,), 42.5).double()
    )


@pytest.mark.parametrize("shape", [(0, 3), (1, 3), (30, 3), (20, 300)])
def test_too_little_data_gives_a_constant_and_says_so(shape):
    x = np.random.default_rng(0).normal(size=shape)
    with pytest.warns(FitWarning, match="fell back to a constant.*larger epsilon"):
        model = fit(x, x[:, 0])
    assert not model.coef_.any() and model.intercept_.isfinite() and model.conf_int().isinf().all()
    assert "fell back" in str(model.report())


def test_a_budget_for_the_target_alone_finds_its_level():
    x = np.random.default_rng(0).normal(size=(300, 100))
    with pytest.warns(FitWarning, match="constant"):
        model = fit(x, 500 + 20 * x[:, 0])
    assert abs(model.intercept_ - 500) < 20  # Within the target's own deviation.


@pytest.mark.filterwarnings("ignore::torchdpreg.FitWarning")
def test_no_signal_is_rarely_worse_than_a_constant():
    x, _ = linear_data(1000)
    y = np.random.default_rng(1).normal(size=1000) + 3
    scores = [r2(fit(x, y, 0.5, seed), x, y) for seed in range(15)]
    # Typically as good as the constant, and never what the benchmarks call ruined.
    assert np.median(scores) > -0.02 and min(scores) > -0.25


def test_wide_regression():
    random = np.random.default_rng(0)
    factors = random.normal(size=(8000, 5))
    x = (factors @ random.normal(size=(5, 400)) + random.normal(size=(8000, 400)) + 3).astype(
        np.float32
    )
    y = factors[:, 0] + 0.3 * random.normal(size=8000)
    assert r2(fit(x, y, 3.0), x, y) > 0.8  # The best possible is 0.92.


def test_a_sampled_fit_is_as_good_as_ols_and_makes_few_passes():
    data = SyntheticRows(900_000, 10, condition=100.0, mean=5.0)
    model = PrivateLinearRegression(epsilon=1.0, seed=0).fit(data)
    assert [release.stage for release in model.ledger.releases].count("count") == 2
    error = model.coef_ - data.coef
    assert error @ data.covariance @ error * 900_000 < 36  # Chi-squared(10) passes it once in 1e4.


def test_ridge_path_is_free_differentiable_and_near_the_real_one():
    x, y = linear_data(20_000)
    x = x * [1, 0.1, 30] + 5
    model = fit(x, y, 3.0)
    spent, penalties = model.ledger.entries, torch.tensor([0.0, 100.0, 1e5], dtype=torch.float64)
    coefs, intercepts = model.ridge_path(penalties)
    assert torch.equal(coefs[0], model.coef_) and model.ledger.entries == spent
    for penalty, coef, intercept in zip(penalties.tolist(), coefs, intercepts, strict=True):
        reference = Ridge(penalty).fit(x, y).predict(x)
        assert np.std(x @ coef.numpy() + float(intercept) - reference) < 0.03 * y.std()
    assert torch.autograd.gradcheck(model.ridge_path, penalties[1:].requires_grad_(), eps=1e-3)
    with pytest.raises(ValueError, match="not negative"):
        model.ridge_path([-1.0])


@pytest.mark.parametrize("noise", [0.3, 2.0, 8.0])
def test_private_r2(noise):
    x, y = linear_data(20_000, noise=noise)
    model = fit(x, y)
    assert float(model.r2_) == pytest.approx(r2(model, x, y), abs=0.08)
