"""An estimator's arguments as plain values, which a checkpoint can hold."""

import inspect
import json
from collections.abc import Collection
from typing import Any


def arguments_of(estimator: object, without: Collection[str] = ()) -> dict[str, Any]:
    """The keywords of this package's constructors. The ledger is in the state dict instead."""
    names: list[str] = []
    for cls in type(estimator).__mro__:
        if cls.__module__.startswith("torchdpreg.") and "__init__" in vars(cls):
            given = inspect.getfullargspec(vars(cls)["__init__"])
            names += [name for name in given.kwonlyargs if name not in ("ledger", *without)]
            if given.varkw is None:  # It passes nothing on to its base.
                break
    return as_json({name: getattr(estimator, name) for name in names})


def as_json(values: dict[str, Any]) -> dict[str, Any]:
    """`values` as they come back from JSON."""
    plain: dict[str, Any] = json.loads(json.dumps(values, default=_plain))
    return plain


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else list(value)
