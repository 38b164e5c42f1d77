"""Stored formats: those of earlier releases open, and damaged ones are refused."""

import json
import shutil

import pandas as pd
import pytest
import safetensors
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import EVERY, FIXTURES, assert_same_model, linear_data
from torchdpreg import PrivacyLedger, PrivateGaussian, PrivateLinearRegression, StateError
from torchdpreg.storage import VERSIONS


@pytest.fixture(scope="module")
def fitted():
    return PrivateLinearRegression(epsilon=1.0, seed=0).fit(*linear_data())


def as_bytes(text):
    return torch.tensor(list(text.encode()), dtype=torch.uint8)


FIRST = [s for s in EVERY if s.name not in ("PrivateGLM", "PrivateQuantileRegression")]


@pytest.mark.parametrize("subject", FIRST, ids=lambda subject: subject.name)
def test_version_1_state_dicts_open(subject):
    saved = torch.load(FIXTURES / "estimators-v1.pt", weights_only=True)[subject.name]
    model = subject.make(subject.neighbours[0])()
    model.load_state_dict(saved["state"])
    torch.testing.assert_close(model(saved["x"]), saved["output"])
    assert (
        model.ledger.epsilon(1e-6) == pytest.approx(saved["epsilon"]) and not model.report().private
    )


@pytest.mark.parametrize(("version", "clamp"), [(2, False), (4, True), (5, True), (6, True)])
def test_a_state_dict_of_a_table_opens(version, clamp):
    saved = torch.load(FIXTURES / f"estimator-v{version}.pt", weights_only=True)
    model = PrivateLinearRegression(epsilon=1.0)
    model.load_state_dict(saved["state"])
    assert model.feature_names_ == saved["features"]
    predicted = model.predict(pd.DataFrame(saved["table"]), clamp=clamp)
    torch.testing.assert_close(predicted, saved["output"])


@pytest.mark.parametrize("kind", ["linear", "logistic", "gaussian"])
def test_modules_saved_whole_by_the_first_release_work(kind):
    saved = torch.load(FIXTURES / "modules-v1.pt", weights_only=False)[kind]
    model, table = saved["module"], pd.DataFrame({"cut": ["Good", "Fair"], "a": [0.5, -1.0]})
    torch.testing.assert_close(model(saved["x"]), saved["output"])
    assert "cut: Fair, Good" in str(model.report())
    loaded = type(model)(epsilon=1.0)
    loaded.load_state_dict(model.state_dict())
    assert_same_model(loaded, model)
    x, y = linear_data()
    if kind == "gaussian":
        assert model.fit(x).mean_.shape == (3,)
    else:
        assert len(model.predict(table)) == 2
        torch.testing.assert_close(model.to_module()(table), saved["output"])
        assert model.fit(x, y > 4).coef_.shape[-1] == 3


@pytest.mark.parametrize("ages", [[5, 30, 80], [5, 30, 80, None]])
def test_models_saved_whole_by_the_second_release_match_either_spelling_of_a_band(ages):
    saved = torch.load(FIXTURES / "modules-v3.pt", weights_only=False)
    assert any("(0.0, 18.0]" in str(part) for part in saved["model"].report().to_dict().values())
    table = pd.DataFrame({"g": pd.Categorical([1, 2, 3, 1]), "size": [0.5, None, -1, 0]})
    table = table[: len(ages)].assign(age=pd.cut(pd.Series(ages), [0, 18, 65, 100]))
    table = table[saved["sklearn"].feature_names_in_]
    loaded = PrivateLinearRegression(epsilon=1.0)
    loaded.load_state_dict(saved["model"].state_dict())
    for predict in (
        saved["model"].predict,
        saved["module"],
        saved["sklearn"].predict,
        loaded.predict,
    ):
        predicted = torch.as_tensor(predict(table)).flatten()[:3].double()
        torch.testing.assert_close(predicted, saved["output"], rtol=1e-5, atol=1e-5)


def test_a_version_1_ledger_opens():
    ledger = PrivacyLedger(path=shutil.copy(FIXTURES / "ledger-v1.json", "ledger.json"))
    assert ledger.cap == (5.0, 1e-6)
    assert [entry.label for entry in ledger.entries] == ["PrivateGaussian", "DP-SGD (Opacus)"]
    assert ledger.releases[0].stage == "count" and 1.0 < ledger.epsilon() < 1.5


def test_a_version_1_export_opens():
    with safetensors.safe_open(FIXTURES / "export-v1.safetensors", "pt") as file:
        torch.nn.Linear(3, 1).load_state_dict(
            {name: file.get_tensor(name) for name in ("weight", "bias")}
        )
        assert (
            json.loads(file.metadata()["features"]) == ["a", "b", "c"]
            and file.metadata()["version"] == "1"
        )


def test_a_newer_or_foreign_state_is_refused(fitted):
    state = fitted.state_dict()
    with pytest.raises(StateError, match="is of a PrivateLinearRegression"):
        PrivateGaussian(epsilon=1.0).load_state_dict(state)
    envelope = json.loads(bytes(state["_extra_state"].tolist()))
    with pytest.raises(StateError, match="Upgrade torchdpreg"):
        fitted.load_state_dict(
            state
            | {
                "_extra_state": as_bytes(
                    json.dumps(envelope | {"version": VERSIONS["estimator"] + 1})
                )
            }
        )
    with pytest.raises(RuntimeError, match="_extra_state"):
        fitted.load_state_dict({"coef_": state["coef_"]})


@given(data=st.data())
def test_any_damage_is_refused_and_changes_nothing(fitted, data):
    state, target = fitted.state_dict(), PrivateLinearRegression(epsilon=1.0)
    name = data.draw(st.sampled_from(sorted(state)))
    flat = state[name].clone().reshape(-1)
    spot = data.draw(st.integers(0, len(flat) - 1))
    changed = flat.index_fill(0, torch.tensor(spot), 1).reshape(state[name].shape)
    state[name] = data.draw(st.sampled_from([changed, flat[:spot], "text", None]))
    with pytest.raises(StateError, match="damaged"):
        target.load_state_dict(state)
    assert target.coef_ is None and not target.ledger.entries


def test_a_state_is_never_unpickled(fitted, tmp_path):
    payload = "cos\nmkdir\n(S'ran'\ntR."
    with pytest.raises(StateError):
        PrivateLinearRegression(epsilon=1.0).load_state_dict(
            fitted.state_dict() | {"_extra_state": as_bytes(payload)}
        )
    assert not (tmp_path / "ran").exists()


def test_loading_brings_the_cap_along():
    capped = PrivateLinearRegression(epsilon=1.0, ledger=PrivacyLedger(epsilon=1.0), seed=0).fit(
        *linear_data()
    )
    loaded = PrivateLinearRegression(epsilon=1.0)
    loaded.load_state_dict(capped.state_dict())
    assert_same_model(loaded, capped)
    assert loaded.ledger.cap == (1.0, 1e-6)
