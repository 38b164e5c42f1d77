"""A black-box audit: tell a data set from its neighbour by the outputs alone, many times over.

A test with error rates a and b proves epsilon >= log((1 - b - delta) / a), and for a mu-GDP
mechanism mu >= z(1 - a) + z(1 - b). The test's threshold is chosen on a tenth of the runs, and
its error rates are bounded on the rest by Clopper-Pearson intervals, at 95% together.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.stats import beta, norm

from benchmarks.common import in_parallel, publish, table
from torchdpreg import (
    PrivacyLedger,
    PrivateGaussian,
    PrivateLinearRegression,
    PrivateLogisticRegression,
)
from torchdpreg.privacy.accounting import epsilon_for, mu_for
from torchdpreg.privacy.gate import Gate, Terms
from torchdpreg.privacy.records import Cost
from torchdpreg.statistics.histograms import RowCount

EPSILON, DELTA, ROWS = 8.0, 1e-6, 400


def bare(planted: bool, overspend: float = 1.0) -> float:
    gate = Gate.reserve(
        PrivacyLedger(), Terms(Cost(mu=overspend * mu_for(EPSILON, DELTA)), "add-remove"), "audit"
    )
    return float(gate.release("count", RowCount(), 1.0, np.array([float(planted), 0, 0])).value[0])


def broken(planted: bool) -> float:
    return bare(planted, overspend=2.0)


def rows(planted: bool, row: list[float]) -> tuple[np.ndarray, np.ndarray]:
    """Two even columns, with a row far enough out to be clipped in every sum but not faded."""
    data = np.random.default_rng(0).uniform(-1, 1, (ROWS, 2))
    data = np.r_[data, [row]] if planted else data
    return data[:, :1], data[:, 1]


def linear(planted: bool) -> float:
    return float(PrivateLinearRegression(epsilon=EPSILON).fit(*rows(planted, [2.0, 25.0])).coef_)


def logistic(planted: bool) -> float:
    x, y = rows(planted, [15.0, 1.0])
    return float(PrivateLogisticRegression(epsilon=EPSILON).fit(x, y > 0).unshrunk_[0, 0])


def gaussian(planted: bool) -> float:
    return float(PrivateGaussian(epsilon=EPSILON).fit(rows(planted, [6.0, 0.0])[0]).covariance_)


def error_rates(without: np.ndarray, planted: np.ndarray, threshold: float) -> tuple[float, float]:
    wrong = (np.sum(without >= threshold), np.sum(planted < threshold))
    return tuple(
        1.0 if k == len(without) else float(beta.ppf(0.975, k + 1, len(without) - k)) for k in wrong
    )


def mu_bound(a: float, b: float) -> float:
    return max(float(norm.isf(a) + norm.isf(b)), 0.0)


def epsilon_bound(a: float, b: float) -> float:
    return max(math.log(max(1 - b - DELTA, 1e-300) / a), 0.0)


def lower_bound(
    bound: Callable[[float, float], float], without: np.ndarray, planted: np.ndarray
) -> float:
    cut = len(without) // 10
    thresholds = np.quantile(np.r_[without[:cut], planted[:cut]], np.linspace(0.1, 0.99, 60))
    best = max(thresholds, key=lambda t: bound(*error_rates(without[:cut], planted[:cut], t)))
    return bound(*error_rates(without[cut:], planted[cut:], best))


def main() -> None:
    lines = []
    for name, observe, runs in (
        ("The bare mechanism", bare, 50_000),
        ("The bare mechanism with half its noise (a planted bug)", broken, 10_000),
        ("PrivateLinearRegression", linear, 1000),
        ("PrivateLogisticRegression", logistic, 1000),
        ("PrivateGaussian", gaussian, 2000),
    ):
        outputs = np.reshape(in_parallel(observe, [(False,), (True,)] * runs), (runs, 2)).T
        mu = lower_bound(mu_bound, *outputs)
        lines.append(
            [
                name,
                f"{2 * runs:,}",
                f"{mu:.2f}",
                f"{epsilon_for(mu, DELTA):.2f}",
                f"{lower_bound(epsilon_bound, *outputs):.2f}",
            ]
        )
    lines.insert(
        0,
        ["**The claim**", "", f"{mu_for(EPSILON, DELTA):.2f}", f"{EPSILON:.2f}", f"{EPSILON:.2f}"],
    )
    publish(
        "black-box",
        table(
            ["Mechanism", "Runs", "mu is at least", "That mu as epsilon", "epsilon is at least"],
            lines,
        ),
    )


if __name__ == "__main__":
    main()
