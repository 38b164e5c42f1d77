"""Fits under a Lightning Trainer, with the checkpoint of every pass."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchdpreg.audit import tables
from torchdpreg.audit.backbones import in_training
from torchdpreg.audit.frames import Records
from torchdpreg.audit.subjects import ROWS
from torchdpreg.audit.trial import Check, Trial

# It divides the rows, so that one row more is one batch more.
_BATCH = ROWS // 3


def _fit(path: Path, x: Any, y: Any, backbone: nn.Module | None = None) -> dict[str, Any]:
    from lightning.pytorch import Trainer
    from lightning.pytorch.callbacks import LambdaCallback

    from torchdpreg.lightning import PrivateFit, RegressionDataModule

    checkpoints = []

    def save(trainer: Any, _: Any) -> None:
        trainer.save_checkpoint(path)
        checkpoints.append(torch.load(path, weights_only=True))

    module = PrivateFit(tables.new(), backbone)
    with _quiet_logs("lightning.pytorch"):
        Trainer(
            accelerator="cpu",
            devices=1,
            logger=False,
            callbacks=[LambdaCallback(on_train_epoch_end=save)],
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        ).fit(module, RegressionDataModule.from_tensors(x, y, batch_size=_BATCH))
    return {"model": module.estimator, "list of checkpoints": checkpoints}


@contextmanager
def _quiet_logs(name: str) -> Iterator[None]:
    logger = logging.getLogger(name)
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)


def _backbone(trial: Trial) -> None:
    def fit(x: Tensor) -> Any:
        return _fit(trial.folder / "fit.ckpt", x, x[:, 0] - x[:, 1], in_training(4))

    x = torch.from_numpy(np.random.default_rng(0).normal(size=(ROWS, 4)))
    trial.neighbours(fit, x, torch.cat([1e3 * x[:1], x]))


def _table(trial: Trial) -> None:
    def fit(rows: Records) -> Any:
        table = tables.table_of(rows)
        return _fit(trial.folder / "fit.ckpt", table.select(["id", "town", "age"]), table["y"])

    tables.table_neighbours(trial, fit, tables.strangers()[0])


CHECKS = (
    Check("a Trainer with a backbone", _backbone, ("lightning",)),
    Check("a Trainer with an undeclared table", _table, ("lightning",)),
)
