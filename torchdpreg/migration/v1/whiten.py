"""Find coordinates in which the rows are centred and equally spread in every direction."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdpreg.algorithms.protocol import Budget, Steps, clamp, vector
from torchdpreg.migration.v1.count import Source
from torchdpreg.migration.v1.locate import WIDE, Column
from torchdpreg.migration.v1.profile import unpack
from torchdpreg.migration.v1.spectrum import denoised_spectrum, noise_level, symmetric, trust
from torchdpreg.statistics.frame import DenseMap, Frame, SpikeMap
from torchdpreg.statistics.moments import FirstMoment, SecondMoment

# A round's share is ROUND_COST / sqrt(power), within these limits, and all rounds together stay
# under the last.
ROUND_COST, ROUND_SHARES, ALL_ROUNDS_SHARE = 0.4, (0.02, 0.12), 0.3
# Exactly collinear columns never clear the noise, so the rounds need a cap.
MOST_ROUNDS = 9
# Another round is made only while each stretches the thin directions' variance this many times.
LEAST_GAIN = 3.0
# The noise level up to which the radius follows the tail, and the most rows that it ever clips.
AFFORDABLE_NOISE, TRIMMED = 0.08, 0.25
# Past the first noise level a moment is shrunk towards the identity; past the second times
# sqrt(width), not even its widest direction would show.
DOUBTFUL_NOISE, USELESS_NOISE = 0.45, 0.6
# The most by which a whitened variance is taken to exceed one.
OVERSHOOT = 0.6
# Unseen directions may be stretched this much before the descent is cut short for their sake.
PATIENCE = 1.5
# Eigenvalues under this many noise levels are raised to it before they are inverted.
FLOOR = 0.55
# Wide rows gain most from taming their few widest directions, which is cheap and sure.
WIDE_SHARE, WIDE_FLOOR = 0.05, 1.2
# A direction still unseen after its variance was stretched this much is dropped as collinear.
COLLINEAR = 1e4
# No direction is stretched further than this: rounding would pass for signal.
FARTHEST_STRETCH = 1e22
# A column is sparse when under this part of its rows differ from its commonest value.
SPARSE = 0.1
# Wide rows are centred by a first moment, which is far cheaper than a second.
CENTRING_SHARE = 0.015


@dataclass(frozen=True)
class Shape:
    """A frame, and the rows' covariance in it as far as it is known."""

    frame: Frame
    covariance: Tensor
    # Bounds, as far as the noise allows, on the covariance's least and greatest eigenvalues.
    least: float
    greatest: float
    # The noise level of the last round, and a squared length that few rows pass.
    noise: float
    radius: float
    # Directions that were dropped, as slopes on the standardised columns.
    dropped: Tensor
    # How far the rounds have stretched the variance of the directions that they could not see.
    stretch: float = 1.0
    # The squared length up to which the tails were looked at, and whether one was heavy.
    reach: float = 0.0
    heavy_tailed: bool = False

    @property
    def patience(self) -> float:
        """The part of its usual time that a descent may run.

        Noise piles up in directions that are still thin, and their stretch multiplies it.
        """
        return 1.0 if self.least > 0.5 else min(PATIENCE * self.stretch**-0.5, 1.0)

    @property
    def mean_square(self) -> float:
        """The mean squared length of a row, the constant included."""
        return float(self.covariance.trace()) + 1


def power(budget: Budget, rows: float, width: int) -> float:
    """How much the budget affords: about one over the noise level of a second moment."""
    return float(rows * budget.mu / width**1.5)


def surplus(budget: Budget, rows: float, width: int) -> float:
    """From 0 to 1: how far the final noise lies under the sampling error, which frees budget."""
    return clamp(budget.mu**2 * rows / width / 1500, 0.0, 1.0)


def whiten(
    budget: Budget, source: Source, frame: Frame, columns: list[Column], spare: float
) -> Steps[Shape]:
    """Whiten the `columns` of `frame`, spending more freely the more budget is `spare`."""
    if any(column.pooled for column in columns):
        frame = yield from _centre(budget, source, frame)
    width = frame.width
    strength = power(budget, source.rows, width)
    radius = width * (1.2 if width > WIDE else clamp(0.6 * strength**0.3, 1.2, 4.0))
    identity = torch.eye(width - 1, dtype=torch.float64)
    shape = Shape(
        frame, identity, 0.0, max(math.sqrt(width), width / 7), math.inf, radius, identity[:0]
    )
    share = max(clamp(ROUND_COST / math.sqrt(strength), *ROUND_SHARES), 0.06 * spare)
    share = min(share, WIDE_SHARE) if width > WIDE else share
    allowance = min(ALL_ROUNDS_SHARE + 0.25 * spare, budget.left * 0.6)
    for _ in range(budget.allows(source.view, MOST_ROUNDS, reserve=5) if width > 1 else 0):
        share = min(share, allowance)
        statistic = SecondMoment(shape.radius, width)
        noise = budget.terms.noise_scale(statistic, share) / source.rows
        if noise_level(noise, width) > max(USELESS_NOISE * math.sqrt(width), width / 10):
            break
        allowance -= share
        shape, misfit = yield from _round(budget, source, shape, columns, share)
        hopeless = shape.noise * FLOOR * LEAST_GAIN > 1 or shape.stretch > FARTHEST_STRETCH
        if allowance < share / 2 or not (misfit or (shape.least < 1 and not hopeless)):
            break
    return _without_collinear(shape) if width <= WIDE or shape.stretch > COLLINEAR else shape


def _centre(budget: Budget, source: Source, frame: Frame) -> Steps[Frame]:
    """Centre pooled columns, and scale them so that the mean squared coordinate is about one."""
    for _ in range(budget.allows(source.view, 4, reserve=6)):
        usual = math.sqrt(frame.width)
        statistic = FirstMoment(1.5 * usual, frame.width)
        share = clamp(400 * frame.width / (source.rows * budget.mu) ** 2, CENTRING_SHARE, 0.05)
        released = yield from budget.one("whiten", frame, statistic, share)
        total, profile = unpack(statistic, released)
        median = 1.5 * profile.rescaling(source.rows / 2, source.rows)
        mean = total[:-1] / source.rows
        mean *= trust(mean, len(mean) * (released.noise / source.rows) ** 2)
        left = math.sqrt(max(median**2 - float(mean.square().mean()), median**2 / 16))
        frame = frame.moved(mean, None)
        frame = replace(frame, scale=frame.scale * left)
        if 0.5 < left <= median < 1.4:
            break
    return frame


def _round(
    budget: Budget, source: Source, shape: Shape, columns: list[Column], share: float
) -> Steps[tuple[Shape, bool]]:
    """One second moment, the frame that it suggests, and whether its radius was far too small."""
    frame, rows = shape.frame, source.rows
    statistic = SecondMoment(shape.radius, frame.width)
    released = yield from budget.one("whiten", frame, statistic, share)
    total, profile = unpack(statistic, released)
    moment = symmetric(total)
    weight = clamp(float(moment[-1, -1]) + 2 * released.noise, released.noise, rows)
    noise = released.noise / max(weight, 1e-300)
    mean = moment[-1, :-1] / weight
    covariance = moment[:-1, :-1] / weight - torch.outer(mean, mean)
    covariance += _clipped_away(frame, columns, shape.radius)
    believed = 1.0
    if noise_level(noise, frame.width) > DOUBTFUL_NOISE and frame.width <= WIDE:
        # The frame already roughly whitens, and a noisy moment should not undo that.
        even = torch.eye(len(mean), dtype=torch.float64) * max(
            float(covariance.trace()) / len(mean), 0.3
        )
        believed = trust(covariance - even, noise**2 * len(mean) * (len(mean) + 1) / 2)
        covariance = even + believed * (covariance - even)
    values, vectors = denoised_spectrum(covariance, noise * (believed == 1))
    level = max(noise_level(noise, frame.width), 1e-7 * float(values[-1]))
    floor = level * (WIDE_FLOOR if frame.width > WIDE else FLOOR * max(believed, 0.3))
    floored, spikes = values.clamp(min=floor), values > floor
    step: DenseMap | SpikeMap
    if frame.width > WIDE and spikes.sum() < frame.width / 4:
        basis = vectors[:, spikes].T.contiguous()
        step = SpikeMap(basis, values[spikes].rsqrt(), floor**-0.5)
        bulk = float(values[~spikes].mean()) / floor
        after = basis.T @ basis * (1 - bulk)
        after.diagonal().add_(bulk)
    else:
        step = DenseMap(vectors * floored.rsqrt(), (vectors * floored.sqrt()).T)
        after = torch.diag(values / floored)

    # The radius grows to take in the tail only while the noise stays low; else it trims the tail.
    rescaling = max(
        min(profile.rescaling(math.sqrt(frame.width) / budget.mu, rows), AFFORDABLE_NOISE / level),
        profile.rescaling(TRIMMED * rows, rows) if profile.noise[0] < rows / 8 else 1.0,
    )
    before = float(values.sum() + mean.square().sum()) + 1
    # Stretched directions may turn out as wide as the rest, so the radius allows for that.
    expected = frame.width if frame.width <= WIDE else float(after.trace()) + 1
    radius = expected * max(shape.radius * rescaling / before, 1.2)
    least = clamp(float(values[0]) / (2 * level), 0.0, 1.0)
    greatest = 1 + min(level / float(floored[0]) / 2, OVERSHOOT)
    moved = frame.moved(mean * trust(mean, len(mean) * noise**2 / 2), step)
    return Shape(
        moved,
        after,
        least,
        greatest,
        level,
        radius,
        shape.dropped,
        shape.stretch / float(floored[0]),
    ), rescaling > 3 and profile.clipped() > 3 * profile.noise[0] + 0.2


def _clipped_away(frame: Frame, columns: list[Column], radius: float) -> Tensor | float:
    """The variance that clipping takes from sparse columns, whose few other values lie far out.

    Unless it is put back, each round sees such a column as thin and stretches it further.
    """
    sparse = [j for j, column in enumerate(columns) if column.rarity < SPARSE]
    if not sparse:
        return 0.0
    axes = torch.eye(len(columns), dtype=torch.float64)[sparse]
    for step in frame.maps:
        axes = step.apply(axes)
    squares = axes.square().sum(dim=1) / vector([columns[j].rarity for j in sparse]) + frame.width
    return axes.T @ (axes * (1 - radius / squares).clamp(min=0)[:, None])


def _without_collinear(shape: Shape) -> Shape:
    """Drop the directions that stayed invisible however far they were stretched."""
    if len(shape.frame.maps) != 1 or not isinstance(step := shape.frame.maps[0], DenseMap):
        return shape
    variances = shape.covariance.diagonal()
    gone = (variances < 1) & (step.matrix.square().sum(dim=0) > COLLINEAR)
    if not gone.any():
        return shape
    dropped = torch.linalg.qr(step.matrix[:, gone]).Q.T
    # What is kept must not lean on the dropped directions, so that twins share their weight.
    kept = step.matrix[:, ~gone] - dropped.T @ (dropped @ step.matrix[:, ~gone])
    frame = replace(shape.frame, maps=(DenseMap(kept, torch.linalg.pinv(kept)),))
    least = min([*variances[~gone].tolist(), 0.9])
    return replace(
        shape, frame=frame, covariance=torch.diag(variances[~gone]), least=least, dropped=dropped
    )
