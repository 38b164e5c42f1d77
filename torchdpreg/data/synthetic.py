"""The paper's three settings as streams, made on the fly and the same on every pass."""

import math
from collections.abc import Iterator, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdpreg.data.shards import Shardable

SETTINGS = ("linear", "least-squares", "binary")
_BLOCK_ROWS = 8192


class SyntheticRows(Shardable):
    """Features with eigenvalues spread from 1 to `condition`, in random directions.

    With s = coef . (x - mean), whose deviation is `signal`, and standard normal noise e:
    "linear" has y = coef . x + e; "least-squares" has y = tanh((s + e) / signal), within [-1, 1];
    and "binary" has labels 0 and 1, with logit s. `tails` makes x Student's t of that many degrees.
    """

    def __init__(
        self,
        rows: int,
        features: int,
        setting: str = "linear",
        mean: float | Sequence[float] = 0.0,
        condition: float = 1.0,
        signal: float = 3.0,
        tails: float | None = None,
        seed: int = 0,
    ) -> None:
        if setting not in SETTINGS:
            raise ValueError(f"setting must be one of {SETTINGS}, not {setting!r}.")
        if not all(isinstance(n, Integral) for n in (rows, features)) or rows < 0 or features < 1:
            raise ValueError("rows and features must be whole numbers, and features at least 1.")
        if not (
            1 <= condition < math.inf and 0 < signal < math.inf and (tails is None or tails > 2)
        ):
            raise ValueError("condition must be at least 1, signal above 0, and tails above 2.")
        self.rows, self._setting, self._seed = rows, setting, seed
        self._signal, self._tails = signal, tails
        random = np.random.default_rng(seed)
        axes = torch.linalg.qr(torch.from_numpy(random.normal(size=(features, features)))).Q
        spreads = torch.logspace(0, math.log10(condition) / 2, features, dtype=torch.float64)
        direction = torch.from_numpy(random.normal(size=features))
        self._root: Tensor = axes * spreads
        self.mean = torch.as_tensor(mean, dtype=torch.float64).expand(features)
        self.covariance = self._root @ self._root.T
        self.coef: Tensor = axes @ (direction / direction.norm() * signal / spreads)

    def batches(self, part: int, parts: int) -> Iterator[tuple[Any, Any]]:
        blocks = math.ceil(self.rows / _BLOCK_ROWS)
        mine = range(blocks * part // parts, blocks * (part + 1) // parts)
        if not mine:
            yield self._block(0, 0)
        for block in mine:
            yield self._block(block, min(_BLOCK_ROWS, self.rows - block * _BLOCK_ROWS))

    def tensors(self) -> tuple[Tensor, Tensor]:
        """All the rows at once."""
        xs, ys = zip(*self.batches(0, 1), strict=True)
        return torch.cat(xs), torch.cat(ys)

    def _block(self, number: int, rows: int) -> tuple[Tensor, Tensor]:
        random = np.random.default_rng([self._seed, 1, number])
        draws = random.normal(size=(rows, len(self.coef)))
        if self._tails is not None:
            draws *= np.sqrt((self._tails - 2) / random.chisquare(self._tails, size=(rows, 1)))
        centred = torch.from_numpy(draws) @ self._root.T
        scores = centred @ self.coef
        if self._setting == "binary":
            y = (scores + torch.from_numpy(random.logistic(size=rows)) > 0).double()
        else:
            y = scores + torch.from_numpy(random.normal(size=rows))
            y = (
                y + self.mean @ self.coef
                if self._setting == "linear"
                else (y / self._signal).tanh()
            )
        return centred + self.mean, y
