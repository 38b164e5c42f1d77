"""The loss's curvature, from what was expected of it and one noisy measurement."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdpreg.algorithms.describe.optimum import Optimum

# Errors are worked out at a curvature that is lower by this many of its own noise levels.
CAUTION = 0.2
# A direction is unseen if its curvature is under this many over the descent's duration. The descent
# barely moves along it, so that its error is the expected size of a weight.
UNSEEN = 1.0
# The relative error of a plain column's variance, as locating gave it.
VARIANCE_ERROR = 0.3


@dataclass(frozen=True)
class Hessian:
    """The curvature of one row, on average, in the units of a `Curvature`."""

    # Its axes as columns; along each the likely curvature, and one that it seldom falls under.
    axes: Tensor
    likely: Tensor
    cautious: Tensor
    unseen: Tensor
    # The error left in an entry.
    noise: float

    def matrix(self, values: Tensor) -> Tensor:
        """The matrix that has these `values` along the axes."""
        return (self.axes * values) @ self.axes.T


def estimate_hessian(optimum: Optimum, measured: Tensor, noise: float) -> Hessian:
    """Blend the expected curvature with a symmetrised one whose entries had this `noise`.

    The entries' true distance from what was expected is estimated from their spread beyond the
    noise. So rows that are as expected need little budget, and any others get wide errors.
    """
    width, plain = len(measured), not optimum.view.maps
    typical = max(float(measured.trace()) / width, noise)
    expected = optimum.curvature * (typical * width / optimum.curvature.trace())
    sizes = expected.diagonal() if plain else measured.new_full((width,), typical)
    products, entries = sizes.outer(sizes).clamp(min=1e-300), width * (width + 1) / 2
    change, energy = measured - expected, noise**2 * entries
    # One deviation of the noise's energy is added, since that much could hide in it.
    excess = max(float(change.square().sum()) - energy, 0.0) + energy * math.sqrt(2 / entries)
    prior = products * (excess / products.sum()) + torch.diag(sizes * VARIANCE_ERROR * plain) ** 2
    variances = (1 + torch.eye(width, dtype=torch.float64)) * noise**2 / 2
    trusted = prior / (prior + variances)
    likely, left = expected + trusted * change, trusted * variances
    levels = 2 * sizes * (left / products).sum(dim=1).sqrt()

    values, axes = torch.linalg.eigh(likely - CAUTION * torch.diag(levels))
    margins = CAUTION * levels @ axes.square()
    # Under an entry's error, the error in its axis would spill over into every coefficient.
    error = math.sqrt(float(left.mean()))
    floor = min(max(UNSEEN / optimum.duration, error / typical), 0.5) * typical
    return Hessian(
        axes,
        likely=torch.maximum(values + margins, 2 * margins).clamp(min=floor),
        cautious=values.clamp(min=floor),
        unseen=values + margins < floor,
        noise=error,
    )
