"""What a checkpoint holds of a fit: its public state. A Trainer and `fit` both save it."""

import json
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor

from torchdpreg.algorithms.protocol import Milestone
from torchdpreg.data.schema import Schema
from torchdpreg.estimators.state import checksum
from torchdpreg.passes.history import FIRST_REVISION, Charge, History
from torchdpreg.privacy.gate import Released
from torchdpreg.storage import seal, unsealed

KEY = "torchdpreg"
_SINCE_6 = ("in_memory", "call", "ledger_has_file", "finished")


@dataclass(frozen=True)
class Progress:
    """How far a fit has come. It was planned for at most `passes`, and for rows `in_memory`."""

    entry_id: str
    passes: int | None
    schema: Schema
    settings: dict[str, Any]
    history: History
    in_memory: bool = False
    # What else a plain `fit` was given, by name.
    call: dict[str, Any] | None = None
    ledger_has_file: bool = False
    # Whether the state dict beside it holds the result. A Trainer then saves no progress at all.
    finished: bool = False


def pack(progress: Progress | None) -> dict[str, Any]:
    """`progress` as tensors and text, which load with `weights_only=True`."""
    if progress is None:
        return {"sealed": seal("checkpoint", {"fit": None}), "values": []}
    history, found = progress.history, list[Tensor]()
    milestone = _without_tensors(vars(history.milestone), found)
    values = [[torch.from_numpy(answer.value) for answer in step] for step in history.answers]
    values.append(found)
    fit = {
        "entry_id": progress.entry_id,
        "passes": progress.passes,
        "schema": asdict(progress.schema),
        "settings": progress.settings,
        **{key: getattr(progress, key) for key in _SINCE_6},
        "mu": history.mu,
        "delta": history.delta,
        "revision": history.revision,
        "milestone": milestone,
        "before": history.before,
        "since": history.since,
        "noise": [[answer.noise for answer in step] for step in history.answers],
        "crc32": [[checksum(value) for value in step] for step in values],
    }
    return {"sealed": seal("checkpoint", {"fit": fit}), "values": values}


def unpack(stored: Any) -> Progress | None:
    """The inverse of `pack`, for every version of the format."""
    sealed = stored.get("sealed") if isinstance(stored, dict) else None
    with unsealed("checkpoint", sealed or json.dumps({}), "The checkpoint") as content:
        fit = content["fit"]
        if fit is None:
            return None
        if [[checksum(value) for value in step] for step in stored["values"]] != fit["crc32"]:
            raise ValueError("its released values were changed")
        schema, history = Schema.from_json(fit["schema"]), _history(fit, stored["values"])
        since_6 = {key: fit[key] for key in _SINCE_6 if key in fit}
        return Progress(fit["entry_id"], fit["passes"], schema, fit["settings"], history, **since_6)


def _history(fit: dict[str, Any], values: list[list[Tensor]]) -> History:
    answers = tuple(
        [Released(value.cpu().numpy(), noise) for value, noise in zip(*step, strict=True)]
        for step in zip(values, fit["noise"], strict=False)
    )
    if "milestone" not in fit:  # Version 1 holds every answer since the fit began.
        return History(revision=FIRST_REVISION, answers=answers)
    milestone = Milestone(**_with_tensors(fit["milestone"], values[-1]))
    before, since = (tuple(Charge(*each) for each in fit[side]) for side in ("before", "since"))
    history = History(
        fit["mu"], fit["revision"], milestone, before, since, answers, fit.get("delta", 0.0)
    )
    return history.usable("classes" in fit["settings"] and fit["schema"]["targets"] == 1)


def _without_tensors(value: Any, found: list[Tensor]) -> Any:
    """`value` as JSON, in which each tensor is its place in `found`. Each kind is tagged."""
    if isinstance(value, Tensor):
        found.append(value.detach().contiguous())
        return {"tensor": len(found) - 1}
    if isinstance(value, dict):
        return {"dict": [[key, _without_tensors(item, found)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        return [_without_tensors(item, found) for item in value]
    return value


def _with_tensors(value: Any, found: list[Tensor]) -> Any:
    if isinstance(value, list):
        return [_with_tensors(item, found) for item in value]
    if not isinstance(value, dict):
        return value
    if "tensor" in value:
        return found[value["tensor"]].cpu()
    return {key: _with_tensors(item, found) for key, item in value["dict"]}
