"""Indicators whose rows could all have one label, so that their effect has no limit on one side."""

import math

import torch
from torch import Tensor

from torchdpreg.algorithms.describe.caveats import Caveat
from torchdpreg.algorithms.describe.optimum import Optimum
from torchdpreg.algorithms.locate.column import Column
from torchdpreg.algorithms.prepare import Prepared
from torchdpreg.algorithms.protocol import vector

# A group's count of its rarer label must stand this many deviations above zero.
COUNT_Z = 2.5
# A group is suspect only if its effect is this many logits towards its commoner label.
OUTWARD = 1.0
# A column has two values if the rows outside its fullest cell have a squared mean distance from it
# of this part of their mean squared one.
TWO_VALUED = 0.6


def open_ends(prepared: Prepared, optimum: Optimum) -> Tensor:
    """The caveats (1, features + 1) of a binary fit's open ends.

    The rows that hold a column's rarer value form a group. How many of them have its rarer label
    is what the model expects, less the released gradient along that column.
    """
    frame, (point, gradient) = optimum.geometry.frame, optimum.probed[:, 0]
    groups = [_rarer_value(prepared.features[j]) for j in frame.columns.tolist()]
    rates, gaps = vector(groups).reshape(-1, 2).T
    rows = prepared.census.everything.rows

    slopes = optimum.geometry.linear_part(point[None])[0, frame.columns]
    covariance = prepared.covariance()[frame.columns][:, frame.columns]
    shifts = covariance @ slopes
    variances = covariance.diagonal().clamp(min=1e-300)
    means = prepared.shape.frame.centre - frame.centre
    logits = point[-1] + slopes @ means + shifts / variances * gaps * (1 - rates)
    # The mean of a logistic curve over a Gaussian is nearly a flatter logistic curve.
    others = (slopes @ shifts - shifts.square() / variances).clamp(min=0)
    expected = rows * rates * (-logits.abs() / (1 + math.pi * others / 8).sqrt()).sigmoid()

    # The group's indicator, as weights on the frame's coordinates.
    axes = frame.to_offsets(torch.eye(frame.width - 1, dtype=torch.float64)).T / gaps[:, None]
    axes = torch.cat([axes, (rates - means / gaps)[:, None]], dim=1)
    lengths = (optimum.mean_square + axes.square().sum(dim=1).reciprocal()).sqrt()
    rows_per_unit = rows * (lengths / optimum.clip_radius).clamp(min=1)
    counts = expected + logits.sign() * (axes @ gradient) * rows_per_unit
    noise = (optimum.gradient_noise * axes).norm(dim=1) * rows_per_unit

    effects = slopes * gaps * logits.sign()
    unseen = counts < COUNT_Z * (noise.square() + expected).sqrt()
    suspect = (rates > 0) & unseen & (effects > OUTWARD)
    caveats = torch.zeros(1, prepared.problem.features + 1, dtype=torch.float64)
    ends = torch.where(logits * gaps > 0, Caveat.OPEN_ABOVE, Caveat.OPEN_BELOW)
    caveats[0, frame.columns] = (ends * suspect).double()
    return caveats


def _rarer_value(column: Column) -> tuple[float, float]:
    """Its part of the rows (0 if there are many values), and its distance from the other."""
    if not column.cells:  # An indicator whose rate was counted.
        return column.rarity % 1, math.copysign(1.0, 0.5 - column.centre)
    low, high, counts = vector(column.cells).T
    parts = counts / counts.sum()
    distances = (low + high - (low + high)[parts.argmax()]) / 2
    rate, mean = 1 - float(parts.max()), float(parts @ distances)
    if mean**2 <= TWO_VALUED * rate * float(parts @ distances.square()):
        return 0.0, 1.0
    return rate, mean / rate
