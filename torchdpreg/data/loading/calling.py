"""The many ways in which a backbone is made and called, brought to one."""

import inspect
from collections.abc import Callable, Mapping
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchdpreg.data.loading.batches import Entries, map_leaves, rows_in
from torchdpreg.data.loading.forgetting import tokenisers_of
from torchdpreg.data.loading.pretrained import encode, is_sentence_transformer, pooled_output
from torchdpreg.data.loading.reach import reachable
from torchdpreg.data.loading.texts import is_loose


class Function(nn.Module):
    """A function as a backbone. The modules that it names are its children, and freeze with it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__()
        self.function = function
        self.parts, self.tokenisers = nn.ModuleList(), tokenisers_of(function)
        held: set[nn.Module] = set()
        for found in reachable(function):
            if isinstance(found, nn.Module) and found not in held:
                self.parts.append(found)
                held.update(found.modules())

    def forward(self, *inputs: Any, **keywords: Any) -> Any:
        return self.function(*inputs, **keywords)


def as_module(backbone: object) -> nn.Module:
    """A module, an exported program or a function, as a module."""
    if isinstance(backbone, nn.Module):
        return backbone
    if type(backbone).__name__ == "ExportedProgram":
        return backbone.module()  # type: ignore[attr-defined,no-any-return]
    owner: Any = getattr(backbone, "__self__", None)
    if is_sentence_transformer(owner) and backbone == owner.encode:
        return owner  # type: ignore[no-any-return]
    if callable(backbone) and not isinstance(backbone, type):
        return Function(backbone)
    raise TypeError(f"backbone must be an nn.Module or a function, not {type(backbone).__name__}.")


def call(backbone: nn.Module, inputs: Any) -> Any:
    """The backbone's output for a copy of `inputs`, on its device and in its floating dtype."""
    if is_loose(inputs):
        texts = inputs.tolist()
        return (
            encode(backbone, texts)
            if is_sentence_transformer(backbone)
            else _of_text(backbone, texts)
        )
    weight = a_weight(backbone)
    inputs = map_leaves(lambda value: _placed(value, weight), inputs)
    fixed, rows = _fixed_rows(backbone), rows_in(inputs)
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
    return pooled_output(backbone, inputs, backbone(*arguments, **keywords))


def _of_text(backbone: nn.Module, texts: list[str]) -> Any:
    """The features of one text, with the dimension of rows that a backbone may squeeze away."""
    output = pooled_output(backbone, {}, backbone(texts))
    return output[None] if getattr(output, "ndim", None) == 1 else output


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


def a_weight(backbone: nn.Module) -> Tensor | None:
    """One of the backbone's tensors, which shows its device and dtype."""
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
