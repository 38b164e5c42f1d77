"""Columns of many levels, which the solver looks up: accuracy, shrinkage, intervals and options."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.linear_model import Ridge

from benchmarks.tables import shops
from tests.helpers import Crash, assert_same_model, r2, trainer
from torchdpreg import PrivateLinearRegression, PrivateLogisticRegression
from torchdpreg.algorithms.describe.caveats import Caveat
from torchdpreg.estimators.released import record_of
from torchdpreg.lightning import PrivateFit, RegressionDataModule
from torchdpreg.passes.sweep import Sweep

NAMES = [f"shop {k}" for k in range(60)]
LEVELS = {"shop": NAMES}
EFFECTS = np.random.default_rng(1).normal(size=60)


def sales(rows=20_000, seed=0, follows=0.0, chances=None):
    """The price `follows` the shop's effect, so that a fit must allow for the shop."""
    random = np.random.default_rng(seed)
    codes = random.choice(60, rows, p=chances)
    price, size, error = random.normal(size=(3, rows))
    price += follows * EFFECTS[codes]
    table = pd.DataFrame({"price": price, "shop": np.array(NAMES)[codes], "size": 100 + 10 * size})
    return table, EFFECTS[codes] - price + 0.5 * size + 0.5 * error


def one_hot(table):
    ones = table["shop"].to_numpy()[:, None] == np.array(NAMES[1:], dtype=object)
    return np.c_[table["price"], ones, table["size"]]


def fit(table, y, epsilon=1.0, seed=0, **options):
    return PrivateLinearRegression(epsilon=epsilon, seed=seed, **options).fit(
        table, y, levels=LEVELS
    )


@pytest.mark.parametrize("curves", [False, True])
def test_500_shops_with_nothing_declared(curves):
    model = PrivateLinearRegression(epsilon=1.0, seed=0, curves=curves)
    model.fit(shops(np.full(500, 300)), "y")
    test = shops(np.full(500, 20), seed=1)
    assert r2(model, test, test["y"].to_numpy()) > 0.9  # The best is 0.92.
    new = model.predict(test.assign(shop="a new shop")).mean()
    assert abs(new - test["y"].mean()) < 0.3  # Shops' effects have a deviation of 0.9.


def test_a_row_is_as_wide_as_its_columns_whatever_its_levels_and_knots(monkeypatch):
    real, widths = Sweep._through, set()

    def through(self, rows, views):
        for count in range(len(views) + 1):
            widths.add(rows.x.shape[1])
            rows = real(self, rows, views[count : count + 1])
        return rows

    monkeypatch.setattr(Sweep, "_through", through)
    table, y = sales()
    model = fit(table, y + np.sin(2 * table["price"].to_numpy()), epsilon=5.0, curves=True)
    assert len(model.knots_) > 10 and max(widths) == 3


def test_more_levels_leave_the_lines_as_precise():
    few, many = (
        PrivateLinearRegression(epsilon=1.0, seed=0).fit(
            shops(np.full(count, 60_000 // count)),
            "y",
            levels={"shop": [f"shop {k}" for k in range(count)]},
        )
        for count in (10, 400)
    )
    assert (many.stderr_[0, -4:-1] < 1.5 * few.stderr_[0, -4:-1]).all()


def test_a_level_with_few_rows_is_shrunk_to_the_columns_mean_and_not_to_the_reference():
    chances = np.r_[np.ones(50), np.full(10, 0.002)]
    table, y = sales(chances=chances / chances.sum())
    y = y + 5 * (table["shop"] == NAMES[0]).to_numpy()
    effects = fit(table, y).coef_[1:-1].numpy()
    common, rare = effects[:49], effects[49:]
    assert np.corrcoef(common, EFFECTS[1:50])[0, 1] > 0.99
    assert np.abs(rare - common.mean()).max() < 1 and common.mean() < -4


def test_a_column_with_no_effect_costs_nothing():
    table, y = sales()
    y = y - EFFECTS[table["shop"].map(NAMES.index)]
    # Least squares would give them a deviation of 0.5 / sqrt(333) = 0.027, with no noise at all.
    assert fit(table, y).coef_[1:-1].std() < 0.015


@pytest.mark.parametrize(
    "options",
    [{}, {"ridge": 200.0}, {"fit_intercept": False}, {"ridge": 50.0, "fit_intercept": False}],
)
def test_a_large_budget_gives_the_non_private_fit(options):
    table, y = sales(follows=0.5)
    table["size"] -= 95
    model, x = fit(table, y, epsilon=200.0, **options), one_hot(table)
    plain = Ridge(options.get("ridge", 1e-6), fit_intercept=options.get("fit_intercept", True))
    gap = model.predict(table).numpy() - plain.fit(x, y).predict(x)
    assert gap.std() < 0.02 and abs(gap.mean()) < 0.01  # The residuals' deviation is 0.5 or more.
    assert (model.intercept_ == 0) == ("fit_intercept" in options)


def test_intervals_allow_for_a_price_that_follows_the_shop():
    truth, inside, lines = np.r_[-1.0, EFFECTS[1:] - EFFECTS[0], 0.05], [], []
    for seed in range(6):
        low, high = fit(*sales(seed=seed, follows=1.5), epsilon=2.0, seed=seed).conf_int().numpy().T
        inside.append((low <= truth) & (truth <= high))
        lines.append(high[0] - low[0])
    # One fit's levels share the reference's error, so they are not 360 independent trials.
    assert np.mean(inside) > 0.88 and np.array(inside)[:, [0, -1]].sum() >= 10
    assert max(lines) < 3 * 3.92 * 0.5 / 20_000**0.5  # Three times that of least squares.


def test_a_column_that_is_the_same_throughout_each_shop_has_no_interval():
    table, y = sales()
    table["floor"] = np.cos(table["shop"].map(NAMES.index))
    model = fit(table, y, epsilon=2.0)
    assert model.stderr_[0, -2].isinf() and model.stderr_[0, 0].isfinite()
    assert r2(model, table, y) > 0.88


def test_two_such_columns_leave_intervals_to_the_lines_alone():
    table, y = sales()
    makers = np.random.default_rng(5).integers(60, size=len(table))
    table["maker"], y = np.array(NAMES)[makers], y + EFFECTS[::-1][makers]
    model = PrivateLinearRegression(epsilon=2.0, seed=0)
    model.fit(table, y, levels=LEVELS | {"maker": NAMES})
    lines = torch.tensor([name in ("price", "size") for name in [*model.feature_names_, ""]])
    assert model.stderr_[0, lines].isfinite().all()
    assert (model.caveats_[0, ~lines] == Caveat.TOO_WIDE).all()
    assert r2(model, table, y) > 0.91


@pytest.mark.parametrize("curves", [False, True])
def test_a_missing_level_has_an_effect_of_its_own(curves):
    table, y = sales()
    gaps = np.arange(len(table)) % 5 == 0
    y = y + gaps * (3 - EFFECTS[table["shop"].map(NAMES.index)])
    table.loc[gaps, "shop"] = None
    errors = fit(table, y, missing="keep", curves=curves).predict(table).numpy() - y
    assert abs(errors[gaps].mean()) < 0.05 and errors.std() < 0.53


@pytest.mark.parametrize("classes", [2, 3])
def test_a_classifier(classes):
    table, y = sales()
    labels = np.digitize(y, np.quantile(y, np.arange(1, classes) / classes))
    model = PrivateLogisticRegression(epsilon=1.0, seed=0, classes=range(classes))
    model.fit(table, labels, levels=LEVELS)
    alone = PrivateLogisticRegression(epsilon=100.0, seed=0, classes=range(classes))
    alone.fit(table, labels, exclude=["shop"])
    right, without = ((np.asarray(m.predict(table)) == labels).mean() for m in (model, alone))
    assert right > without + 0.1


def test_levels_that_tell_a_hundred_classes_apart():
    random, names = np.random.default_rng(0), [f"shop {k}" for k in range(100)]
    codes, others = random.integers(100, size=(2, 20_000))
    table = pd.DataFrame({"shop": np.array(names)[codes], "size": random.normal(size=20_000)})
    labels = np.where(random.random(20_000) < 0.3, others, codes)
    model = PrivateLogisticRegression(epsilon=8.0, seed=1, classes=range(100))
    model.fit(table, labels, levels={"shop": names})
    assert (np.asarray(model.predict(table)) == labels).mean() > 0.65  # The best is 0.703.


@pytest.mark.parametrize("gone", [NAMES[:1], NAMES], ids=["reference", "all"])
def test_no_intercept_and_levels_with_no_rows(gone):
    table, y = sales()
    kept = ~table["shop"].isin(gone[:1]).to_numpy()
    table, y = table[kept].assign(size=lambda t: t["size"] - 100), y[kept]
    if len(gone) > 1:
        table, y = table.assign(shop="none of them"), y - EFFECTS[table["shop"].map(NAMES.index)]
    with warnings.catch_warnings(action="ignore"):
        model = fit(table, y := y + 30 * (len(gone) == 1), fit_intercept=False)
        assert r2(model, table, y) > 0.8


def test_two_targets_and_weights():
    table, y = sales()
    both, weights = np.c_[y, 1000 * table["price"] + 50 * y], 1.0 + np.arange(len(y)) % 2
    model = PrivateLinearRegression(epsilon=3.0, seed=0)
    model.fit(table, both, levels=LEVELS, sample_weight=weights)
    assert (r2(model, table, both) > [0.87, 0.998]).all()


def test_levels_alone_and_a_target_that_is_constant():
    table, y = sales()
    model = fit(table[["shop"]], y)
    assert np.corrcoef(model.coef_, EFFECTS[1:])[0, 1] > 0.98
    assert record_of(model).settings["looked_up"] == [0]
    assert not fit(table, np.full(len(y), 7.0)).coef_.any()


def test_a_crashed_fit_goes_on_to_the_same_model():
    table, y = sales(4000)

    def run(*callbacks, **options):
        module = PrivateFit(PrivateLinearRegression(epsilon=5.0, seed=0))
        data = RegressionDataModule.from_tensors(table, y, levels=LEVELS, batch_size=500)
        trainer(callbacks=list(callbacks)).fit(module, data, **options)
        return module.estimator

    with pytest.raises(OSError, match="crash"):
        run(Crash(epoch=2))
    assert_same_model(run(), run(ckpt_path="crash.ckpt"))


def test_predict_still_calls_a_users_hook_or_forward():
    class Doubled(PrivateLinearRegression):
        def forward(self, x):
            return 2 * super().forward(x)

    table, y = sales(2000)
    model, doubled = fit(table, y), Doubled(epsilon=1.0)
    doubled.load_state_dict(model.state_dict())
    plain = model.predict(table)
    torch.testing.assert_close(doubled.predict(table), 2 * plain)
    model.register_forward_hook(lambda module, inputs, outputs: outputs + 1)
    torch.testing.assert_close(model.predict(table), plain + 1)
