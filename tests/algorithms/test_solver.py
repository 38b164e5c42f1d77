"""The one descent checks its own steps, and gains from more budget."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from tests.helpers import r2, trainer
from torchdpreg import FitWarning, PrivateLinearRegression, PrivateLogisticRegression
from torchdpreg.algorithms.solve import basis
from torchdpreg.algorithms.solve.knots import Knots
from torchdpreg.algorithms.solve.steps import Probe, Stepper
from torchdpreg.algorithms.solve.terms import modes_of
from torchdpreg.algorithms.survey import count
from torchdpreg.lightning import PrivateFit, RegressionDataModule

ONES = torch.ones(1, 20, dtype=torch.float64)


def descended(curvatures, noise, steps=40):
    """A stepper that expects curvatures of one, and its losses, on a quadratic with these."""
    generator, stepper = torch.Generator().manual_seed(0), Stepper(ONES, ONES)
    last, losses = None, []
    for _ in range(steps):
        errors = noise * torch.randn(ONES.shape, generator=generator, dtype=torch.float64)
        probe = Probe(stepper.ahead, curvatures * stepper.ahead + errors, ONES * noise**2)
        last = probe if last is None else stepper.check(last, probe, ONES)[0]
        losses.append(float((curvatures * last.point.square()).sum()))
        stepper.advance(last, ONES, 5.0, ONES * torch.inf, 0.0)
    return stepper, losses


@pytest.mark.parametrize("greatest", [3.0, 50.0, 1e4])
def test_a_step_that_raised_the_loss_is_taken_back_and_the_curvature_is_measured(greatest):
    stepper, losses = descended(torch.linspace(greatest / 10, greatest, 20), noise=0.01)
    assert max(losses[1:]) < losses[0] and losses[-1] < 1e-3 * losses[0]
    assert greatest / 2 < stepper.lipschitz <= greatest


def test_noise_alone_at_most_halves_the_steps():
    assert descended(ONES[0], noise=100.0, steps=200)[0].lipschitz < 2


@pytest.mark.parametrize("curves", [False, True])
@pytest.mark.parametrize("epsilon", [1.0, 3.0, 10.0])
def test_rows_of_length_one(curves, epsilon):
    """The signs of a row share its length, so their bends are nearly one column."""
    random = np.random.default_rng(0)
    x = np.c_[random.choice([-1.0, 1.0], (20_000, 6)), random.normal(size=(20_000, 6))]
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    y = x[:, :4].sum(axis=1)
    y += random.normal(size=len(y)) * y.std() / 2
    for seed in range(3):
        model = PrivateLinearRegression(epsilon=epsilon, curves=curves, seed=seed).fit(x, y)
        assert r2(model, x, y) > 0.78  # The best possible is 0.80.


@pytest.mark.filterwarnings("ignore::torchdpreg.FitWarning")
@pytest.mark.parametrize("classes", [2, 4])
def test_more_budget_brings_a_small_classifier_nearer_to_the_non_private_one(classes):
    random = np.random.default_rng(0)
    x = random.normal(size=(1500, 25)) + random.normal(size=(1500, 3)) @ random.normal(size=(3, 25))
    x[:, :8] = x[:, :8] > 2
    logits = x @ random.normal(size=(25, classes)) / 2 + 3 * np.arange(classes)
    y = (logits + random.gumbel(size=logits.shape)).argmax(axis=1)
    best = log_loss(y, LogisticRegression(C=1e6, max_iter=5000).fit(x, y).predict_proba(x))

    def excess(epsilon, seed):
        model = PrivateLogisticRegression(epsilon=epsilon, classes=range(classes), seed=seed)
        return log_loss(y, model.fit(x, y).predict_proba(x).numpy()) - best

    gaps = [np.median([excess(e, seed) for seed in range(3)]) for e in (1, 3, 10, 100)]
    # Sampling alone moves the loss by about this much: half the weights over the rows.
    assert gaps == sorted(gaps, reverse=True) and gaps[-1] < 26 * (classes - 1) / 2 / 1500


def test_a_target_that_was_not_found_says_so():
    random = np.random.default_rng(0)
    with pytest.warns(FitWarning) as caught:
        model = PrivateLinearRegression(epsilon=0.1, seed=0)
        model.fit(random.normal(size=(90, 9)), random.uniform(-1, 1, 90))
    assert model.intercept_ == 0 and any("predicted as 0" in str(w.message) for w in caught)


def test_the_levels_of_a_column_are_one_term(monkeypatch):
    random, sizes, lines = np.random.default_rng(0), [], basis.lines
    table = pd.DataFrame({"g": random.choice(list("abcdefgh"), 900), "x": random.normal(size=900)})
    monkeypatch.setattr(basis, "lines", lambda part: sizes.append(len(part)) or lines(part))
    model = PrivateLinearRegression(epsilon=1.0, seed=0)
    model.fit(table, table.x + random.normal(size=900), levels={"g": list("abcdefgh")})
    assert sizes == [7, 1]


def test_the_interval_for_r2_is_narrow_on_a_table_with_long_tails():
    """Like house prices: skewed counts that rise together, and a skewed error."""
    random = np.random.default_rng(0)
    size = random.normal(size=(20_000, 1))
    x = np.exp(0.7 * size + 0.25 * random.normal(size=(20_000, 4)))
    x = np.c_[x, random.lognormal(0, 0.45, 20_000)]
    y = 2.5 * x[:, 4] + 0.3 * (x[:, 0] - x[:, 1]) + random.gamma(4, 0.5, 20_000)
    for seed in range(3):
        model = PrivateLinearRegression(epsilon=1.0, seed=seed).fit(x, y)
        low, high = model.r2_conf_int().tolist()
        assert low < r2(model, x, y) < high < low + 0.13


def test_few_passes_over_correlated_columns_do_not_overshoot(monkeypatch):
    monkeypatch.setattr(count, "KEPT_BYTES", 0)
    monkeypatch.setattr("torchdpreg.estimators.driving.STREAM_SPARE_BYTES", 0)
    random = np.random.default_rng(0)
    x = random.normal(size=(5000, 30)) + random.normal(size=(5000, 1))
    y = x @ (random.normal(size=30) + 0.2)
    model = PrivateLinearRegression(epsilon=1.0, seed=0)
    rows = RegressionDataModule.from_tensors(x, y, batch_size=5000)
    trainer(max_epochs=12, logger=False, enable_checkpointing=False).fit(PrivateFit(model), rows)
    assert r2(model, x, y) > 0.3  # The widest direction alone explains about that.


@pytest.mark.parametrize("unit", [1e-6, 1e-12, 1e-30])
def test_a_ridge_on_a_tiny_column_leaves_the_slope_that_it_should(unit):
    random = np.random.default_rng(0)
    x = random.normal(size=(1500, 1))
    y = x[:, 0] + random.normal(size=1500)
    model = PrivateLinearRegression(epsilon=10.0, ridge=1.0, seed=0).fit(x * unit, y)
    assert float(model.coef_) == pytest.approx(unit * x[:, 0] @ y, rel=0.1, abs=0)


def test_curves_survive_clamping_that_breaks_a_near_exact_relation():
    """The third column is the second less the first, and the first has a few rows far out."""
    random = np.random.default_rng(0)
    before = random.uniform(size=1500) + 3 * (np.arange(1500) < 4)
    after = random.uniform(size=1500)
    x = np.c_[before, after, after - before + 1e-4 * random.normal(size=1500)]
    y = np.sin(4 * after) + 0.5 * random.normal(size=1500)
    for seed in range(3):
        model = PrivateLinearRegression(epsilon=100.0, curves=True, seed=seed).fit(x, y)
        assert r2(model, x, y) > 0.45  # The best possible is about 0.5.


@pytest.mark.parametrize("knots", [3, 4, 6])
def test_no_bend_of_whole_numbers_is_far_wider_than_the_solver_expects(knots):
    for masses in np.random.default_rng(0).dirichlet(np.ones(knots), 300):
        modes, _ = modes_of(Knots(np.arange(knots, dtype=float), masses), 0.0)
        # A thin tail is expected to have 0.4 of the variance that whole numbers have.
        assert (masses @ modes**2).max() < 4


@pytest.mark.parametrize("epsilon", [1.0, 100.0])
def test_curves_of_ratings_whose_middle_is_the_commonest(epsilon):
    random = np.random.default_rng(0)
    x = np.c_[random.choice(3, (4000, 3), p=[0.2, 0.6, 0.2]), random.normal(size=4000)]
    y = 2.0 * (x[:, 0] == 1) + x[:, 3] + random.normal(size=4000)
    for seed in range(3):
        model = PrivateLinearRegression(epsilon=epsilon, curves=True, seed=seed).fit(x, y)
        assert r2(model, x, y) > 0.62  # The best possible is 0.66, and a line gets 0.34.


def test_an_ample_budget_shows_a_few_far_rows_of_a_column_that_varies():
    """Among the other rows the column has a slope, which would be far off on those few."""
    random = np.random.default_rng(0)
    x = random.normal(size=(30_000, 10))
    y = x[:, 1] + 0.3 * x[:, 0] + random.normal(size=len(x))
    x[:60, 0] = 200
    for seed in range(3):
        model = PrivateLinearRegression(epsilon=3.0, seed=seed).fit(x, y)
        assert r2(model, x, y) > 0.4  # The non-private line gets 0.48.
