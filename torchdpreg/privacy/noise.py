"""Exact sampling of `round((value + noise) / grid) * grid`.

The rounded value is post-processing of the real-valued mechanism, so it has that mechanism's
guarantee and none of the floating-point artefacts that betray the value beneath. A draw is a
sign and a uniform tail probability, of which the first 52 bits are read. Float64 settles the
cell unless those bits, with a margin for rounding, span a cell's edge. Such a draw, about one
in 1e8, reads more bits and is settled in arbitrary precision.
"""

import hashlib
import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import mpmath
import numpy as np
from scipy.special import ndtri

Bits = Callable[[int], bytes]

# Cells in one noise scale, at least: rounding then adds under 1e-7 of the noise's variance.
CELLS_PER_SCALE = 1024
# Allowed relative error of a float64 quantile: over 100 times that of ndtri or log.
QUANTILE_ERROR = 1e-13
_FIRST_BITS = 52
_BLOCK = 1 << 13  # Draws at a time, so that the temporaries stay in cache.


@dataclass(frozen=True)
class Law:
    """A symmetric law of unit scale, as the magnitude that is exceeded with chance `u`."""

    magnitude: Callable[[np.ndarray], np.ndarray]
    exact_magnitude: Callable[[Any, Any], Any]


GAUSSIAN = Law(lambda u: -ndtri(u / 2), lambda mp, u: mp.sqrt(2) * mp.erfinv(1 - u))
LAPLACE = Law(lambda u: -np.log(u), lambda mp, u: -mp.log(u))


def random_bits(seed: int | None, stream: str) -> Bits:
    """The operating system's bits, or with a `seed` a repeatable stream that is not private."""
    if seed is None:
        return os.urandom
    digest = hashlib.sha256(f"{seed}/{stream}".encode()).digest()
    return np.random.default_rng(int.from_bytes(digest, "little")).bytes


def grid_for(scale: float) -> float:
    """The public grid of a release: a power of two near `scale / 1024`."""
    return math.ldexp(0.5, math.frexp(scale / CELLS_PER_SCALE)[1])


def add_noise(values: np.ndarray, scale: float, law: Law, bits: Bits) -> np.ndarray:
    """Return `values` plus independent noise of this `scale`, rounded to `grid_for(scale)`."""
    flat = np.ascontiguousarray(values, dtype=np.float64).reshape(-1)
    noisy = np.empty_like(flat)
    for start in range(0, flat.size, _BLOCK):
        noisy[start : start + _BLOCK] = _noisy_block(flat[start : start + _BLOCK], scale, law, bits)
    return noisy.reshape(values.shape)


def _noisy_block(values: np.ndarray, scale: float, law: Law, bits: Bits) -> np.ndarray:
    grid = grid_for(scale)
    spread = scale / grid
    with np.errstate(under="ignore"):
        cells = values / grid
    # Splitting off the whole cells is exact, and keeps the error independent of the value's size.
    whole = np.rint(cells)
    words = np.frombuffer(bits(8 * values.size), dtype="<u8")
    signs = 1.0 - 2.0 * (words & np.uint64(1))
    ranks = (words >> np.uint64(64 - _FIRST_BITS)).astype(np.float64)
    safe_ranks = np.maximum(ranks, 1.0)
    magnitudes = law.magnitude(safe_ranks * 2.0**-_FIRST_BITS)
    positions = (cells - whole) + signs * spread * magnitudes
    steps = np.rint(positions)
    # Both laws have a hazard rate above 1/1.3, so the unread bits move a magnitude by under
    # 1.3 / rank.
    margins = spread * (1.3 / safe_ranks + QUANTILE_ERROR * (1 + magnitudes))
    for i in np.flatnonzero(np.abs(positions - steps) + margins >= 0.5):
        steps[i] = _settle(values[i], whole[i], grid, signs[i] * spread, int(ranks[i]), law, bits)
    # Adding 0.0 turns -0.0, whose sign would tell of the value, into 0.0.
    noisy: np.ndarray = (whole + steps) * grid + 0.0
    return noisy


def _settle(
    value: float, whole: float, grid: float, spread: float, rank: int, law: Law, bits: Bits
) -> int:
    """Read more bits of one draw until every continuation of them lands in one cell."""
    mp = mpmath.mp.clone()
    length = _FIRST_BITS
    while True:
        rank = (rank << 64) | int.from_bytes(bits(8), "little")
        length += 64
        if rank == 0:
            continue
        mp.prec = 2 * length + 64
        offset = mp.mpf(float(value)) / grid - float(whole)
        ends = [
            offset + float(spread) * law.exact_magnitude(mp, mp.ldexp(end, -length))
            for end in (rank, rank + 1)
        ]
        margin = mp.ldexp(1, -length)
        step = int(mp.nint(min(ends) - margin))
        if step == int(mp.nint(max(ends) + margin)):
            return step
