"""A plain fit with a checkpoint, of which every state is taken to be published."""

from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch

from torchdpreg.audit import tables
from torchdpreg.audit.frames import Records
from torchdpreg.audit.trial import Check, Trial
from torchdpreg.durable import put_in_place
from torchdpreg.estimators import checkpoint_file


def _every_state(trial: Trial) -> None:
    path = trial.folder / "fit.ckpt"

    def fit(rows: Records) -> Any:
        saved = []

        def keep_a_copy(source: Path, target: Path) -> None:
            saved.append(torch.load(source, weights_only=True))
            put_in_place(source, target)

        path.unlink(missing_ok=True)
        table = tables.table_of(rows).select(["id", "town", "age", "y"])
        with patch.object(checkpoint_file, "put_in_place", keep_a_copy):
            model = tables.new().fit(table, "y", checkpoint=path)
        return {"model": model, "list of checkpoints": saved}

    tables.table_neighbours(trial, fit, tables.strangers()[0])


CHECKS = (Check("the checkpoint of every release", _every_state),)
