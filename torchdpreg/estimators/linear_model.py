"""What all estimators with coefficients share: prediction and export."""

import os
import warnings
from typing import Any

import torch
from torch import Tensor, nn

from torchdpreg.data.schema import Schema
from torchdpreg.errors import FitWarning
from torchdpreg.estimators.base import Estimator

# An export warns once rounding would move its outputs by this part of their spread.
_NOTICEABLE_ROUNDING = 0.02


class LinearModel(Estimator):
    """An estimator whose output is `x @ coef_.T + intercept_`."""

    coef_: Tensor
    intercept_: Tensor
    # Each feature's released mean and standard deviation.
    mean_: Tensor
    scale_: Tensor

    def forward(self, x: Tensor) -> Tensor:
        """(..., features) to (..., outputs), as `nn.Linear`. It spends nothing.

        The sum is taken in float64, so that large offsets cancel, and returned in `x`'s dtype.
        """
        width = self._fitted().schema.width
        if not isinstance(x, Tensor):
            raise TypeError("The module takes a tensor. For arrays and frames, call predict.")
        if x.ndim == 0 or x.shape[-1] != width:
            raise ValueError(f"x has shape {tuple(x.shape)}, but the model has {width} features.")
        outputs = nn.functional.linear(
            x.double(), self.coef_.reshape(-1, width), self.intercept_.reshape(-1)
        )
        return outputs.to(x.dtype if x.is_floating_point() else self._anchor.dtype)

    def predict(self, X: Any) -> Any:
        """Predictions shaped like y, for a tensor, array, frame or file. It spends nothing."""
        outputs = self._outputs(X)
        return outputs[..., 0] if self._fitted().schema.flat_target else outputs

    def to_linear(
        self, *, dtype: torch.dtype | None = None, device: torch.device | str | None = None
    ) -> nn.Linear:
        """A plain, frozen `nn.Linear` on raw features. Gradients pass through it to its input.

        By default it has the module's device, and the dtype that the module was fitted on or
        last cast to. A `FitWarning` says if that dtype is too coarse for the features' offsets.
        """
        width = self._fitted().schema.width
        dtype = dtype or self._anchor.dtype
        if not isinstance(dtype, torch.dtype) or not dtype.is_floating_point:
            raise TypeError(f"dtype must be a floating torch dtype, not {dtype}.")
        weight, bias = self.coef_.reshape(-1, width), self.intercept_.reshape(-1)
        self._warn_of_rounding(weight, bias, dtype)
        # On the meta device no random weights are drawn, so torch's generator is untouched.
        layer = nn.Linear(width, len(weight), device="meta")
        for name, tensor in (("weight", weight), ("bias", bias)):
            copy = tensor.to(device or tensor.device, dtype, copy=True)
            setattr(layer, name, nn.Parameter(copy, requires_grad=False))
        return layer

    def _warn_of_rounding(self, weight: Tensor, bias: Tensor, dtype: torch.dtype) -> None:
        kind = torch.finfo(dtype)
        spread = (weight * self.scale_).norm(dim=1)
        offsets = torch.cat([weight * self.mean_, bias[:, None]], dim=1).norm(dim=1)
        lost = ((weight.to(dtype).double() - weight) * self.scale_).norm(dim=1)
        error = offsets * kind.eps / 2 + lost
        fits = (
            max(float((self.mean_.abs() * weight.any(dim=0)).max()), float(bias.abs().max()))
            < kind.max
        )
        if not fits or bool((~(error <= _NOTICEABLE_ROUNDING * spread) & weight.any(dim=1)).any()):
            warnings.warn(
                f"{dtype} is too coarse for this model: its features or outputs lie so far from "
                "zero, beside their spread, that rounding would change the predictions. Use "
                "to_linear(dtype=torch.float64), or subtract public offsets before fitting.",
                FitWarning,
                stacklevel=3,
            )

    def _metrics(self, x: Any, y: Any) -> dict[str, Tensor]:
        rows = self._fitted().schema.rows(x, y, None).widened(self._anchor.device)
        return {"mse": (self(rows.x) - rows.y).square().mean(dim=1)}

    def _outputs(self, data: Any) -> Tensor:
        """The outputs for a tensor, array, frame or file."""
        schema = self._fitted().schema
        if isinstance(data, str | os.PathLike):
            from torchdpreg.data.formats.files import read_features  # Arrow is slow to import.

            data = read_features(data, schema)
        x = schema.features(data)
        if not x.is_floating_point():
            x = x.to(self._anchor.dtype)
        outputs: Tensor = self(x.to(self._anchor.device))
        return outputs


def linear_shapes(schema: Schema, outputs: tuple[int, ...]) -> dict[str, tuple[int, ...]]:
    """The shapes of the buffers that every linear model has."""
    width = (schema.width,)
    return {
        "coef_": outputs + width,
        "intercept_": outputs,
        "mean_": width,
        "scale_": width,
        "rows_": (),
    }
