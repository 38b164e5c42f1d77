"""What public rows give a table's fit, and how little wrong ones take from it.

Each figure is a median over five seeds. The true model's R squared on these rows is 0.85.
"""

import numpy as np
import pandas as pd
import pytest
import torch

from tests.helpers import COEF, binary_data, linear_data
from tests.public.rows import PRIVATE, PUBLIC, TEST, complaints, new, people, r2
from torchdpreg import PrivateGaussian, PrivateLogisticRegression
from torchdpreg.algorithms.solve.steps import Stepper

pytestmark = pytest.mark.filterwarnings("ignore::torchdpreg.FitWarning")
SEEDS = range(5)
CODEBOOK = pd.DataFrame({"age": [0, 95], "income": [4000, 100_000]})


def score(public, epsilon, rows=PRIVATE, **arguments):
    fits = (new(epsilon, seed, **arguments).fit(rows, "cost", public=public) for seed in SEEDS)
    return np.median([r2(model) for model in fits])


def test_a_sample_gives_a_model_where_the_budget_gives_none():
    assert score(None, 0.05) < 0.3 and score(PUBLIC, 0.05) > 0.8


def test_rows_without_labels_help_too():
    assert score(PUBLIC.drop(columns="cost"), 0.1) > score(None, 0.1) + 0.1


def test_so_do_the_least_and_greatest_values():
    random, units = np.random.default_rng(0), 10.0 ** np.arange(10)
    z = random.uniform(2, 3, size=(1500, 10))
    x, y = z * units, z[:, :5].sum(axis=1) + 0.3 * random.normal(size=1500)

    def error(public):
        fits = (new(0.15, seed).fit(x, y, public=public) for seed in SEEDS)
        return np.median([np.mean((model.predict(x).numpy() - y) ** 2) for model in fits])

    assert error(np.outer([2, 3], units)) < error(None) / 2


def test_what_they_give_is_not_searched_for():
    report = new(0.3).fit(PRIVATE, "cost", public=PUBLIC).report()
    assert sorted(report.levels["town"]) == ["Hull", "Leeds", "York"]
    assert "levels" not in report.spend and report.spend["solve"] > 0.75
    curved = new(0.3, curves=True).fit(PRIVATE, "cost", public=people(400, seed=1))
    assert "knots" not in curved.report().spend and len(curved.knots_) > 16


def test_a_common_level_that_they_lack_is_found():
    model = new(2.0).fit(PRIVATE, "cost", public=PUBLIC.query("town != 'York'"))
    assert "York" in model.report().levels["town"] and r2(model) > 0.84


def test_many_rows_whiten_the_columns():
    def twins(rows, seed):
        x = np.random.default_rng(seed).normal(size=(rows, 4)) @ (np.eye(4) * 0.3 + 1)
        return x, x[:, 0] - x[:, 1]

    def error(public):
        fits = (new(0.3, seed).fit(*twins(1500, 0), public=public) for seed in SEEDS)
        return np.median([np.linalg.norm(m.coef_.numpy() - [1, -1, 0, 0]) for m in fits])

    assert error(twins(500, 1)[0]) < error(twins(30, 1)[0]) / 2


def test_the_private_rows_win_as_the_budget_grows():
    (x, y), (open_x, open_y) = linear_data(3000), linear_data(500, seed=1)
    public = (open_x, open_y + 0.3 * open_x[:, 0])

    def pull(epsilon):
        return np.median([new(epsilon, s).fit(x, y, public=public).coef_[0] - 1 for s in SEEDS])

    # The sampling error of that slope is 0.018.
    assert pull(0.02) > 0.2 and abs(pull(10.0)) < 0.04


WRONG = {
    "another unit": (PUBLIC.assign(income=PUBLIC["income"] * 1000), "in 'income'"),
    "a smaller unit": (PUBLIC.assign(income=PUBLIC["income"] / 1000), "in 'income'"),
    "a near unit": (PUBLIC.assign(age=PUBLIC["age"] * 1.6), "in 'age'"),
    "a slip in a feature": (PUBLIC.assign(age=PUBLIC["age"].where(PUBLIC.index > 0, 550)), None),
    "a summary": (PUBLIC.describe(), None),
    "another target": (PUBLIC.assign(cost=PUBLIC["cost"] * 100), "in the target"),
    "other people": (PUBLIC.assign(age=PUBLIC["age"] / 4), "in 'age'"),
    "other levels": (PUBLIC.assign(town=PUBLIC["town"].str[0]), "in 'town'"),
    "shuffled labels": (PUBLIC.assign(cost=np.roll(PUBLIC["cost"], 1)), "public labels"),
    "a slip": (PUBLIC.assign(cost=PUBLIC["cost"].where(PUBLIC.index > 0, 1e30)), None),
    "a loose codebook": (CODEBOOK * [1, 10_000], None),
}


@pytest.fixture(scope="module")
def without():
    return score(None, 1.0)


@pytest.mark.parametrize("fault", WRONG)
def test_wrong_rows_cost_little_and_are_named(fault, without):
    public, named = WRONG[fault]
    found, said = complaints(lambda: score(public, 1.0))
    assert found > without - 0.02
    assert named is None or said.count(named) == len(SEEDS)


def test_a_code_that_only_they_have_costs_no_column():
    public = people(200, seed=1).assign(age=lambda rows: rows["age"].where(rows.index > 9, 999))
    rows = people(10_000)
    assert score(public, 3.0, rows) > score(None, 3.0, rows) - 0.005


def test_the_first_step_goes_to_their_fit_unless_that_is_hardly_a_step():
    start, step = torch.zeros(1, 2), torch.ones(1, 2)
    for end, taken in ((-step, -step), (step * 1e-8, step)):
        stepper = Stepper(step, step)
        stepper.leap(start, end, hessian=step)
        assert torch.equal(stepper.ahead, taken)


def test_right_rows_draw_no_complaint():
    x, y = binary_data(1500)
    for seed in SEEDS:
        head = PrivateLogisticRegression(epsilon=3.0, seed=seed)
        assert not complaints(lambda: head.fit(x, y, public=binary_data(50, seed + 1)))[1]  # noqa: B023
    assert not complaints(lambda: score(PUBLIC, 1.0))[1]


@pytest.mark.parametrize("factor", [0.0, 5e-324, 1e-200, 1e200, np.inf])
@pytest.mark.parametrize("curves", [False, True])
def test_extreme_public_values_fail_no_fit_that_was_paid_for(factor, curves):
    (x, y), (open_x, open_y) = binary_data(300), binary_data(120, seed=1)
    model = PrivateLogisticRegression(epsilon=0.1, curves=curves, seed=0)
    model.fit(x, y, public=(open_x * [1, factor, factor], open_y))
    assert model.predict_proba(x).isfinite().all()


def test_intervals_rest_on_the_private_rows_alone():
    open_x, open_y = linear_data(5000, seed=99)
    hits = []
    for seed in range(20):
        model = new(0.5, seed).fit(*linear_data(3000, seed), public=(open_x, 0.9 * open_y))
        low, high = model.conf_int().numpy().T
        hits += list((low < COEF) & (high > COEF) & (high - low < 0.4))
    # At a true rate of 95%, under 52 of 60 has a chance of 0.3%.
    assert sum(hits) >= 52


def test_a_gaussian_s_mean_gains():
    x, truth = PRIVATE[["age", "income"]], TEST[["age", "income"]]

    def error(public):
        fits = (PrivateGaussian(epsilon=0.05, seed=seed).fit(x, public=public) for seed in SEEDS)
        return np.median(
            [np.linalg.norm((m.mean_.numpy() - truth.mean()) / truth.std()) for m in fits]
        )

    assert error(PUBLIC) < 0.4 < error(None)
