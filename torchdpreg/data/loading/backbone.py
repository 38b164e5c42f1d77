"""Running a frozen backbone so that each output row depends on one input row alone."""

import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from torchdpreg.data.loading.batches import rows_in
from torchdpreg.data.loading.calling import as_module, call, take
from torchdpreg.data.loading.forgetting import Snapshot
from torchdpreg.data.loading.grouping import Group, groups, in_order
from torchdpreg.data.loading.texts import is_loose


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


def features_of(backbone: nn.Module, inputs: Any, width: int = 0) -> Tensor:
    """The backbone's output in eval mode, with gradients if the caller wants them."""

    def run(some: Any) -> Tensor:
        return _checked_output(call(backbone, some))

    with evaluating(backbone):
        if not is_loose(inputs):
            return run(inputs)
        parts = [(positions, run(some)) for positions, some in groups(backbone, inputs)]
    return in_order(parts, len(inputs), width)


def embed(backbone: nn.Module, inputs: Any) -> Tensor:
    """The backbone's output, in eval mode and without gradients. It is left as it was."""
    with _frozen(backbone, inputs) as (run, grouped):
        if not is_loose(inputs):
            return run(inputs)
        parts = [(positions, run(some)) for positions, some in grouped]
    if any(features.shape[:1] != (len(positions),) for positions, features in parts):
        raise mixing_error("it does not return one row for each input row")
    if len({features.shape[1:] for _, features in parts}) > 1:
        raise ValueError(
            "The backbone must return (rows, features), of one width for texts of any length. "
            "Pool the tokens inside it."
        )
    return in_order(parts, len(inputs), 0)


def embed_rows(backbone: nn.Module, inputs: Any, width: int, private: bool = True) -> Tensor:
    """As `embed`, but a row that the backbone fails on, such as an unknown token, becomes NaN.

    If the rows are not `private`, an output of the wrong form raises, and so does failing on all.
    """
    parts: list[tuple[Sequence[int], Tensor]] = []
    failures: list[Exception] = []
    excused = (BackboneError, TypeError) if private else (BackboneError,)

    def attempt(some: Any, rows: int) -> Tensor | None:
        try:
            features = run(some)
        except excused as error:
            failures[:] = [] if private else [error]
            return None
        if features.shape == (rows, width):
            return features
        if not private and (rows > 1 or features.ndim > 1):
            raise ValueError(
                f"The backbone gives features of shape {tuple(features.shape[1:])} a row, and the "
                f"model was fitted on {width}. Pass the backbone that the fit used."
            )
        return None

    def add(positions: Sequence[int], some: Any) -> None:
        features, half = attempt(some, len(positions)), len(positions) // 2
        if features is None and half:
            add(positions[:half], take(some, slice(half)))
            add(positions[half:], take(some, slice(half, None)))
            return
        if features is None and not is_loose(some):  # Many backbones squeeze a batch of one away.
            features = attempt(take(some, [0, 0]), 2)
        if features is not None:
            parts.append((positions, features[: len(positions)]))

    with _frozen(backbone, inputs) as (run, grouped):
        for group in grouped:
            add(*group)
    if failures and not parts and not _is_text(inputs) and rows_in(inputs) > 1:
        raise ValueError("The backbone failed on every row of a batch.") from failures[0].__cause__
    return in_order(parts, rows_in(inputs), width)


@contextmanager
def _frozen(
    backbone: nn.Module, inputs: Any
) -> Iterator[tuple[Callable[[Any], Tensor], Iterator[Group]]]:
    """A way to call the backbone that leaves it as it was each time, and the groups of `inputs`."""

    def run(some: Any) -> Tensor:
        try:
            try:
                output = call(backbone, some)
            except Exception as error:
                raise BackboneError from error
            # A copy, since the output may be a buffer that is about to be restored.
            return _checked_output(output).clone()
        finally:
            snapshot.restore()

    with evaluating(backbone), torch.no_grad(), _silence():
        snapshot = Snapshot(backbone, helpers=_is_text(inputs))
        try:
            grouped = groups(backbone, inputs)  # It may run a tokeniser.
        finally:
            snapshot.restore()
        yield run, grouped


def _is_text(inputs: Any) -> bool:
    return is_loose(inputs) and any(isinstance(row, str) for row in inputs)


@contextmanager
def _silence() -> Iterator[None]:
    """No warnings and no logs, which could be about a value: a tokeniser logs a text's length."""
    level = logging.root.manager.disable
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        logging.disable(logging.CRITICAL)
        try:
            yield
        finally:
            logging.disable(level)


def _checked_output(output: Any) -> Tensor:
    if isinstance(output, np.ndarray) and output.dtype.kind in "biuf":
        return torch.tensor(np.ascontiguousarray(output))
    if not isinstance(output, Tensor):
        raise TypeError(
            f"The backbone must return a tensor (rows, features), not {type(output).__name__}. "
            "Pass a function that picks the features, such as "
            "backbone=lambda **batch: model(**batch).last_hidden_state[:, 0]."
        )
    return output
