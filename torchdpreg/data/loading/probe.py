"""Trying a backbone on made-up rows, to see whether one row's features depend on the others.

No private value is used, so the outcome says nothing of the data.
"""

import gc
import math
import secrets
import string
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchdpreg.data.columns.containers import is_table
from torchdpreg.data.loading.backbone import BackboneError, embed, features_of, mixing_error
from torchdpreg.data.loading.batches import Entries, leaves, map_leaves, rows_in
from torchdpreg.data.loading.calling import take
from torchdpreg.data.loading.pretrained import is_sentence_transformer, random_poolers
from torchdpreg.data.loading.reach import reachable
from torchdpreg.data.loading.texts import is_loose, is_numeric, is_series, objects
from torchdpreg.errors import FitWarning

# Makes values of a shape, in float64; the flag says whether they are for a floating dtype.
Recipe = Callable[[tuple[int, ...], bool, torch.Generator], Tensor]

# Rows 0 to 3 are one batch, and the rest are other company for row 0.
_ROWS = 7
# How far a row's features may move, beside their spread, when only the other rows change.
_TOLERANCE = 1e-3
# The same beside their size, for another batch size: other kernels run, and round differently.
_RESIZED_TOLERANCE = 0.02
# Units in the last place by which two ways to compute one feature may differ.
_ULPS = 8
# Far enough to move any range or mean that is taken over the batch, and finite in float16.
_FAR = 64.0
# The least value in each row of the last trial. Twice the largest fits in float16 and int16.
_WIDE_SIZES = (200, 2, 16_000, 2000, 20, 8000, 500)
# Made-up texts: some that are as long as each other, and so share a batch; and some that are not.
_TEXTS = (
    "the old man|one big dog|her new car|his red hat|our own way|any bad day|two hot air",
    "Thank you!|No|This was the best film that I saw in 2020.|Where is my order?|"
    "It is late, and it does not work.|good|Please call me back tomorrow",
)


def _unit(shape: tuple[int, ...], floating: bool, generator: torch.Generator) -> Tensor:
    """Pixels and masks."""
    draws = torch.rand(shape, generator=generator, dtype=torch.float64, device="cpu")
    return draws if floating else draws.round()


def _signed(shape: tuple[int, ...], floating: bool, generator: torch.Generator) -> Tensor:
    """Standardised values, and tokens or lengths that are never zero."""
    draws = _unit(shape, floating, generator)
    return 4 * draws - 2 if floating else draws + 1


def _large(shape: tuple[int, ...], floating: bool, generator: torch.Generator) -> Tensor:
    """Raw values, masks that hide no row wholly, and equal lengths."""
    draws = _unit(shape, floating, generator)
    if floating:
        return 100 * draws + 1
    draws.view(len(draws), -1)[:, :1] = 1
    return draws


def _wide(shape: tuple[int, ...], floating: bool, generator: torch.Generator) -> Tensor:
    """Amounts in rows of very different sizes, which pass a backbone's cut-offs and bins."""
    sizes = torch.tensor(_WIDE_SIZES, dtype=torch.float64, device="cpu")
    draws = 1 + _unit(shape, True, generator)
    return draws * sizes.view(-1, *[1] * (len(shape) - 1))


def takes_text(backbone: nn.Module, x: Any) -> bool:
    """Whether `x` is to be read as text. The backbone decides that, and no cell does.

    A backbone takes text if it gives features for a made-up one.
    """
    if is_numeric(x):
        return False
    if is_sentence_transformer(backbone):
        return True
    failure: BaseException | None = None
    for texts in _text_trials(backbone):
        try:
            _materialise(backbone, texts[:1])
            embed(backbone, texts[:1])
        except Exception as error:
            failure = error.__cause__ or error
        else:
            return True
    strings = isinstance(x, list | tuple) and x and all(isinstance(cell, str) for cell in x)
    typed = isinstance(x, np.ndarray) and x.dtype.kind in "OUT" and x.ndim == 1
    if strings or typed or is_series(x) or is_table(x):
        raise TypeError(
            "With a backbone, a list of strings, a column or a table is text, and on made-up texts "
            f"this backbone raised {failure!r}. Pass a SentenceTransformer or a function of a list "
            "of strings; or pass tensors, such as a tokeniser's output. If it takes only certain "
            "strings, set backbone.example_input_array to a list of a few PUBLIC ones."
        ) from failure
    return False


def probe_backbone(backbone: nn.Module, like: Any, text: bool = False) -> Tensor:
    """Refuse a backbone that mixes rows shaped `like` a batch. Returns some of their features.

    A trial counts only if its features are finite and differ between rows.
    """
    failure = None
    for trials in [_text_trials(backbone)] if text else _rounds(backbone, like):
        # Texts that each go through alone have no company to be mixed with.
        alone = text and not is_sentence_transformer(backbone)
        found, error = _try_all(backbone, trials, alone)
        if found is not None:
            if alone:
                _refuse_memory(backbone)
            _warn_of_random_pooler(backbone, found[0])
            return found[1]
        failure = failure or error
    outcome = "its features were constant or not finite"
    raise ValueError(
        "The backbone could not be checked for mixing rows: on made-up rows shaped like X, "
        f"{outcome if failure is None else f'it raised {failure!r}'}. If it does take such an "
        "X, set backbone.example_input_array to a batch of a few distinct PUBLIC inputs."
    ) from failure


def output_shape(backbone: nn.Module, like: Any) -> tuple[int, ...] | None:
    """The shape of the features of made-up rows `like` a batch, or None if the backbone fails."""
    rows = take(
        map_leaves(partial(_made_up, _large, torch.Generator().manual_seed(0)), like), [0, 1]
    )
    if not _is_lazy(backbone):  # Or else it might take its shape from these rows.
        with suppress(BackboneError):
            return tuple(embed(backbone, rows).shape)
    return None


def _refuse_memory(backbone: nn.Module) -> None:
    """Show it a new word, and see whether that leaves a trace where nothing is restored."""
    word = "".join(secrets.choice(string.ascii_lowercase) for _ in range(12))
    sizes = [(c, len(c)) for c in reachable(backbone) if isinstance(c, dict | list | set | deque)]
    with suppress(BackboneError):
        embed(backbone, objects([f"the {word} film"]))
    held = gc.get_referents(*reachable(backbone))
    if any(len(c) != n for c, n in sizes) or any(type(v) is str and word in v for v in held):
        raise ValueError(
            "The backbone remembers the texts that it sees, as in a vocabulary or cache that a "
            "function adds to. That would keep private words, and let one row change later ones. "
            "Use a fixed vocabulary or a hash of each word, and no cache."
        )


def _rounds(backbone: nn.Module, like: Any) -> Iterator[Iterable[Any]]:
    """Sets of trials. Each is for a backbone on which none of the earlier ones counted."""
    yield _trials(backbone, like)
    # A last resort, since such values can make sound layers round coarsely.
    yield [map_leaves(partial(_made_up, _wide, torch.Generator().manual_seed(0)), like)]


def _try_all(
    backbone: nn.Module, trials: Iterable[Any], alone: bool
) -> tuple[tuple[Any, Tensor] | None, BaseException | None]:
    """The rows and features of the first trial that counts, and the backbone's first error."""
    found, failure = None, None
    for rows in trials:
        try:
            _materialise(backbone, rows)
            first = embed(backbone, take(rows, slice(4)))
            if first.shape[:1] != (4,):
                raise mixing_error("it does not return one row for each input row")
            if (_check_trial(backbone, rows, first) or alone) and found is None:
                found = take(rows, slice(4)), first
        except BackboneError as error:
            failure = failure or error.__cause__
    return found, failure


def _trials(backbone: nn.Module, like: Any) -> Iterator[Any]:
    generator = torch.Generator().manual_seed(0)
    for recipe in (_unit, _signed, _large):
        yield map_leaves(partial(_made_up, recipe, generator), like)
    if (example := _example(backbone)) is not None and not _are_texts(example):
        if isinstance(like, Entries) and isinstance(example, Mapping):
            example = Entries(example)
        example = map_leaves(torch.as_tensor, example)
        yield take(example, torch.arange(_ROWS) % rows_in(example))


def _text_trials(backbone: nn.Module) -> Iterator[np.ndarray]:
    yield from (objects(texts.split("|")) for texts in _TEXTS)
    if _are_texts(example := _example(backbone)):
        yield objects(example[i % len(example)] for i in range(_ROWS))


def _example(backbone: nn.Module) -> Any:
    owners = (backbone, getattr(backbone, "function", None), *getattr(backbone, "parts", ()))
    examples = (getattr(owner, "example_input_array", None) for owner in owners)
    return next((example for example in examples if example is not None), None)


def _are_texts(example: Any) -> bool:
    return isinstance(example, list | tuple) and bool(example) and isinstance(example[0], str)


def _warn_of_random_pooler(backbone: nn.Module, rows: Any) -> None:
    """Spoil each such pooler's output, to see whether the features come from it."""
    for pooler in random_poolers(backbone):
        with pooler.register_forward_hook(lambda _, __, output: output * math.nan):
            used = False
            with suppress(BackboneError):
                used = bool(embed(backbone, rows).isnan().any())
        if used:
            warnings.warn(
                "The backbone's pooler was not in its checkpoint, so it is drawn at random on each "
                "load, and the head will be useless with any other copy of the model. Save this "
                "one with save_pretrained, or pool in a function, such as "
                "backbone=lambda pixel_values: model(pixel_values).last_hidden_state[:, 0].",
                FitWarning,
                stacklevel=2,
            )


def _made_up(recipe: Recipe, generator: torch.Generator, like: Any) -> Tensor:
    if not isinstance(like, Tensor | np.ndarray) or like.ndim == 0:
        raise TypeError(
            "With a backbone, X must be a tensor or array with one item a row, or a dict or tuple "
            f"of them, not {type(like).__name__}."
        )
    if isinstance(like, np.ndarray):
        like = torch.from_numpy(np.empty((0, *like.shape[1:]), like.dtype.newbyteorder("=")))
    return recipe((_ROWS, *like.shape[1:]), like.is_floating_point(), generator).to(like.dtype)


def _materialise(backbone: nn.Module, rows: Any) -> None:
    """Let lazy layers make their weights, which is a change that must last."""
    if _is_lazy(backbone):
        with torch.no_grad():
            features_of(backbone, rows)


def _is_lazy(backbone: nn.Module) -> bool:
    return any(map(nn.parameter.is_lazy, (*backbone.parameters(), *backbone.buffers())))


def _check_trial(backbone: nn.Module, rows: Any, first: Tensor) -> bool:
    """Raise if row 0 changes with its company. Returns whether a change could have been seen."""
    eps = torch.finfo(first.dtype).eps if first.is_floating_point() else 0.0
    first = first.cpu().double()
    spread, size = float((first - first.mean(dim=0)).norm()), float(first[0].norm())
    if not eps * size < spread < math.inf:  # Saturated features differ only by rounding.
        return False
    moved = embed(backbone, take(rows, [4, 5, 6, 0]))
    # Narrower types round too coarsely for their last digits to be excused as well.
    rounding = _ULPS * min(eps, torch.finfo(torch.float32).eps) * size
    limit = max(_TOLERANCE, 4 * eps) * spread + rounding
    outcomes = [(moved[-1], limit)]
    for company in _company(rows):
        with suppress(BackboneError):  # It may refuse such values.
            outcomes.append((embed(backbone, company)[0], limit))
    with suppress(BackboneError):
        resized = max(_RESIZED_TOLERANCE, _ULPS * eps) * size
        outcomes.append((embed(backbone, take(rows, slice(2)))[0], max(limit, resized)))
    for features, most in outcomes:
        if (
            features.shape != first[0].shape
            or not (features.cpu().double() - first[0]).norm() <= most
        ):
            raise mixing_error("a row's features changed when only the other rows did")
    return True


def _company(rows: Any) -> Iterator[Any]:
    """Batches that start with row 0: its copies, and rows that are far away or not numbers."""

    def scaled(factor: float, value: Tensor) -> Tensor:
        others = value[1:4] * factor if value.is_floating_point() else value[1:4]
        return torch.cat([value[:1], others])

    yield take(rows, [0, 0, 0, 0])
    if not is_loose(rows) and any(value.is_floating_point() for value in leaves(rows)):
        yield from (map_leaves(partial(scaled, factor), rows) for factor in (_FAR, math.nan))
