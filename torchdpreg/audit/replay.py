"""The record-and-replay audit.

Given the same released values, a fit on a neighbouring data set must make the same requests and
give the same outputs, and each pair of un-noised sums must be within the stated sensitivity.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from torchdpreg.audit.noise import check_noise
from torchdpreg.audit.outputs import same
from torchdpreg.audit.record import Part, Recording, record
from torchdpreg.estimators.base import Estimator
from torchdpreg.privacy.gate import Sum
from torchdpreg.privacy.records import total


def audit(
    make: Callable[[], Estimator], data: Sequence[Any], neighbour: Sequence[Any]
) -> list[str]:
    """The violations that two neighbouring data sets show. `make` gives a new, seeded estimator."""
    first = record(lambda: make().fit(*data))
    second = record(lambda: make().fit(*neighbour), replaying=first)
    return [*check_fit(first), *compare(first, second)]


def check_fit(recording: Recording) -> Iterator[str]:
    """What is wrong with one fit by itself. Two fits that fail alike show nothing."""
    if recording.error is not None:
        yield f"the fit failed, so it shows nothing: {recording.outputs['error']}"
    elif not recording.steps:
        yield "the fit made no release that the audit could see"
    yield from check_spend(recording)
    yield from check_noise(list(recording.parts()))


def compare(first: Recording, second: Recording) -> Iterator[str]:
    """How a replay differs from the fit that it replays."""
    for number, (one, other) in enumerate(zip(first.steps, second.steps, strict=False)):
        where = f"request {number} ({one.request.stage})"
        if not same(one.request, other.request):
            yield f"{where} depends on the rows"
            return
        if [a.noise for a in one.released] != [a.noise for a in other.released]:
            yield f"{where} has a noise scale that depends on the rows"
        if not one.request.parts and not same(one.released, other.released):
            yield f"{where} gives out a number of rows that is not public"
    for part, moved in moves(first, second):
        if not moved <= part.sensitivity:
            yield (
                f"{part.stage}: {part.name} moved by {moved:.6g}, past its sensitivity "
                f"{part.sensitivity:.6g}"
            )
    if len(first.steps) != len(second.steps):
        yield "the number of requests depends on the rows"
    if first.error is None and second.error is not None:
        yield f"the error depends on the rows: {second.outputs['error']}"
        return
    for name in first.outputs | second.outputs:
        if not same(first.outputs.get(name), second.outputs.get(name)):
            yield f"the {name} depends on the rows"


def moves(first: Recording, second: Recording) -> Iterator[tuple[Part, float]]:
    """Each release of a fit, and how far its exact sum lies from the replay's."""
    for one, other in zip(first.parts(), second.parts(), strict=False):
        yield one, distance(one.exact, other.exact, 2 if one.gaussian else 1)


def check_spend(recording: Recording) -> Iterator[str]:
    """Whether each release was charged what its noise costs, and all no more than the claim."""
    estimator, parts = recording.estimator, list(recording.parts())
    if estimator is None:
        return
    charged = estimator.ledger.releases
    if len(charged) != len(parts):
        yield f"{len(parts)} releases were made, and {len(charged)} were charged"
        return
    for part, release in zip(parts, charged, strict=True):
        paid = release.cost.mu if part.gaussian else release.cost.epsilon
        if not part.sensitivity <= paid * part.released.noise * (1 + 1e-12):
            yield f"{part.stage}: {part.name} got less noise than was paid for"
    epsilon = total(release.cost for release in charged).as_epsilon(estimator.delta)
    if epsilon > min(estimator.epsilon, estimator.ledger.epsilon(estimator.delta)):
        yield f"the releases cost epsilon {epsilon:.6g}, more than was claimed"


def distance(a: Sum, b: Sum, order: int) -> float:
    """The distance between two sums. NaN is infinitely far from everything."""
    if isinstance(a, Counter) or isinstance(b, Counter):
        gaps = np.array([a[key] - b[key] for key in {*a, *b}] or [0.0])
    else:
        gaps = a - b if a.shape == b.shape else np.array([math.inf])
    norm = float(np.linalg.norm(gaps, order))
    return math.inf if math.isnan(norm) else norm
