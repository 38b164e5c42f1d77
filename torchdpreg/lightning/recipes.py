"""An estimator's class and arguments as plain values, from which a checkpoint can rebuild it."""

import inspect
import json
from collections.abc import Mapping, MutableMapping
from typing import Any

from torch import nn

import torchdpreg
from torchdpreg import paper
from torchdpreg.errors import StateError
from torchdpreg.estimators.base import Estimator
from torchdpreg.privacy.ledger import PrivacyLedger


def recipe_of(estimator: Estimator) -> dict[str, Any] | None:
    """The estimator in the form that LightningCLI reads, or None if its class is the user's.

    The ledger is not an argument here: its spend and cap are in the state dict.
    """
    path = next((path for path, cls in _classes().items() if cls is type(estimator)), None)
    if path is None:
        return None
    arguments = {name: getattr(estimator, name) for name in _arguments(type(estimator))}
    return {"class_path": path, "init_args": json.loads(json.dumps(arguments, default=_plain))}


def from_recipe(recipe: Mapping[str, Any]) -> Estimator:
    """A new, unfitted estimator. Only this package's classes can be named, so no code is run."""
    cls = _classes().get(str(recipe.get("class_path")))
    if cls is None:
        raise StateError("The checkpoint names an unknown estimator. Pass one as estimator=.")
    return cls(**recipe.get("init_args", {}))


def without_modules(arguments: MutableMapping[str, Any]) -> None:
    """Replace each estimator by its recipe, and drop whatever else would be pickled as code."""
    for name, value in list(arguments.items()):
        if isinstance(value, Estimator) and (recipe := recipe_of(value)) is not None:
            arguments[name] = recipe
        elif isinstance(value, nn.Module | PrivacyLedger) or inspect.isroutine(value):
            del arguments[name]


def _classes() -> dict[str, type[Estimator]]:
    public = {
        f"{package.__name__}.{name}": getattr(package, name)
        for package in (torchdpreg, paper)
        for name in package.__all__
    }
    return {k: v for k, v in public.items() if isinstance(v, type) and issubclass(v, Estimator)}


def _arguments(kind: type) -> list[str]:
    """The constructor's keywords, and those of each base that it passes the rest on to."""
    names: list[str] = []
    for constructor in (vars(cls)["__init__"] for cls in kind.__mro__ if "__init__" in vars(cls)):
        given = inspect.getfullargspec(constructor)
        names += [name for name in given.kwonlyargs if name != "ledger"]
        if given.varkw is None:
            break
    return names


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else list(value)
