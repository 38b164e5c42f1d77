"""Which bins of a noisy histogram hold rows, and the chance of being wrong about it.

A run of bins is accepted if its sum passes a test. A release that takes a share of the budget
divides that share of a fixed chance among its tests, and the shares sum to under one. By the union
bound, the chance that a run with no row in it passes anywhere in a fit is under `FALSE_TARGET` for
the targets, and `FALSE_FEATURE` for the features.

Weaker evidence counts only where a false cell does bounded harm: for zero, for bins within a
few octaves of rows that were found, and for a feature's first cells.
"""

import math
from functools import lru_cache

import numpy as np
from scipy.special import ndtri

# Small tables pay for a lower chance with columns that are not found.
FALSE_TARGET, FALSE_FEATURE = 2e-3, 1e-2
# A feature's first cells may be false this many times as often. That can only widen the scale of
# rows that surely differ, or else be contradicted by the count of outliers.
FEATURE_ODDS = 10.0
# The chance allowed where a false alarm can do only bounded harm.
FALSE_ALARM = 0.01
# A bin beside an accepted one needs this standard score, and such bins reach this many octaves.
NEIGHBOUR, NEARBY = 1.8, 3
# Rows too thinly spread to show in one bin may show in a run of these widths, of either sign or
# of both.
_WIDTHS = (1, 2, 4)


def deviations(chance: np.ndarray | float) -> np.ndarray:
    """The standard score that noise passes with this chance."""
    scores: np.ndarray = -ndtri(chance)
    return scores


def exponents(bins: int) -> np.ndarray:
    """The exponent of each inner bin in one half of an `OctaveHistogram`."""
    return np.arange(1 - bins // 4, bins // 4 - 1)


@lru_cache(maxsize=64)
def prior(low: float, high: float, bins: int) -> np.ndarray:
    """Weights for the octaves that sum to one: even from `low` to `high`, and falling outside."""
    outside = np.abs(exponents(bins) - np.clip(exponents(bins), math.log2(low), math.log2(high)))
    weights: np.ndarray = (1 + outside) ** -3
    weights /= weights.sum()
    weights.flags.writeable = False  # It is shared.
    return weights


def thresholds(chances: np.ndarray) -> np.ndarray:
    """The score that each run about an octave needs, if together they have that octave's chance."""
    return deviations(chances / (3 * len(_WIDTHS)))


def best_run(scores: np.ndarray, needed: np.ndarray) -> tuple[np.ndarray, float]:
    """The run of bins (signs, octaves) that does best against its threshold, and by how much."""
    sums = np.vstack([scores, scores.sum(axis=0) / math.sqrt(2)])
    run, best = np.zeros(scores.shape, dtype=bool), -math.inf
    for width in _WIDTHS:
        if width > 1:
            sums = sums[:, : -width // 2] + sums[:, width // 2 :]
        excess = sums / math.sqrt(width) - needed[width // 2 :][: sums.shape[1]]
        sign, start = divmod(int(excess.argmax()), excess.shape[1])
        if excess[sign, start] > best:
            best, run[:] = excess[sign, start], False
            run[slice(None) if sign == 2 else sign, start : start + width] = True
    return run, best


def accepted(scores: np.ndarray, needed: np.ndarray) -> np.ndarray:
    """The bins that pass alone, the best run if it passes, and their likely neighbours."""
    run, excess = best_run(scores, needed)
    return with_neighbours((scores > needed) | run, scores) if excess > 0 else run & False


def with_neighbours(bins: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The `bins` that show any rows, and the likely ones of the same sign that adjoin them."""
    grown: np.ndarray = bins & (scores > 0)
    likely = scores > NEIGHBOUR
    for _ in range(NEARBY):
        above, below = grown[:, :-1] & likely[:, 1:], grown[:, 1:] & likely[:, :-1]
        grown[:, 1:] |= above
        grown[:, :-1] |= below
    return grown


def fullest_run(counts: np.ndarray, noise: float, chance: float) -> slice | None:
    """The run of equal bins that stands out most, if any does beyond that `chance` of noise."""
    widths = 2 ** np.arange(int(math.log2(len(counts))))
    through, best = np.append(0.0, np.cumsum(counts)), None
    most = float(deviations(chance / len(counts) / len(widths))) * noise
    for width in widths:
        sums = (through[width:] - through[:-width]) / math.sqrt(width)
        if sums.max() > most:
            most, best = sums.max(), slice(int(sums.argmax()), int(sums.argmax() + width))
    return best
