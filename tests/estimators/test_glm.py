"""What only counts and amounts have: exposures, a range of targets, and a mean."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from sklearn.metrics import mean_poisson_deviance

from tests.helpers import FIXTURES, assert_same_model, trainer
from torchdpreg import FitWarning, PrivateGLM, PrivateLinearRegression
from torchdpreg.cli import main
from torchdpreg.lightning import PrivateFit, RegressionDataModule
from torchdpreg.sklearn import PrivateGLMRegressor

COEF = np.array([0.5, -0.3])
FIT = ["fit", "rows.csv", "--target", "claims", "--epsilon", "2", "--seed", "0"]
EXPOSED = "--family poisson --exposure years"


def policies(rows=8000, seed=0):
    """The exposure follows a feature, so a fit that ignored it would be far off."""
    random = np.random.default_rng(seed)
    table = pd.DataFrame(random.normal(size=(rows, 2)), columns=["a", "b"])
    years = random.uniform(0.2, 1, rows) * np.where(table.b > 0, 3, 1)
    return table.assign(years=years, claims=random.poisson(years * np.exp(table @ COEF - 1)))


def new(epsilon=2.0, seed=0, **more):
    return PrivateGLM(epsilon=epsilon, seed=seed, **more)


@pytest.fixture(scope="module")
def model():
    return new().fit(policies(), "claims", exposure="years")


def test_an_exposure_is_a_column_or_an_array_in_any_unit(model):
    table = policies()
    np.testing.assert_allclose(model.coef_, COEF, atol=0.07)  # About four standard errors.
    assert model.feature_names_ == ["a", "b"]
    assert_same_model(new().fit(table[["a", "b"]], table.claims, exposure=table.years), model)
    chosen = new().fit(table.assign(z=0), "claims", exposure="years", features=["a", "b"])
    assert_same_model(chosen, model)
    seconds = new().fit(table.assign(years=table.years * 3e7), "claims", exposure="years")
    np.testing.assert_allclose(seconds.predict(table) * 3e7, model.predict(table), rtol=0.15)


def test_predict_gives_the_mean_for_one_unit_or_for_an_exposure(model):
    table = policies(100)
    table.to_csv("rows.csv", index=False)
    rates = model(torch.tensor(table[["a", "b"]].to_numpy()))[:, 0].exp()
    torch.testing.assert_close(model.predict(table), rates)
    means = rates * torch.tensor(table.years.to_numpy())
    for x, exposure in [(table, "years"), (table, table.years), ("rows.csv", "years")]:
        torch.testing.assert_close(model.predict(x, exposure=exposure), means)
    odd = model.predict(table[:4], exposure=[0.0, -1.0, np.nan, np.inf])
    assert odd[0] == 0 and odd[1:].isnan().all()
    with pytest.raises(ValueError, match="one number for each row"):
        model.predict(table, exposure=[1.0])


@pytest.mark.filterwarnings("ignore::torchdpreg.FitWarning")
@pytest.mark.parametrize("dtype", [torch.float16, torch.float32, torch.float64])
def test_no_prediction_overflows(model, dtype):
    most = torch.finfo(dtype).max
    x = torch.tensor([[most, -most], [-most, most], [5000, 0]], dtype=dtype)
    for means in (model.predict(x), model.predict(x, exposure=[1e300, 1e-300, 1e300])):
        assert means.dtype == dtype and means.isfinite().all() and (means > 0).all()


@pytest.mark.parametrize(
    ("family", "column", "value"),
    [
        ("poisson", "claims", -1),
        ("gamma", "claims", 0),
        ("poisson", "years", 0),
        ("poisson", "years", -2),
        ("tweedie", "years", np.inf),
    ],
)
def test_a_row_outside_the_range_is_as_one_with_no_target(family, column, value):
    table = policies(3000).assign(claims=lambda t: t.claims + 1.0)
    spoilt, missing = table.copy(), table.copy()
    spoilt.loc[:500, column], missing.loc[:500, "claims"] = value, np.nan
    with pytest.warns(FitWarning, match="left out because their target.*exposure"):
        models = [new(family=family).fit(t, "claims", exposure="years") for t in (spoilt, missing)]
    assert_same_model(*models)


@pytest.mark.filterwarnings("ignore::torchdpreg.FitWarning")
@pytest.mark.parametrize("value", [0.0, 3.0])
def test_a_constant_target_is_predicted(value):
    x = policies()[["a", "b"]]
    means = new().fit(x, np.full(len(x), value)).predict(x)
    np.testing.assert_allclose(means.numpy(), value, atol=1e-3)


@pytest.mark.parametrize("family", ["poisson", "gamma"])
def test_totals_match_though_the_residuals_are_skewed(family):
    ratios = []
    for seed in range(10):
        random = np.random.default_rng(seed)
        x = random.normal(size=(10_000, 2))
        y = random.gamma(0.5, 2 * np.exp(x @ COEF))
        y = random.poisson(y) if family == "poisson" else y
        ratios.append(float(new(1.0, seed, family=family).fit(x, y).predict(x).sum()) / y.sum())
    assert np.mean(ratios) == pytest.approx(1, abs=0.03)  # One fit's deviates by about 0.025.


@pytest.mark.filterwarnings("ignore::torchdpreg.FitWarning")
@pytest.mark.parametrize(("rows", "rate"), [(1000, 0.02), (3000, 0.03), (10_000, 0.01)])
def test_rare_events_are_not_clipped_away(rows, rate):
    """The first has too few for their size to be found."""
    ratios = []
    for seed in range(7):
        random = np.random.default_rng(seed)
        x = random.normal(size=(rows, 2))
        y = random.poisson(rate * np.exp(x @ COEF))
        ratios.append(float(new(1.0, seed).fit(x, y).predict(x).sum()) / y.sum())
    assert np.abs(np.log(ratios)).max() < 1  # Clipped away, they are 20 times too few.


def test_offsets_rate_ratios_and_the_deviance_are_statsmodels():
    table = policies(20_000)
    model = new(1000.0).fit(table, "claims", exposure="years")
    x, family = sm.add_constant(table[["a", "b"]]), sm.families.Poisson()
    theirs = sm.GLM(table.claims, x, family, exposure=table.years).fit(cov_type="HC0")
    ratios = model.summary().to_frame()[["rate_ratio", "ratio_low", "ratio_high"]]
    np.testing.assert_allclose(ratios, np.exp(np.c_[theirs.params, theirs.conf_int()]), rtol=0.003)
    assert float(model.d2_) == pytest.approx(1 - theirs.deviance / theirs.null_deviance, abs=0.005)
    assert "rate ratio" in str(model.summary()) and "Deviance explained" in str(model.summary())


def test_intervals_cover_overdispersed_counts():
    hits = []
    for seed in range(60):
        random = np.random.default_rng(seed)
        x = random.normal(size=(4000, 2))
        y = random.poisson(random.gamma(0.5, 4 * np.exp(x @ COEF)))
        low, high = new(1.0, seed).fit(x, y).conf_int().numpy().T
        hits += list((low < COEF) & (high > COEF))
    assert np.mean(hits) > 0.89  # Three standard errors under 0.95.


@pytest.mark.filterwarnings("ignore::torchdpreg.FitWarning")
def test_public_labels_count_only_with_their_exposures():
    private, public = policies(600), policies(3000, seed=1)
    public.to_parquet("public.parquet")

    def fit(given, seed=0):
        return new(0.1, seed).fit(private, "claims", exposure="years", public=given)

    assert_same_model(fit(public), fit("public.parquet"))
    whole, bare = (
        np.median([np.linalg.norm(fit(given, seed).coef_.numpy() - COEF) for seed in range(7)])
        for given in (public, public.drop(columns="years"))
    )
    assert whole < np.linalg.norm(COEF) / 2 < bare


@pytest.mark.parametrize(
    "wrong",
    [
        {"family": "normal"},
        {"family": ["poisson"]},
        {"power": 1.5},
        {"power": 2.5, "family": "tweedie"},
        {"power": "1.5", "family": "tweedie"},
    ],
    ids=str,
)
def test_a_wrong_argument_is_named(wrong):
    with pytest.raises((TypeError, ValueError), match=next(iter(wrong))):
        new(**wrong)


def test_wrong_shapes_and_names_spend_nothing():
    table, model = policies(100), new()
    with pytest.raises(ValueError, match="yeras"):
        model.fit(table, "claims", exposure="yeras")
    with pytest.raises(ValueError, match="one number for each row"):
        model.fit(table, "claims", exposure=[1.0])
    with pytest.raises(ValueError, match="column of its own"):
        model.fit(table, "claims", exposure="claims")
    with pytest.raises(ValueError, match="one target"):
        model.fit(table, ["claims", "years"])
    with pytest.raises(TypeError, match="takes no exposure"):
        PrivateLinearRegression(epsilon=1.0, ledger=model.ledger).fit(table, "a", exposure="years")
    assert not model.ledger.entries


def test_lightning_and_scikit_learn_score_with_the_exposure(model):
    table = policies()
    table.to_parquet("rows.parquet")
    rows = RegressionDataModule.from_files("rows.parquet", "claims", validation="rows.parquet")
    module, runner = PrivateFit(new(), exposure="years"), trainer(logger=False)
    runner.fit(module, rows)
    means = module.estimator.predict(table, exposure="years")
    (logged,) = runner.validate(PrivateFit(module.estimator), rows, verbose=False)
    assert logged["val/deviance"] == pytest.approx(mean_poisson_deviance(table.claims, means))

    wrapper = PrivateGLMRegressor(epsilon=2.0, seed=0).fit(table, "claims", exposure="years")
    np.testing.assert_array_equal(wrapper.coef_, model.coef_)
    flat = table.years * table.claims.sum() / table.years.sum()
    ours, null = (
        mean_poisson_deviance(table.claims, each)
        for each in (wrapper.predict(table, exposure="years"), flat)
    )
    assert wrapper.score(table, "claims") == pytest.approx(1 - ours / null)


def test_a_code_for_a_missing_exposure_is_one_in_predictions_too():
    table = policies(3000)
    table.loc[:4, "years"] = 9999
    table.to_csv("rows.csv", index=False)
    model = new().fit(table, "claims", exposure="years", na_values={"years": [9999]})
    assert main([*FIT, *EXPOSED.split(), "--na-values", "years", "9999", "--output", "model"]) == 0
    assert main(["predict", "model", "rows.csv", "--exposure", "years", "--output", "out.csv"]) == 0
    for means in (model.predict(table, exposure="years"), pd.read_csv("out.csv").prediction):
        assert list(np.flatnonzero(np.isnan(np.asarray(means)))) == [0, 1, 2, 3, 4]


def test_the_command_line_takes_an_exposure(capsys):
    table = policies().assign(z=1)
    table.to_csv("rows.csv", index=False)
    more = "--family tweedie --power 1.2 --exposure years --features a b --output model --json"
    assert main([*FIT, *more.split()]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert [printed[key] for key in ("family", "power", "exposure")] == ["tweedie", 1.2, "years"]
    assert main(["predict", "model", "rows.csv", "--exposure", "years", "--output", "out.csv"]) == 0
    logs = table[["a", "b"]] @ printed["coef"] + printed["intercept"]
    np.testing.assert_allclose(pd.read_csv("out.csv").prediction, table.years * np.exp(logs))
    assert main(["check", "rows.csv", "--features", "a", "--exposure", "years"]) == 0
    assert "years" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--exposure years", "needs a --family"),
        ("--family gamma --power 1.5", "needs --family tweedie"),
        ("--family gamma --quantile 0.5", "different models"),
        ("--quantile 0", "between 0 and 1"),
    ],
)
def test_flags_that_do_not_go_together_are_refused(flags, message, capsys):
    policies(10).to_csv("rows.csv", index=False)
    assert main([*FIT, *flags.split()]) == 2 and message in capsys.readouterr().err


def test_what_was_stored_with_exposures_opens():
    """Each fixture is of `policies(3000)`."""
    table = policies(3000)
    table.to_csv("rows.csv", index=False)
    saved, loaded = torch.load(FIXTURES / "estimator-v7.pt")["glm"], new(family="gamma")
    loaded.load_state_dict(saved["state"])
    assert (loaded.family, loaded.power) == ("tweedie", 1.2)
    torch.testing.assert_close(loaded.predict(table[:5], exposure="years"), saved["output"])

    export = str(FIXTURES / "export-v6.safetensors")
    assert main(["predict", export, "rows.csv", "--exposure", "years", "--output", "out.csv"]) == 0
    np.testing.assert_allclose(pd.read_csv("out.csv").prediction[:5], saved["output"], rtol=1e-6)

    module = PrivateFit(new(), exposure="years")
    rows = RegressionDataModule.from_files(Path("rows.csv"), "claims")
    trainer(logger=False).fit(module, rows, ckpt_path=FIXTURES / "checkpoint-v5.ckpt")
    np.testing.assert_allclose(module.estimator.coef_, COEF, atol=0.12)
    assert module.estimator.ledger.epsilon() == pytest.approx(2.0)
