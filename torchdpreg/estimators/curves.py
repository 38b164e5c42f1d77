"""A fitted model's curves: their buffers, their sum, and their form as ramps for a linear layer."""

import torch
from torch import Tensor, nn

from torchdpreg.data.encoder import Segments
from torchdpreg.estimators.report import FitRecord

# The buffers that only a fit of curves sets.
CURVE_BUFFERS = ("knots_", "knot_shares_", "curves_", "curve_errors_", "target_range_")


def curve_shapes(record: FitRecord, outputs: tuple[int, ...]) -> dict[str, tuple[int, ...]]:
    """The shapes of the buffers that hold the curves."""
    knots = (int(record.settings["knots"]), record.schema.width)
    values = dict.fromkeys(("curves_", "curve_errors_"), outputs + knots)
    return values | {"knots_": knots, "knot_shares_": knots}


def sum_of_curves(x: Tensor, knots: Tensor, curves: Tensor) -> Tensor:
    """(..., features) to (..., outputs), for `curves` of (outputs, knots, features).

    It takes one segment of all features at a time, so it needs no more memory than `x` does.
    """
    widths, rises = knots.diff(dim=0), curves.diff(dim=1)
    widths = torch.where(widths > 0, widths, 1.0)
    total = curves[:, 0].sum(dim=1)
    for k in range(len(widths)):
        total = total + Segments.ramp((x - knots[k]) / widths[k]) @ rises[:, k].T
    return total


def as_ramps(knots: Tensor, curves: Tensor) -> tuple[Segments, Tensor]:
    """The segments, feature by feature, and each output's rise over them (outputs, segments).

    A feature that was left out keeps one segment, with no rise.
    """
    widths = knots.diff(dim=0).T
    real = widths > 0
    real[:, 0] = True
    widths = torch.where(widths > 0, widths, 1.0)
    segments = Segments(real.nonzero()[:, 0].clone(), knots[:-1].T[real], widths[real])
    return segments, curves.diff(dim=1).mT[:, real]


class Bounds(nn.Module):
    """Holds each output between its `low` and `high`."""

    low: Tensor
    high: Tensor

    def __init__(self, bounds: Tensor) -> None:
        super().__init__()
        self.register_buffer("low", bounds[0].detach().clone())
        self.register_buffer("high", bounds[1].detach().clone())

    def forward(self, outputs: Tensor) -> Tensor:
        return outputs.clamp(self.low, self.high)
