"""Conversions between Gaussian DP and (epsilon, delta). Every rounding is pessimistic."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from numbers import Real

from scipy.special import log_ndtr

# The range over which the conversions are tested against high-precision references.
MIN_EPSILON, MAX_EPSILON = 1e-6, 1e6
MIN_DELTA = 1e-100
# Relative error allowed for each logarithm: a few hundred times what log_ndtr makes.
_LOG_ERROR = 1e-13
# Keeps a conversion there and back, or a sum of many shares, from passing the asked epsilon.
_MU_MARGIN = 1e-9

SgdHistory = Sequence[tuple[float, float, int]]


def check_epsilon(epsilon: object) -> float:
    """Return `epsilon` as a float, or raise an error that says what is allowed."""
    value = as_number("epsilon", epsilon)
    if not MIN_EPSILON <= value <= MAX_EPSILON:
        raise ValueError(
            f"epsilon must be between {MIN_EPSILON:g} and {MAX_EPSILON:g}, not {value!r}. "
            "Smaller is more private; 1.0 is a common choice."
        )
    return value


def check_delta(delta: object) -> float:
    """Return `delta` as a float, or raise an error that says what is allowed."""
    value = as_number("delta", delta)
    if not MIN_DELTA <= value < 1:
        raise ValueError(
            f"delta must be at least {MIN_DELTA:g} and below 1, not {value!r}. Gaussian noise "
            "cannot give delta=0; choose a value well below 1/rows, such as 1e-6."
        )
    return value


def as_number(name: str, value: object) -> float:
    """Return a real argument as a float. Booleans and text are refused."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a real number, not {type(value).__name__}.")
    return float(value)


def log_delta(mu: float, epsilon: float) -> float:
    """An upper bound on log(delta) of a mu-GDP mechanism at `epsilon`.

    delta = Phi(mu/2 - epsilon/mu) - exp(epsilon) Phi(-mu/2 - epsilon/mu)
    (Dong, Roth and Su, "Gaussian Differential Privacy").
    """
    first = float(log_ndtr(mu / 2 - epsilon / mu))
    second = float(log_ndtr(-mu / 2 - epsilon / mu))
    error = _LOG_ERROR * (1 + abs(first) + abs(second) + epsilon)
    gap = min(second + epsilon - first, 0.0) - error
    return first * (1 - _LOG_ERROR) + math.log(-math.expm1(gap))


def _edge(holds: Callable[[float], bool]) -> tuple[float, float]:
    """Bracket the positive point at which `holds` turns from true to false."""
    low, high = 1.0, 1.0
    while not holds(low) and low > 1e-300:
        low /= 4
    while holds(high):
        high *= 4
    while high - low > 1e-14 * high:
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low, high


@lru_cache(maxsize=1024)
def mu_for(epsilon: float, delta: float) -> float:
    """The largest mu for which mu-GDP implies (epsilon, delta)-DP, rounded down."""
    limit = math.log(delta)
    found = _edge(lambda mu: log_delta(mu, epsilon) <= limit)[0] * (1 - _MU_MARGIN)
    while epsilon_for(found, delta) > epsilon:  # Only at the extremes, where rounding is larger.
        found *= 1 - 100 * _MU_MARGIN
    return found


@lru_cache(maxsize=1024)
def epsilon_for(mu: float, delta: float) -> float:
    """The least epsilon for which mu-GDP implies (epsilon, delta)-DP, rounded up."""
    limit = math.log(delta)
    if mu == 0 or log_delta(mu, 0.0) <= limit:
        return 0.0
    return _edge(lambda epsilon: log_delta(mu, epsilon) > limit)[1]


@lru_cache(maxsize=64)
def epsilon_with_sgd(mu: float, history: SgdHistory, delta: float) -> float:
    """Epsilon of mu-GDP composed with Poisson-sampled DP-SGD, by privacy loss distributions."""
    try:
        import dp_accounting as dp
    except ImportError as error:
        raise ImportError(
            "A ledger with DP-SGD steps needs dp-accounting: install the 'opacus' extra."
        ) from error
    accountant = dp.pld.PLDAccountant()
    if mu > 0:
        accountant.compose(dp.GaussianDpEvent(1 / mu))
    for multiplier, rate, steps in history:
        accountant.compose(dp.PoissonSampledDpEvent(rate, dp.GaussianDpEvent(multiplier)), steps)
    return float(accountant.get_epsilon(delta))
