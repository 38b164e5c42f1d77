"""How the public rows say that the columns move together."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchdpreg.algorithms.protocol import clamp
from torchdpreg.algorithms.public.samples import SAMPLE
from torchdpreg.algorithms.shape.shape import WIDE, Shape
from torchdpreg.algorithms.shape.spectrum import trust
from torchdpreg.algorithms.shape.whiten import flattening
from torchdpreg.rows import Rows
from torchdpreg.statistics.frame import DenseMap

# With this many rows a column, sampling moves an eigenvalue by at most about half. Whitening by
# fewer did worse on the corpus than none.
ROWS_A_COLUMN = 16
# Eigenvalues are raised to this many over the number of rows, and to the second number, before they
# are inverted. A relation that holds in all the public rows may fail in a few private ones.
UNSEEN_ROWS, FLOOR = 10.0, 0.02
# A row's length adds to the intercept's noise, so it is stretched to at most rows * mu over this.
STRETCH_COST = 40.0


def with_correlations(shape: Shape, public: Rows, power: float) -> Shape:
    """An unwhitened `shape` with the public rows' correlations, and whitened if they are many.

    `power` is rows * mu for a classifier, whose descent goes too far along narrow directions.
    """
    frame, spreads = shape.frame, shape.covariance.diagonal().sqrt()
    if len(public) < SAMPLE or len(spreads) < 2:
        return shape
    correlations = _correlations(
        (public.x[:, frame.columns] - frame.centre) / frame.scale, frame.fence / frame.scale
    )
    covariance = correlations * spreads.outer(spreads)
    if len(spreads) >= WIDE:
        return _flattened(shape, covariance, len(public), (power / STRETCH_COST) ** 2)
    if len(public) < ROWS_A_COLUMN * len(spreads):
        return replace(shape, covariance=covariance)
    values, axes = torch.linalg.eigh(correlations)
    even = DenseMap.dividing(axes, values.clamp(min=max(UNSEEN_ROWS / len(public), FLOOR)).sqrt())
    # Each coordinate keeps its column's spread, which is small if few rows carry it.
    ratios = spreads / spreads[:, None]
    step = DenseMap(even.matrix * ratios, even.inverse * ratios)
    covariance = step.matrix.T @ covariance @ step.matrix
    return replace(
        shape, frame=frame.moved(spreads * 0, step), covariance=covariance, reach=shape.radius
    )


def _flattened(shape: Shape, covariance: Tensor, rows: int, room: float) -> Shape:
    """Wide rows with only those directions evened out that sampling alone would not have made.

    That leaves the others narrow, so all are stretched as far as there is `room` in a row's square.
    """
    values, axes = torch.linalg.eigh(covariance)
    floor = float(values.mean()) * (1 + math.sqrt(len(values) / rows)) ** 2  # Marchenko and Pastur.
    if values[-1] <= floor:
        return replace(shape, covariance=covariance)
    step, after = flattening(values, axes, floor)
    gain = clamp(room, float(after.trace()), len(after)) / float(after.trace())
    frame = replace(shape.frame, scale=shape.frame.scale / math.sqrt(gain)).moved(values * 0, step)
    flat = replace(shape, frame=frame, covariance=after * gain)
    radius, greatest = (
        each * flat.mean_square / shape.mean_square for each in (shape.radius, shape.greatest)
    )
    return replace(flat, greatest=max(greatest, 1.5), radius=radius, reach=radius)


def _correlations(z: Tensor, fences: Tensor) -> Tensor:
    """Those of the rows `z`, shrunk to zero by their sampling variance (Schäfer and Strimmer)."""
    z = z.where(z.abs() <= fences.clamp(max=1e6), 0.0)
    z = z - z.mean(dim=0)
    z = z / z.square().mean(dim=0).sqrt().clamp(min=1e-9)
    found = (z.T @ z / len(z)).fill_diagonal_(0.0)
    variances = (z.square().T @ z.square() / len(z) - found.square()).fill_diagonal_(0.0) / len(z)
    return (found * trust(found, float(variances.sum()))).fill_diagonal_(1.0)
