"""All that the user of a fit could publish, in a form that can be compared."""

import io
import itertools
import logging
import pickle
import random
import uuid
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from dataclasses import fields, is_dataclass
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from torch import Tensor, nn

from torchdpreg.estimators.base import Estimator
from torchdpreg.privacy.ledger import PrivacyLedger

Outputs = dict[str, Any]


@contextmanager
def watching(outputs: Outputs) -> Iterator[None]:
    """Put what is printed, logged and warned of in `outputs`, and the global generators' states.

    A state shows in whatever the caller draws next. Random names are made to repeat, so that two
    fits that let out the same things store the same bytes.
    """
    text, names = io.StringIO(), itertools.count(1)
    logs, handler = logging.getLogger("torchdpreg"), logging.StreamHandler(text)
    logs.addHandler(handler)
    try:
        with (
            seeded_generators(),
            patch.object(uuid, "uuid4", lambda: uuid.UUID(int=next(names) << 64)),
            redirect_stdout(text),
            redirect_stderr(text),
            warnings.catch_warnings(record=True) as caught,
        ):
            warnings.simplefilter("always")
            # It comes whenever the garbage collector gets to an earlier fit's object.
            warnings.simplefilter("ignore", ResourceWarning)
            yield
            outputs["state of the random generators"] = _generators()
    finally:
        logs.removeHandler(handler)
    outputs["printed text"] = text.getvalue()
    outputs["list of warnings"] = [str(warning.message) for warning in caught]


@contextmanager
def seeded_generators() -> Iterator[None]:
    """Seed the global generators, as a user who wants repeatable runs does; then restore them."""
    before = _generators()
    torch.default_generator.manual_seed(0)
    np.random.seed(0)
    random.seed(0)
    try:
        yield
    finally:
        torch.set_rng_state(before[0])
        np.random.set_state(before[1])
        random.setstate(before[2])


def _generators() -> tuple[Tensor, Any, Any]:
    return torch.get_rng_state(), np.random.get_state(), random.getstate()


def publishable(held: Any) -> Outputs:
    """The outputs of a fitted estimator, or of a mapping from names to it and to other things."""
    outputs: Outputs = {}
    for name, value in (held if isinstance(held, Mapping) else {"model": held}).items():
        if isinstance(value, Estimator):
            outputs |= {f"{name}'s {key}": output for key, output in _of_estimator(value).items()}
        elif isinstance(value, nn.Module):
            outputs[f"{name}'s state dict"] = value.state_dict()
        else:
            outputs[name] = value
    return outputs


def _of_estimator(model: Any) -> Outputs:
    report = model.report()
    outputs = {
        "state dict": model.state_dict(),
        "pickle": pickle.loads(pickle.dumps(model)),
        "report": (str(report), report.to_dict()),
        "names": (repr(model), model.feature_names_),
    }
    for method in ("summary", "to_linear", "to_module"):
        if hasattr(model, method):
            with suppress(ValueError):  # Not every model has intervals.
                outputs[method] = getattr(model, method)()
    return outputs


def shows(outputs: Outputs, text: str) -> list[str]:
    """The names of the outputs that hold `text`, which must be ASCII, at any depth."""
    return [name for name, output in outputs.items() if text.encode() in pickle.dumps(output)]


def same(a: Any, b: Any) -> bool:
    """Exact equality of nested public values. A view's key is a random name, and is ignored."""
    if type(a) is not type(b):
        return False
    if a is None or isinstance(a, str | bytes | int | float):
        return bool(a == b or (a != a and b != b))
    if isinstance(a, Tensor):
        return a.dtype == b.dtype and (a.equal(b) or same(_as_array(a), _as_array(b)))
    if isinstance(a, np.ndarray):
        return bool(np.array_equal(a, b, equal_nan=a.dtype.kind == "f"))
    if is_dataclass(a):
        named = (field.name for field in fields(a) if field.name != "key")
        return all(same(getattr(a, name), getattr(b, name)) for name in named)
    if isinstance(a, Mapping):
        return same(list(a.items()), list(b.items()))
    if isinstance(a, list | tuple):
        return len(a) == len(b) and all(map(same, a, b))
    if isinstance(a, PrivacyLedger):  # Its id is a random name too.
        return same(a.__getstate__() | {"id": None}, b.__getstate__() | {"id": None})
    if isinstance(a, nn.Module):
        return same(a.__getstate__(), b.__getstate__())
    return bool(a == b)


def _as_array(tensor: Tensor) -> np.ndarray:
    """In a form in which NaN can equal NaN."""
    tensor = tensor.detach().cpu()
    if tensor.is_quantized:
        return tensor.dequantize().numpy()
    return (tensor.double() if tensor.is_floating_point() else tensor).numpy()
