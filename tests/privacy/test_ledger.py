import copy
import json
import math
import multiprocessing
import pickle
import signal
from pathlib import Path
from types import SimpleNamespace

import dp_accounting
import filelock
import pytest
from opacus.accountants import PRVAccountant

from tests.helpers import Counting, finish, linear_data, start_python
from torchdpreg import BudgetExceededError, PrivacyLedger, PrivateLinearRegression, StateError
from torchdpreg.data.columns.readings import Reading
from torchdpreg.data.schema import Schema
from torchdpreg.estimators import driving
from torchdpreg.estimators.base import job_of
from torchdpreg.privacy import ledger as ledger_module
from torchdpreg.privacy.accounting import epsilon_for, mu_for
from torchdpreg.privacy.gate import Gate, Terms
from torchdpreg.privacy.records import Cost
from torchdpreg.sklearn import PrivateRegressor

MU = mu_for(1.0, 1e-6)


def reserve(ledger, cost=None, neighbours="add-remove", **more):
    return Gate.reserve(ledger, Terms(cost or Cost(mu=MU), neighbours, **more), "test")


def test_mu_squared_adds_and_reading_changes_nothing():
    ledger = PrivacyLedger()
    assert ledger.epsilon(1e-6) == 0
    for _ in range(4):
        reserve(ledger)
    assert {ledger.epsilon(1e-6) for _ in range(100)} == {epsilon_for(2 * MU, 1e-6)}


def test_laplace_spend_adds_its_epsilon_and_takes_its_delta():
    ledger = PrivacyLedger()
    reserve(ledger, Cost(MU, 0.5, 4e-7))
    assert ledger.mu == MU
    assert ledger.epsilon(1e-6) == pytest.approx(0.5 + epsilon_for(MU, 6e-7))
    assert ledger.epsilon(4e-7) == math.inf


def test_a_cap_refuses_before_a_row_is_read():
    ledger, loader = PrivacyLedger(epsilon=1.0), Counting(*linear_data())
    PrivateLinearRegression(epsilon=1.0, ledger=ledger).fit(*linear_data())
    before = ledger.entries
    with pytest.raises(BudgetExceededError, match="cap of 1"):
        PrivateLinearRegression(epsilon=0.01, ledger=ledger).fit(loader)
    assert loader.passes == 0 and ledger.entries == before


def test_a_failed_fit_refunds_nothing():
    def failing():
        yield linear_data(10)
        raise OSError

    model = PrivateLinearRegression(epsilon=1.0)
    with pytest.raises(OSError):
        model.fit(failing(), cache=True)
    assert model.ledger.epsilon() == pytest.approx(1.0)


@pytest.mark.parametrize("other", [{"neighbours": "replace"}, {"rows_per_person": 2}])
def test_units_of_privacy_are_never_mixed(other):
    ledger = PrivacyLedger()
    reserve(ledger)
    with pytest.raises(ValueError, match="cannot mix"):
        reserve(ledger, **other)
    assert len(ledger.entries) == 1


def test_copies_of_a_model_share_the_cap():
    model = PrivateLinearRegression(epsilon=1.0, ledger=PrivacyLedger(epsilon=1.0))
    copy.deepcopy(model).fit(*linear_data())
    with pytest.raises(BudgetExceededError):
        model.fit(*linear_data())


def test_pickled_copies_in_one_process_share_the_cap():
    ledger = PrivacyLedger(epsilon=1.0)
    stored = pickle.dumps(ledger)
    reserve(pickle.loads(stored))
    for other in (ledger, pickle.loads(stored)):
        with pytest.raises(BudgetExceededError, match="past its cap"):
            reserve(other)
        assert len(other.entries) == 1


def test_an_uncapped_ledger_counts_the_fits_of_its_pickled_copy():
    model = PrivateRegressor(epsilon=1.0, ledger=(ledger := PrivacyLedger()))
    copied = pickle.loads(pickle.dumps(model.fit(*linear_data()))).fit(*linear_data())
    assert len(ledger.entries) == len(copied.ledger.entries) == 2


def test_the_thresholds_of_many_fits_never_use_up_a_ledgers_delta():
    model = PrivateLinearRegression(epsilon=0.01, ledger=(ledger := PrivacyLedger()))
    schema = Schema(1, ("a",), readings=((0, Reading("cells")),))
    for _ in range(1200):
        Gate.reserve(ledger, driving._terms_for(job_of(model), schema, None), "test")
    taken = [entry.reserved.delta for entry in ledger.entries]
    assert min(taken) > 0 and sum(taken) < 1e-6 / 9
    assert ledger.epsilon(1e-6) < 1.01 * epsilon_for(ledger.mu, 1e-6)


@pytest.mark.parametrize("path", [None, "ledger.json"])
def test_a_forked_process_can_charge_a_cap_only_through_a_file(path):
    ledger, context = PrivacyLedger(epsilon=1.0, path=path), multiprocessing.get_context("fork")

    def child():
        try:
            reserve(ledger)
        except BudgetExceededError as error:
            Path("refusal").write_text(str(error))

    process = context.Process(target=child)
    process.start()
    process.join(60)
    assert process.exitcode == 0 and len(ledger.entries) == (path is not None)
    assert path or "path=" in Path("refusal").read_text()


def test_a_cap_sent_to_another_process_can_be_read_but_not_spent(monkeypatch):
    data = linear_data()
    capped = PrivateLinearRegression(epsilon=1.0, ledger=PrivacyLedger(epsilon=5.0)).fit(*data)
    stored = pickle.dumps((capped, PrivateLinearRegression(epsilon=1.0)))
    monkeypatch.setattr(ledger_module, "_RUN", "another")
    capped, uncapped = pickle.loads(stored)
    assert capped.report().epsilon == pytest.approx(1.0)
    with pytest.raises(BudgetExceededError, match="path="):
        pickle.loads(pickle.dumps(capped)).fit(loader := Counting(*data))
    assert loader.passes == 0 and len(uncapped.fit(*data).ledger.entries) == 1


def test_an_unpickled_model_reports_without_its_file_but_cannot_spend():
    model = PrivateLinearRegression(epsilon=1.0, ledger=PrivacyLedger(path="ledger.json"))
    stored = pickle.dumps(model.fit(*linear_data()))
    Path("ledger.json").unlink()
    loaded = pickle.loads(stored)
    assert str(loaded.report()) and loaded.state_dict()
    assert loaded.ledger.epsilon() == pytest.approx(1.0)
    with pytest.raises(StateError, match="is gone"):
        loaded.fit(*linear_data())


def test_on_windows_a_reader_holds_the_lock(monkeypatch):
    ledger, held = PrivacyLedger(path="ledger.json"), []
    read = Path.read_bytes

    def watched(path):
        with pytest.raises(filelock.Timeout):
            filelock.FileLock(f"{path}.lock").acquire(timeout=0)
        held.append(path)
        return read(path)

    monkeypatch.setattr(ledger_module, "_READERS_LOCK", True)
    monkeypatch.setattr(Path, "read_bytes", watched)
    assert ledger.epsilon() == 0 and held


def test_opacus_steps_compose_with_gaussian_spend():
    accountant, ledger = PRVAccountant(), PrivacyLedger()
    for _ in range(200):
        accountant.step(noise_multiplier=1.5, sample_rate=0.02)
    ledger.record_opacus(accountant)
    alone = ledger.epsilon(1e-6)
    assert alone == pytest.approx(accountant.get_epsilon(1e-6), abs=0.02)  # PRV adds 0.01 of slack.
    reserve(ledger)
    renyi = dp_accounting.rdp.RdpAccountant()
    renyi.compose(dp_accounting.GaussianDpEvent(1 / MU))
    renyi.compose(
        dp_accounting.PoissonSampledDpEvent(0.02, dp_accounting.GaussianDpEvent(1.5)), 200
    )
    assert 1.3 * max(alone, 1.0) < ledger.epsilon(1e-6) < renyi.get_epsilon(1e-6)
    assert pickle.loads(pickle.dumps(ledger)).epsilon(1e-6) == ledger.epsilon(1e-6)


def test_opacus_steps_past_the_cap_are_still_recorded():
    ledger = PrivacyLedger(epsilon=0.1)
    with pytest.raises(TypeError, match="Opacus accountant"):
        ledger.record_opacus(3)
    with pytest.raises(BudgetExceededError, match="were recorded"):
        ledger.record_opacus(SimpleNamespace(history=[(2.0, 0.1, 10)]))
    assert ledger.epsilon() > 0.1


def test_a_file_keeps_the_spend_and_the_cap(tmp_path):
    path = tmp_path / "ledger.json"
    first, second = PrivacyLedger(epsilon=1.2, path=path), PrivacyLedger(path=path)
    reserve(first)
    with pytest.raises(BudgetExceededError):
        reserve(second)
    with pytest.raises(ValueError, match="cannot be changed"):
        PrivacyLedger(epsilon=9.0, path=path)
    path.unlink()
    with pytest.raises(StateError, match="is gone"):
        first.epsilon()


@pytest.mark.parametrize(
    "damage",
    [
        lambda text: "",
        lambda text: text[: len(text) // 2],
        lambda text: "[]",
        lambda text: text.replace('"mu": 0.2', '"mu": 0.1'),
        lambda text: json.dumps(json.loads(text) | {"version": 2}),
    ],
)
def test_a_damaged_file_is_never_a_fresh_budget(tmp_path, damage):
    path = tmp_path / "ledger.json"
    reserve(PrivacyLedger(path=path))
    path.write_text(damaged := damage(path.read_text()))
    with pytest.raises(StateError, match=r"damaged|Upgrade"):
        PrivacyLedger(path=path)
    assert path.read_text() == damaged


RACE = """
import pathlib, sys, time
from torchdpreg import *
from torchdpreg.privacy.gate import *
ledger, won = PrivacyLedger(path="ledger.json"), 0
pathlib.Path(sys.argv[1]).touch()
while not (pathlib.Path("a").exists() and pathlib.Path("b").exists()):
    time.sleep(0.001)
for _ in range(100):
    try:
        Gate.reserve(ledger, Terms(Cost(mu=0.01), "add-remove"), "race")
        won += 1
    except BudgetExceededError:
        pass
print(won)
"""


def test_two_processes_cannot_both_spend_the_same_budget():
    ledger = PrivacyLedger(epsilon=epsilon_for(0.01 * math.sqrt(150.5), 1e-6), path="ledger.json")
    racers = [start_python("-c", RACE, name) for name in "ab"]
    assert sum(int(finish(racer)) for racer in racers) == len(ledger.entries) == 150


KILLED = """
import time
from tests.helpers import linear_data
from torchdpreg import *
class Stalls:
    passes = 0
    def __iter__(self):
        self.passes += 1
        if self.passes == 3:
            print("second pass", flush=True)
            time.sleep(200)
        yield linear_data()
PrivateLinearRegression(epsilon=1.0, ledger=PrivacyLedger(path="ledger.json")).fit(Stalls())
"""


def test_a_killed_process_leaves_its_whole_spend():
    with start_python("-c", KILLED) as process:
        assert process.stdout.readline() == "second pass\n"
        process.send_signal(signal.SIGKILL)
    ledger = PrivacyLedger(path="ledger.json")
    assert ledger.epsilon() == pytest.approx(1.0)
    assert [release.stage for release in ledger.releases] == ["count"]
