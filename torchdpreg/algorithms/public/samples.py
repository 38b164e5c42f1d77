"""Columns of which public rows give a sample. One release of moments sharpens and checks them."""

import math
from dataclasses import replace

import numpy as np

from torchdpreg.algorithms.locate.column import CONSTANT, Column, column_of
from torchdpreg.algorithms.locate.density import Cells
from torchdpreg.algorithms.locate.refine import NOISE, RADII, moments_of, updated, with_reach
from torchdpreg.algorithms.protocol import Budget, Steps, clamp
from torchdpreg.algorithms.survey.count import Source
from torchdpreg.algorithms.survey.kinds import DETECTION_Z
from torchdpreg.statistics.moments import ColumnMoments

# So many values are a sample. Fewer only mark a range, and cannot show that a column is constant.
SAMPLE = 20
# A column's distribution is kept as this many cells between quantiles.
MOST_CELLS = 64
# A value at either end is a slip if it lies this many times the others' range beyond them.
SLIP = 3.0
# A column is mostly one value if under this part of its public rows hold another.
MOSTLY_ONE = 0.25
# The release's least and greatest share, and the noise, in scales, at which it is not made.
SHARES, MOST_NOISE = (0.005, 0.035), 0.35
# The error, in scales, that a sample's centre is taken to have.
ERROR = 0.2
# A sample is of other rows if its centre is off by the first number of deviations, or if it is the
# second number of times as wide.
SHIFTED, WIDER = 0.8, 2.0


def without_codes(values: np.ndarray) -> np.ndarray:
    """Sorted `values`, less any that lie far off."""
    if len(values) >= SAMPLE and (reach := SLIP * (values[-2] - values[1])):
        values = values[(values >= values[1] - reach) & (values <= values[-2] + reach)]
    distinct, counts = np.unique(values, return_counts=True)
    body = Cells(distinct, distinct, counts.astype(float)).without_codes()
    return values.compress((values >= body.low[0]) & (values <= body.high[-1]))


def from_samples(
    budget: Budget, source: Source, values: dict[int, np.ndarray], present: dict[int, float]
) -> Steps[dict[int, Column]]:
    """The columns of these sorted `values`, but for those that prove to be unlike the private."""
    bodies = {j: without_codes(own) for j, own in values.items()}
    columns = {j: _column(body, present.get(j, 1.0)) for j, body in bodies.items()}
    # Clipped moments would lose the few other rows of a column that is mostly one value.
    tried = {j: c for j, c in columns.items() if not c.problem and c.rarity > MOSTLY_ONE}
    unit = math.sqrt(len(tried)) / (source.rows * budget.mu)
    share = clamp((RADII[1] * unit / NOISE) ** 2, *SHARES)
    affordable = tried and RADII[0] * unit < MOST_NOISE * math.sqrt(share)
    if not affordable or not budget.allows(source.view, 1, reserve=6):
        return columns
    lengths = clamp(NOISE * math.sqrt(share) / unit, *RADII)
    moments, noise = yield from moments_of(budget, "public", source, tried, share, lengths)

    scale, deviation = np.array([(c.scale, c.deviation) for c in tried.values()]).T
    shifts, sizes = np.abs(moments[0]), moments[1] + ColumnMoments.TYPICAL
    usual = [np.abs(bodies[j] - c.centre).mean() * present.get(j, 1.0) for j, c in tried.items()]
    # The rows' mean distance from their own centre is about this, unless noise hides more of it.
    widths = np.sqrt((sizes**2 - shifts**2).clip(min=0) + 2 * noise * (noise + shifts))
    unlike = shifts > np.maximum(SHIFTED * deviation / scale, DETECTION_Z * noise)
    unlike |= WIDER * widths * scale < usual
    sharp = updated(tried, np.full(len(tried), ERROR), moments, noise)[0]
    columns |= {j: with_reach(column, tried[j]) for j, column in sharp.items()}
    wrong = {j for j, is_unlike in zip(tried, unlike, strict=True) if is_unlike}
    return {j: column for j, column in columns.items() if j not in wrong}


def _column(body: np.ndarray, present: float) -> Column:
    """The column of these sorted values, which are the `present` part of its cells."""
    if body[0] == body[-1]:
        return Column(float(body[0]), 0.0, problem=CONSTANT)
    edges = np.quantile(body, np.linspace(0, 1, min(len(body), MOST_CELLS + 1)))
    ends, counts = np.unique(np.c_[edges[:-1], edges[1:]], axis=0, return_counts=True)
    commonest = int(np.unique(body, return_counts=True)[1].max())
    return replace(
        column_of(Cells(ends[:, 0], ends[:, 1], counts.astype(float)), present),
        centre=float(body.mean()),
        deviation=float(body.std() * math.sqrt(present)),
        reach=float(np.abs(body - body.mean()).max()),
        rarity=present * (1 - commonest / len(body)) if commonest > 1 else 1.0,
        has_codes=False,
    )
