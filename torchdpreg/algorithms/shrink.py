"""Falling back towards a constant by as much as the known noise calls for. It spends nothing."""

import math

import torch
from torch import Tensor

from torchdpreg.algorithms.locate.column import LONG_TAILED, NOT_FOUND
from torchdpreg.algorithms.locate.significance import FALSE_ALARM
from torchdpreg.algorithms.prepare import Prepared
from torchdpreg.algorithms.protocol import Result
from torchdpreg.algorithms.shape.shape import Shape
from torchdpreg.statistics.frame import SpikeMap

# The slopes are all kept once their energy passes the noise's by this many of its deviations.
DOUBT = 1.2
# The report speaks of a fall-back once under this part of the slopes is kept.
NOTICEABLE = 0.8


def shrink(
    weights: Tensor,
    shape: Shape,
    noise: Tensor,
    sampling: Tensor,
    duration: float,
    vector: bool = False,
) -> tuple[float, Tensor]:
    """Weights with their slopes shrunk, and the least part of an output's slopes that was kept.

    `noise` and `sampling` are each output's two errors in a slope of unit curvature. A slope of
    curvature h gets noise / h, or less when the descent's `duration` is too short to settle there.
    Each slope is shrunk by its own noise, and then all together unless they surely beat a constant.
    """
    slopes, curvatures = weights[:, :-1], shape.covariance.diagonal()
    if not len(curvatures):
        return 1.0, weights
    variances = noise[:, None].square() / (curvatures.square() + 4 / duration**2)
    squares = slopes.square()
    chance = variances * (1 + (sampling / noise)[:, None].square() * curvatures)
    if vector and (dense := _shrink_bulk(slopes, shape, chance)) is not None:
        after, before = (float((part @ shape.covariance * part).sum()) for part in (dense, slopes))
        return math.sqrt(after / max(before, 1e-300)), torch.cat([dense, weights[:, -1:]], dim=1)
    excess = (squares / chance).mean(dim=1) - 1
    kept = (excess / (DOUBT * math.sqrt(2 / len(curvatures)))).clamp(0, 1)
    # A slope that noise explains becomes exactly zero, which no far row can turn into an error.
    slopes = slopes * (1 - variances / 2 / squares.clamp(min=1e-300)).clamp(min=0) * kept[:, None]
    return float(kept.min()), torch.cat([slopes, weights[:, -1:]], dim=1)


def _shrink_bulk(slopes: Tensor, shape: Shape, chance: Tensor) -> Tensor | None:
    """A vector's slopes, shrunk as one outside its widest directions, by James and Stein's rule.

    There are none if no wide direction is known, or if a column stands out, as a table's do.
    """
    spikes = [step.basis for step in shape.frame.maps if isinstance(step, SpikeMap)]
    if not spikes or len(spikes) < len(shape.frame.maps):
        return None
    axes = torch.linalg.qr(torch.cat(spikes).T).Q
    wide: Tensor = slopes @ axes @ axes.T
    scores = (slopes - wide).square() / chance
    mean: Tensor = scores.mean(dim=1, keepdim=True)
    if (scores / mean.clamp(min=1)).max() > 2 * math.log(scores.numel() / FALSE_ALARM):
        return None
    return wide + (slopes - wide) * (1 - 1 / mean).clamp(min=0)


def add_fallback_advice(result: Result, prepared: Prepared, kept: float) -> None:
    """Tell the user if the budget afforded little, and what would help."""
    lost = [column.problem == NOT_FOUND for column in prepared.features]
    if prepared.shape.frame.width == 1 and (any(lost) or not result.left_out):
        kept = 0.0
    if any(column.problem == LONG_TAILED for column in prepared.features):
        result.warnings.append(
            "A column's tail is too long for this budget, so the model fell back to leaving it "
            "out; report() names it. Its logarithm, more rows or a larger epsilon would help."
        )
    if kept < NOTICEABLE or sum(lost) > len(lost) / 2:
        how = "to a constant" if kept == 0 else "towards a constant"
        result.warnings.append(
            f"There is too little data or signal for this budget, so the model fell back {how}. "
            "More rows, fewer columns or a larger epsilon would help; torchdpreg.plan estimates "
            "how many rows are needed."
        )
