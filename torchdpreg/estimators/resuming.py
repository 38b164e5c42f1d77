"""Whether a checkpoint is of the fit that is now asked for. Its rows are private, and unknown."""

from dataclasses import replace
from typing import Any

import torch
from torch import nn

from torchdpreg.data.feed import Feed
from torchdpreg.data.public.rows import are_alike
from torchdpreg.errors import StateError
from torchdpreg.estimators.arguments import arguments_of, as_json
from torchdpreg.estimators.checkpoint import Progress
from torchdpreg.estimators.driving import Job
from torchdpreg.passes.history import FIRST_REVISION

# A backbone is known by this many of its matrices, and each by this many of its weights.
_SAMPLE = 16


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
    # An argument that a later release adds has no say.
    for name, value in (saved.call or {}).items() if call else ():
        theirs[name], ours[name] = value, (call or {}).get(name, ours.get(name))
    others = {
        "public rows" if name.startswith("public_") else name
        for name in theirs.keys() | ours.keys()
        if not _is_same(name, theirs.get(name), ours.get(name))
    }
    if others := others | ({"columns"} if saved.schema != schema else set()):
        raise StateError(
            "The checkpoint is of a fit with other columns, arguments or public rows: see its "
            f"{', '.join(sorted(others))}. Use the same ones, or give a new fit its own checkpoint."
        )
    if feed.schema != schema:
        feed.start(schema)


def _is_same(name: str, saved: Any, given: Any) -> bool:
    if saved is None or given is None or name not in ("public_sketch", "backbone"):
        return bool(saved == given)
    if list(map(len, saved)) != list(map(len, given)):
        return False
    if name == "public_sketch":
        return are_alike(saved, given)
    # A layer that is random on each load, as an unused pooler is, must not cost the budget.
    return 2 * sum(are_alike([a], [b]) for a, b in zip(saved, given, strict=True)) >= len(saved)


def _sample_of(backbone: nn.Module | None) -> list[list[float]] | None:
    if backbone is None:
        return None
    plain = (p for p in backbone.parameters() if type(p) is nn.Parameter and not p.is_meta)
    matrices = [p.detach() for p in plain if p.ndim > 1 and p.layout == torch.strided]
    return [_spread(matrix.flatten()).float().nan_to_num().tolist() for matrix in _spread(matrices)]


def _spread(items: Any) -> Any:
    return items[:: max(len(items) // _SAMPLE, 1)][:_SAMPLE]
