"""The weights in a checkpoint of version 0.2's solvers, as weights of today's modes."""

import numpy as np
import torch
from torch import Tensor

from torchdpreg.algorithms.protocol import Budget, vector
from torchdpreg.algorithms.shape.shape import restored_frame
from torchdpreg.algorithms.solve.basis import Basis
from torchdpreg.algorithms.solve.terms import modes_of

# That solver spent about this part of its budget on the weights that it kept.
_USEFUL = 0.5


def earlier_weights(budget: Budget, basis: Basis) -> tuple[Tensor, float] | None:
    """The weights of an earlier solver's last milestone, and the share that they are worth."""
    if budget.recall("solver") is not None or not len(basis):
        return None
    if (saved := budget.recall("descent")) is not None:
        frame, weights = restored_frame(saved["shape"]["frame"], None), saved["descent"]["average"]
        slopes, centre = frame.to_standard(weights[:, :-1]) / frame.scale, frame.centre
    elif (saved := budget.recall("curves")) is not None:
        weights = saved["weights"] + saved["offset"]
        slopes, centre = _on_ramps(weights[:, :-1], basis)
    else:
        return None
    scale = basis.base.scale
    modes = (slopes * scale) @ torch.linalg.pinv(basis.slopes() * scale)
    intercepts = weights[:, -1] + slopes @ (basis.base.centre - centre)
    share = _USEFUL * (saved.get("whole", 1.0) - budget.left) * min(saved["phase"] / 4, 1.0) ** 2
    return torch.cat([modes, intercepts[:, None]], dim=1), max(share, 1e-6)


def _on_ramps(weights: Tensor, basis: Basis) -> tuple[Tensor, Tensor]:
    """The rises over the segments, for `weights` column by column; and the ramps' means."""
    features = [column for column in basis.prepared.features if not column.problem]
    tables = [modes_of(each, c.centre)[0] for each, c in zip(basis.knots, features, strict=True)]
    rises = torch.block_diag(*(vector(np.diff(table, axis=0)) for table in tables))
    means = [mean for each in basis.knots for mean in each.ramp_means()]
    return weights @ rises.T, vector(means)
