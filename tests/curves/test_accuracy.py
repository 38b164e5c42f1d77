"""Known curves are recovered, and the bands cover them."""

import numpy as np

from benchmarks.curves import error_and_coverage
from tests.curves.test_model import curved


def test_the_error_falls_with_the_rows_and_the_bands_cover():
    few, many = (
        np.mean([error_and_coverage(rows, k % 2, k, seed=k) for k in range(8)], 0)
        for rows in (1000, 16_000)
    )
    # At the best rate for a kink, 16 times the rows would leave 0.4 of the error.
    assert many[0] < few[0] / 2
    # A fit's coverage varies by about 0.055, so for eight fits 89% is three deviations short.
    assert min(few[1], many[1]) > 0.89


def test_whole_numbers_get_knots_and_a_straight_truth_stays_straight():
    random = np.random.default_rng(0)
    x = np.c_[random.integers(1, 6, 8000), random.normal(size=8000)]
    model = curved().fit(x, x[:, 0] % 2 + x[:, 1] + random.normal(size=8000))
    assert {2.0, 3.0, 4.0} <= set(model.knots_[:, 0].tolist())
    bends = model.curves_[:, 1] - model.coef_[1] * (model.knots_[:, 1] - model.mean_[1])
    # Unsmoothed, 20 knots would leave a deviation of sqrt(20 / 8000) = 0.05.
    assert (model.knot_shares_[:, 1] @ bends.square()).sqrt() < 0.025
