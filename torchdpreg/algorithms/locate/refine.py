"""Sharpen the centres and scales that histograms gave, by means and mean absolute deviations.

A cell is an octave wide and its count is noisy, so a scale can be off by three times, which costs
a fit more than all its other noise. Moments are far more precise, once they have a place to start.
"""

import math
from dataclasses import replace

import numpy as np
import torch

from torchdpreg.algorithms.locate.column import CONSTANT, SCALES, SPARSE, Column
from torchdpreg.algorithms.protocol import Budget, Steps, clamp, vector
from torchdpreg.algorithms.survey.count import Source
from torchdpreg.statistics.moments import ColumnMoments

# A round aims for this noise, in scales, within these shares. All rounds take at most this part
# of the budget that is left.
NOISE, SHARES, ROUNDS_SHARE = 0.08, (0.005, 0.08), 0.3
# The histograms' own error in scales. A round must have half that noise or less to be worth it.
ROUGH = 0.5
# The radius in root mean squared lengths: at least the first, and up to the second if it is cheap.
RADII = (1.7, 5.0)


def refine(
    budget: Budget,
    source: Source,
    columns: dict[int, Column],
    factor: float,
    once: bool,
) -> Steps[dict[int, Column]]:
    """The `columns`, measured again until none moves far, or just `once`.

    `factor` scales the greatest share of a round.
    """
    # The noise, for the whole budget and a radius of one root mean squared length.
    unit = math.sqrt(len(columns) or 1) / (source.rows * budget.mu)
    share = min(clamp((RADII[1] * unit / NOISE) ** 2, *SHARES), factor * SHARES[1], budget.left / 8)
    lengths = clamp(NOISE * math.sqrt(share) / unit, *RADII)
    if not columns or lengths * unit / math.sqrt(share) > ROUGH / 2:
        return columns
    errors, first = np.full(len(columns), ROUGH), columns
    rounds = budget.allows(source.view, int(ROUNDS_SHARE * budget.left / share), reserve=6)
    unseen = np.zeros(len(columns), dtype=bool)
    for turn in range(rounds):
        moments, noise = yield from moments_of(budget, "locate", source, columns, share, lengths)
        columns, errors, farthest, unseen = updated(columns, errors, moments, noise)
        columns = {j: with_reach(column, first[j]) for j, column in columns.items()}
        if once or farthest < ROUGH * (2 if turn else 1 / factor):
            break
    return {
        j: replace(column, problem=CONSTANT) if flat and _was_false(column, first[j]) else column
        for (j, column), flat in zip(columns.items(), unseen, strict=True)
    }


def moments_of(
    budget: Budget,
    stage: str,
    source: Source,
    columns: dict[int, Column],
    share: float,
    lengths: float,
) -> Steps[tuple[np.ndarray, float]]:
    """The mean `ColumnMoments` (2, columns) at a radius of so many `lengths`, and their noise."""
    centre, scale = vector([(c.centre, c.scale) for c in columns.values()]).T
    radius = lengths * math.sqrt(len(columns))
    statistic = ColumnMoments(torch.tensor(list(columns)), centre, scale, radius)
    released = yield from budget.one(stage, source.view, statistic, share)
    return released.value.reshape(2, -1) / source.rows, released.noise / source.rows


def _was_false(column: Column, first: Column) -> bool:
    """Whether the moments, which still show no spread, have refuted the `first` cells."""
    return column.deviation < first.deviation / SCALES


def updated(
    columns: dict[int, Column], errors: np.ndarray, moments: np.ndarray, noise: float
) -> tuple[dict[int, Column], np.ndarray, float, np.ndarray]:
    """A Kalman step: the columns, their errors, the farthest move, and which show no spread."""
    means, sizes = moments[0], (moments[1] + ColumnMoments.TYPICAL).clip(min=0)
    before = np.array([column.deviation / column.scale for column in columns.values()])
    # A Gaussian's deviation is sqrt(pi / 2) of its mean absolute one. Noise hides a small one.
    hidden = 2 * noise * (noise + np.abs(means))
    measured = np.sqrt(math.pi / 2 * np.maximum(sizes**2 - means**2, hidden))
    moves = np.hypot(means, np.log(measured.clip(min=1 / SCALES) / before.clip(min=1 / SCALES)))
    gains = errors**2 / (errors**2 + noise**2)
    after = before * (measured / before) ** gains
    errors = np.hypot(noise * np.sqrt(gains) / after.clip(min=1 / SCALES), moves / 3)
    steps = zip(columns.items(), (gains * means).tolist(), after.tolist(), strict=True)
    moved = {j: _moved(c, shift * c.scale, size * c.scale) for (j, c), shift, size in steps}
    return moved, errors, float(moves.max()), sizes**2 - means**2 < hidden


def with_reach(column: Column, first: Column) -> Column:
    """Cells that at `first` overstated the deviation overstated the reach too."""
    return replace(column, reach=first.reach * min(2 * column.deviation / first.deviation, 1.0))


def _moved(column: Column, shift: float, deviation: float) -> Column:
    """A sparse column keeps its deviation: its few other rows are clipped, but were counted."""
    if column.rarity < SPARSE:
        deviation = max(deviation, column.deviation)
    return replace(column, centre=column.centre + shift, deviation=deviation)
