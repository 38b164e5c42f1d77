"""Curves from files, on the command line and under Lightning."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import safetensors.torch
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.curves.test_model import TRUTH, X, Y, curved
from tests.helpers import FIXTURES, Crash, assert_same_model, trainer
from torchdpreg.algorithms.survey import count
from torchdpreg.cli import main
from torchdpreg.estimators import driving
from torchdpreg.lightning import PrivacyMonitor, PrivateFit, RegressionDataModule

FIT = ["fit", "rows.csv", "--target", "y", "--epsilon", "2", "--seed", "0", "--curves"]
DATA = X[["hour", "income"]].to_numpy(), Y


def predictions(model):
    assert main(["predict", str(model), "rows.csv", "--output", "out.csv", "--overwrite"]) == 0
    return pd.read_csv("out.csv").prediction.to_numpy()


@pytest.fixture
def rows():
    X.assign(y=Y).to_csv("rows.csv", index=False)


def test_the_command_line_fits_plots_and_predicts(rows, capsys):
    assert main([*FIT, "--output", "model", "--plot", "model.PNG"]) == 0
    assert "swing" in capsys.readouterr().out
    assert Path("model.PNG").read_bytes().startswith(b"\x89PNG")
    expected = curved().fit("rows.csv", "y").predict("rows.csv")
    np.testing.assert_allclose(predictions("model"), expected, rtol=1e-9)


@pytest.mark.parametrize("plot", ["m.txt", "nowhere/m.png", "m.png", "old.png"])
def test_a_plot_that_cannot_be_saved_is_refused_before_the_fit(plot, rows):
    Path("old.png").write_text("")
    assert main([*FIT, "--output", "m.png", "--ledger", "spent.json", "--plot", plot]) == 2
    assert not Path("spent.json").exists()


def test_a_version_3_export_opens_and_a_damaged_one_is_refused(rows, capsys):
    stored = FIXTURES / "export-v3.safetensors"
    # It was fitted to these rows.
    assert np.mean((predictions(stored) - TRUTH) ** 2) < 0.06
    with safetensors.safe_open(stored, "pt") as file:
        tensors, facts = {n: file.get_tensor(n) for n in ("weight", "bias")}, file.metadata()
    encoding = json.loads(facts["encoding"])
    changes = [{"bounds": "[2, 1]"}] + [
        {"encoding": json.dumps(encoding | {"segments": [first, *encoding["segments"][1:]]})}
        for first in ([9, 0, 1], [0, 0, 0])
    ]
    for change in changes:
        safetensors.torch.save_file(tensors, "model", facts | change)
        assert main(["predict", "model", "rows.csv", "--output", "new.csv"]) == 2
        assert "damaged" in capsys.readouterr().err


def fit(model, resume=None, **options):
    module = RegressionDataModule.from_tensors(*DATA, batch_size=1000)
    trainer(**options).fit(PrivateFit(model), module, ckpt_path=resume, weights_only=True)
    return model


def test_lightning_makes_the_same_fit_and_logs_its_figure():
    logger = TensorBoardLogger("logs")
    assert_same_model(
        fit(curved(), logger=logger, callbacks=[PrivacyMonitor()]), curved().fit(*DATA)
    )
    assert EventAccumulator(logger.log_dir).Reload().Tags()["images"] == ["model/plot"]


@pytest.fixture
def nothing_kept(monkeypatch):
    monkeypatch.setattr(count, "KEPT_BYTES", 0)
    monkeypatch.setattr(driving, "STREAM_SPARE_BYTES", 0)


def test_a_fit_resumes_within_its_descent(nothing_kept):
    with pytest.raises(OSError, match="crash"):
        fit(curved(), callbacks=[Crash(22)], enable_checkpointing=False)
    assert_same_model(fit(curved(), "crash.ckpt", enable_checkpointing=False), curved().fit(*DATA))


def test_twelve_passes_are_enough(nothing_kept):
    model, whole = fit(curved(), max_epochs=12), curved().fit(*DATA)
    # The two columns explain a variance of 1.0.
    assert (model.predict(DATA[0]) - whole.predict(DATA[0])).square().mean() < 0.1
