import itertools
import math

import dp_accounting
import mpmath
import pytest

from torchdpreg.privacy.accounting import epsilon_for, mu_for

EPSILONS = [1e-6, 1e-3, 0.1, 1.0, 10.0, 1e3, 1e6]
DELTAS = [1e-100, 1e-12, 1e-6, 0.1]


def exact_delta(mu, epsilon):
    with mpmath.workdps(150):
        mu, epsilon = mpmath.mpf(mu), mpmath.mpf(epsilon)
        return mpmath.ncdf(mu / 2 - epsilon / mu) - mpmath.exp(epsilon) * mpmath.ncdf(
            -mu / 2 - epsilon / mu
        )


@pytest.mark.parametrize(("epsilon", "delta"), list(itertools.product(EPSILONS, DELTAS)))
def test_conversion_is_pessimistic_and_tight(epsilon, delta):
    mu = mu_for(epsilon, delta)
    assert exact_delta(mu, epsilon) <= delta < exact_delta(mu * 1.001, epsilon)
    back = epsilon_for(mu, delta)
    assert exact_delta(mu, back) <= delta
    assert 0.99 * epsilon <= back <= epsilon


@pytest.mark.parametrize(("mu", "delta"), list(itertools.product([0.03, 0.3, 3.0], [1e-9, 1e-5])))
def test_agrees_with_dp_accounting(mu, delta):
    accountant = dp_accounting.pld.PLDAccountant(value_discretization_interval=mu * 1e-3)
    accountant.compose(dp_accounting.GaussianDpEvent(2 / mu), 4)
    assert epsilon_for(mu, delta) == pytest.approx(accountant.get_epsilon(delta), rel=1e-3)


def test_finite_monotone_and_not_negative():
    table = [[mu_for(epsilon, delta) for epsilon in EPSILONS] for delta in DELTAS]
    for line in (*table, *zip(*table, strict=True)):
        assert list(line) == sorted(set(line)) and line[0] > 0 and math.isfinite(line[-1])
    assert epsilon_for(1e-4, 0.1) == 0 == epsilon_for(0.0, 1e-6)
