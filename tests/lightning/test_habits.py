"""What users of Lightning and torch do by habit either works, or is refused before any spend."""

import copy
import runpy
import sys
import warnings
from pathlib import Path

import pytest
import torch
from lightning.pytorch import LightningDataModule, LightningModule, callbacks
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.cli import LightningCLI
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tests.helpers import ROOT, Crash, assert_same_model, linear_data, tensors, trainer
from torchdpreg import PrivacyLedger, PrivateLinearRegression, PrivateLogisticRegression, StateError
from torchdpreg.lightning import PrivateFit
from torchdpreg.lightning.recipes import from_recipe, recipe_of

X, Y = tensors(*linear_data(2000))
LOADER = DataLoader(TensorDataset(X, Y), 500)
HELD_OUT = DataLoader(TensorDataset(*tensors(*linear_data(300, 1))), 300)
averaging = pytest.mark.skipif(not hasattr(callbacks, "WeightAveraging"), reason="older Lightning")


def new(**more):
    return PrivateLinearRegression(epsilon=1.0, seed=0, **more)


@pytest.fixture(scope="module")
def fitted():
    return new().fit(X, Y)


def fit(*added, module=None, held_out=HELD_OUT, **options):
    runner = trainer(callbacks=list(added), logger=False, **options)
    before = list(runner.callbacks)
    runner.fit(module or PrivateFit(new()), LOADER, held_out)
    assert runner.callbacks == before
    return runner


def load(path, kind=PrivateFit, **more):
    torch.load(path, weights_only=True)
    return kind.load_from_checkpoint(path, **more)


SCHEDULES = {
    "early stopping": lambda: fit(EarlyStopping("val/mse")),
    "monitor": lambda: fit(ModelCheckpoint(monitor="val/mse")),
    "every_n_epochs": lambda: fit(ModelCheckpoint(every_n_epochs=50)),
    "every_n_train_steps": lambda: fit(ModelCheckpoint(every_n_train_steps=50)),
    "check_val_every_n_epoch": lambda: fit(check_val_every_n_epoch=50),
    "both": lambda: fit(ModelCheckpoint(monitor="val/mse"), check_val_every_n_epoch=50),
    "averaging": pytest.param(lambda: fit(callbacks.WeightAveraging()), marks=averaging),
}


@pytest.mark.parametrize("run", SCHEDULES.values(), ids=SCHEDULES)
def test_the_finished_fit_is_validated_and_saved(run, fitted):
    runner = run()
    assert float(runner.callback_metrics["val/mse"]) == pytest.approx(1.0, abs=0.3)
    assert_same_model(load(runner.checkpoint_callback.best_model_path).estimator, fitted)
    assert len(list(Path().rglob("*.ckpt"))) == 1


@pytest.mark.parametrize("held_out", [HELD_OUT, None])
def test_a_metric_that_is_never_logged_loses_no_fit(held_out, fitted):
    with pytest.warns(UserWarning, match="saved all the same"):
        fit(saver := ModelCheckpoint(monitor="val_loss", save_last=True), held_out=held_out)
    for path in (saver.best_model_path, saver.last_model_path):
        assert_same_model(load(path).estimator, fitted)


def test_a_monitored_fit_can_be_resumed_from_its_last_checkpoint(fitted):
    saver = ModelCheckpoint(monitor="val/mse", save_last=True, save_top_k=2)
    with pytest.raises(OSError, match="crash"):
        fit(saver, Crash())
    assert saver.save_top_k == 2
    module = load(saver.last_model_path)
    trainer(callbacks=[saver]).fit(module, LOADER, HELD_OUT, ckpt_path=saver.last_model_path)
    assert_same_model(load(saver.best_model_path).estimator, fitted)
    assert module.estimator.ledger.epsilon() == pytest.approx(1.0)


def test_a_transfer_hook_on_a_subclass_is_refused_first():
    class Scaling(PrivateFit):
        def on_after_batch_transfer(self, batch, index):
            return batch[0] / 255, batch[1]

    with pytest.raises(ValueError, match="on_after_batch_transfer"):
        fit(module=(module := Scaling(new())))
    assert not module.estimator.ledger.entries


class Recording(PrivateFit):
    def __init__(self, head, backbone, note="none"):
        super().__init__(head, backbone)
        self.save_hyperparameters()


def test_save_hyperparameters_pickles_no_module():
    module = Recording(new(ridge=2.0), nn.Linear(3, 3).double(), note="kept")
    (runner := trainer()).fit(module, LOADER)
    path = runner.checkpoint_callback.best_model_path
    loaded = load(path, Recording, backbone=nn.Linear(3, 3).double())
    assert (loaded.hparams.note, loaded.estimator.ridge) == ("kept", 2.0)
    assert torch.equal(loaded(X), module(X))


def test_a_recipe_holds_every_argument_and_names_only_our_classes():
    model = PrivateLogisticRegression(epsilon=2, classes=["a", "c"], rows_per_person=3)
    again = from_recipe(recipe_of(model))
    assert (again.epsilon, again.classes, again.rows_per_person) == (2, ("a", "c"), 3)
    with pytest.raises(StateError, match="unknown estimator"):
        from_recipe({"class_path": "torch.nn.Identity"})


def test_gradients_flow_through_the_backbone(fitted):
    backbone, x = nn.Linear(3, 3).double(), X[:5].clone().requires_grad_()
    PrivateFit(fitted, backbone)(x).sum().backward()
    torch.testing.assert_close(x.grad[0], fitted.coef_ @ backbone.weight)
    assert backbone.weight.grad.any() and backbone.training


def test_dict_batches_in_every_stage(fitted):
    rows = [{"a": x / 2, "b": x / 2, "labels": y} for x, y in zip(X, Y, strict=True)]
    module, runner = PrivateFit(new(), lambda a, b: a + b), trainer(logger=False)
    runner.fit(module, loader := DataLoader(rows, 500))
    assert_same_model(module.estimator, fitted)
    (metrics,) = runner.test(module, loader, verbose=False)
    assert metrics["test/mse"] == pytest.approx(1.0, abs=0.15)
    torch.testing.assert_close(torch.cat(runner.predict(module, loader)), fitted.predict(X))


def test_a_plain_fit_sets_up_a_users_data_module(fitted):
    class Own(LightningDataModule):
        def prepare_data(self):
            torch.save((X, Y), "rows.pt")

        def setup(self, stage):
            self.rows = {stage: TensorDataset(*torch.load("rows.pt"))}

        def train_dataloader(self):
            return DataLoader(self.rows["fit"], 500)

    assert_same_model(new().fit(Own()), fitted)


def test_a_module_made_on_the_meta_device_takes_a_state(fitted):
    with torch.device("meta"):
        module = PrivateFit(new())
    module.load_state_dict(PrivateFit(fitted).state_dict(), assign=True)
    assert torch.equal(module(X), fitted(X))


@averaging
def test_weight_averaging_leaves_a_fitted_head_as_it_is(fitted):
    class Tuning(LightningModule):
        def __init__(self):
            super().__init__()
            self.net = nn.Sequential(nn.Linear(3, 3).double(), copy.deepcopy(fitted))

        def training_step(self, batch, index):
            return (self.net(batch[0])[:, 0] - batch[1]).square().mean()

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), lr=0.01)

    runner = fit(callbacks.WeightAveraging(), module=Tuning(), held_out=None, max_epochs=1)
    assert_same_model(load(runner.checkpoint_callback.best_model_path, Tuning).net[1], fitted)


def test_the_lightning_cli_example(monkeypatch):
    pytest.importorskip("jsonargparse")
    script = ROOT / "examples" / "lightning_cli.py"
    arguments = ["fit", "--config", script.with_suffix(".yaml"), "--trainer.accelerator=cpu"]
    monkeypatch.setattr(sys, "argv", list(map(str, [script, *arguments])))
    runpy.run_path(script, run_name="__main__")
    (path,) = Path().rglob("*.ckpt")
    assert load(path).estimator.coef_.shape == (5,)
    assert PrivacyLedger(path="ledger.json").epsilon() == pytest.approx(1.0)


def test_lightning_cli_reads_a_file_and_classes_from_yaml(monkeypatch):
    pytest.importorskip("jsonargparse")
    lines = (f"{a},{b},{'yes' if a > b else 'no'}\n" for a, b, _ in X.tolist())
    Path("rows.csv").write_text("a,b,answer\n" + "".join(lines))
    Path("fit.yaml").write_text("""
        model:
          estimator:
            class_path: torchdpreg.PrivateLogisticRegression
            init_args: {epsilon: 1.0, seed: 0, classes: ["no", "yes"]}
        data:
          class_path: torchdpreg.lightning.RegressionDataModule.from_files
          init_args: {paths: rows.csv, target: answer}
        trainer: {accelerator: cpu, enable_progress_bar: false}
    """)
    monkeypatch.setattr(sys, "argv", ["cli", "fit", "--config", "fit.yaml"])
    model = load(LightningCLI(PrivateFit).trainer.checkpoint_callback.best_model_path).estimator
    assert model.predict(torch.tensor([[2.0, 0.0], [0.0, 2.0]])).tolist() == ["yes", "no"]


def test_a_frozen_backbone_and_no_limit_give_no_warning():
    rows = DataLoader(TensorDataset(*tensors(*linear_data(2000))), 500)
    module = PrivateFit(PrivateLinearRegression(epsilon=5.0, seed=0), torch.nn.Tanh().eval())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        before = list(warnings.filters)
        trainer().fit(module, rows)
        assert warnings.filters == before
    assert [str(warning.message) for warning in caught] == []
