"""Sparse, shifted, wide and long-tailed columns give a good fit, or an honest fall-back."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers import r2
from torchdpreg import FitWarning, PrivateLinearRegression, PrivateLogisticRegression

ROWS = 10_000
pytestmark = pytest.mark.filterwarnings("ignore::torchdpreg.FitWarning")


def score(x, y, seed=0):
    return float(r2(PrivateLinearRegression(epsilon=1.0, seed=seed).fit(x, y), x, y))


def z_scored(x):
    return (x - x.mean(axis=0)) / x.std(axis=0)


@pytest.mark.parametrize("form", [np.array, z_scored])
def test_sparse_columns_of_noise_do_no_harm_wherever_their_origin_is(form):
    random = np.random.default_rng(0)
    useful = random.normal(size=(ROWS, 4))
    sparse = 90 ** random.random((ROWS, 12)) * (random.random((ROWS, 12)) < 0.05)
    y = useful.sum(axis=1) + random.normal(size=ROWS)
    assert score(form(np.c_[useful, sparse]), y) > 0.78  # The best possible is 0.80.


@pytest.mark.parametrize(("filled", "best"), [(0.03, 0.38), (0.08, 0.61)])
def test_sparse_columns_give_most_of_their_signal(filled, best):
    random = np.random.default_rng(0)
    x = random.exponential(size=(ROWS, 10)) * (random.random((ROWS, 10)) < filled)
    assert score(x, x.sum(axis=1) + random.normal(size=ROWS)) > 0.8 * best


def mixed_table():
    random = np.random.default_rng(0)
    rows = 4000
    x = np.c_[
        random.normal(size=rows),
        random.exponential(size=rows),
        random.random(rows) < 0.5,
        random.random(rows) < 0.05,
        random.exponential(size=rows) * (random.random(rows) < 0.15),
        random.integers(1990, 2020, rows),
    ]
    return x, z_scored(x).sum(axis=1) + 1.5 * random.normal(size=rows)


def six(values):
    return st.lists(values, min_size=6, max_size=6).map(np.array)


@settings(max_examples=10, derandomize=True, deadline=None)
@given(
    shifts=six(st.floats(-1e6, 1e6)),
    octaves=six(st.floats(-40, 40)),
    signs=six(st.sampled_from([-1, 1])),
    order=st.permutations(range(6)),
)
def test_shifting_scaling_negating_and_reordering_keep_the_score(shifts, octaves, signs, order):
    """Each column explains 0.12 of a best 0.73, so losing any one would show."""
    x, y = mixed_table()
    moved = ((x + shifts) * signs * 2.0**octaves)[:, order]
    assert score(moved, y) == pytest.approx(score(x, y), abs=0.04)


def test_there_is_no_cliff_at_any_width():
    random = np.random.default_rng(0)
    levels = random.integers(0, 8, (ROWS, 3))
    table = np.c_[random.lognormal(10, 0.5, ROWS), *(np.eye(8)[column] for column in levels.T)]
    logits = 2 * z_scored(table[:, :1])[:, 0] + (levels % 2 * 2 - 1).sum(axis=1)
    y = (logits + random.logistic(size=ROWS) > 0).astype(int)
    for width in (127, 130):
        x = np.c_[table, random.normal(size=(ROWS, width - table.shape[1]))]
        model = PrivateLogisticRegression(epsilon=1.0, seed=0).fit(x, y)
        assert np.mean(model.predict(x).numpy() == y) > np.mean((logits > 0) == y) - 0.03


def test_a_long_tail_in_a_small_table_is_left_out_with_a_warning():
    random = np.random.default_rng(0)
    latent = random.normal(size=(1500, 4))
    x = np.c_[np.exp(2.2 * latent[:, 0]), latent[:, 1:]]
    y = latent.sum(axis=1) + random.normal(size=len(x))
    with pytest.warns(FitWarning, match="tail is too long"):
        model = PrivateLinearRegression(epsilon=1.0, seed=0).fit(x, y)
    assert model.coef_[0] == 0 and r2(model, x, y) > 0.5  # The other columns explain 0.6.


def test_a_fit_that_cannot_be_told_from_a_constant_mostly_says_so():
    """Pure noise passes for signal about one time in eight, and then little of it is kept."""
    random, warned = np.random.default_rng(0), 0
    for seed in range(10):
        x, y = random.normal(size=(600, 8)), random.normal(size=600)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            assert score(x, y, seed) > -0.25
        warned += any("fell back" in str(warning.message) for warning in caught)
    assert warned >= 6
