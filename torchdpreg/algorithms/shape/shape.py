"""What is known of the rows' shape in a frame, and its form in a checkpoint."""

from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from torchdpreg.statistics.frame import DenseMap, Frame, SpikeMap
from torchdpreg.statistics.views import View

# From this width on, products with a dense square matrix cost more than the rest of a pass.
WIDE = 128


@dataclass(frozen=True)
class Shape:
    """A frame, and the rows' covariance in it as far as it is known."""

    frame: Frame
    covariance: Tensor
    # Bounds, as far as the noise allows, on the covariance's least and greatest eigenvalues.
    least: float
    greatest: float
    # The noise level of the last round, and a squared length that most rows are within.
    noise: float
    radius: float
    # A squared length that takes in as much of the tails as the budget could see.
    reach: float
    # Directions that were dropped, as slopes on the standardised columns.
    dropped: Tensor

    @property
    def mean_square(self) -> float:
        """The mean squared length of a row, the constant included."""
        return float(self.covariance.trace()) + 1

    def plain(self) -> dict[str, Any]:
        """The shape as tensors and numbers."""
        return vars(self) | {"frame": plain_frame(self.frame)}

    @staticmethod
    def restored(plain: dict[str, Any], parent: View) -> "Shape":
        """The inverse of `plain`."""
        values = {field.name: plain[field.name] for field in fields(Shape)}  # Some once held more.
        values["frame"] = restored_frame(plain["frame"], parent)
        return Shape(**values)


def plain_frame(frame: Frame) -> dict[str, Any]:
    """A frame's coordinates as tensors and numbers."""
    values = {field.name: getattr(frame, field.name) for field in fields(frame)}
    tensors = {name: value for name, value in values.items() if isinstance(value, torch.Tensor)}
    return tensors | {"maps": [vars(step) for step in frame.maps]}


def restored_frame(plain: dict[str, Any], parent: View | None) -> Frame:
    """The inverse of `plain_frame`."""
    maps = tuple((DenseMap if "matrix" in step else SpikeMap)(**step) for step in plain["maps"])
    values: dict[str, Any] = {"maps": maps, "parent": parent}
    return Frame(**plain | values)
