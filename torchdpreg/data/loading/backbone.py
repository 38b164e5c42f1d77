"""Running a frozen backbone so that each output row depends on one input row alone."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from torchdpreg.data.loading.batches import leaves
from torchdpreg.data.loading.calling import as_module, call, take
from torchdpreg.data.loading.forgetting import forgetting


class BackboneError(Exception):
    """The backbone's own code raised. Its exception is the cause."""


def checked_backbone(backbone: object) -> nn.Module:
    """`backbone` as a module, unless it has a layer that is known to mix rows in eval mode."""
    module = as_module(backbone)
    for name, layer in module.named_modules():
        if (habit := mixing_habit(layer)) is not None:
            raise mixing_error(f"its layer {name or type(layer).__name__!r} {habit}")
    return module


def mixing_habit(layer: nn.Module) -> str | None:
    """How a layer of this kind mixes rows, if it does."""
    if isinstance(layer, _BatchNorm) and layer.running_mean is None:
        return "normalises by the batch"
    if any(".quantized.dynamic." in cls.__module__ for cls in type(layer).__mro__):
        weights = getattr(layer, "_packed_params", layer)
        if getattr(weights, "dtype", None) != torch.float16:
            return "is quantised to the range of each batch"
    if hasattr(layer, "fake_quant_enabled") and all(
        bool(getattr(layer, switch, False)) for switch in ("fake_quant_enabled", "observer_enabled")
    ):
        return "is quantised to the range of the rows that it has seen"
    return None


def mixing_error(reason: str) -> ValueError:
    """The refusal of a backbone that mixes rows."""
    return ValueError(
        f"The backbone mixes rows, or is random, even in eval mode: {reason}. One person could "
        "then change every row of a batch. Use GroupNorm, LayerNorm or batch normalisation with "
        "running statistics, static quantisation, and batch_first=True for sequence layers."
    )


@contextmanager
def evaluating(backbone: nn.Module) -> Iterator[None]:
    """Eval mode, and then each submodule's own mode again."""
    # A frozen script has no mode, and an exported module refuses to change its own.
    modes = [(m, m.training) for m in backbone.modules() if hasattr(m, "training")]
    with suppress(NotImplementedError):
        if modes:
            backbone.eval()
    for module, _ in modes:
        module.training = False
    try:
        yield
    finally:
        for module, training in modes:
            module.training = training


def features_of(backbone: nn.Module, inputs: Any) -> Tensor:
    """The backbone's output in eval mode, with gradients if the caller wants them."""
    with evaluating(backbone):
        return _checked_output(call(backbone, inputs))


def embed(backbone: nn.Module, inputs: Any) -> Tensor:
    """The backbone's output, in eval mode and without gradients. It is left as it was."""
    # Its warnings could be about a value.
    with evaluating(backbone), forgetting(backbone), torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            output = call(backbone, inputs)
        except Exception as error:
            raise BackboneError from error
        # A copy, since the output may be a buffer that is about to be restored.
        return _checked_output(output).clone()


def embed_private(backbone: nn.Module, inputs: Any, width: int) -> Tensor:
    """As `embed`, but a row that the backbone fails on, such as an unknown token, becomes NaN."""
    rows = len(leaves(inputs)[0])
    if rows == 0:
        return torch.zeros(0, width)
    with suppress(BackboneError):
        features = embed(backbone, inputs)
        if rows > 1 or features.shape == (1, width):
            return features
    if rows == 1:
        with suppress(BackboneError):  # Many backbones squeeze a batch of one away.
            return embed(backbone, take(inputs, [0, 0]))[:1]
        return torch.full((1, width), math.nan)
    halves = (slice(rows // 2), slice(rows // 2, None))
    parts = (embed_private(backbone, take(inputs, half), width) for half in halves)
    return torch.cat([part.cpu().double() for part in parts])


def _checked_output(output: Any) -> Tensor:
    if not isinstance(output, Tensor):
        raise TypeError(
            f"The backbone must return a tensor (rows, features), not {type(output).__name__}. "
            "Pass a function that picks the features, such as "
            "backbone=lambda **batch: model(**batch).last_hidden_state[:, 0]."
        )
    return output
