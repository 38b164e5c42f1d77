"""The centre and the size of a vector, found for all its columns at once.

Each round is a step of Weiszfeld's method: it moves the centre along the mean of the rows'
directions, by their usual length. The noise of a step is in proportion to that length, so a centre
far from zero is reached in a few rounds.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchdpreg.algorithms.column import Column
from torchdpreg.algorithms.count import Source
from torchdpreg.algorithms.protocol import Budget, Steps, clamp, vector
from torchdpreg.algorithms.spectrum import trust
from torchdpreg.privacy.gate import Released
from torchdpreg.statistics.vectors import Directions, Lengths, Spreads

# An error in the centre lengthens every row, which costs as much as a part of the budget does. The
# two balance at a share of this many times sqrt(columns) / (rows * mu), within these limits.
BALANCE, SHARES = 1.1, (0.003, 0.1)
# No round starts once the rounds have taken this share.
ROUNDS_SHARE = 0.15
# The lengths' histogram aims for this many noise deviations, within these shares.
LENGTH_SIGNAL, LENGTH_SHARES = 20.0, (0.001, 0.03)
# Noise deviations at which three octaves hold rows: by chance, once in 10^5 histograms.
SURE = 5.5
# The columns' spreads take this share. They mean little while the mean direction is longer than
# this, since a column then seems as wide as it is far from the centre.
SPREAD_SHARE, CENTRED = 0.003, 0.65
# A column keeps the shared unit unless its spread is surely this many times off. An embedding's
# narrow columns carry less signal, so evening them out only adds noise.
TOLERATED = 1.5
# No column's unit is under this part of the usual one, and rounds end once the units have moved by
# less than this on average, in logarithms.
NARROWEST, SETTLED = 32.0, 0.15
# A column's range, in lengths of a usual row.
RANGE = 2.0


def locate_vector(budget: Budget, source: Source, shared: list[int]) -> Steps[dict[int, Column]]:
    """The `shared` columns, or none if their length could not be found."""
    width, power, index = len(shared), source.rows * budget.mu, torch.tensor(shared)
    share = clamp(BALANCE * math.sqrt(width) / power, *SHARES)
    length_share = clamp((LENGTH_SIGNAL / power) ** 2, *LENGTH_SHARES)
    centre, scale, least_left = vector([0.0] * width), vector([1.0] * width), budget.left
    least_left -= ROUNDS_SHARE
    found = False
    while budget.allows(source.view, 1, reserve=5) and budget.left > least_left:
        parts = zip(
            (Lengths, Directions, Spreads), (length_share, share, SPREAD_SHARE), strict=True
        )
        asked = [(kind(index, centre, scale), part) for kind, part in parts]
        lengths, directions, spreads = yield from budget.ask("locate", source.view, *asked)
        if (length := _usual_length(lengths)) is None:
            break
        found, mean = True, vector(directions.value) / source.rows
        noise = width * (directions.noise / source.rows) ** 2
        gain = trust(mean, noise)
        centre = centre + gain * length * scale * mean
        # In squared lengths: what the step took off the rows, and the error that it leaves.
        taken, error = min(gain**2 * float(mean.square().sum()), 1.0), gain * noise
        scale = scale * length * math.sqrt(max(1 - taken, error, 1e-4))
        if taken > CENTRED**2:
            continue
        factors = _spread_factors(spreads)
        scale = (scale * factors).clamp(min=float(scale.median()) / NARROWEST)
        if factors.log().abs().mean() < SETTLED:
            break
    if not found:
        return {}
    places = zip(shared, centre.tolist(), scale.tolist(), strict=True)
    return {j: Column(at, size / math.sqrt(width), span=RANGE * size) for j, at, size in places}


def _usual_length(released: Released) -> float | None:
    """The geometric mean of the lengths in the fullest run of octaves, if that stands out."""
    counts = released.value[1:-1]
    runs = np.convolve(counts, np.ones(3), "same")
    top = int(runs.argmax())
    if runs[top] < SURE * math.sqrt(3) * released.noise:
        return None
    near = np.arange(max(top - 2, 0), min(top + 3, len(counts)))
    weights = np.where(counts[near] > 2 * released.noise, counts[near], 0.0)
    return float(2 ** (near @ weights / weights.sum() + 1 - Lengths.OCTAVES))


def _spread_factors(released: Released) -> Tensor:
    """Factors on the columns' scales that bring their spreads together, and keep a row's length."""
    spreads = vector(released.value)
    usual = max(float(spreads.median()), released.noise)
    doubt = math.sqrt(2 * math.log(len(spreads))) * released.noise
    spreads = torch.full_like(spreads, usual).clamp(spreads - doubt, spreads.clamp(min=0) + doubt)
    evened = spreads.clamp(usual / TOLERATED, usual * TOLERATED)
    return spreads / evened * (evened.norm() / spreads.norm())
