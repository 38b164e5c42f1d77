import copy
import os
import pickle
from dataclasses import replace

import mpmath
import numpy as np
import pytest
import torch
from lightning.pytorch import seed_everything
from scipy import stats

from tests.helpers import linear_data
from torchdpreg import PrivateLinearRegression
from torchdpreg.privacy import noise
from torchdpreg.privacy.noise import GAUSSIAN, LAPLACE, add_noise, grid_for, random_bits

LAWS = [
    pytest.param(GAUSSIAN, stats.norm, id="gaussian"),
    pytest.param(LAPLACE, stats.laplace, id="laplace"),
]


@pytest.mark.parametrize(("law", "reference"), LAWS)
def test_distribution(law, reference):
    """A chi-squared test on whole cells, tails included. A right sampler fails one seed in 1e4."""
    value, scale = 0.3, 1.7
    draws = add_noise(np.full(2_000_000, value), scale, law, random_bits(0, "test"))
    inner = reference.ppf(
        [1e-5, 1e-4, 1e-3, *np.linspace(0.01, 0.99, 99), 1 - 1e-3, 1 - 1e-4, 1 - 1e-5], value, scale
    )
    edges = np.r_[-np.inf, (np.floor(inner / grid_for(scale)) + 0.5) * grid_for(scale), np.inf]
    expected = np.diff(reference.cdf(edges, value, scale)) * len(draws)
    assert stats.chisquare(np.histogram(draws, edges)[0], expected).pvalue > 1e-4
    assert abs(np.corrcoef(draws[1:], draws[:-1])[0, 1]) < 4 / np.sqrt(len(draws))


@pytest.mark.parametrize("value", [0.0, -5e-324, 0.1, 1 + 2**-52, -1e13 + 0.3])
def test_neighbouring_values_share_one_public_grid(value):
    draws = add_noise(np.full(20_000, value), 3.0, GAUSSIAN, os.urandom)
    assert grid_for(3.0) == 2**-9
    assert not np.any(draws % 2**-9)
    assert not np.signbit(draws[draws == 0]).any()


@pytest.mark.parametrize(("law", "reference"), LAWS)
def test_float_quantiles_are_within_the_assumed_error(law, reference):
    chances = np.r_[2.0 ** -np.linspace(1e-9, 52, 200), np.linspace(0.01, 0.99, 50)]
    with mpmath.workdps(60):
        exact = np.array([float(law.exact_magnitude(mpmath.mp, mpmath.mpf(u))) for u in chances])
    assert np.all(np.abs(law.magnitude(chances) - exact) < noise.QUANTILE_ERROR / 50 * (1 + exact))
    np.testing.assert_allclose(exact, reference.isf(chances / 2), rtol=1e-6)


@pytest.mark.parametrize("law", [GAUSSIAN, LAPLACE])
def test_the_slow_path_agrees_with_the_fast_one(law, monkeypatch):
    values = np.linspace(-3, 3, 40)
    fast = add_noise(values, 1.0, law, random_bits(1, "test"))
    monkeypatch.setattr(noise, "QUANTILE_ERROR", 1.0)
    settled = []
    counted = replace(
        law, exact_magnitude=lambda mp, u: settled.append(u) or law.exact_magnitude(mp, u)
    )
    np.testing.assert_array_equal(add_noise(values, 1.0, counted, random_bits(1, "test")), fast)
    assert len(settled) >= 2 * len(values)


def scripted(*words):
    queue = list(words)
    return lambda size: queue.pop(0).to_bytes(size, "little")


def test_later_bits_decide_a_draw_that_spans_an_edge():
    with mpmath.workdps(60):
        rank = int(mpmath.erfc(mpmath.mpf(100.5) / 1024 / mpmath.sqrt(2)) * 2**52)
    ends = [
        add_noise(np.zeros(1), 1.0, GAUSSIAN, scripted(rank << 12, more))[0]
        for more in (0, 2**64 - 1)
    ]
    assert ends == [101 / 1024, 100 / 1024]


def test_the_tail_is_not_cut_off():
    assert add_noise(np.zeros(1), 1.0, GAUSSIAN, scripted(0, 0, 2**63, 1, 1))[0] > 12


def test_no_seeding_copying_or_forking_repeats_the_noise():
    data, model = linear_data(2000), PrivateLinearRegression(epsilon=1.0)
    found = set()
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model)), model):
        seed_everything(0, verbose=False)
        before = torch.get_rng_state()
        found.add(float(twin.fit(*data).rows_) + float(twin.coef_[0]))
        twin.to_linear()
        assert torch.equal(before, torch.get_rng_state()) and twin.ledger.is_private
    assert len(found) == 3
    assert random_bits(None, "release 1") is os.urandom  # No state that a fork could copy.
