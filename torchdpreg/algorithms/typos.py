"""Giving up slopes between near twins that a few typos would turn into large errors.

Errors with a heavy tail suggest typos as well: rows too few to see, which break a near-exact
relation between columns. They would flatten the non-private slope along it. We do the same, but
only to slopes that explain a negligible part of the fit and are not far above the noise, so that
it costs little if there are none, and nothing as epsilon grows. It spends nothing.
"""

import numpy as np
import torch
from torch import Tensor

from torchdpreg.algorithms.shape.profile import Profile
from torchdpreg.algorithms.shape.shape import WIDE, Shape

# Gradients' 99th percentile over their median: at most the first for Gaussian rows and errors, and
# surely heavy-tailed from the second.
TAIL_RATIOS = (5.5, 8.0)
# The variance that typos add in standard units, the part of a fit that is negligible, and the most
# times the noise's variance that is given up.
TYPO_VARIANCE, NEGLIGIBLE, MOST_CAUTION = 0.005, 0.002, 600.0


def suspicion(profile: Profile, rows: float) -> float:
    """The evidence for typos, from 0 to 1, in a profile of gradients."""
    ratio = profile.rescaling(rows / 100, rows) / profile.rescaling(rows / 2, rows)
    return float(np.interp(ratio, TAIL_RATIOS, (0.0, 1.0)))


def allow_for_typos(weights: Tensor, shape: Shape, noise: Tensor, evidence: float) -> Tensor:
    """`weights` on a whitened frame, in which each output's slopes have this `noise`."""
    frame = shape.frame
    if not (evidence and frame.maps and 1 < frame.width <= WIDE):
        return weights
    standard = frame.to_standard(torch.eye(frame.width - 1, dtype=torch.float64))
    axes, stretches, _ = torch.linalg.svd(standard, full_matrices=False)
    along = weights[:, :-1] @ axes
    squares = along.square()
    caution = torch.minimum(
        TYPO_VARIANCE * stretches.square() * squares, NEGLIGIBLE * squares.sum(dim=1, keepdim=True)
    ).minimum(MOST_CAUTION * noise[:, None].square())
    slopes = (along * squares / (squares + evidence * caution + 1e-300)) @ axes.T
    return torch.cat([slopes, weights[:, -1:]], dim=1)
