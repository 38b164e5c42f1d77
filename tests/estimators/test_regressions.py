"""One suite of properties for every default regression. `test_module.py` has those of modules."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from sklearn.base import clone

from tests.helpers import Crash, assert_same_model, trainer
from torchdpreg import (
    FitWarning,
    PrivateGLM,
    PrivateLinearRegression,
    PrivateLogisticRegression,
    PrivateQuantileRegression,
)
from torchdpreg import sklearn as wrappers
from torchdpreg.cli import main
from torchdpreg.lightning import PrivateFit, RegressionDataModule

COEF, INTERCEPT = np.array([0.5, -0.4, 0.0]), 0.3
LOG = sm.families.links.Log()


class Kind(NamedTuple):
    build: Callable
    wrapper: Callable
    arguments: dict
    flags: str
    # Targets whose linear predictor is a score, and the same model without privacy.
    draw: Callable
    reference: Callable

    def new(self, epsilon=3.0, seed=0, **more):
        return self.build(epsilon=epsilon, seed=seed, **self.arguments, **more)

    def data(self, rows=6000):
        x = np.random.default_rng(0).normal(size=(rows, 3))
        return x, self.targets(x @ COEF + INTERCEPT)

    def targets(self, scores):
        return self.draw(np.random.default_rng(1), scores).astype(float)

    def table(self, rows=6000):
        x, y = self.data(rows)
        return pd.DataFrame(x, columns=list("abc")).assign(y=y)


def glm(family, draw, reference):
    def exact(y, x):
        return sm.GLM(y, x, reference).fit(cov_type="HC0")

    flags = f"--family {family}"
    return Kind(PrivateGLM, wrappers.PrivateGLMRegressor, {"family": family}, flags, draw, exact)


KINDS = {
    "linear": Kind(
        *(PrivateLinearRegression, wrappers.PrivateRegressor, {}, ""),
        lambda random, s: random.normal(s),
        lambda y, x: sm.OLS(y, x).fit(cov_type="HC0"),
    ),
    "logistic": Kind(
        *(PrivateLogisticRegression, wrappers.PrivateClassifier, {}, "--classes 0 1"),
        lambda random, s: random.logistic(s) > 0,
        lambda y, x: sm.GLM(y, x, sm.families.Binomial()).fit(cov_type="HC0"),
    ),
    "poisson": glm(  # The counts are overdispersed.
        "poisson",
        lambda random, s: random.poisson(random.gamma(2, np.exp(s) / 2)),
        sm.families.Poisson(),
    ),
    "gamma": glm("gamma", lambda random, s: random.gamma(2, np.exp(s) / 2), sm.families.Gamma(LOG)),
    "tweedie": glm(
        "tweedie",
        lambda random, s: random.gamma(random.poisson(np.exp(s / 2)), np.exp(s / 2)),
        sm.families.Tweedie(LOG, var_power=1.5),
    ),
    "quantile": Kind(
        PrivateQuantileRegression,
        *(wrappers.PrivateQuantileRegressor, {"quantile": 0.75}, "--quantile 0.75"),
        lambda random, s: s + (random.standard_cauchy(len(s)) - 1) / 3,
        lambda y, x: sm.QuantReg(y, x).fit(0.75),
    ),
}


@pytest.fixture(params=KINDS)
def kind(request):
    return KINDS[request.param]


def assert_near_the_truth(model, scales=1.0):
    """The non-private errors are at most 0.03, which is logistic regression's."""
    np.testing.assert_allclose(model.coef_.numpy().ravel() * scales, COEF, atol=0.12)


def scores_of(model, table):
    return model.to_module()(table)[:, 0].numpy()


def test_columns_of_any_scale_need_no_bounds(kind):
    x, y = kind.data()
    scales = np.array([1e-6, 1.0, 1e9])
    model = kind.new().fit(x := (x + 50) * scales, y)
    assert_near_the_truth(model, scales)
    rows = torch.tensor(x)
    torch.testing.assert_close(model.to_linear()(rows), model(rows))
    assert float(model(rows).mean()) == pytest.approx(INTERCEPT, abs=0.12)
    assert model.ledger.epsilon() == pytest.approx(3.0)


def test_the_limit_is_statsmodels_fit_with_robust_errors(kind):
    x, y = kind.data(20_000)
    ours = kind.new(1000.0).fit(x, y).summary().to_frame()
    theirs = kind.reference(y, sm.add_constant(x))
    assert (abs(ours.coef - theirs.params) < theirs.bse / 3).all()
    # A quantile's errors rest on an estimate of a density, which each library makes its own way.
    rtol = 0.2 if kind is KINDS["quantile"] else 0.05
    np.testing.assert_allclose(ours.std_err, theirs.bse, rtol=rtol)


@pytest.mark.filterwarnings("ignore::torchdpreg.FitWarning")
@pytest.mark.parametrize("bad", [np.nan, -np.inf, 1e300])
def test_bad_values_do_not_spoil_the_fit(kind, bad):
    x, y = kind.data()
    x[:30, 0], y[-30:] = bad, bad
    assert_near_the_truth(kind.new().fit(x, y))


@pytest.mark.parametrize("rows", [0, 5])
def test_too_little_data_gives_a_constant_and_says_so(kind, rows):
    with pytest.warns(FitWarning) as caught:
        model = kind.new(1.0).fit(*kind.data(rows))
    assert "fell back to a constant" in str([each.message for each in caught])
    assert not model.coef_.any() and model.intercept_.isfinite().all()


def test_no_intercept_and_ridge(kind):
    x = kind.data()[0]
    y = kind.targets((x + 1) @ COEF)
    model = kind.new(fit_intercept=False).fit(x + 1, y)
    assert_near_the_truth(model)
    assert model.intercept_ == 0
    assert kind.new(ridge=1e5).fit(x, y).coef_.norm() < model.coef_.norm() / 2


def test_a_full_set_of_dummies_stands_in_for_the_intercept(kind):
    random, coef = np.random.default_rng(0), [0.5, -1.5, -1.0, -0.5]
    x = np.c_[random.normal(size=20_000), np.eye(3)[random.integers(3, size=20_000)]]
    model = kind.new(fit_intercept=False).fit(x, kind.targets(x @ coef))
    np.testing.assert_allclose(model.coef_.numpy().ravel(), coef, atol=0.15)


def test_a_raw_table_with_gaps_many_levels_and_a_curve(kind):
    random, rows = np.random.default_rng(0), 15_000
    size, town = random.uniform(-2, 2, rows), random.integers(100, size=rows)
    truth = np.sin(2 * size) * 0.8 + random.normal(size=100)[town] * 0.5
    table = pd.DataFrame({"size": size, "town": [f"t{k}" for k in town], "y": kind.targets(truth)})
    table.loc[::50, "size"] = np.nan
    model = kind.new(10.0, curves=True).fit(table, "y")
    # The curve and the towns each make about half of the variance.
    assert np.mean((scores_of(model, table) - truth) ** 2) < 0.2 * truth.var()
    assert model.plot().axes


def test_weights_choose_between_two_populations(kind):
    x = kind.data(12_000)[0]
    heavy = np.arange(len(x)) % 2 == 0
    y = kind.targets(np.where(heavy, x @ COEF, -x @ COEF) + INTERCEPT)
    assert_near_the_truth(kind.new().fit(x, y, sample_weight=np.where(heavy, 1e4, 10.0)))


def test_a_person_counts_for_at_most_their_cap(kind):
    table = kind.table().assign(id=range(6000))
    one = table[:1].assign(a=2.0, y=table.y.min())
    model = kind.new().fit(pd.concat([table, *[one] * 3000]), "y", person="id")
    assert float(model.rows_) == pytest.approx(6000, abs=100)
    assert_near_the_truth(model)


@pytest.mark.filterwarnings("ignore::torchdpreg.FitWarning")
def test_public_rows_rescue_a_small_budget(kind):
    table = kind.table(3000)

    def error(public, seed):
        model = kind.new(0.1, seed).fit(table[:1000].copy(), "y", public=public)
        return np.linalg.norm(model.coef_.numpy() - COEF)

    alone, helped = (
        np.median([error(public, seed) for seed in range(7)])
        for public in (None, table[1000:].copy())
    )
    assert helped < alone / 2


def test_lightning_scikit_learn_and_the_command_line_make_the_same_fit(kind, monkeypatch):
    table = kind.table(3000)
    table.astype({"y": int} if kind is KINDS["logistic"] else {}).to_csv("rows.csv", index=False)
    x, y = table[list("abc")], table.y
    model = kind.new().fit(x, y)

    wrapper = clone(kind.wrapper(epsilon=3.0, seed=0, **kind.arguments)).fit(x, y)
    np.testing.assert_array_equal(wrapper.predict(x), model.predict(x))
    assert wrapper.score(x, y) > 0.03

    fit = f"fit rows.csv --target y --epsilon 3 --seed 0 --output model {kind.flags}"
    assert main(fit.split()) == main(["predict", "model", "rows.csv", "--output", "out.csv"]) == 0
    expected = kind.new().fit("rows.csv", "y").predict(x)
    np.testing.assert_allclose(pd.read_csv("out.csv").prediction, expected, atol=1e-6)

    rows = RegressionDataModule.from_tensors(x.to_numpy(), y.to_numpy(), batch_size=1500)
    runner = partial(trainer, logger=False, enable_checkpointing=False)
    with pytest.raises(OSError, match="crash"):
        runner(callbacks=[Crash(epoch=0, batch=1)]).fit(PrivateFit(kind.new()), rows)
    resumed = PrivateFit.load_from_checkpoint("crash.ckpt")
    runner().fit(resumed, rows, ckpt_path="crash.ckpt")
    assert_same_model(resumed.estimator, model)
