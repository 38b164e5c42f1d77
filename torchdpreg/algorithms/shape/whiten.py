"""Find coordinates in which the rows are centred and equally spread in every direction."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchdpreg.algorithms.locate.column import SPARSE, Column, is_vector
from torchdpreg.algorithms.protocol import Budget, Steps, clamp, vector
from torchdpreg.algorithms.shape.profile import Profile, unpack
from torchdpreg.algorithms.shape.shape import WIDE, Shape
from torchdpreg.algorithms.shape.spectrum import leading_spectrum, noise_level, symmetric, trust
from torchdpreg.algorithms.survey.count import Source
from torchdpreg.statistics.frame import DenseMap, Frame, SpikeMap
from torchdpreg.statistics.moments import SecondMoment
from torchdpreg.statistics.quantised import TOP, ExactMoment, Quantised
from torchdpreg.statistics.views import View

# A round's share, and that of all rounds together.
ROUND_SHARE, ROUNDS_SHARE = 0.06, 0.3
# Wide rows show only their widest directions, which take less.
WIDE_SHARE = 0.04
# A round is made while its noise level is under this, or would leave the widest directions of
# wide rows visible: those are about this part of the width.
USEFUL_NOISE, WIDEST = 0.5, 0.1
# A classifier evens out a vector's wide directions by itself, unless they make its steps unstable.
# Those grow with the budget, so its round's share is rows * mu / (width * this), and at least the
# second number. The round is made if directions of the third part of the width would show.
HEAD_POWER, HEAD_SHARE, HEAD_WIDEST = 500.0, 0.01, 0.2
# The least radius, in mean squared lengths. It grows with the tail up to this noise level.
RADIUS, AFFORDABLE_NOISE = 1.25, 0.08
# Eigenvalues under this many noise levels are raised to it before they are inverted.
FLOOR = 0.6
# A direction still unseen after its variance was stretched this much is dropped as collinear.
COLLINEAR = 1e4


def unwhitened(frame: Frame, columns: list[Column]) -> Shape:
    """The shape as the histograms alone give it."""
    covariance = torch.diag(vector([(column.deviation / column.scale) ** 2 for column in columns]))
    mean_square = float(covariance.trace()) + 1
    return Shape(
        frame,
        covariance,
        least=0.0,
        greatest=max(mean_square / 3, 1.5),
        noise=math.inf,
        radius=RADIUS * mean_square,
        reach=math.inf,
        dropped=covariance[:0],
    )


def whiten(
    budget: Budget, source: Source, shape: Shape, columns: list[Column], classifier: bool
) -> Steps[Shape]:
    """Whiten the rows in rounds for as long as that pays."""

    def level() -> float:
        noise = budget.terms.noise_scale(SecondMoment(shape.radius, width), share)
        return noise_level(noise / source.rows, width)

    width, share = shape.frame.width, ROUND_SHARE
    share /= 2 if level() < AFFORDABLE_NOISE else 1
    if width > WIDE and USEFUL_NOISE < level() < WIDEST * shape.mean_square / 2:
        share = WIDE_SHARE
    widest = WIDEST
    if is_vector(columns) and classifier and level() > USEFUL_NOISE:
        share = clamp(source.rows * budget.mu / width / HEAD_POWER, HEAD_SHARE, WIDE_SHARE)
        widest = HEAD_WIDEST
    unseen = torch.zeros(width - 1, dtype=torch.bool)
    rounds = int(ROUNDS_SHARE * budget.left / share)
    for _ in range(budget.allows(source.view, rounds, reserve=5) if width > 1 else 0):
        first = shape.noise == math.inf
        if level() > max(USEFUL_NOISE, first * (width > WIDE) * widest * shape.mean_square):
            break
        before = shape.radius / shape.mean_square
        shape, unseen = yield from _round(budget, source, shape, columns, share)
        if shape.least == 1 and shape.radius / shape.mean_square < 3 * before:
            break
    return _without_collinear(shape, unseen)


def _round(
    budget: Budget, source: Source, shape: Shape, columns: list[Column], share: float
) -> Steps[tuple[Shape, Tensor]]:
    """One second moment: the shape in the frame that it suggests, and the axes it could not see."""
    frame, rows, width = shape.frame, source.rows, shape.frame.width
    statistic = SecondMoment(shape.radius, width)
    view: View = frame
    # Eight bits are enough while the square of their step is lost in the noise.
    expected = noise_level(budget.terms.noise_scale(statistic, share) / rows, width)
    # They would magnify a backbone's own rounding, which its batch can sway.
    if width > WIDE and shape.radius / TOP**2 < expected and budget.exact:
        view, statistic = Quantised(parent=frame), ExactMoment(shape.radius, width)
    released = yield from budget.one("whiten", view, statistic, share)
    total, profile = unpack(statistic, released)
    moment = symmetric(total)
    weight = clamp(float(moment[-1, -1]) + 2 * released.noise, released.noise, rows)
    noise = released.noise / weight
    mean = moment[-1, :-1] / weight
    covariance = moment[:-1, :-1] / weight - mean.outer(mean) + _clipped_away(shape, columns)
    values, vectors = leading_spectrum(covariance, noise)
    level = max(noise_level(noise, width), 1e-7 * float(values[-1]))
    # Noise alone makes eigenvalues of up to one level, which in wide rows would be many.
    floor = level * FLOOR * (1 + (width > WIDE))
    if values[-1] <= floor:  # No direction stands out, and so none is wider than that.
        return replace(
            shape, greatest=min(shape.greatest, max(floor, 1.5)), noise=level
        ), values < 0
    step, after = flattening(values, vectors, floor)
    moved = frame.moved(mean * trust(mean, len(mean) * noise**2 / 2), step)
    # Stretched directions may turn out as wide as the rest, so the radius allows for that.
    expected = width if level < USEFUL_NOISE else float(after.trace()) + 1
    tail = (
        shape.radius * _tail(budget, profile, rows, level) / float(values.sum() + mean @ mean + 1)
    )
    radius = expected * max(tail, RADIUS)
    least = clamp(float(values[0]) / (2 * FLOOR * level), 0.0, 1.0)
    greatest = 1 + min(level / float(values[0].clamp(min=level)), 1.0) * FLOOR
    unseen = (values < level) & isinstance(step, DenseMap)
    return Shape(moved, after, least, greatest, level, radius, radius, shape.dropped), unseen


def flattening(values: Tensor, vectors: Tensor, floor: float) -> tuple[DenseMap | SpikeMap, Tensor]:
    """The map that makes the eigenvalues over `floor` one, and the covariance after it."""
    floored, spikes = values.clamp(min=floor), values > floor
    if len(values) < WIDE or spikes.sum() > len(values) / 4:
        step = DenseMap(vectors * floored.rsqrt(), (vectors * floored.sqrt()).T)
        return step, torch.diag(values / floored)
    basis, bulk = vectors[:, spikes].T.contiguous(), float(values[~spikes].mean()) / floor
    after = basis.T @ basis * (1 - bulk)
    after.diagonal().add_(bulk)
    return SpikeMap(basis, values[spikes].rsqrt(), floor**-0.5), after


def _tail(budget: Budget, profile: Profile, rows: float, level: float) -> float:
    """The factor on the radius: it takes in the tail while the noise stays low, and else trims."""
    whole = profile.rescaling(4 / budget.mu + rows / 100, rows)
    most = profile.rescaling(rows / 4, rows) if profile.noise[0] < rows / 8 else 1.0
    return max(min(whole, AFFORDABLE_NOISE / level), most)


def _clipped_away(shape: Shape, columns: list[Column]) -> Tensor | float:
    """The variance that clipping takes from sparse columns, whose few other values lie far out.

    Unless it is put back, each round sees such a column as thin and stretches it further.
    """
    sparse = [j for j, column in enumerate(columns) if column.rarity < SPARSE]
    if not sparse:
        return 0.0
    frame, deviations = shape.frame, vector([column.deviation for column in columns])
    axes = torch.diag(deviations / frame.scale)[sparse]
    for step in frame.maps:
        axes = step.apply(axes)
    rarity = vector([columns[j].rarity for j in sparse])
    squares = axes.square().sum(dim=1) / rarity + shape.mean_square
    return axes.T @ (axes * (1 - shape.radius / squares).clamp(min=0)[:, None])


def _without_collinear(shape: Shape, unseen: Tensor) -> Shape:
    """Drop the directions that stayed invisible however far they were stretched."""
    if not unseen.any() or not isinstance(step := shape.frame.maps[0], DenseMap):
        return shape
    stretches = shape.frame.to_standard(torch.eye(len(unseen), dtype=torch.float64)).norm(dim=1)
    if not (gone := unseen & (stretches.square() > COLLINEAR)).any():
        return shape
    # What is kept must not lean on the dropped directions, so that twins share their weight.
    spreads = step.inverse[~gone].norm(dim=0).clamp(min=1e-3)[:, None]
    axes, kept = torch.linalg.qr(step.matrix[:, gone] * spreads).Q, step.matrix[:, ~gone] * spreads
    kept = (kept - axes @ (axes.T @ kept)) / spreads
    dropped = torch.linalg.qr(step.matrix[:, gone]).Q.T
    return replace(
        shape,
        frame=replace(shape.frame, maps=(DenseMap(kept, step.inverse[~gone]),)),
        covariance=torch.diag(shape.covariance.diagonal()[~gone]),
        least=0.0 if (unseen & ~gone).any() else 0.9,
        dropped=dropped,
    )
