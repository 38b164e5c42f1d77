"""The many ways in which a backbone is made and called, brought to one."""

import inspect
from collections.abc import Callable, Mapping
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchdpreg.data.loading.batches import Entries, leaves, map_leaves
from torchdpreg.data.loading.reach import reachable


class Function(nn.Module):
    """A function as a backbone. The modules that it names are its children, and freeze with it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__()
        self.function = function
        self.parts = nn.ModuleList()
        for found in reachable(function):
            if isinstance(found, nn.Module) and all(found is not m for m in self.parts.modules()):
                self.parts.append(found)

    def forward(self, *inputs: Any, **keywords: Any) -> Any:
        return self.function(*inputs, **keywords)


def as_module(backbone: object) -> nn.Module:
    """A module, an exported program or a function, as a module."""
    if isinstance(backbone, nn.Module):
        return backbone
    if type(backbone).__name__ == "ExportedProgram":
        return backbone.module()  # type: ignore[attr-defined,no-any-return]
    if inspect.isfunction(backbone) or inspect.ismethod(backbone):
        return Function(backbone)
    raise TypeError(f"backbone must be an nn.Module or a function, not {type(backbone).__name__}.")


def call(backbone: nn.Module, inputs: Any) -> Any:
    """The backbone's output for a copy of `inputs`, on its device and in its floating dtype."""
    weight = _a_weight(backbone)
    inputs = map_leaves(lambda value: _placed(value, weight), inputs)
    fixed, rows = _fixed_rows(backbone), len(leaves(inputs)[0])
    if fixed is None:
        return _apply(backbone, inputs)
    # Its last batch is filled up with repeats, whose outputs are dropped.
    indices = torch.arange(-(-rows // fixed) * fixed).clamp(max=rows - 1).split(fixed)
    return torch.cat([_apply(backbone, take(inputs, index)) for index in indices])[:rows]


def take(inputs: Any, index: Any) -> Any:
    """Some rows of each tensor in `inputs`."""
    return map_leaves(lambda value: value[index], inputs)


def _apply(backbone: nn.Module, inputs: Any) -> Any:
    arguments, keywords = _arguments(backbone, inputs)
    output = backbone(*arguments, **keywords)
    pooled = output.get("pooler_output") if isinstance(output, Mapping) else None
    return output if pooled is None else pooled.flatten(1)


def _arguments(backbone: nn.Module, inputs: Any) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """A dict goes in as keywords, or a tuple as arguments, where `forward` asks for that."""
    if not isinstance(inputs, Mapping | list | tuple):
        return (inputs,), {}
    named, required, open_ended = _parameters(backbone)
    if not isinstance(inputs, Mapping):
        return tuple(inputs) if len(required) > 1 else (inputs,), {}
    if len(named) == 1 and not open_ended and not isinstance(inputs, Entries):
        return (inputs,), {}
    keywords = {key: value for key, value in inputs.items() if open_ended or key in named}
    if keywords and required <= keywords.keys():
        return (), keywords
    only = isinstance(inputs, Entries) and len(inputs) == 1
    return tuple(inputs.values()) if only else (dict(inputs),), {}


def _parameters(backbone: nn.Module) -> tuple[set[str], set[str], bool]:
    """The names that `forward` takes, those that it needs, and whether it takes any others."""
    backbone = getattr(backbone, "_orig_mod", backbone)  # Under torch.compile.
    forward: Any = backbone.function if isinstance(backbone, Function) else backbone.forward
    if hasattr(forward, "schema"):  # TorchScript.
        given = forward.schema.arguments[1:]
        return {a.name for a in given}, {a.name for a in given if not a.has_default_value()}, False
    every = inspect.signature(forward).parameters.values()
    plain = [p for p in every if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    required = {p.name for p in plain if p.default is p.empty}
    return {p.name for p in plain}, required, any(p.kind is p.VAR_KEYWORD for p in every)


def _a_weight(backbone: nn.Module) -> Tensor | None:
    weight = next(chain(backbone.parameters(), backbone.buffers()), None)
    if weight is None and isinstance(backbone, torch.jit.ScriptModule):
        # Freezing turns the weights into constants of the graph.
        graph: Any = backbone.graph
        nodes = graph.findAllNodes("prim::Constant")
        constants = (node.output().toIValue() for node in nodes)
        return next((c for c in constants if isinstance(c, Tensor) and c.ndim), None)
    return weight


def _fixed_rows(backbone: nn.Module) -> int | None:
    """The one batch size that an exported module takes, if it has one."""
    if not isinstance(backbone, torch.fx.GraphModule):
        return None
    examples = (node.meta.get("val") for node in backbone.graph.nodes if node.op == "placeholder")
    rows = next((v.shape[0] for v in examples if isinstance(v, Tensor) and v.ndim), None)
    return rows if type(rows) is int else None


def _placed(value: Any, weight: Tensor | None) -> Any:
    if isinstance(value, np.ndarray):
        value = torch.tensor(np.ascontiguousarray(value))
    if not isinstance(value, Tensor):
        return value
    # A copy, since a backbone may work in place on its input.
    if weight is None:
        return value.clone()
    floats = value.is_floating_point() and weight.is_floating_point()
    return value.to(weight.device, weight.dtype if floats else value.dtype, copy=True)
