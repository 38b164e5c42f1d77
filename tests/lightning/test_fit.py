import math
from pathlib import Path

import pandas as pd
import pytest
import torch
from lightning.pytorch.loggers import CSVLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader, IterableDataset, RandomSampler, TensorDataset
from torch.utils.tensorboard import SummaryWriter

from tests.helpers import (
    COEF,
    EVERY,
    Crash,
    assert_same_model,
    binary_data,
    linear_data,
    tensors,
    trainer,
)
from torchdpreg import NotFittedError, PrivateLinearRegression, PrivateLogisticRegression
from torchdpreg.algorithms.survey import count
from torchdpreg.lightning import PrivacyMonitor, PrivateFit, RegressionDataModule
from torchdpreg.lightning.recipes import recipe_of

X, Y = tensors(*linear_data(3000))
DATASET = TensorDataset(X, Y)


def new(**more):
    return PrivateLinearRegression(epsilon=1.0, seed=0, **more)


def events(folder):
    return EventAccumulator(str(folder), size_guidance={"scalars": 0, "tensors": 0}).Reload()


@pytest.mark.parametrize("subject", EVERY, ids=lambda subject: subject.name)
def test_a_default_trainer_fits_any_estimator_and_saves_it(subject):
    make, data = subject.make(subject.neighbours[0]), subject.data()
    module, runner, rows = (
        PrivateFit(make()),
        trainer(),
        RegressionDataModule.from_tensors(*data, batch_size=100),
    )
    runner.fit(module, rows)
    assert_same_model(module.estimator, make().fit(*data))
    saved = PrivateFit.load_from_checkpoint(
        runner.checkpoint_callback.best_model_path, estimator=make(), weights_only=True
    )
    assert_same_model(saved.estimator, module.estimator)
    rebuilt = PrivateFit.load_from_checkpoint(runner.checkpoint_callback.best_model_path).estimator
    assert_same_model(rebuilt, module.estimator)
    assert recipe_of(rebuilt) == recipe_of(module.estimator)
    assert sum(map(len, runner.predict(module, rows))) == len(data[0])
    with pytest.warns(UserWarning, match="NOT PRIVATE"):
        (metrics,) = runner.test(module, rows, verbose=False)
    assert any(name.startswith("test/") and math.isfinite(value) for name, value in metrics.items())


class Unsharded(IterableDataset):
    def __iter__(self):
        return iter(zip(X, Y, strict=True))


def test_every_source_gives_the_same_model():
    frame = pd.DataFrame(X.numpy(), columns=list("abc")).assign(y=Y.numpy())
    frame.to_csv("rows.csv", index=False)
    # A text file has no dtypes, so its fit also pays to learn what its columns hold.
    trainer().fit(module := PrivateFit(new()), RegressionDataModule.from_files("rows.csv", "y"))
    assert_same_model(module.estimator, new().fit("rows.csv", "y"))
    for source in (
        RegressionDataModule.from_tensors(frame[list("abc")], frame.y),
        RegressionDataModule.from_dataset(DATASET, num_workers=2),
        DataLoader(Unsharded(), 100, num_workers=2),
    ):
        trainer().fit(module := PrivateFit(new()), source)
        assert_same_model(module.estimator, new().fit(X, Y))


def test_synthetic_rows_are_the_same_on_every_pass_and_across_workers():
    data = RegressionDataModule.synthetic(20_000, 3, mean=5.0, condition=100.0, tails=5.0)
    x, _ = data.dataset.tensors()
    shared = torch.cat([x for x, _ in DataLoader(data.dataset, None, num_workers=2)])
    assert len(x) == 20_000 and torch.equal(shared.sort(dim=0).values, x.sort(dim=0).values)
    assert (x.T.cov() - data.dataset.covariance).norm() < 10 and (
        x.mean(dim=0) - 5
    ).abs().max() < 0.3


@pytest.mark.filterwarnings("ignore::torchdpreg.FitWarning")
def test_a_tiny_epsilon_gives_chance_accuracy():
    x, y = tensors(*binary_data(3000))
    trainer().fit(
        module := PrivateFit(PrivateLogisticRegression(epsilon=0.001, seed=0)),
        RegressionDataModule.from_tensors(x, y),
    )
    assert abs((module.estimator.predict(x) == y).float().mean() - 0.5) < 0.05


@pytest.mark.parametrize(
    ("options", "loader", "message"),
    [
        ({"max_epochs": 3}, DataLoader(DATASET, 500), "max_epochs"),
        ({"max_epochs": 0}, DataLoader(DATASET, 500), "max_epochs"),
        ({"max_steps": 3}, DataLoader(DATASET, 500), "max_steps"),
        ({"limit_train_batches": 1}, DataLoader(DATASET, 500), "whole passes"),
        ({"fast_dev_run": True}, DataLoader(DATASET, 500), "whole passes"),
        ({}, DataLoader(DATASET, sampler=RandomSampler(DATASET, replacement=True)), "replacement"),
    ],
)
def test_refusals_come_before_any_spend(options, loader, message):
    with pytest.raises(ValueError, match=message):
        trainer(**options).fit(module := PrivateFit(new()), loader)
    assert not module.estimator.ledger.entries


@pytest.mark.parametrize("epochs", [12, 25])
@pytest.mark.parametrize("classes", [0, 2, 3])
def test_the_fit_keeps_within_a_small_max_epochs(epochs, classes, monkeypatch):
    monkeypatch.setattr(count, "KEPT_BYTES", 0)
    monkeypatch.setattr("torchdpreg.estimators.driving.STREAM_SPARE_BYTES", 0)
    x, y = (binary_data if classes else linear_data)(20_000)
    model = (
        PrivateLogisticRegression(epsilon=1.0, seed=0, classes=range(classes)) if classes else new()
    )
    trainer(max_epochs=epochs, enable_checkpointing=False).fit(
        PrivateFit(model), RegressionDataModule.from_tensors(x + 100, y)
    )
    slopes = model.coef_[1] - model.coef_[0] if classes == 3 else model.coef_.reshape(-1)
    assert torch.cosine_similarity(slopes, torch.tensor(COEF), dim=0) > 0.98


def test_a_survey_needs_no_more_epochs_than_numbers_do(monkeypatch):
    monkeypatch.setattr(count, "KEPT_BYTES", 0)
    monkeypatch.setattr("torchdpreg.estimators.driving.STREAM_SPARE_BYTES", 0)
    table = pd.DataFrame((X + 100).numpy(), columns=["a", "b", "c"])
    table.assign(town=["Bern", "Oslo"] * (len(X) // 2), y=Y.numpy()).to_csv("rows.csv", index=False)
    model, runner = new(), trainer(max_epochs=12, logger=False, enable_checkpointing=False)
    runner.fit(PrivateFit(model), RegressionDataModule.from_files("rows.csv", "y"))
    assert len(model.coef_) == 4
    assert torch.cosine_similarity(model.coef_[:3], torch.tensor(COEF), dim=0) > 0.98


def test_an_early_stop_is_never_silent():
    class Stop(Crash):
        def on_train_batch_end(self, runner, *_):
            runner.should_stop = runner.current_epoch == 1

    with pytest.raises(RuntimeError, match="stopped before the private fit"):
        trainer(callbacks=[Stop()]).fit(module := PrivateFit(new()), DataLoader(DATASET, 300))
    with pytest.raises(NotFittedError):
        module(X)


def test_validation_before_and_during_the_fit_has_no_side_effects():
    module, runner, held_out = (
        PrivateFit(new()),
        trainer(),
        DataLoader(TensorDataset(*tensors(*linear_data(900, 1))), 300),
    )
    runner.validate(module, held_out, verbose=False)
    assert not module.estimator.ledger.entries
    runner.fit(module, DataLoader(DATASET, 300), held_out)
    assert_same_model(module.estimator, new().fit(X, Y))
    assert float(runner.callback_metrics["val/mse"]) == pytest.approx(1.0, abs=0.15)
    assert [event.step for event in events(runner.log_dir).Scalars("val/mse")] == [
        runner.global_step
    ]


@pytest.mark.parametrize("precision", ["bf16-mixed", "bf16-true"])
def test_the_monitor_ends_at_the_ledgers_epsilon_in_any_precision(precision):
    module, runner = PrivateFit(new()), trainer(precision=precision, callbacks=[PrivacyMonitor()])
    runner.fit(module, DataLoader(TensorDataset(X.float(), Y.float()), 300))
    assert_same_model(module.estimator, new().fit(X.float(), Y.float()))
    log, ledger = events(runner.log_dir), module.estimator.ledger
    epsilons = [event.value for event in log.Scalars("privacy/epsilon")]
    assert [event.step for event in log.Scalars("privacy/mu")] == list(
        range(1, len(ledger.releases) + 2)
    )
    assert epsilons == sorted(epsilons) and epsilons[-1] == pytest.approx(
        ledger.epsilon(), rel=1e-7
    )
    assert (
        log.Scalars("privacy/budget_left")[-1].value
        == 0
        < log.Scalars("privacy/spend/solve")[-1].value
    )
    assert all(tag.startswith("privacy/") for tag in set(log.Tags()["scalars"]) - {"hp_metric"})
    assert b"Guarantee" in log.Tensors("privacy/report/text_summary")[0].tensor_proto.string_val[0]


def test_other_loggers_and_a_plain_writer():
    logger = CSVLogger("csv")
    trainer(logger=logger, callbacks=[PrivacyMonitor()]).fit(
        PrivateFit(new()), DataLoader(DATASET, 300)
    )
    logged = pd.read_csv(Path(logger.log_dir, "metrics.csv"))["privacy/epsilon"].tolist()
    assert "Guarantee" in Path(logger.log_dir, "hparams.yaml").read_text()
    with SummaryWriter("plain") as writer:
        new().fit(X, Y, writer=writer)
    assert [event.value for event in events("plain").Scalars("privacy/epsilon")] == pytest.approx(
        logged
    )
