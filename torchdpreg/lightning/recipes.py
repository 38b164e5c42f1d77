"""An estimator's class and arguments as plain values, from which a checkpoint can rebuild it."""

import inspect
from collections.abc import Mapping, MutableMapping
from typing import Any

from torch import nn

import torchdpreg
from torchdpreg import paper
from torchdpreg.errors import StateError
from torchdpreg.estimators.arguments import arguments_of
from torchdpreg.estimators.base import Estimator
from torchdpreg.privacy.ledger import PrivacyLedger


def recipe_of(estimator: Estimator) -> dict[str, Any] | None:
    """The estimator in the form that LightningCLI reads, or None if its class is the user's."""
    path = next((path for path, cls in _classes().items() if cls is type(estimator)), None)
    return None if path is None else {"class_path": path, "init_args": arguments_of(estimator)}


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
