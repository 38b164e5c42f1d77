"""What a device can do, and where each part of a pass therefore runs.

Rows are read, filtered, sampled and counted on the CPU, since the shapes of that work depend on the
values and a device would have to stop for each. From the frame on, all is products of fixed shape.
"""

import copy
from dataclasses import dataclass, fields, is_dataclass
from functools import cache
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchdpreg.rows import Rows
from torchdpreg.statistics.clipping import size_marks
from torchdpreg.statistics.exact_softmax import ExactGradient, ExactMistakes, ExactSlopes, Logits
from torchdpreg.statistics.products import is_exact, product_on
from torchdpreg.statistics.quantised import ExactMoment, Quantised

T = TypeVar("T")
CPU = torch.device("cpu")
# What torch raises for a dtype or an operation that a device lacks, or may not use.
_REFUSALS = (RuntimeError, TypeError)


@dataclass(frozen=True)
class Places:
    """The devices for float64 sums and for integer sums."""

    floats: torch.device = CPU
    integers: torch.device = CPU

    @staticmethod
    def on(device: torch.device) -> "Places":
        """`device` for all that a trial on made-up rows shows it can do, and else the CPU."""
        if device.type == "cpu":
            return Places()
        floats, integers = _sums_floats(device), _sums_integers(device)
        return Places(device if floats else CPU, device if integers else CPU)


@cache
def has_float64(device: torch.device) -> bool:
    """Whether `device` can hold float64. Apple's GPUs cannot."""
    if device.type == "cpu":
        return True
    try:
        torch.zeros(1, dtype=torch.float64, device="cpu").to(device)
    except (TypeError, NotImplementedError):
        return False
    return True


def float64_place(device: torch.device) -> torch.device:
    """`device` if it can hold float64, and else the CPU."""
    return device if has_float64(device) else CPU


def onto(values: Tensor, device: torch.device) -> Tensor:
    """`values` on `device`, in float32 if they are in a float64 that it cannot hold."""
    narrow = values.dtype == torch.float64 and not has_float64(device)
    return (values.float() if narrow else values).to(device)


def moved(value: T, device: torch.device) -> T:
    """A statistic or view with its public tensors on `device`."""
    there: Any = value
    if device.type == "cpu":
        return value
    if isinstance(value, Tensor):
        there = value.to(device)
    elif isinstance(value, tuple):
        there = tuple(moved(item, device) for item in value)
    elif is_dataclass(value):
        there = copy.copy(value)
        names = [field.name for field in fields(value)]
        for name in vars(value).keys() - names:  # What it cached is on the CPU.
            del vars(there)[name]
        vars(there).update({n: moved(getattr(value, n), device) for n in names if n != "parent"})
    return there  # type: ignore[no-any-return]


def _trial_rows() -> Tensor:
    return torch.arange(40, dtype=torch.float64, device="cpu").sin().reshape(8, 5) * 3


def _sums_floats(device: torch.device) -> bool:
    if not has_float64(device):
        return False

    def sums(rows: Tensor) -> Tensor:
        return torch.cat([(rows.T @ rows).reshape(-1), size_marks(rows[:, 1].abs(), 1.0)]).cpu()

    try:
        return torch.allclose(sums(_trial_rows().to(device)), sums(_trial_rows()), 1e-12, 1e-12)
    except _REFUSALS:
        return False


def _sums_integers(device: torch.device) -> bool:
    """Whether the exact statistics run there, and come within rounding of the CPU's."""
    x = _trial_rows()
    rows, logits = Quantised().apply(Rows(x, (x[:, :1] > 0).double())), Logits.of(x[:2], 2)
    trials = (
        ExactMoment(9.0, 5),
        ExactGradient(2.0, logits),
        ExactSlopes(logits, (1.0,), 4.0),
        ExactMistakes(logits, 4.0),
    )
    try:
        for statistic in trials:
            here, there = statistic.sum(rows), moved(statistic, device).sum(rows.to(device))
            if (there.long().cpu() - here).abs().max() > here.abs().max() / 50:
                return False
    except _REFUSALS:
        return False
    return is_exact(product_on(device), device)
