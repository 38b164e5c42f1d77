"""A ridge between nearly collinear columns, for outliers that are too few to see.

Errors with a heavy tail suggest typos as well, and a few would break a near-exact relation between
columns. They would flatten the non-private slope along it. We do the same, but only to slopes that
explain a negligible part of the fit and are not far above the noise. So it costs little if there
are no such rows, and nothing as epsilon grows.
"""

import numpy as np
import torch
from torch import Tensor

from torchdpreg.algorithms.shape.profile import Profile
from torchdpreg.algorithms.shape.shape import WIDE
from torchdpreg.algorithms.solve.basis import Basis

# Gradients' 99th percentile over their median: at most the first for Gaussian rows and errors, and
# surely heavy-tailed from the second.
TAIL_RATIOS = (5.5, 8.0)
# The variance that outliers add in standard units, the part of a fit that is negligible, and the
# most times the noise's variance that is given up.
OUTLIER_VARIANCE, NEGLIGIBLE, MOST_LOST = 0.005, 0.002, 600.0


def hedged(weights: Tensor, privacy: Tensor, basis: Basis, profile: Profile, rows: float) -> Tensor:
    """`weights`, given their variances from `privacy` noise and the `profile` of the gradients."""
    problem = basis.prepared.problem
    lines = len(basis.spreads)
    if problem.classes or problem.curves or not basis.whitened or lines >= WIDE:
        return weights
    ratio = profile.rescaling(rows / 100, rows) / profile.rescaling(rows / 2, rows)
    chance = float(np.interp(ratio, TAIL_RATIOS, (0.0, 1.0)))
    if not chance:
        return weights
    axes, stretches, _ = torch.linalg.svd(basis.slopes() * basis.base.scale, full_matrices=False)
    along = weights[:, :lines] @ axes
    squares = along.square()
    risk = torch.minimum(
        OUTLIER_VARIANCE * stretches.square() * squares, NEGLIGIBLE * squares.sum(1, keepdim=True)
    ).minimum(MOST_LOST * privacy[:, :lines].median(dim=1, keepdim=True).values)
    slopes = (along * squares / (squares + chance * risk + 1e-300)) @ axes.T
    return torch.cat([slopes, weights[:, lines:]], dim=1)
