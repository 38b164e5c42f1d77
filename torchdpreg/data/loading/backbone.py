"""Running a frozen backbone so that each output row depends on one input row alone."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.utils._pytree import tree_map

# How far a row's features may move, beside their size, when only the other rows change.
_TOLERANCE = 1e-3


@contextmanager
def _frozen(backbone: nn.Module) -> Iterator[None]:
    modes = [(module, module.training) for module in backbone.modules()]
    backbone.eval()
    try:
        with torch.no_grad():
            yield
    finally:
        for module, training in modes:
            module.training = training


def embed(backbone: nn.Module, inputs: Any) -> Tensor:
    """The backbone's output, in eval mode and without gradients. Its modes are then restored."""
    first = next(chain(backbone.parameters(), backbone.buffers()), None)

    def placed(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            value = torch.tensor(value)
        if not isinstance(value, Tensor):
            return value
        # A copy, since a backbone may work in place on its input.
        if first is None:
            return value.clone()
        floats = value.is_floating_point() and first.is_floating_point()
        return value.to(first.device, first.dtype if floats else value.dtype, copy=True)

    with _frozen(backbone):
        features = backbone(
            tree_map(placed, dict(inputs) if isinstance(inputs, Mapping) else inputs)
        )
    if not isinstance(features, Tensor):
        raise TypeError(
            f"The backbone must return a tensor (rows, features), not {type(features).__name__}. "
            "Wrap it in a module that picks the features."
        )
    return features


def check_backbone(backbone: object) -> None:
    """Refuse a backbone with a layer that is known to mix rows in eval mode."""
    if not isinstance(backbone, nn.Module):
        raise TypeError(f"backbone must be an nn.Module, not {type(backbone).__name__}.")
    for name, module in backbone.named_modules():
        if isinstance(module, _BatchNorm) and module.running_mean is None:
            raise _mixing(f"its layer {name or type(module).__name__!r} normalises by the batch")


def probe_backbone(backbone: nn.Module, like: Any) -> Tensor:
    """Refuse a backbone that mixes made-up rows shaped `like` a batch. Returns their features.

    No private value is used, so the outcome says nothing of the data.
    """
    generator = torch.Generator().manual_seed(0)

    def made_up(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            value = torch.tensor(value[:0])
        if not isinstance(value, Tensor):
            raise TypeError(
                "With a backbone, X must be a tensor or array, or a dict or tuple of them, not "
                f"{type(value).__name__}."
            )
        draws = torch.rand((7, *value.shape[1:]), generator=generator)
        return (draws if value.is_floating_point() else draws.round()).to(value.dtype)

    rows = tree_map(made_up, dict(like) if isinstance(like, Mapping) else like)
    first = embed(backbone, tree_map(lambda value: value[:4], rows))
    second = embed(backbone, tree_map(lambda value: value[[4, 5, 6, 0]], rows))
    if len(first) != 4:
        raise _mixing("it does not return one row for each input row")
    alone, among = first[0].double(), second[-1].double()
    tolerance = max(
        _TOLERANCE, 4 * torch.finfo(first.dtype).eps if first.is_floating_point() else 0
    )
    if (alone - among).norm() > tolerance * (first.double() - first.double().mean(dim=0)).norm():
        raise _mixing("a row's features changed when only the other rows did")
    return first


def _mixing(reason: str) -> ValueError:
    return ValueError(
        f"The backbone mixes rows, or is random, even in eval mode: {reason}. One person could "
        "then change every row of a batch. Use GroupNorm, LayerNorm or batch normalisation with "
        "running statistics, and batch_first=True for sequence layers."
    )
