"""The scikit-learn estimators, and what scikit-learn's tools do with them and with the modules."""

import inspect
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from sklearn import config_context
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.metrics import accuracy_score, r2_score
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils import get_tags
from sklearn.utils.estimator_checks import check_estimator

import torchdpreg
from tests.helpers import ROOT, run_python
from torchdpreg import (
    BudgetExceededError,
    PrivacyLedger,
    PrivateGLM,
    PrivateLinearRegression,
    PrivateLogisticRegression,
    PrivateQuantileRegression,
)
from torchdpreg.privacy import ledger as ledgers
from torchdpreg.sklearn import (
    PrivateClassifier,
    PrivateGLMRegressor,
    PrivateQuantileRegressor,
    PrivateRegressor,
)

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(3000, 2))
Y = X @ [2.0, -1.0] + RANDOM.normal(size=len(X))
WORDS = np.where(Y > 0, "yes", "no")
PAIRS = [
    (PrivateRegressor, PrivateLinearRegression),
    (PrivateClassifier, PrivateLogisticRegression),
]
OTHERS = [(PrivateGLMRegressor, PrivateGLM), (PrivateQuantileRegressor, PrivateQuantileRegression)]


@pytest.mark.filterwarnings("ignore")
def test_only_the_documented_estimator_checks_fail():
    page = (ROOT / "docs" / "sklearn.md").read_text("utf-8")
    failed = {
        result["check_name"]
        for wrapper, _ in PAIRS + OTHERS
        for result in check_estimator(wrapper(epsilon=1.0, seed=0), on_fail=None)
        if result["status"] == "failed"
    }
    assert failed == set(re.findall(r"`(check_\w+)`", page)) - {"check_estimator"}


@pytest.mark.parametrize(("wrapper", "module"), PAIRS + OTHERS)
def test_the_arguments_are_the_modules(wrapper, module):
    assert inspect.signature(wrapper.__init__) == inspect.signature(module.__init__)


@pytest.mark.parametrize(("wrapper", "module"), PAIRS)
def test_the_fit_is_the_modules(wrapper, module):
    y = Y if wrapper is PrivateRegressor else Y > 0
    ours, theirs = (kind(epsilon=1.0, ridge=2.0, seed=0).fit(X, y) for kind in (wrapper, module))
    assert np.array_equal(ours.coef_, theirs.coef_.numpy())
    assert np.array_equal(ours.predict(X), theirs.predict(X).numpy())
    assert np.array_equal(ours.conf_int(), theirs.conf_int().numpy())
    assert str(ours.summary()) == str(theirs.summary())
    metric = r2_score if wrapper is PrivateRegressor else accuracy_score
    assert ours.score(X, y) == pytest.approx(metric(y, ours.predict(X)))


@pytest.mark.filterwarnings("ignore::torchdpreg.FitWarning", "ignore:Some rows have a missing")
def test_a_raw_table_is_fitted_and_scored():
    table = pd.DataFrame({"a": X[:, 0], "word": WORDS, "y": X[:, 0] + 3 * (Y > 0)})
    table.loc[:50, "a"] = np.nan
    model = PrivateRegressor(epsilon=4.0, seed=0).fit(table, "y")
    assert list(model.feature_names_in_) == ["a", "word"] and model.n_features_in_ == 2
    assert model.score(table, "y") > 0.95
    assert model.to_module()(table).shape == (len(table), 1)
    objects = table[["a", "word"]].to_numpy()
    assert model.fit(objects, table["y"]).score(objects, table["y"]) > 0.95
    assert not hasattr(model, "feature_names_in_")


def test_classes_are_declared_and_sorted():
    model = PrivateClassifier(epsilon=2.0, classes=["yes", "no"], seed=0)
    assert cross_val_score(model, X, WORDS, cv=2, scoring="roc_auc").min() > 0.9
    model.fit(X, np.array(["rare", *WORDS[1:]]))
    assert list(model.classes_) == ["no", "yes"] and model.classes == ["yes", "no"]


@pytest.mark.parametrize("labels", [WORDS, pd.Series(WORDS, dtype="string")])
def test_undeclared_text_labels_cost_nothing(labels):
    model = PrivateClassifier(epsilon=1.0)
    with pytest.raises(TypeError, match="classes="):
        model.fit(X, labels)
    assert model.ledger_.entries == ()
    for kind in (NotFittedError, torchdpreg.NotFittedError):
        with pytest.raises(kind):
            model.report()


def test_a_search_is_counted_with_no_ledger_given():
    model = PrivateRegressor(epsilon=1.0, seed=0)
    search = GridSearchCV(make_pipeline(model), {"privateregressor__ridge": [0, 1]}, cv=2).fit(X, Y)
    assert len(model.ledger_.entries) == 5 and search.best_estimator_[-1].ledger_ is model.ledger_


def test_cross_validation_stops_at_the_cap():
    ledger = PrivacyLedger(epsilon=1.5)
    model = PrivateRegressor(epsilon=1.0, ledger=ledger, seed=0)
    with pytest.raises(BudgetExceededError):
        cross_val_score(model, X, Y, cv=3, error_score="raise")
    assert len(ledger.entries) == 2


def test_a_clone_charges_a_ledger_borrowed_from_a_module():
    ledger = PrivateLinearRegression(epsilon=1.0).ledger
    assert clone(PrivateRegressor(epsilon=1.0, ledger=ledger)).ledger is ledger


def test_another_process_must_charge_a_file(monkeypatch):
    memory, file = PrivacyLedger(), PrivacyLedger(path="ledger.json")
    sent = [pickle.dumps(PrivateRegressor(epsilon=1.0, ledger=x, seed=0)) for x in (memory, file)]
    monkeypatch.setattr(ledgers, "this_process", lambda: "a worker")
    with pytest.raises(BudgetExceededError, match="path="):
        pickle.loads(sent[0]).fit(X, Y)
    pickle.loads(sent[1]).fit(X, Y)
    assert len(file.entries) == 1


def test_a_module_ends_a_pipeline_and_is_not_cloned():
    module = PrivateLinearRegression(epsilon=2.0, seed=0)
    pipeline = make_pipeline(FunctionTransformer(np.negative), module)
    with pytest.raises(TypeError, match=r"torchdpreg\.sklearn"):
        cross_val_score(pipeline, X, Y, scoring="r2")
    assert module.ledger.entries == ()
    assert r2_score(Y, pipeline.fit(X, Y).predict(X)) > 0.8


def test_scikit_learn_is_optional():
    code = """
import sys
sys.modules["sklearn"] = None
from torchdpreg import PrivateLinearRegression
try:
    import torchdpreg.sklearn
except ImportError as error:
    print(error)
"""
    assert "torchdpreg[sklearn]" in run_python("-c", code)


@pytest.mark.parametrize("wrapper", [wrapper for wrapper, _ in PAIRS + OTHERS])
def test_the_tags_say_that_it_takes_categories_and_needs_a_target(wrapper):
    tags = get_tags(wrapper(epsilon=1.0))
    assert tags.input_tags.categorical and tags.target_tags.required


def test_every_option_of_fit_can_be_routed():
    options = inspect.signature(PrivateLinearRegression.fit).parameters
    assert inspect.signature(PrivateRegressor.fit).parameters.keys() == options.keys()
    table = pd.DataFrame({"day": ["01/02/2024", "03/04/2024"] * 1500, "a": X[:, 0]})
    with config_context(enable_metadata_routing=True):
        model = PrivateRegressor(epsilon=1.0, seed=0).set_fit_request(day_first=True)
        make_pipeline(model).fit(table, Y, day_first=True)
    assert model.model_.mean_[0] == pytest.approx(19_785, abs=5)  # Half-way from February to April.
