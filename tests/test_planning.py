import numpy as np
import pytest

from torchdpreg import PrivateLinearRegression, PrivateLogisticRegression, plan, planning
from torchdpreg.algorithms.describe import inference, quality
from torchdpreg.data.synthetic import SyntheticRows


@pytest.mark.parametrize(("rows", "features", "epsilon"), [(3000, 5, 0.5), (20_000, 20, 1.0)])
def test_the_predicted_error_is_near_the_measured_one(rows, features, epsilon):
    errors = []
    for seed in range(15):
        data = SyntheticRows(rows, features, signal=1.0, seed=seed)
        errors.append(
            float(
                (
                    PrivateLinearRegression(epsilon=epsilon, seed=seed).fit(data).coef_ - data.coef
                ).norm()
            )
        )
    ratio = np.median(errors) / np.sqrt(features / rows)
    assert ratio == pytest.approx(plan(rows, features, epsilon).error_ratio, rel=0.35)


def test_more_rows_or_budget_never_hurt_and_rows_needed_reaches_the_goal():
    shares = [plan(10**power, 10, 1.0).r2_share for power in range(10)]
    assert shares == sorted(shares) and shares[0] < 0.01 and shares[-1] > 0.999
    needed = plan(1, 10, 0.3).rows_needed
    assert plan(needed, 10, 0.3).r2_share == pytest.approx(0.99, abs=0.002)
    assert plan(1, 10, 3.0).rows_needed < needed and "Assumes" in str(plan(1, 10, 0.3))


@pytest.mark.parametrize(
    "wrong", [{"rows": 0}, {"features": 2.5}, {"epsilon": -1}, {"r2": 1.0}, {"rate": 0}], ids=str
)
def test_a_wrong_argument_is_named(wrong):
    with pytest.raises(ValueError, match=next(iter(wrong))):
        plan(**{"rows": 10, "features": 2, "epsilon": 1.0} | wrong)


@pytest.mark.parametrize("rate", [None, 0.5])
def test_the_planned_margin_is_near_the_fitted_one(rate):
    random = np.random.default_rng(0)
    x = random.normal(size=(6000, 8))
    if rate is None:
        y = (x[:, 0] + random.normal(size=6000)) / np.sqrt(2)
    else:
        y = 1.3 * x[:, 0] + random.logistic(size=6000) > 0
    kind = PrivateLinearRegression if rate is None else PrivateLogisticRegression
    margin = float(kind(epsilon=1.0, seed=0).fit(x, y).conf_int().diff().median()) / 2
    assert margin == pytest.approx(plan(6000, 8, 1.0, rate=rate).margin, rel=0.3)


def test_it_foresees_infinite_intervals():
    least = plan(1, 20, 1.0).rows_for_intervals
    for rows, finite in ((least * 2 // 3, False), (least * 3 // 2, True)):
        model = PrivateLinearRegression(epsilon=1.0, seed=0).fit(SyntheticRows(rows, 20, seed=0))
        assert bool(model.conf_int().isfinite().any()) == finite
        assert ("infinite" not in str(plan(rows, 20, 1.0))) == finite
    assert "over 511 features" in str(plan(10**9, 600, 1.0))


def test_it_has_the_rules_of_the_fit():
    """They are repeated because the planner must not import torch."""
    assert (planning.AFFORDED, planning.SHARES) == (inference.AFFORDED, inference.SHARES)
    assert planning.MOST_WEIGHTS**2 == inference.MOST_ENTRIES
    level = inference.RADII[0] * np.sqrt(2) / inference.USELESS_NOISE
    least = quality.LEAST_SIGNAL / np.sqrt(quality.SHARES[0])
    assert pytest.approx((level, least), rel=0.01) == (planning.MEASURABLE, planning.LEAST_POWER)


def test_a_rarer_class_needs_more_and_ranges_hold_their_values():
    common, rare = (plan(20_000, 10, 1.0, rate=rate) for rate in (0.4, 0.01))
    assert rare.rows_needed > 5 * common.rows_needed and rare.margin > 3 * common.margin
    assert plan(20_000, 10, 1.0, rate=0.99).r2_share == pytest.approx(rare.r2_share)
    for name in ("r2_share", "rows_needed", "width_ratio"):
        low, high = getattr(rare, name + "_range")
        assert low < getattr(rare, name) < high
