"""The weights in a checkpoint of version 0.2's solvers, as weights of today's modes."""

import numpy as np
import torch
from torch import Tensor

from torchdpreg.algorithms.protocol import Budget, vector
from torchdpreg.algorithms.shape.shape import restored_frame
from torchdpreg.algorithms.solve.basis import Basis
from torchdpreg.algorithms.solve.knots import Knots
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
        bends = weights[:, :0]
    elif (saved := budget.recall("curves")) is not None:
        weights = saved["weights"] + saved["offset"]
        slopes, centre, bends = _lines_and_bends(weights[:, :-1], basis)
    else:
        return None
    scale = basis.base.scale
    modes = (slopes * scale) @ torch.linalg.pinv(basis.slopes() * scale)
    intercepts = weights[:, -1] + slopes @ (basis.base.centre - centre)
    share = _USEFUL * (saved.get("whole", 1.0) - budget.left) * min(saved["phase"] / 4, 1.0) ** 2
    return torch.cat([modes, bends, intercepts[:, None]], dim=1), max(share, 1e-6)


def _lines_and_bends(weights: Tensor, basis: Basis) -> tuple[Tensor, Tensor, Tensor]:
    """For `weights` column by column: the slopes, the columns' means, and the bends' weights."""
    parts = weights.split([len(each.places) - 1 for each in basis.knots], dim=1)
    means, found = vector([each.masses @ each.places for each in basis.knots]), []
    columns = zip(basis.base.columns.tolist(), basis.knots, basis.shapes, strict=True)
    for (j, knots, shape), mean, part in zip(columns, means, parts, strict=True):
        then, _ = modes_of(_EarlierKnots(**vars(knots)), basis.prepared.features[j].centre)
        span = float(np.ptp(knots.places))
        now = torch.cat([(vector(knots.places)[:, None] - mean) / span, shape], dim=1)
        own = part @ (torch.linalg.pinv(now) @ vector(then)).T
        found.append((own[:, :1] / span, own[:, 1:]))
    slopes, bends = (torch.cat(each, dim=1) for each in zip(*found, strict=True))
    return slopes, means, bends


class _EarlierKnots(Knots):
    """Knots with the modes that version 0.2 gave them."""

    @staticmethod
    def thinness(ratio: float) -> float:
        return float(ratio < 0.5)
