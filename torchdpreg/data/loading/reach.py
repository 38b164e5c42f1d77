"""Finding what a user's object holds or names: loaders, random generators and modules."""

import dis
import gc
import logging
import sysconfig
from collections.abc import Iterator
from types import CodeType, FrameType, FunctionType, ModuleType
from typing import Any

import numpy as np
from torch import Tensor

# Enough for a generator inside a wrapper inside a wrapper, or a transform in a list in a Subset.
_DEPTH = 10
# A longer container holds rows or file names, and not parts of a pipeline.
_LONGEST = 256
# Bounds the search's time, at some tens of milliseconds.
_MOST_OBJECTS = 20_000
_LEAVES = (
    *(str, bytes, int, float, type, Tensor, np.ndarray, np.generic),
    *(ModuleType, CodeType, FrameType, logging.Logger),
)
# These hold data, or in a Trainer's case every loader of the program.
_CLOSED_PACKAGES = ("pandas", "polars", "pyarrow", "lightning.pytorch.trainer")
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def reachable(root: object) -> Iterator[Any]:
    """`root` and the objects near it, nearest first. No code of theirs is run."""
    seen, level = {id(root): root}, [root]
    for _ in range(_DEPTH):
        yield from level
        parents, level = level, []
        for parent in parents:
            for child in _children(parent):
                if id(child) not in seen and not issubclass(type(child), _LEAVES):
                    seen[id(child)] = child
                    level.append(child)
            if len(seen) > _MOST_OBJECTS:
                break


def is_a(value: object, package: str, name: str) -> bool:
    """Whether `value` is of a class of a library that is never imported here."""
    return type(value).__name__ == name and str(type(value).__module__).startswith(package)


def is_closed(kind: type) -> bool:
    """Whether objects of this class are never looked into."""
    return str(kind.__module__).startswith(_CLOSED_PACKAGES)


def _children(value: Any) -> list[Any]:
    kind = type(value)
    if kind is FunctionType:
        return [*(value.__closure__ or ()), value.__defaults__, *_globals_named(value)]
    if is_closed(kind):
        return []
    if kind in (list, tuple, dict, set) and len(value) > _LONGEST:
        return []
    methods = [m for cls in kind.__mro__ for m in vars(cls).values() if _is_users(m)]
    # An instance's dict is passed through, so that depth does not depend on how it is stored.
    held = gc.get_referents(value)
    inner = [v for d in held if type(d) is dict and len(d) <= _LONGEST for v in d.values()]
    return held + inner + methods


def _is_users(function: object) -> bool:
    return type(function) is FunctionType and not function.__code__.co_filename.startswith(
        (*_LIBRARIES, "<frozen")
    )


def _globals_named(function: FunctionType) -> list[Any]:
    if not _is_users(function):
        return []
    codes, names = [function.__code__], []
    for code in codes:
        codes += [constant for constant in code.co_consts if isinstance(constant, CodeType)]
        names += [i.argval for i in dis.get_instructions(code) if i.opname == "LOAD_GLOBAL"]
    return [function.__globals__[name] for name in names if name in function.__globals__]
