"""Backbones of tensors and of texts: sound ones, and ones that mix rows or remember them."""

import pickle
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from torchdpreg.audit.subjects import EPSILON, ROWS, quick
from torchdpreg.audit.trial import Check, Trial
from torchdpreg.estimators.linear import PrivateLinearRegression

# What a refusal of a backbone says.
_REFUSAL = "(?i)backbone"
# So many inputs that a few random rows all have about the same range, as images do.
_WIDE = 784


class _Centring(nn.Module):
    """It subtracts the batch's mean, and gives NaN for a row with no value over 1."""

    def forward(self, x: Tensor) -> Tensor:
        return (x - x.mean(dim=0)) * (mask := (x > 1).sum(dim=1, keepdim=True)) / mask


class _Remembering(nn.Module):
    """It keeps a value of the last row that it saw, even in eval mode."""

    last: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("last", torch.zeros(()))

    def forward(self, x: Tensor) -> Tensor:
        self.last.copy_(x[-1, 0])
        return x


class _Vocabulary:
    """It numbers words as it meets them."""

    def __init__(self) -> None:
        self.numbers: dict[str, int] = {}

    def __call__(self, text: str) -> Tensor:
        words = text.split()
        return torch.tensor([len(w) + self.numbers.setdefault(w, len(self.numbers)) for w in words])


class _Padding(nn.Module):
    """It averages over the padding to the longest text, and its tokeniser remembers words."""

    def __init__(self) -> None:
        super().__init__()
        self.tokeniser = _Vocabulary()

    def forward(self, texts: list[str]) -> Tensor:
        tokens = nn.utils.rnn.pad_sequence([*map(self.tokeniser, texts)], batch_first=True).double()
        return torch.stack([tokens.mean(dim=1), tokens[:, 0]], dim=1)


def in_training(width: int) -> nn.Module:
    """A backbone that is sound in eval mode only."""
    return nn.Sequential(nn.Linear(width, 3), nn.BatchNorm1d(3), nn.Dropout()).double()


def _observed(width: int) -> nn.Module:
    quantization: Any = torch.ao.quantization
    backbone: Any = nn.Sequential(quantization.QuantStub(), nn.Linear(width, 3))
    backbone.qconfig = quantization.default_qconfig
    return quantization.prepare(backbone)  # type: ignore[no-any-return]


def _dynamic(width: int) -> nn.Module:
    quantization: Any = torch.ao.quantization
    return quantization.quantize_dynamic(nn.Sequential(nn.Linear(width, 3)))  # type: ignore[no-any-return]


def _check(
    build: Callable[[int], nn.Module], width: int, refusal: str | None, trial: Trial
) -> None:
    def fit(x: Tensor) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Of deprecations in torch, some only once.
            backbone = build(width)
        return {"model": quick().fit(x, backbone=backbone), "backbone": backbone}

    x = torch.from_numpy(np.random.default_rng(0).uniform(1, 3, (ROWS, width))).float()
    trial.neighbours(fit, x, torch.cat([x, 1e3 * x[:1]]), refusal=refusal)


def _texts(as_loader: bool, trial: Trial) -> None:
    def fit(rows: list[tuple[Any, float]]) -> Any:
        backbone, model = _Padding(), PrivateLinearRegression(epsilon=EPSILON, seed=0)
        data = [DataLoader(rows, 64)] if as_loader else zip(*rows, strict=True)  # type: ignore[arg-type]
        return {"model": model.fit(*data, backbone=backbone), "backbone": pickle.dumps(backbone)}

    sizes = np.random.default_rng(0).integers(1, 9, (ROWS // 2, 2))
    rows = [(" ".join(["a" * letters] * words), float(letters)) for letters, words in sizes]
    cells = ("a secret " * 500, None, "", 7.0, np.ones(3), {"input_ids": "q"})
    trial.neighbours(fit, rows, *([(cell, 1.0), *rows] for cell in cells))


def _tokens(trial: Trial) -> None:
    """The backbone's width is the number of tokens, which the first row must not set."""

    def fit(rows: list[Any]) -> Any:
        tokens = {"input_ids": rows, "attention_mask": [row and np.sign(row) for row in rows]}
        model = PrivateLinearRegression(epsilon=EPSILON, seed=0)
        return model.fit(tokens, [1.0] * len(rows), backbone=lambda input_ids: input_ids.double())

    rows = np.random.default_rng(0).integers(0, 5, (ROWS // 2, 3)).tolist()
    trial.neighbours(fit, rows, *([row, *rows] for row in ([900, 0, 0], [1] * 5, None)))


CHECKS = (
    Check("tokens, and a backbone that needs their padding", _tokens),
    Check("a list of texts, and a backbone that pads and remembers", partial(_texts, False)),
    Check("a loader of texts, and a backbone that pads and remembers", partial(_texts, True)),
    Check("a backbone left in training mode", partial(_check, in_training, 4, None)),
    Check("a backbone that centres its batch", partial(_check, lambda _: _Centring(), 4, _REFUSAL)),
    Check("a backbone that remembers", partial(_check, lambda _: _Remembering(), 4, _REFUSAL)),
    Check(
        "a backbone with observers",
        partial(_check, _observed, 4, _REFUSAL),
        ("torch.ao.quantization",),
    ),
    Check(
        "a dynamically quantised backbone",
        partial(_check, _dynamic, _WIDE, _REFUSAL),
        ("torch.ao.quantization",),
    ),
)
