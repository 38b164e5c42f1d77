"""A vector's frame from public rows."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchdpreg.algorithms.heads.centre import length_share, usual_length, vector_columns
from torchdpreg.algorithms.locate.column import Column
from torchdpreg.algorithms.problem import Problem
from torchdpreg.algorithms.protocol import Budget, Steps
from torchdpreg.algorithms.shape.shape import WIDE, Shape
from torchdpreg.algorithms.survey.count import Source
from torchdpreg.rows import Rows
from torchdpreg.statistics.frame import Frame, SpikeMap
from torchdpreg.statistics.vectors import Lengths

# Columns share a unit if none has this many times the usual spread.
ONE_UNIT = 30.0
# The guess that all directions vary alike counts for this many public rows.
PSEUDO_ROWS = 150.0
# In mean variances: a direction keeps half its square at the first, and is flat past the second.
NARROW, WIDEST = 1.5, 15.0
# No more directions than this get a gain of their own.
MOST_DIRECTIONS = 256
# The public rows are wrong if private ones keep under this part of the squared length expected.
AGREED = 0.5


def public_vector(problem: Problem, columns: list[int]) -> dict[int, Column]:
    """These `columns` as a vector, if the public rows are one. It is for budgets that see none."""
    if problem.public is None or len(columns) < WIDE or problem.curves:
        return {}
    x = problem.public.x[:, columns]
    x = x[x.isfinite().all(dim=1)]
    offsets = x - x.mean(dim=0)
    spreads, length = offsets.square().mean(dim=0).sqrt(), offsets.norm(dim=1).median()
    if len(x) < 2 or not 0 < length < math.inf or spreads.max() > ONE_UNIT * spreads.median():
        return {}
    # Rows lie further from the mean of a few others than those do.
    length = length * math.sqrt((len(x) + 1) / (len(x) - 1))
    return vector_columns(columns, x.mean(dim=0), length.expand(len(columns)))


def directions_of(public: Rows, frame: Frame) -> Tensor:
    """The public rows in the frame, centred by themselves and each of length one.

    Names lie apart from real texts, and it is how they differ from each other that carries over.
    """
    z = (public.x - public.x.mean(dim=0))[:, frame.columns] / frame.scale
    for step in frame.maps:
        z = step.apply(z)
    return z.div(z.norm(dim=1, keepdim=True)).nan_to_num_(0.0, 0.0, 0.0)


def focused(budget: Budget, source: Source, shape: Shape, public: Rows) -> Steps[Shape | None]:
    """An unwhitened `shape` that favours where public rows vary; None if private ones do not.

    Noise is alike in all directions, and an embedding's many narrow ones carry little signal.
    """
    z, before = directions_of(public, shape.frame), shape.mean_square - 1
    width = z.shape[1]
    number = min(len(z) - 1, width // 2, MOST_DIRECTIONS)
    if not number or not z.any():
        return shape
    squares, axes = torch.linalg.eigh(z.T @ z)
    own = (squares[-number:] * width + PSEUDO_ROWS) / (squares.sum() + PSEUDO_ROWS)
    variances = torch.cat([own, (width - own.sum(dim=0, keepdim=True)) / (width - number)])
    gains = variances / (variances + NARROW) / (1 + variances / WIDEST)
    after, axes = variances * gains, axes.T[-number:].contiguous()
    unit = width / float(after[:-1].sum() + after[-1] * (width - number))
    gains, after = (gains * unit).sqrt(), after * unit
    frame = shape.frame.moved(z[0] * 0, SpikeMap(axes, gains[:-1], float(gains[-1])))

    statistic = Lengths(torch.arange(width), z[0] * 0)
    released = yield from budget.one("public", frame, statistic, length_share(budget, source))
    square = (usual_length(released) or math.sqrt(before)) ** 2
    if square < AGREED * before:
        return None
    covariance = axes.T * (after[:-1] - after[-1]) @ axes
    covariance.diagonal().add_(after[-1])
    return replace(
        shape,
        frame=frame,
        covariance=covariance * square / width,
        radius=shape.radius * (square + 1) / (before + 1),
    )
