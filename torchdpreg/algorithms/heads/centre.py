"""The centre and the size of a vector, found for all its columns at once.

Each round is a step of Weiszfeld's method: it moves the centre along the mean of the rows'
directions, by their usual length. The noise of a step is in proportion to that length, so a centre
far from zero is reached in a few rounds.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdpreg.algorithms.locate.column import Column
from torchdpreg.algorithms.protocol import Budget, Steps, clamp, vector
from torchdpreg.algorithms.shape.spectrum import noise_energy, trust
from torchdpreg.algorithms.survey.count import Source
from torchdpreg.privacy.gate import Released
from torchdpreg.statistics.vectors import Directions, Lengths, Spreads

# An error in the centre lengthens every row, which costs as much as a part of the budget does. The
# two balance at a share of this many times sqrt(columns) / (rows * mu), within these limits.
BALANCE, SHARES = 1.1, (0.003, 0.1)
# Rounds end after a step of under this many lengths, or once they have taken this share.
CENTRED, ROUNDS_SHARE = 0.65, 0.15
# The lengths' histogram aims for this many noise deviations, within these shares.
LENGTH_SIGNAL, LENGTH_SHARES = 20.0, (0.0005, 0.03)
# Noise deviations at which three octaves hold rows: by chance, once in 10^5 histograms.
LENGTH_Z = 5.5
# The share for the columns' spreads, and the part of the columns that count as few.
SPREAD_SHARE, FEW = 0.002, 0.03
# A column keeps the shared unit unless its spread is surely this many times off, and its own is at
# least this part of it. An embedding's narrow columns carry less signal, and need no evening out.
TOLERATED, NARROWEST = 1.5, 1 / 16
# A column's range, in lengths of a usual row.
RANGE = 2.0


class Vector(NamedTuple):
    """A vector's columns, and by how much their spreads surely differ, over their mean."""

    columns: dict[int, Column]
    variation: float = 0.0


def locate_vector(
    budget: Budget, source: Source, shared: list[int], guess: Tensor | None = None
) -> Steps[Vector]:
    """The `shared` columns, or none if their length was not found. A `guess` may save a round."""
    width, power, index = len(shared), source.rows * budget.mu, torch.tensor(shared)
    shares: dict[type[Lengths | Directions | Spreads], float] = {
        Lengths: length_share(budget, source),
        Directions: clamp(BALANCE * math.sqrt(width) / power, *SHARES),
        Spreads: SPREAD_SHARE,
    }
    centre, size = vector([0.0] * width) if guess is None else guess, math.nan
    factors, variation, least_left = torch.ones_like(centre), 0.0, budget.left - ROUNDS_SHARE
    while budget.allows(source.view, 1, reserve=5) and budget.left > least_left:
        parts = [(kind(index, centre), share) for kind, share in shares.items()]
        lengths, directions, spreads = yield from budget.ask("locate", source.view, *parts)
        if (length := usual_length(lengths)) is None:
            break
        mean = vector(directions.value) / source.rows
        noise = width * (directions.noise / source.rows) ** 2
        gain = trust(mean, noise)
        step = gain * float(mean.norm())
        if centre is guess and step >= CENTRED and length / 2 < guess.norm() < 2 * length:
            # It is about as far from the rows as from zero, so they are far smaller than it.
            centre, least_left = torch.zeros_like(centre), budget.left - ROUNDS_SHARE
            continue
        centre = centre + gain * length * mean
        # The step took its square off the rows' squared lengths, and left its own error in them.
        size = length * math.sqrt(max(1 - step**2, gain * noise))
        if step < CENTRED:  # Until then, a column seems as wide as it is far from the centre.
            factors, variation = _evening_out(spreads), _variation(spreads, step)
            break
    if not size > 0:
        return Vector({})
    return Vector(vector_columns(shared, centre, size * factors), variation)


def vector_columns(shared: list[int], centre: Tensor, lengths: Tensor) -> dict[int, Column]:
    """The columns of a vector, each in the unit that gives a usual row one of these `lengths`."""
    root = math.sqrt(len(shared))
    places = zip(shared, centre.tolist(), lengths.tolist(), strict=True)
    return {j: Column(at, length / root, span=RANGE * length) for j, at, length in places}


def length_share(budget: Budget, source: Source) -> float:
    """The share for a histogram of `Lengths`."""
    return clamp((LENGTH_SIGNAL / (source.rows * budget.mu)) ** 2, *LENGTH_SHARES)


def usual_length(released: Released) -> float | None:
    """The geometric mean of the lengths in the fullest run of octaves, if that stands out."""
    counts = released.value[1:-1]
    runs = np.convolve(counts, np.ones(3), "same")
    top = int(runs.argmax())
    if runs[top] < LENGTH_Z * math.sqrt(3) * released.noise:
        return None
    near = np.arange(max(top - 2, 0), min(top + 3, len(counts)))
    weights = np.where(counts[near] > 2 * released.noise, counts[near], 0.0)
    return float(2 ** (near @ weights / weights.sum() + 1 - Lengths.OCTAVES))


def _evening_out(released: Released) -> Tensor:
    """Factors on the columns' units that bring their spreads together, and keep a row's length."""
    spreads = vector(released.value)
    usual = max(float(spreads.median()), released.noise)
    margin = math.sqrt(2 * math.log(len(spreads))) * released.noise
    spreads = torch.full_like(spreads, usual).clamp(spreads - margin, spreads + margin)
    evened = spreads.clamp(usual / TOLERATED, usual * TOLERATED)
    return (spreads / evened).clamp(min=NARROWEST) * float(evened.norm() / spreads.norm())


def _variation(released: Released, offset: float) -> float:
    """The spreads' deviation over their mean, less what the noise and an `offset` account for."""
    values, noise = released.value, released.noise
    # A few wide columns are evened out, and do not make a table.
    spreads = values.clip(max=np.quantile(values, 1 - FEW))
    variance = spreads.var() - noise_energy(noise, len(spreads), 2.0) / len(spreads)
    # Gaussian offsets of this total size would make the spreads vary by 0.7 times its square.
    squared = variance / max(spreads.mean(), noise / 2) ** 2 - (0.7 * offset**2) ** 2
    return math.sqrt(max(squared, 0.0))
