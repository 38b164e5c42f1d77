"""Each building block alone, through the real gate and driver."""

import numpy as np
import pytest
import torch

from torchdpreg import PrivacyLedger
from torchdpreg.algorithms.protocol import Budget, Result, vector
from torchdpreg.paper import NoEstimateError, covariance, mean
from torchdpreg.paper.algorithms import logistic_factor, pair_up, stein_factor
from torchdpreg.passes.leader import Leader
from torchdpreg.passes.ranks import Ranks
from torchdpreg.passes.session import Session
from torchdpreg.privacy.gate import Gate, Terms
from torchdpreg.privacy.records import Cost
from torchdpreg.rows import Rows
from torchdpreg.statistics import pairs as pairs_module
from torchdpreg.statistics.pairs import Joint, Projected

ROOT = vector([[20.0, 0.0, 0.0], [15.0, 3.0, 0.0], [-5.0, 1.0, 2.0]])
SIGMA, EYE = ROOT @ ROOT.T, torch.eye(3, dtype=torch.float64)
X = vector(np.random.default_rng(0).normal(size=(100_000, 3))) @ ROOT.T + 1e6


def run(block, x=X, mu=0.5, batch=8192):
    """The value of `block(budget, differences)` on the rows `x`."""
    terms, ledger = Terms(Cost(mu, 1.0, 1e-6), "replace", seed=0), PrivacyLedger()

    def algorithm(budget):
        pairs = yield from pair_up(budget, Joint())
        return Result(
            {"value": (yield from block(budget, covariance.Differences(pairs, 0, x.shape[1])))}
        )

    rows = Rows(x, x[:, :0])
    session = Session(
        lambda: Leader(algorithm(Budget(terms)), Gate.reserve(ledger, terms, "test")),
        ledger,
        rows[:0],
        x.device,
        Ranks(),
    )
    return session.run(list(rows.split(batch))).tensors["value"]


def naive(kappa):
    return lambda budget, data: covariance.naive_pce(
        budget, data, covariance.Preconditioner(EYE, kappa), 1.0, "test"
    )


def learned(budget, data):
    return (yield from covariance.learn_covariance(budget, data, 1.0, 1000.0, 1.0)).matrix()


def error(estimate):
    return float(torch.linalg.matrix_norm(ROOT.inverse() @ estimate @ ROOT.inverse().T - EYE, 2))


def test_naive_pce_is_accurate_only_on_the_scale_of_kappa():
    estimate = run(naive(1000.0))
    assert (estimate - SIGMA).norm() < 0.02 * 1000 and error(estimate) > 2 * error(run(learned))


def test_naive_pce_projects_on_the_psd_cone():
    values = torch.linalg.eigvalsh(run(naive(1000.0), X[:20]))
    assert abs(values[0]) < 1e-9 * values[-1]


def test_the_preconditioner_makes_the_covariance_nearly_round():
    known = run(lambda budget, data: covariance.precondition(budget, data, 1.0, 1000.0, 1.0))
    values = torch.linalg.eigvalsh(known.matrix @ SIGMA @ known.matrix.T)
    assert values[0] > 0.7 and values[-1] < known.kappa <= covariance.FINAL_KAPPA


def test_pairs_ignore_the_batch_size_and_survive_a_sorted_file():
    """Sampling alone gives about 2 sqrt(3 / 50,000) = 0.015; pairing neighbours would give 1."""
    torch.testing.assert_close(run(learned, batch=777), run(learned))
    assert error(run(learned, X[X[:, 0].argsort()])) < 0.04


def test_groups_take_over_when_pairs_would_not_fit(monkeypatch):
    monkeypatch.setattr(pairs_module, "MAX_PAIRS", 20_000)
    assert error(run(learned, mu=2.0)) < 0.06


def test_the_stable_histogram_finds_a_mode_anywhere_or_fails():
    def modes(budget, data):
        return mean.stable_modes(budget, Projected(parent=Joint(), matrix=EYE), 3, 10.0, 1.0)

    assert run(modes, vector([[-1e15, 0.0, 123.0]] * 500)).tolist() == [-1e15, 0.0, 120.0]
    with pytest.raises(NoEstimateError):
        run(modes, X[:5000] * 1e6)


def test_the_univariate_mean_needs_no_bound():
    def block(budget, data):
        return mean.karwa_vadhan_mean(
            budget, Projected(parent=Joint(), matrix=EYE[:1, :1]), 1, len(X), 20.0, 1.0
        )

    assert abs(run(block, X[:, :1] - 1e12) - (X[:, 0].mean() - 1e12)) < 0.03  # Ten Laplace scales.


def test_the_multivariate_mean_undoes_a_preconditioner_that_is_not_symmetric():
    known = covariance.Preconditioner(ROOT.inverse(), 1.0)
    estimate = run(
        lambda budget, data: mean.learn_mean(budget, Joint(), len(X), 0, known, 1.0, 1.0)
    )
    assert (ROOT.inverse() @ (estimate - X.mean(dim=0))).norm() < 0.005


@pytest.mark.parametrize("signal", [0.0, 0.5, 3.0, 20.0])
def test_the_stein_factor_and_its_inverse(signal):
    chances = torch.sigmoid(signal * vector(np.random.default_rng(0).normal(size=1_000_000)))
    k = stein_factor(signal)
    assert k == pytest.approx(float(2 * (chances * (1 - chances)).mean()), rel=0.01)
    assert logistic_factor(signal * k) == pytest.approx(k, rel=1e-5)
