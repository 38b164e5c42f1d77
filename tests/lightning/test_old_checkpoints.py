"""Unfinished fits of both releases go on to a good fit, and spend no more than they reserved."""

import numpy as np
import pytest
import torch

from tests.helpers import FIXTURES, Crash, trainer
from torchdpreg import PrivateLinearRegression, PrivateLogisticRegression
from torchdpreg.algorithms import regression
from torchdpreg.algorithms.survey import count
from torchdpreg.lightning import PrivateFit, RegressionDataModule
from torchdpreg.migration.v1 import count as v1_count

# On the error's part of the truth's variance. Many classes end just as their release would have.
BOUNDS = {"linear": 0.002, "binary": 0.005, "classes": 0.05, "curves": 0.025}


def made(kind):
    """The rows that the checkpoints were saved from, and their true mean or chances."""
    random = np.random.default_rng(0)
    x = random.normal(size=(6000, 3))
    x[:, 1] += x[:, 0]
    truth = x @ [1.0, -2.0, 0.5]
    if kind == "classes":
        y, truth = (x + random.gumbel(size=(6000, 3))).argmax(axis=1), torch.tensor(x).softmax(1)
    elif kind == "binary":
        y = (truth + random.logistic(size=6000) > 0).astype(int)
        truth = torch.tensor(np.c_[-truth, truth]).sigmoid()
    else:
        truth += 4 if kind == "linear" else 2 * np.abs(x[:, 2])
        y = truth + random.normal(size=6000)
    return x * [1, 10, 0.1] + 5, y, torch.as_tensor(truth)


def resumed(kind, path, **options):
    x, y, truth = made(kind)
    if kind in ("linear", "curves"):
        model = PrivateLinearRegression(epsilon=1.0, seed=0, curves=kind == "curves")
    else:
        model = PrivateLogisticRegression(epsilon=1.0, seed=0, classes=range(truth.shape[1]))
    rows = RegressionDataModule.from_tensors(x, y, batch_size=3000)
    runner = trainer(logger=False, enable_checkpointing=False, **options)
    runner.fit(PrivateFit(model), rows, ckpt_path=path, weights_only=True)
    assert model.ledger.epsilon() == pytest.approx(1.0) and len(model.ledger.entries) == 1
    outputs = model.predict(x) if truth.ndim == 1 else model.predict_proba(x)
    error = (outputs - truth).square().mean() / truth.var(dim=0).mean()
    assert error < BOUNDS[kind]
    return model


@pytest.fixture(autouse=True)
def nothing_kept(monkeypatch):
    monkeypatch.setattr(count, "KEPT_BYTES", 0)
    monkeypatch.setattr("torchdpreg.estimators.driving.STREAM_SPARE_BYTES", 0)
    monkeypatch.setattr(v1_count, "KEPT_BYTES", 0)


@pytest.mark.parametrize("when", ["early", "late"])
@pytest.mark.parametrize(
    "name",
    ["v1-linear", "v1-binary", "v1-classes", "v2-linear", "v2-binary", "v2-classes", "v2-curves"],
)
def test_each_kind_of_fit_resumes(name, when):
    resumed(name[3:], FIXTURES / f"checkpoint-{name}-{when}.ckpt")


@pytest.mark.parametrize("kind", ["linear", "binary", "curves"])
def test_a_late_checkpoints_weights_are_converted(kind, monkeypatch):
    """A start at those weights already fits the rows, before any further step."""
    starts, descend = [], regression.descend

    def noted(budget, objective, reserve, warm):
        starts.append((objective, warm[0]))
        return descend(budget, objective, reserve, warm)

    monkeypatch.setattr(regression, "descend", noted)
    monkeypatch.setattr(
        regression, "shrunk_weights", lambda *_: (starts[0][1], starts[0][1][:, :-1] * 0)
    )
    resumed(kind, FIXTURES / f"checkpoint-v2-{kind}-late.ckpt")


@pytest.mark.parametrize(("kind", "epoch"), [("linear", 60), ("classes", 175)])
def test_a_converted_fit_can_be_saved_and_resumed_again(kind, epoch):
    with pytest.raises(OSError, match="crash"):
        resumed(kind, FIXTURES / f"checkpoint-v2-{kind}-late.ckpt", callbacks=[Crash(epoch, 0)])
    resumed(kind, "crash.ckpt")
