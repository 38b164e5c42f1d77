"""Lightning and a resumed fit use public rows as a plain fit does."""

import numpy as np
import pytest
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tests.helpers import Crash, assert_same_model, tensors, trainer
from tests.public import test_heads as heads
from tests.public.rows import PRIVATE, PUBLIC, new
from torchdpreg import PrivacyLedger, PrivateLogisticRegression, StateError
from torchdpreg.lightning import PrivateFit, RegressionDataModule

pytestmark = pytest.mark.filterwarnings("ignore::torchdpreg.FitWarning")


def run(model, public, data=None, resume=None, backbone=None, **options):
    if data is None:
        PRIVATE.to_csv("private.csv", index=False)
        data = RegressionDataModule.from_files("private.csv", "cost")
    running = trainer(logger=False, enable_checkpointing=False, **options)
    running.fit(PrivateFit(model, backbone, public=public), data, ckpt_path=resume)
    return model


# Before the check of the levels, and after the survey.
@pytest.mark.parametrize("epoch", [1, 4])
def test_a_resumed_fit_is_the_plain_one_and_pays_once(epoch):
    with pytest.raises(OSError, match="crash"):
        run(new(), PUBLIC, callbacks=[Crash(epoch, batch=0)])
    model = run(new(ledger=PrivacyLedger(epsilon=1.0)), PUBLIC, resume="crash.ckpt")
    assert model.report().public_rows == len(PUBLIC)
    assert_same_model(model, new().fit("private.csv", "cost", public=PUBLIC))


@pytest.mark.parametrize("other", [None, PUBLIC.assign(age=PUBLIC["age"] + 1)])
def test_a_resumed_fit_needs_the_same_rows(other):
    with pytest.raises(OSError, match="crash"):
        run(new(), PUBLIC, callbacks=[Crash(2, batch=0)])
    with pytest.raises(StateError, match="public rows"):
        run(new(), other, resume="crash.ckpt")


def test_a_head_resumes_though_its_backbone_rounds_anew(monkeypatch):
    monkeypatch.setattr("torchdpreg.algorithms.survey.count.KEPT_BYTES", 0)
    monkeypatch.setattr("torchdpreg.estimators.driving.STREAM_SPARE_BYTES", 0)

    def head():
        return PrivateLogisticRegression(epsilon=0.5, classes=range(heads.CLASSES), seed=0)

    data = DataLoader(TensorDataset(*tensors(*heads.embedded(2000, 0))), batch_size=1000)
    options = {"data": data, "backbone": nn.Identity()}
    with pytest.raises(OSError, match="crash"):
        run(head(), heads.NAMES, callbacks=[Crash(8, batch=0)], **options)
    with pytest.raises(StateError, match="public rows"):
        run(head(), (heads.NAMES[0][::-1].copy(), heads.NAMES[1]), resume="crash.ckpt", **options)
    rounded = heads.NAMES[0].astype(np.float32), heads.NAMES[1]
    model = run(head(), rounded, resume="crash.ckpt", **options)
    assert len(model.ledger.entries) == 1
    whole = run(head(), heads.NAMES, **options)
    assert (model.coef_ - whole.coef_).norm() < 1e-3 * whole.coef_.norm()


def test_the_fewest_epochs_are_enough():
    model = new()
    assert run(model, PUBLIC, max_epochs=model._LEAST_PASSES).coef_.any()


def test_a_trainer_refuses_the_private_rows():
    model = new()
    with pytest.raises(ValueError, match="very same"):
        run(model, "private.csv")
    assert not model.ledger.entries
