"""How an algorithm asks for releases, and how it keeps track of what it has left."""

import math
from collections.abc import Generator
from dataclasses import dataclass, field
from typing import TypeVar

import torch
from torch import Tensor

from torchdpreg.privacy.gate import Released, Terms
from torchdpreg.statistics.base import Statistic
from torchdpreg.statistics.views import View

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Request:
    """Statistics of one view, each with its share of the budget, to be summed in one pass.

    With no statistics it asks for the number of rows, which only replace-one makes public.
    """

    stage: str
    view: View | None
    parts: tuple[tuple[Statistic, float], ...]


Steps = Generator[Request, list[Released], T]


@dataclass
class Result:
    """What a fit found: its buffers, and lines for the report. `warnings` are also warned of."""

    tensors: dict[str, Tensor]
    left_out: dict[int, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    settings: dict[str, object] = field(default_factory=dict)


class Budget:
    """The share of mu squared, and the passes over the data, that a fit has not used yet."""

    def __init__(
        self, terms: Terms, passes: float = math.inf, spare_bytes: float = 0, exact: bool = True
    ) -> None:
        self.terms = terms
        self.left = 1.0
        self.passes = passes
        # Memory that the driver can spare for a compact copy of wide rows.
        self.spare_bytes = spare_bytes
        # Whether a row's bits are its own. A backbone's rounding can depend on the rest of the
        # batch, and a sample by hash would turn that into whole rows coming and going.
        self.exact = exact
        # The mu that add-remove of one row would need for the same noise, for planning only.
        self.mu = (
            terms.cost.mu / terms.rows_per_person / (1.7 if terms.neighbours == "replace" else 1)
        )
        self._kept: dict[type, str] = {}

    def is_kept(self, view: View | None) -> bool:
        """Whether the driver can answer for `view` without a pass."""
        return view is not None and any(self._kept.get(type(v)) == v.key for v in view.chain())

    def allows(self, view: View, wanted: int, reserve: int) -> int:
        """How many of `wanted` requests of `view` leave `reserve` passes for later stages."""
        if self.is_kept(view) or (self.passes > reserve and any(v.keep for v in view.chain())):
            return wanted
        return int(max(0, min(wanted, self.passes - reserve)))

    def ask(
        self, stage: str, view: View | None, *parts: tuple[Statistic, float]
    ) -> Steps[list[Released]]:
        """Release each statistic for its share."""
        self.left -= sum(share for statistic, share in parts if statistic.mechanism == "gaussian")
        self.passes -= not self.is_kept(view)
        self._kept.update({type(v): v.key for v in (view.chain() if view else []) if v.keep})
        return (yield Request(stage, view, parts))

    def one(
        self, stage: str, view: View | None, statistic: Statistic, share: float
    ) -> Steps[Released]:
        """Release one statistic."""
        return (yield from self.ask(stage, view, (statistic, share)))[0]


def clamp(value: float, low: float, high: float) -> float:
    """`value`, moved into [low, high]."""
    return max(low, min(value, high))


def vector(values: object) -> Tensor:
    """Public numbers as a float64 tensor on the CPU."""
    return torch.as_tensor(values, dtype=torch.float64, device="cpu")
