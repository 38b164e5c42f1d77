"""The record-and-replay audit.

Given the same released values, a fit on a neighbouring data set must make the same requests and
give the same outputs, and each pair of un-noised sums must be within the stated sensitivity.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdpreg.audit.record import Recording, record
from torchdpreg.estimators.base import Estimator
from torchdpreg.privacy.gate import Sum
from torchdpreg.privacy.noise import grid_for
from torchdpreg.privacy.records import Cost, total

# Noise is called too small once its variance is this many standard errors short. A correct fit
# does that by chance less than once in a billion.
_NOISE_ERRORS = 6.5


def audit(
    make: Callable[[], Estimator], data: Sequence[Any], neighbour: Sequence[Any]
) -> list[str]:
    """The violations that two neighbouring data sets show. `make` gives a new, seeded estimator."""
    first = record(make(), data)
    second = record(make(), neighbour, replaying=first)
    return [*check_spend(first), *check_noise(first), *compare(first, second)]


def compare(first: Recording, second: Recording) -> Iterator[str]:
    """How a replay differs from the fit that it replays."""
    estimator = first.estimator
    for number, (one, other) in enumerate(zip(first.steps, second.steps, strict=False)):
        where = f"request {number} ({one.request.stage})"
        if not same(one.request, other.request):
            yield f"{where} depends on the rows"
            return
        if [a.noise for a in one.released] != [a.noise for a in other.released]:
            yield f"{where} has a noise scale that depends on the rows"
        if not one.request.parts and not same(one.released, other.released):
            yield f"{where} gives out a number of rows that is not public"
        for (statistic, _), a, b in zip(one.request.parts, one.sums, other.sums, strict=True):
            stated = estimator.rows_per_person * statistic.sensitivity(estimator.neighbours)
            moved = distance(a, b, 2 if statistic.mechanism == "gaussian" else 1)
            if not moved <= stated:
                name = type(statistic).__name__
                yield f"{where}: {name} moved by {moved:.6g}, past its sensitivity {stated:.6g}"
    for what, here, there in (
        ("number of requests", len(first.steps), len(second.steps)),
        ("error", first.error, second.error),
        ("warnings", first.warnings, second.warnings),
        ("fitted model", _outputs(first), _outputs(second)),
    ):
        if not same(here, there):
            yield f"the {what} depends on the rows"


def check_spend(recording: Recording) -> Iterator[str]:
    """Whether the noise that was used is in the ledger, and adds up to no more than the claim."""
    estimator, costs = recording.estimator, []
    for step in recording.steps:
        for (statistic, _), released in zip(step.request.parts, step.released, strict=False):
            ratio = (
                estimator.rows_per_person
                * statistic.sensitivity(estimator.neighbours)
                / released.noise
            )
            costs.append(
                Cost(mu=ratio) if statistic.mechanism == "gaussian" else Cost(epsilon=ratio)
            )
    charged = estimator.ledger.releases
    if len(charged) != len(costs):
        yield f"{len(costs)} releases were made, and {len(charged)} were charged"
    spent = total(costs) + Cost(delta=sum(release.cost.delta for release in charged))
    epsilon = spent.as_epsilon(estimator.delta)
    if epsilon > min(estimator.epsilon, estimator.ledger.epsilon(estimator.delta)):
        yield f"the releases cost epsilon {epsilon:.6g}, more than was claimed"


def check_noise(recording: Recording) -> Iterator[str]:
    """Whether each kind of statistic got noise of the stated size, on the stated grid."""
    errors = defaultdict(list)
    for step in recording.steps:
        for (statistic, _), exact, released in zip(
            step.request.parts, step.sums, step.released, strict=False
        ):
            name = type(statistic).__name__
            if isinstance(exact, Counter):
                continue
            if np.any(released.value % grid_for(released.noise) != 0):
                yield f"{name} is off its grid"
            unit = released.noise * (1.0 if statistic.mechanism == "gaussian" else math.sqrt(2))
            errors[name].append((released.value - exact) / unit)
    for name, parts in errors.items():
        squares = np.square(np.concatenate(parts))
        if not squares.mean() >= 1 - _NOISE_ERRORS * math.sqrt(2 / len(squares)):
            yield f"{name} got {math.sqrt(squares.mean()):.2f} times the stated noise"


def distance(a: Sum, b: Sum, order: int) -> float:
    """The distance between two sums. NaN is infinitely far from everything."""
    if isinstance(a, Counter) or isinstance(b, Counter):
        return float(sum(abs(a[key] - b[key]) for key in {*a, *b}))
    norm = float(np.linalg.norm(a - b, order))
    return math.inf if math.isnan(norm) else norm


def same(a: Any, b: Any) -> bool:
    """Exact equality of nested public values. A view's key is a random name, and is ignored."""
    if type(a) is not type(b):
        return False
    if isinstance(a, Tensor | np.ndarray):
        a, b = (torch.as_tensor(part).cpu().double().numpy() for part in (a, b))
        return bool(np.array_equal(a, b, equal_nan=True))
    if is_dataclass(a):
        return all(
            same(getattr(a, f.name), getattr(b, f.name)) for f in fields(a) if f.name != "key"
        )
    if isinstance(a, list | tuple):
        return len(a) == len(b) and all(map(same, a, b))
    return bool(a == b)


def _outputs(recording: Recording) -> list[Any]:
    estimator = recording.estimator
    if recording.error is not None:
        return []
    return [
        list(estimator.named_buffers()),
        estimator.report().to_dict(),
        estimator._fitted().settings,
    ]
