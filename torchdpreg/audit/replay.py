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
        yield one, _distance(one, other)


def check_spend(recording: Recording) -> Iterator[str]:
    """Whether each release was charged what its noise costs, and all no more than the claim."""
    job, parts = recording.job, list(recording.parts())
    if job is None:
        return
    charged = job.ledger.releases
    if len(charged) != len(parts):
        yield f"{len(parts)} releases were made, and {len(charged)} were charged"
        return
    for part, release in zip(parts, charged, strict=True):
        paid = release.cost.mu if part.gaussian else release.cost.epsilon
        if not part.sensitivity <= paid * part.released.noise * (1 + 1e-12):
            yield f"{part.stage}: {part.name} got less noise than was paid for"
    spent = total(release.cost for release in charged)
    if parts and spent.delta > parts[0].terms.cost.delta:
        yield f"the thresholds took delta {spent.delta:.3g}, more than was reserved for them"
    epsilon = spent.as_epsilon(job.delta)
    if epsilon > min(job.epsilon, job.ledger.epsilon(job.delta)):
        yield f"the releases cost epsilon {epsilon:.6g}, more than was claimed"


def _distance(one: Part, other: Part) -> float:
    """The distance between two exact sums. NaN is infinitely far from everything."""
    a, b = one.exact, other.exact
    if isinstance(a, Counter) and isinstance(b, Counter):
        keys = {*a, *b}
        if one.floor:
            ours, theirs = ({key for key in sums if sums[key] >= one.floor} for sums in (a, b))
            if not _left_to_threshold(one, [max(a[key], b[key]) for key in ours ^ theirs]):
                return math.inf
            keys = ours & theirs
        gaps = np.array([0, *(a[key] - b[key] for key in keys)])
    elif isinstance(a, Counter) or isinstance(b, Counter) or a.shape != b.shape:
        return math.inf
    else:
        gaps = a - b
    norm = float(np.linalg.norm(gaps, 2 if one.gaussian else 1))
    return math.inf if math.isnan(norm) else norm


def _left_to_threshold(part: Part, counts: list[int]) -> bool:
    """Whether the counts that reach the floor in one data set only are few and low enough."""
    rows = part.terms.rows_per_person
    most = rows * part.keys_per_row * (2 if part.terms.neighbours == "replace" else 1)
    return len(counts) <= most and max(counts, default=0) < part.floor + rows
