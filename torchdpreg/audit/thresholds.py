"""Whether a sparse release shows a bin that one person fills alone too often for its delta."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from torchdpreg.audit.noise import made_up_bins, release_again, shown_counts
from torchdpreg.audit.record import Part

# Bins whose counts climb evenly through this many noise scales. The least noisy count that is
# shown then lies about a hundredth of a scale above the threshold.
_RUNGS, _SCALES = 6000, 60
# Counts are whole, so under less noise than this none need land near the threshold.
_LEAST_NOISE = 0.5


def check_threshold(part: Part) -> Iterator[str]:
    """Find the threshold from outside, and work out the chance that one person's bins pass it.

    A count that was shown is at least the threshold, so this raises no false alarm.
    """
    if part.released.noise < _LEAST_NOISE:
        share = part.share * (part.released.noise / _LEAST_NOISE) ** (2 if part.gaussian else 1)
        part = replace(part, share=share, released=replace(part.released, noise=_LEAST_NOISE))
    # Everyone else may have brought a bin to just under the floor.
    rows, others = part.terms.rows_per_person, max(part.floor - 1, 0)
    ladder = others + np.linspace(1, rows + 1 + _SCALES * part.released.noise, _RUNGS).round()
    bins = made_up_bins(part, ladder.astype(int).tolist())
    [(released, charge)] = release_again(part, part.share, bins, 1)
    if not (shown := shown_counts(part, released)):
        yield f"{part.name} showed no bin, so its threshold could not be found"
        return
    room = min(shown.values()) - others
    # A person puts all rows in the same bins, or each row in bins of its own.
    chance = max(
        part.keys_per_row * spread * _tail((room - height) / released.noise, part.gaussian)
        for spread, height in ((1, rows), (rows, 1))
    )
    if not chance <= charge.cost.delta:
        yield (
            f"{part.name} shows one person's bin with chance {min(chance, 1):.2g} or more, past "
            f"its delta {charge.cost.delta:.2g}"
        )


def _tail(scales: float, gaussian: bool) -> float:
    if gaussian:
        return float(special.ndtr(-scales))
    return math.exp(-scales) / 2 if scales > 0 else 1 - math.exp(scales) / 2
