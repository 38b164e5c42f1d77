"""Whether noise has the size that was paid for, and is new each time.

Noise is turned into scores that are independent and standard normal if all is well. Each test of
them has an exact p-value, but for the grid's rounding of under a two-thousandth of the scale.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special
from scipy.spatial.distance import pdist

from torchdpreg.algorithms.protocol import Request, Result, Steps
from torchdpreg.audit.record import Part
from torchdpreg.passes.leader import Leader
from torchdpreg.privacy.gate import Gate, Released, Sum, read_levels
from torchdpreg.privacy.ledger import PrivacyLedger
from torchdpreg.privacy.noise import grid_for
from torchdpreg.privacy.records import Release

# The chance that one test fails on sound noise. An audit makes fewer than 10,000 of them.
FALSE_ALARM = 1e-13
# A statistic is released this often in each of this many fits. Half the noise in a single entry
# then lies over ten standard errors beyond what the test lets through.
REPEATS, FITS = 8, 64
# Two releases' noise is compared on this many entries: enough that a match cannot be chance.
_COMPARED = 16
# Bins in a made-up sparse sum, and the noise scales by which its counts clear any threshold.
_BINS, _CLEAR = 16, 1000


def check_noise(parts: Sequence[Part]) -> Iterator[str]:
    """Whether the noise in one fit is on its grid, of its stated size, and never used twice."""
    scores = defaultdict(list)
    for part in parts:
        if isinstance(part.exact, Counter):
            continue
        if np.any(part.released.value % grid_for(part.released.noise) != 0):
            yield f"{part.name} is off its grid"
        noise = (part.released.value - part.exact).reshape(-1) / part.released.noise
        scores[part.name].append(_normal_scores(noise, part.gaussian))
    for name, draws in scores.items():
        # Rounding makes an exact zero likely, so a handful of draws is no evidence.
        if len(pooled := np.concatenate(draws)) >= _COMPARED and not _standard(pooled):
            yield f"{name} got {_size(pooled):.2f} times the stated noise"
    starts = [z[:_COMPARED] for draws in scores.values() for z in draws if len(z) >= _COMPARED]
    if len(starts) > 1:
        gaps = pdist(np.stack(starts), "sqeuclidean") / 2
        if special.chdtr(_COMPARED, gaps.min()) * len(gaps) < FALSE_ALARM:
            yield "two releases got the same noise"


def check_repeated(part: Part) -> Iterator[str]:
    """Release one sum many times, with the system's own bits, and test its noise."""
    name, share = part.name, min(part.share, 1 / REPEATS)
    exact = _tall_bins(part, share) if isinstance(part.exact, Counter) else part.exact
    draws = []
    repeats = 1 if part.floor else REPEATS  # One release of levels may take all of a fit's delta.
    for _ in range(FITS * REPEATS // repeats):
        for released, charge in release_again(part, share, exact, repeats):
            paid = charge.cost.mu if part.gaussian else charge.cost.epsilon
            draws.append(_errors(part, released, exact) * paid / part.sensitivity)
    scores = _normal_scores(np.stack(draws), part.gaussian)
    if not _standard(scores.reshape(-1)):
        yield f"{name} got {_size(scores):.2f} times the noise that was paid for"
    elif not _standard(scores):
        yield f"an entry of {name} got {_size(scores, 0).min():.2f} times its noise"
    elif not _bell_shaped(scores.reshape(-1)):
        yield f"{name}'s noise does not follow its law"
    # Up to `REPEATS` apart are the releases of one fit, and the same release of the next fit.
    if not all(_standard(_differences(scores, lag)) for lag in range(1, REPEATS + 1)):
        yield f"{name}'s noise is not independent between releases"
    if scores.shape[1] > 1 and not _standard(_differences(scores.T, 1)):
        yield f"{name}'s noise is not independent between entries"


def release_again(
    part: Part, share: float, exact: Sum, times: int
) -> list[tuple[Released, Release]]:
    """Release `exact` in a new, unseeded fit on the terms of `part`. Gives each with its charge."""
    request = Request(part.stage, None, ((part.statistic, share),))
    answers: list[Released] = []

    def algorithm() -> Steps[Result]:
        for _ in range(times):
            answers.extend((yield request))
        return Result({})

    ledger = PrivacyLedger()
    leader = Leader(algorithm(), Gate.reserve(ledger, replace(part.terms, seed=None), "audit"))
    for _ in range(times):
        leader.answer(request, [exact.copy()], 0)
    return list(zip(answers, ledger.releases, strict=True))


def made_up_bins(part: Part, counts: Sequence[int]) -> Counter[Any]:
    """A sparse sum of the same form as `part`'s, with these counts."""
    return Counter(
        {(0, (str if part.floor else float)(i)): count for i, count in enumerate(counts)}
    )


def shown_counts(part: Part, released: Released) -> dict[Any, float]:
    """The noisy count of each bin that a sparse release shows."""
    if part.floor:
        return {(column, text): count for column, text, count in read_levels(released.value)}
    return {(int(column), name): count for column, name, count in released.value.tolist()}


def _tall_bins(part: Part, share: float) -> Counter[Any]:
    scale = part.released.noise * part.share / share
    return made_up_bins(part, [math.ceil(_CLEAR * scale + part.sensitivity) + part.floor] * _BINS)


def _errors(part: Part, released: Released, exact: Sum) -> np.ndarray:
    if isinstance(exact, Counter):
        shown = shown_counts(part, released)
        return np.array([shown.get(key, math.nan) - count for key, count in exact.items()])
    errors: np.ndarray = (released.value - exact).reshape(-1)
    return errors


def _normal_scores(noise: np.ndarray, gaussian: bool) -> np.ndarray:
    if gaussian:
        return noise
    scores: np.ndarray = -np.sign(noise) * special.ndtri_exp(-np.abs(noise) - math.log(2))
    return scores


def _size(scores: np.ndarray, axis: int | None = None) -> Any:
    return np.sqrt(np.square(scores).mean(axis=axis))


def _standard(scores: np.ndarray) -> bool:
    """A two-sided chi-squared test of each column, with Bonferroni's correction."""
    squares = np.square(scores).sum(axis=0)
    tails = np.minimum(special.chdtr(len(scores), squares), special.chdtrc(len(scores), squares))
    return bool(2 * tails.min() * tails.size >= FALSE_ALARM)


def _bell_shaped(scores: np.ndarray) -> bool:
    """A Kolmogorov test, by the Dvoretzky-Kiefer-Wolfowitz bound with room for the grid."""
    chances = special.ndtr(np.sort(scores))
    gap = np.abs(chances - (np.arange(len(scores)) + 0.5) / len(scores)).max()
    return bool(gap <= math.sqrt(math.log(2 / FALSE_ALARM) / 2 / len(scores)) + 2**-11)


def _differences(scores: np.ndarray, lag: int) -> np.ndarray:
    """Differences of disjoint pairs of rows `lag` apart: standard normal if independent."""
    pairs = scores[: len(scores) // (2 * lag) * 2 * lag].reshape(-1, 2, lag, scores.shape[1])
    differences: np.ndarray = (pairs[:, 0] - pairs[:, 1]).reshape(-1) / math.sqrt(2)
    return differences
