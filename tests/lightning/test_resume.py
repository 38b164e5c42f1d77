import pytest
import torch

from tests.helpers import (
    EVERY,
    FIXTURES,
    Crash,
    assert_same_model,
    binary_data,
    linear_data,
    trainer,
)
from torchdpreg import (
    BudgetExceededError,
    PrivacyLedger,
    PrivateLinearRegression,
    PrivateLogisticRegression,
    StateError,
)
from torchdpreg.algorithms.survey import count
from torchdpreg.data.spool import Spool
from torchdpreg.lightning import PrivateFit, RegressionDataModule
from torchdpreg.migration.v1 import count as v1_count
from torchdpreg.passes import history
from torchdpreg.rows import Rows

DATA = linear_data(3000)


def new(**more):
    return PrivateLinearRegression(**{"epsilon": 1.0, "seed": 0} | more)


def fit(model, data=DATA, resume=None, backbone=None, **options):
    rows = RegressionDataModule.from_tensors(*data, batch_size=len(data[0]) // 10)
    runner = trainer(**options)
    runner.fit(PrivateFit(model, backbone), rows, ckpt_path=resume, weights_only=True)
    return runner


def crash(model, data=DATA, epoch=1):
    with pytest.raises(OSError, match="crash"):
        fit(model, data, callbacks=[Crash(epoch)])


@pytest.mark.parametrize("subject", EVERY, ids=lambda subject: subject.name)
def test_a_resumed_fit_restarts_its_pass_and_counts_no_row_twice(subject):
    make, data = subject.make(subject.neighbours[0]), subject.data()
    crash(make(), data)
    fit(model := make(), data, "crash.ckpt")
    assert_same_model(model, whole := make().fit(*data))
    assert model.ledger.epsilon() == pytest.approx(whole.ledger.epsilon())


def test_resuming_deep_in_a_fit_from_either_kind_of_checkpoint(monkeypatch, tmp_path):
    monkeypatch.setattr(count, "KEPT_BYTES", 0)
    monkeypatch.setattr("torchdpreg.estimators.driving.STREAM_SPARE_BYTES", 0)
    crash(new(), epoch=15)
    for checkpoint in ("crash.ckpt", *tmp_path.glob("lightning_logs/*/checkpoints/*")):
        fit(model := new(), resume=checkpoint, enable_checkpointing=False)
        assert_same_model(model, new().fit(*DATA))


def test_a_resumed_fit_caches_the_batch_that_lightning_read_ahead(monkeypatch):
    monkeypatch.setattr(count, "KEPT_BYTES", 0)
    monkeypatch.setattr("torchdpreg.estimators.driving.STREAM_SPARE_BYTES", 0)
    backbone = torch.nn.Identity()
    with pytest.raises(OSError, match="crash"):
        fit(new(), backbone=backbone, callbacks=[Crash(2, batch=0)])
    fit(model := new(), resume="crash.ckpt", backbone=backbone)
    assert_same_model(model, new().fit(*DATA, backbone=backbone))


def test_a_cache_that_is_cleared_as_it_fills_is_not_taken_for_whole():
    spool = Spool(None)
    filling = spool.fill([Rows(torch.ones(1, 1), torch.ones(1, 1))] * 3)
    next(filling)
    spool.clear()
    assert len(list(filling)) == 2 and not spool.complete


def test_two_resumes_from_one_checkpoint_both_count():
    crash(new(ledger=PrivacyLedger(epsilon=1.6, path="ledger.json"), seed=None))
    epsilons = []
    for _ in range(2):
        fit(model := new(ledger=PrivacyLedger(path="ledger.json"), seed=None), resume="crash.ckpt")
        epsilons.append(model.report().epsilon)
    assert epsilons == pytest.approx([1.0, 1.45], abs=0.01)
    with pytest.raises(BudgetExceededError):
        fit(new(ledger=PrivacyLedger(path="ledger.json"), seed=None), resume="crash.ckpt")
    assert PrivacyLedger(path="ledger.json").epsilon() == epsilons[1]


def test_a_cap_with_room_for_one_fit_lets_it_resume_and_refuses_another():
    def capped():
        return new(ledger=PrivacyLedger(epsilon=1.1, path="ledger.json"), seed=None)

    crash(capped())
    with pytest.raises(BudgetExceededError):
        fit(capped())
    fit(model := capped(), resume="crash.ckpt")
    assert model.coef_ is not None and model.ledger.epsilon() == pytest.approx(1.0)


def test_resuming_a_finished_fit_spends_nothing():
    runner = fit(first := new())
    fit(second := new(), resume=runner.checkpoint_callback.best_model_path)
    assert second.ledger.entries == first.ledger.entries
    assert_same_model(second, first)


@pytest.mark.parametrize("other", [{"epsilon": 2.0}, {"seed": None}, {"ridge": 1.0}], ids=str)
def test_a_checkpoint_of_another_fit_is_refused(other):
    crash(new())
    with pytest.raises(StateError, match="same"):
        fit(new(**other), resume="crash.ckpt")


def test_a_damaged_checkpoint_is_refused(monkeypatch):
    monkeypatch.setattr(count, "KEPT_BYTES", 0)
    monkeypatch.setattr("torchdpreg.estimators.driving.STREAM_SPARE_BYTES", 0)
    crash(new(), epoch=12)
    saved = torch.load("crash.ckpt")
    saved["torchdpreg"]["values"][-1][0][0] += 1
    torch.save(saved, "crash.ckpt")
    with pytest.raises(StateError, match="damaged"):
        fit(new(), resume="crash.ckpt")


def test_a_version_1_checkpoint_resumes():
    fit(model := new(), resume=FIXTURES / "checkpoint-v1.ckpt")
    assert model.coef_.tolist() == pytest.approx([1.0, -2.0, 0.5], abs=0.15)
    assert model.ledger.epsilon() == pytest.approx(1.0)


@pytest.mark.parametrize(
    ("kind", "name", "data", "released"),
    [
        (PrivateLinearRegression, "linear", DATA, [0.959313, -1.978464, 0.450003]),
        (PrivateLogisticRegression, "binary", binary_data(3000), [1.024393, -2.049717, 0.535542]),
    ],
)
def test_a_version_1_checkpoint_from_mid_descent_ends_as_that_release_did(
    kind, name, data, released, monkeypatch
):
    monkeypatch.setattr(v1_count, "KEPT_BYTES", 0)
    model = kind(epsilon=1.0, seed=0)
    with pytest.raises(OSError, match="crash"):  # It is saved again, in today's format.
        fit(model, data, FIXTURES / f"checkpoint-v1-{name}.ckpt", callbacks=[Crash(17)])
    fit(model := kind(epsilon=1.0, seed=0), data, "crash.ckpt")
    assert model.coef_.flatten().tolist() == pytest.approx(released, abs=1e-4)
    assert model.ledger.epsilon() == pytest.approx(1.0)


@pytest.mark.parametrize("epoch", [3, 7, 25])
def test_another_revision_of_the_algorithm_goes_on_from_the_last_milestone(epoch, monkeypatch):
    monkeypatch.setattr(count, "KEPT_BYTES", 0)
    monkeypatch.setattr("torchdpreg.estimators.driving.STREAM_SPARE_BYTES", 0)
    crash(new(), epoch=epoch)
    monkeypatch.setattr(history, "REVISION", history.REVISION + 1)
    fit(model := new(), resume="crash.ckpt")
    assert model.coef_.tolist() == pytest.approx([1.0, -2.0, 0.5], abs=0.15)
    assert model.ledger.epsilon() == pytest.approx(1.0)


def test_a_version_2_checkpoint_resumes(monkeypatch):
    monkeypatch.setattr(count, "KEPT_BYTES", 0)
    monkeypatch.setattr("torchdpreg.estimators.driving.STREAM_SPARE_BYTES", 0)
    fit(model := new(), resume=FIXTURES / "checkpoint-v2.ckpt")
    assert model.coef_.tolist() == pytest.approx([1.0, -2.0, 0.5], abs=0.15)
    assert model.ledger.epsilon() == pytest.approx(1.0)
