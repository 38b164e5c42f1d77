"""How an algorithm asks for releases, and how it keeps track of what it has left."""

import math
from collections.abc import Generator
from dataclasses import dataclass, field
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchdpreg.privacy.gate import Released, Terms
from torchdpreg.statistics.base import Statistic
from torchdpreg.statistics.views import View

T = TypeVar("T")

# Raise this with any change to what the algorithms request. A checkpoint of another revision then
# goes on from its last milestone, and what it released after that counts as spent.
REVISION = 8
# Marks a milestone whose answers are an earlier revision's softmax steps, which a head still takes.
REPLAYING = "replaying"
# The solver's noise adds about 10 / (mu^2 * rows a feature) to a coefficient's sampling variance.
# So a share of (mu^2 * rows a feature) over this costs a twentieth of that variance.
NEGLIGIBLE = 200


@dataclass(frozen=True, eq=False)
class Milestone:
    """The public state of a fit between two stages, from which any algorithm can go on.

    `state` holds each stage's findings by name, as tensors, numbers, text, lists and dicts.
    """

    state: dict[str, Any] = field(default_factory=dict)
    left: float = 1.0
    passes_used: int = 0
    # The key of the kept view of each class.
    kept: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Request:
    """Statistics of one view, each with its share of the budget, to be summed in one pass.

    With no statistics it asks for the number of rows, which only replace-one makes public.
    """

    stage: str
    view: View | None
    parts: tuple[tuple[Statistic, float], ...]
    # Set on the first request after a stage has ended.
    milestone: Milestone | None = None


Steps = Generator[Request, list[Released], T]


@dataclass
class Result:
    """What a fit found: its buffers, and lines for the report. `warnings` are also warned of."""

    tensors: dict[str, Tensor]
    left_out: dict[int, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    settings: dict[str, object] = field(default_factory=dict)
    # As `tensors`, by level of the columns that were looked up: each one's less its reference's.
    levels: dict[str, Tensor] = field(default_factory=dict)
    # The features, and after them the targets, that public rows proved to be wrong about.
    disputed: list[int] = field(default_factory=list)


class Budget:
    """The share of mu squared, and the passes over the data, that a fit has not used yet."""

    def __init__(
        self, terms: Terms, passes: float = math.inf, spare_bytes: float = 0, exact: bool = True
    ) -> None:
        self.terms = terms
        self.left = 1.0
        self.passes = passes
        # Memory that the driver can spare for a compact copy of whitened rows.
        self.spare_bytes = spare_bytes
        # Whether a row's bits are its own. A backbone's rounding can depend on the rest of the
        # batch, and a sample by hash would turn that into whole rows coming and going.
        self.exact = exact
        # The mu that add-remove of one row would need for the same noise, for planning only.
        self.mu = (
            terms.cost.mu / terms.rows_per_person / (1.7 if terms.neighbours == "replace" else 1)
        )
        self._kept: dict[str, str] = {}
        self._state: dict[str, Any] = {}
        self._passes_used = 0
        self._milestone: Milestone | None = None

    @property
    def passes_used(self) -> int:
        """The passes over the data so far."""
        return self._passes_used

    def unmissed(self, rows: float, features: float) -> float:
        """The share that the solver would hardly miss, in a table of this size. It may pass one."""
        return self.mu**2 * rows / features / NEGLIGIBLE

    def resume(self, milestone: Milestone) -> None:
        """Stand where another run stood at `milestone`."""
        self._state, self._kept = dict(milestone.state), dict(milestone.kept)
        self.left, self._passes_used = milestone.left, milestone.passes_used
        self.passes -= milestone.passes_used

    def recall(self, name: str) -> Any:
        """What was last saved under `name`, or None."""
        return self._state.get(name)

    def save(self, name: str, findings: Any) -> None:
        """End a stage. Checkpoints hold its `findings`, which must be plain and never changed."""
        self._state[name] = findings
        self._milestone = Milestone(
            dict(self._state), self.left, self._passes_used, dict(self._kept)
        )

    def stage(self, name: str, steps: Steps[T]) -> Steps[T]:
        """Run `steps` and save their plain result, unless a checkpoint already holds it."""
        if name not in self._state:
            self.save(name, (yield from steps))
        findings: T = self._state[name]
        return findings

    def is_kept(self, view: View | None) -> bool:
        """Whether the driver can answer for `view` without a pass."""
        chain = view.chain() if view else []
        return any(self._kept.get(type(link).__name__) == link.key for link in chain)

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
        if not self.is_kept(view):
            self.passes -= 1
            self._passes_used += 1
        self._kept |= {type(v).__name__: v.key for v in (view.chain() if view else []) if v.keep}
        milestone, self._milestone = self._milestone, None
        return (yield Request(stage, view, parts, milestone))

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
