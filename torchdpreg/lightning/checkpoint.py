"""What a checkpoint holds of a fit: its releases, and no count of batches."""

import json
from dataclasses import asdict, dataclass
from typing import Any

import torch

from torchdpreg.data.schema import Schema
from torchdpreg.estimators.state import checksum
from torchdpreg.passes.leader import History
from torchdpreg.privacy.gate import Released
from torchdpreg.storage import seal, unsealed

KEY = "torchdpreg"


@dataclass(frozen=True)
class Progress:
    """An unfinished fit. `passes` is the limit that it was planned for, if it had one."""

    entry_id: str
    passes: int | None
    schema: Schema
    settings: dict[str, Any]
    history: History


def pack(progress: Progress | None) -> dict[str, Any]:
    """`progress` as tensors and text, which load with `weights_only=True`."""
    if progress is None:
        return {"sealed": seal("checkpoint", {"fit": None}), "values": []}
    values = [[torch.from_numpy(answer.value) for answer in step] for step in progress.history]
    fit = {
        "entry_id": progress.entry_id,
        "passes": progress.passes,
        "schema": asdict(progress.schema),
        "settings": progress.settings,
        "noise": [[answer.noise for answer in step] for step in progress.history],
        "crc32": [[checksum(value) for value in step] for step in values],
    }
    return {"sealed": seal("checkpoint", {"fit": fit}), "values": values}


def unpack(stored: Any) -> Progress | None:
    """The inverse of `pack`."""
    sealed = stored.get("sealed") if isinstance(stored, dict) else None
    with unsealed("checkpoint", sealed or json.dumps({}), "The checkpoint") as content:
        fit = content["fit"]
        if fit is None:
            return None
        if [[checksum(value) for value in step] for step in stored["values"]] != fit["crc32"]:
            raise ValueError("its released values were changed")
        history = [
            [Released(value.cpu().numpy(), noise) for value, noise in zip(*step, strict=True)]
            for step in zip(stored["values"], fit["noise"], strict=True)
        ]
        return Progress(
            fit["entry_id"],
            fit["passes"],
            Schema.from_json(fit["schema"]),
            fit["settings"],
            history,
        )


def erase_batch_counts(state: dict[str, Any], inside: bool = False) -> None:
    """Zero Lightning's batch counters, which give away the number of rows.

    A resumed fit then starts its interrupted pass from the first batch, as it must.
    """
    for key, value in state.items():
        counts_batches = inside or "batch" in key
        if isinstance(value, dict):
            erase_batch_counts(value, counts_batches)
        elif counts_batches and isinstance(value, int):
            state[key] = type(value)(0)
