"""Lightning, a resumed fit and several ranks survey a table as a plain fit does."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.helpers import FIXTURES, Crash, assert_same_model, torchrun, trainer
from torchdpreg import PrivacyLedger, PrivateLinearRegression, StateError
from torchdpreg.algorithms.survey import count
from torchdpreg.lightning import PrivateFit, RegressionDataModule

ROWS = 4000
RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "size": np.where(RANDOM.random(ROWS) < 0.3, np.nan, RANDOM.normal(size=ROWS)),
        "town": RANDOM.choice(["Leeds", "York"], ROWS, p=[0.7, 0.3]),
    }
)
TABLE["y"] = TABLE["size"].fillna(2) + (TABLE["town"] == "York") + RANDOM.normal(size=ROWS)


def new(**arguments):
    return PrivateLinearRegression(epsilon=2.0, missing="keep", seed=0, **arguments)


def fit(model, resume=None, person=None, **options):
    data = RegressionDataModule.from_files(
        "table.csv", "y", features=["size", "town"], person=person
    )
    running = trainer(logger=False, enable_checkpointing=False, **options)
    running.fit(PrivateFit(model), data, ckpt_path=resume)
    return model


@pytest.fixture
def plain():
    TABLE.assign(who=range(ROWS)).to_csv("table.csv", index=False)
    return new().fit("table.csv", "y", exclude=["who"])


def test_a_trainer_gives_the_plain_fit(plain):
    model = fit(new())
    assert model.feature_names_ == ["size", "town=York"]
    assert_same_model(model, plain)


# Before the levels are counted, when the shortlist is lost; after that; and after the survey.
@pytest.mark.parametrize("epoch", [2, 3, 4])
def test_a_resumed_fit_pays_for_its_levels_once(epoch, plain):
    with pytest.raises(OSError, match="crash"):
        fit(new(), callbacks=[Crash(epoch, batch=0)])
    model = fit(new(ledger=PrivacyLedger(epsilon=2.0)), resume="crash.ckpt")
    assert [release.statistic for release in model.ledger.releases].count("LevelCounts") == 1
    assert model.report().epsilon == pytest.approx(2.0)
    assert_same_model(model, plain)


def test_each_resumption_from_before_the_levels_pays_the_same_delta(plain):
    with pytest.raises(OSError, match="crash"):
        fit(new(), callbacks=[Crash(1, batch=0)])
    ledger = PrivacyLedger()
    for _ in range(4):
        fit(new(ledger=ledger), resume="crash.ckpt")
    assert [r.cost.delta for r in ledger.releases if r.cost.delta] == [pytest.approx(5e-10)] * 4


@pytest.mark.parametrize("name", ["v2-survey", "v2-descent", "v3"])
def test_a_stored_checkpoint_of_a_table_resumes_with_no_further_spend(name, monkeypatch):
    monkeypatch.setattr(count, "KEPT_BYTES", 0)
    monkeypatch.setattr("torchdpreg.estimators.driving.STREAM_SPARE_BYTES", 0)
    TABLE.to_csv("table.csv", index=False)
    model = fit(new(ledger=PrivacyLedger(epsilon=2.0)), FIXTURES / f"checkpoint-{name}.ckpt")
    assert model.feature_names_ == ["size", "town=York"]
    assert model.coef_.tolist() == pytest.approx([1, 1], abs=0.15)
    assert model.ledger.epsilon() == pytest.approx(2.0) and len(model.ledger.entries) == 1


def test_a_fit_cannot_be_resumed_without_its_cap_on_people(plain):
    with pytest.raises(OSError, match="crash"):
        fit(new(), person="who", callbacks=[Crash(1, batch=0)])
    with pytest.raises(StateError, match="other columns"):
        fit(new(), resume="crash.ckpt")


def test_too_few_epochs_are_refused_before_the_survey(plain):
    model = new()
    with pytest.raises(ValueError, match="passes"):
        fit(model, max_epochs=model._LEAST_PASSES - 1)
    assert not model.ledger.entries


def test_two_ranks_agree_with_one():
    assert torchrun(Path(__file__).with_name("two_ranks.py")).count("agreed") == 2
