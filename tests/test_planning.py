import numpy as np
import pytest

from torchdpreg import PrivateLinearRegression, plan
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
    "wrong", [{"rows": 0}, {"features": 2.5}, {"epsilon": -1}, {"r2": 1.0}], ids=str
)
def test_a_wrong_argument_is_named(wrong):
    with pytest.raises(ValueError, match=next(iter(wrong))):
        plan(**{"rows": 10, "features": 2, "epsilon": 1.0} | wrong)
