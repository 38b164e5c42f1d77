"""Putting a module back as it was, so that it remembers nothing of the rows that it saw."""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

Undo = Callable[[], None]


@contextmanager
def forgetting(backbone: nn.Module) -> Iterator[None]:
    """On exit, restore every submodule's buffers and attributes, and what their containers hold.

    Parameters are too large to copy, so a module that changes one is refused.
    """
    undo: list[Undo] = []
    seen: set[int] = set()
    for module in backbone.modules():
        _note(vars(module), undo, seen)
        if isinstance(module, torch.jit.ScriptModule):  # Its buffers live outside Python.
            for name, buffer in module.named_buffers(recurse=False):
                undo.append(partial(setattr, module, name, buffer))
                _note(buffer, undo, seen)
        if getattr(module, "max_norm", None) is not None and hasattr(module, "weight"):
            # Such an embedding rescales just the entries that it is asked for.
            _note(module.get_parameter("weight").data, undo, seen)
            seen.add(id(module.weight))
    watched = [p for p in backbone.parameters() if id(p) not in seen and not p.is_inference()]
    versions = [parameter._version for parameter in watched]
    try:
        yield
    finally:
        for step in undo:
            step()
    if versions != [parameter._version for parameter in watched]:
        raise ValueError(
            "The backbone changes its own parameters as it runs, even in eval mode, so it would "
            "remember the rows. Switch that off."
        )


def _note(value: Any, undo: list[Undo], seen: set[int]) -> None:
    """Add to `undo` the steps that bring `value` back to what it holds now."""
    if not isinstance(value, _MUTABLE) or isinstance(value, nn.Parameter) or id(value) in seen:
        return
    seen.add(id(value))
    if isinstance(value, Tensor):
        if value.layout == torch.strided and not value.is_meta and not value.is_quantized:
            undo.append(partial(_restore_tensor, value, value.detach().clone()))
    elif isinstance(value, np.ndarray):
        if value.flags.writeable:
            undo.append(partial(np.copyto, value, value.copy()))
    else:
        items = list(value.items() if isinstance(value, dict) else value)
        if not isinstance(value, tuple):
            undo.append(partial(_refill, value, items))
        for item in value.values() if isinstance(value, dict) else items:
            _note(item, undo, seen)


_MUTABLE = (Tensor, np.ndarray, dict, list, set, deque, tuple)


def _refill(container: Any, items: list[Any]) -> None:
    now = list(container.items() if isinstance(container, dict) else container)
    if isinstance(container, dict):
        same = all(a[0] is b[0] and a[1] is b[1] for a, b in zip(now, items, strict=False))
    else:
        same = all(a is b for a, b in zip(now, items, strict=False))
    if same and len(now) == len(items):
        return
    container.clear()
    if isinstance(container, list | deque):
        container.extend(items)
    else:
        container.update(dict(items) if isinstance(container, dict) else items)


def _restore_tensor(tensor: Tensor, saved: Tensor) -> None:
    if tensor.shape != saved.shape or tensor.dtype != saved.dtype:
        tensor.data = saved
    elif not torch.equal(tensor, saved):
        tensor.data.copy_(saved)
