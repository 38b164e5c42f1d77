"""Putting a module back as it was, so that it remembers nothing of the rows that it saw."""

import sys
from argparse import Namespace
from collections import ChainMap, UserDict, UserList, deque
from collections.abc import Callable, Iterable
from functools import partial
from itertools import chain
from operator import is_
from types import MethodType, SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchdpreg.data.loading.reach import is_a, is_closed, reachable

_ATOMS = frozenset({str, bytes, int, float, bool, type(None)})
# The classes of the standard library that only hold what they are given.
_HOLDERS = (SimpleNamespace, Namespace, UserDict, UserList, ChainMap)
# Objects inside objects that are followed from a backbone of texts: a processor, its tokeniser, and
# that one's vocabulary or cache.
_HELPERS_DEPTH = 4


class Snapshot:
    """Every submodule's buffers and attributes, and what their containers hold.

    With `helpers`, also the attributes of the objects that it holds, and of any tokeniser that a
    function names. Parameters are too large to copy, so a module that changes one is refused.
    """

    def __init__(self, backbone: nn.Module, helpers: bool = False) -> None:
        self._seen: set[int] = set()
        self._undo: list[Callable[[], object]] = []
        self._empty: list[Any] = []
        self._filled: list[tuple[Any, list[Any]]] = []
        depth = _HELPERS_DEPTH if helpers else 0
        for module in backbone.modules():
            self._note(vars(module), depth)
            if isinstance(module, torch.jit.ScriptModule):  # Its buffers live outside Python.
                for name, buffer in module.named_buffers(recurse=False):
                    self._undo.append(partial(setattr, module, name, buffer))
                    self._note(buffer, 0)
            if vars(module).get("max_norm") is not None and hasattr(module, "weight"):
                # Such an embedding rescales just the entries that it is asked for.
                self._note(module.get_parameter("weight").data, 0)
                self._seen.add(id(module.weight))
        for tokeniser in getattr(backbone, "tokenisers", ()) if helpers else ():
            self._note(tokeniser, depth)
        self._watched = [
            p for p in backbone.parameters() if id(p) not in self._seen and not p.is_inference()
        ]
        self._versions = [parameter._version for parameter in self._watched]
        self._containers = [container for container, _ in self._filled]
        self._dicts = [container for container in self._containers if isinstance(container, dict)]
        self._lengths, self._contents = list(map(len, self._containers)), list(self._all_held())

    def restore(self) -> None:
        """Undo every change. It is quick where there was none, so it can follow each call."""
        for container in filter(None, self._empty):
            container.clear()
        same_lengths = list(map(len, self._containers)) == self._lengths
        if not (same_lengths and all(map(is_, self._all_held(), self._contents))):
            for container, items in self._filled:
                _refill(container, items)
        for step in self._undo:
            step()
        if self._versions != [parameter._version for parameter in self._watched]:
            raise ValueError(
                "The backbone changes its own parameters as it runs, even in eval mode, so it "
                "would remember the rows. Switch that off."
            )

    def _all_held(self) -> Iterable[Any]:
        return chain.from_iterable(chain(self._containers, map(dict.values, self._dicts)))

    def _note(self, value: Any, depth: int) -> None:
        """Remember what `value` holds now."""
        if type(value) in _ATOMS or id(value) in self._seen:
            return
        if isinstance(value, dict | list | set | deque | tuple):
            self._seen.add(id(value))
            if not isinstance(value, tuple):
                if not value:
                    self._empty.append(value)
                    return
                self._filled.append((value, _items(value)))
            held = value.values() if isinstance(value, dict) else value
            for item in () if _ATOMS.issuperset(map(type, held)) else list(held):
                self._note(item, depth)
        elif isinstance(value, Tensor):
            dense = value.layout == torch.strided and not value.is_meta and not value.is_quantized
            if dense and not isinstance(value, nn.Parameter):
                self._keep(value, partial(_restore_tensor, value, value.detach().clone()))
        elif isinstance(value, np.ndarray):
            if value.flags.writeable:
                self._keep(value, partial(np.copyto, value, value.copy()))
        elif depth and isinstance(value, MethodType):
            self._note(value.__self__, depth)
        elif depth and isinstance(value, partial):
            for part in (value.func, value.args, value.keywords):
                self._note(part, depth)
        elif depth and is_a(value, "tokenizers", "Tokenizer"):  # It caches words, in Rust.
            self._keep(value, getattr(value.model, "_clear_cache", tuple))
        elif depth and _is_helper(value):
            self._note(vars(value), depth - 1)

    def _keep(self, value: object, undo: Callable[[], object]) -> None:
        self._seen.add(id(value))
        self._undo.append(undo)


def tokenisers_of(function: object) -> list[Any]:
    """The tokenisers that a function names or holds."""
    return [
        found
        for found in reachable(function)
        if "tokeni" in type(found).__name__.lower() or hasattr(type(found), "tokenize")
    ]


def _is_helper(value: object) -> bool:
    """Whether an object's attributes are the backbone's, unlike a logger's or a Trainer's."""
    module = str(type(value).__module__)
    shared = module.partition(".")[0] in sys.stdlib_module_names or is_closed(type(value))
    shared |= module.startswith("torchdpreg.privacy")  # No spend may ever be undone.
    shared &= not isinstance(value, _HOLDERS)
    return not shared and type(getattr(value, "__dict__", None)) is dict


def _items(container: Any) -> list[Any]:
    return list(container.items() if isinstance(container, dict) else container)


def _refill(container: Any, items: list[Any]) -> None:
    now = _items(container)
    if isinstance(container, dict):
        same = all(a[0] is b[0] and a[1] is b[1] for a, b in zip(now, items, strict=False))
    else:
        same = all(map(is_, now, items))
    if same and len(now) == len(items):
        return
    container.clear()
    if isinstance(container, list | deque):
        container.extend(items)
    else:
        container.update(dict(items) if isinstance(container, dict) else items)


def _restore_tensor(tensor: Tensor, saved: Tensor) -> None:
    if tensor.shape != saved.shape or tensor.dtype != saved.dtype:
        tensor.data = saved.clone()
    elif not torch.equal(tensor, saved):
        tensor.data.copy_(saved)
