"""Whether a checkpoint is of the fit that is now asked for. Its rows are private, and unknown."""

import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from torchdpreg.data.feed import Feed
from torchdpreg.data.public.rows import are_alike
from torchdpreg.errors import FitWarning, StateError
from torchdpreg.estimators.arguments import arguments_of, as_json
from torchdpreg.estimators.checkpoint import Progress
from torchdpreg.estimators.driving import Job
from torchdpreg.passes.history import FIRST_REVISION
from torchdpreg.privacy.ledger import PrivacyLedger, check_room, has_file
from torchdpreg.privacy.records import Entry

# A backbone is known by this many of its matrices, and each by this many of its weights.
_SAMPLE = 16
Sample = list[list[float]]


def call_of(model: object, job: Job, feed: Feed) -> dict[str, Any]:
    """What a plain `fit` was given, beyond its settings and the form of its rows."""
    given = {"target": feed.target_names, "backbone": _sample_of(feed.backbone)}
    columns = feed.extras.columns | feed.settings
    return arguments_of(model, without=job.settings) | as_json(given | columns)


def check_same_fit(
    saved: Progress, job: Job, feed: Feed, call: dict[str, Any] | None = None
) -> None:
    """Raise unless `saved` is of this fit. The feed then reads its rows as that fit's did."""
    schema = feed.schema
    # Version 0.2 surveyed no target, and version 0.1 no column: both read them as numbers.
    if saved.history.revision == FIRST_REVISION:
        schema = schema.unsurveyed()
    if not saved.schema.target_readings:
        schema = replace(schema, target_readings=schema.unsurveyed().target_readings)
    theirs, ours = dict(saved.settings), dict(job.settings)
    if saved.call and call:  # An argument that a later release adds has no say.
        theirs, ours = theirs | saved.call, ours | {k: call[k] for k in call.keys() & saved.call}
    others = set() if saved.schema == schema else {"columns and their dtypes"}
    if not are_alike(theirs.pop("public_sketch", []), ours.pop("public_sketch", [])):
        others.add("public rows")
    changed = _changed_part(theirs.pop("backbone", None), ours.pop("backbone", None))
    # A layer that is random on each load, as an unused pooler is, must not cost the budget.
    if changed >= 0.5:
        others.add("backbone")
    for name in theirs.keys() | ours.keys():
        if theirs.get(name) != ours.get(name):
            others.add("public rows" if name.startswith("public_") else name)
    if others:
        raise StateError(
            "The checkpoint is of a fit with other columns, arguments or public rows: see its "
            f"{', '.join(sorted(others))}. Use the same ones, or give a new fit its own checkpoint."
        )
    if changed:
        message = "Some of the backbone's weights differ from those of the checkpoint's fit."
        warnings.warn(f"{message} If its features do, the head is wrong.", FitWarning, stacklevel=5)
    if feed.schema != schema:
        feed.start(schema)


def check_same_ledger(saved: Progress, entries: list[Entry], ledger: PrivacyLedger) -> None:
    """Raise if the checkpoint's spend would go on a ledger that may be about other people."""
    if any(entry.id == saved.entry_id for entry in ledger.entries):
        return
    released = any(entry.releases for entry in entries if entry.id == saved.entry_id)
    if released and has_file(ledger) and saved.ledger_has_file:
        raise StateError(
            "The checkpoint's fit was charged to another ledger file. Pass that ledger, or give a "
            "new fit its own checkpoint."
        )
    check_room(ledger, *entries)


def _changed_part(saved: Sample | None, given: Sample | None) -> float:
    """The part of the sampled matrices in which two backbones differ."""
    if not saved or not given or list(map(len, saved)) != list(map(len, given)):
        return float(saved != given)
    return sum(not are_alike([a], [b]) for a, b in zip(saved, given, strict=True)) / len(saved)


def _sample_of(backbone: nn.Module | None) -> Sample | None:
    if backbone is None:
        return None
    plain = (p for p in backbone.parameters() if type(p) is nn.Parameter and not p.is_meta)
    matrices = [p.detach() for p in plain if p.ndim > 1 and p.layout == torch.strided]
    return [_spread(matrix.flatten()).float().nan_to_num().tolist() for matrix in _spread(matrices)]


def _spread(items: Any) -> Any:
    return items[:: max(len(items) // _SAMPLE, 1)][:_SAMPLE]
