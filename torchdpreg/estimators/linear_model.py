"""What all estimators with coefficients share: prediction and export."""

import warnings
from collections import OrderedDict
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, TypedDict, Unpack

import torch
from torch import Tensor, nn

from torchdpreg.data.columns.containers import is_table
from torchdpreg.data.encoder import Encoder, clamped
from torchdpreg.data.formats.dialect import TextOptions
from torchdpreg.data.inputs import (
    are_paths,
    are_text_files,
    check_no_file_options,
    features_from,
    file_tables,
    text_tables,
)
from torchdpreg.data.loading.calling import as_module
from torchdpreg.data.loading.predicting import is_stream, outputs_in_order
from torchdpreg.data.loading.stacked import Features, Stacked
from torchdpreg.data.packed import Unpacking
from torchdpreg.data.reader import without_lone_column
from torchdpreg.data.schema import Schema
from torchdpreg.errors import FitWarning
from torchdpreg.estimators.base import Estimator
from torchdpreg.estimators.cautions import Cautions
from torchdpreg.estimators.curves import CURVE_BUFFERS, Bounds, as_ramps, sum_of_curves
from torchdpreg.estimators.lookup import Lookup, LookupSequential, has_hooks
from torchdpreg.estimators.report import FitRecord
from torchdpreg.passes.devices import onto

# An export warns once rounding would move its outputs by this part of their spread.
_NOTICEABLE_ROUNDING = 0.02
# The buffers that only some fits of the default regressions set.
_BY_FEATURE = ("fill_", "missing_coef_", "low_", "high_")
OPTIONAL_BUFFERS = (*_BY_FEATURE, *CURVE_BUFFERS)


class PredictOptions(TypedDict, total=False):
    """The keywords of `predict` and `predict_proba`."""

    backbone: Callable[..., Any] | None
    clamp: bool
    names: Sequence[str] | None
    encoding: str | None
    delimiter: str | None
    decimal: str | None


class LinearModel(Estimator):
    """An estimator whose output is `x @ coef_.T + intercept_`, or a sum of curves about that."""

    coef_: Tensor
    intercept_: Tensor
    # Each feature's released mean and standard deviation.
    mean_: Tensor
    scale_: Tensor
    # For missing cells: the value that stands in for each feature, and, shaped as
    # `coef_`, what its being missing adds.
    fill_: Tensor | None
    missing_coef_: Tensor | None
    # Each feature's released range.
    low_: Tensor | None
    high_: Tensor | None
    # If it has curves: the knots (knots, features), where a feature with fewer repeats its last;
    # the part of the rows at each; each curve's values there and their standard errors, after the
    # dimensions of `intercept_`; and for a regression, the least and the greatest prediction.
    knots_: Tensor | None
    knot_shares_: Tensor
    curves_: Tensor
    curve_errors_: Tensor
    target_range_: Tensor | None

    def forward(self, x: Tensor) -> Tensor:
        """(..., features) to (..., outputs), as `nn.Linear`. It spends nothing.

        The sum is taken in float64, so that large offsets cancel, and returned in `x`'s dtype.
        """
        width = self._fitted().schema.width
        if not isinstance(x, Tensor):
            raise TypeError("The module takes a tensor. For arrays and frames, call predict.")
        if x.ndim == 0 or x.shape[-1] != width:
            raise ValueError(f"x has shape {tuple(x.shape)}, but the model has {width} features.")
        features, bias = x.to(self.coef_.device).double(), self.intercept_.reshape(-1)
        if (kept := self._kept_cells()) is not None:
            present = features.isfinite()
            features = torch.where(present, features, kept[0])
        if (curves := self._curves()) is None:
            outputs = nn.functional.linear(features, self.coef_.reshape(-1, width), bias)
        else:
            outputs = sum_of_curves(features, *curves) + self._mean_output()
        if kept is not None:
            outputs = outputs + nn.functional.linear((~present).double(), kept[1])
        if (bounds := self._bounds()) is not None:
            outputs = outputs.clamp(bounds[0], bounds[1])
        return outputs.to(x.dtype if x.is_floating_point() else self._anchor.dtype).to(x.device)

    def predict(self, X: Any, **options: Unpack[PredictOptions]) -> Any:
        """Predictions shaped like y, for whatever `fit` takes, in its order. It spends nothing.

        `backbone` is the one that the fit had, unless X holds its features already.
        With `clamp`, each column is held to its released range. `names`, `encoding`, `delimiter`
        and `decimal` say how to read a file, as for `fit`.
        """
        outputs = outputs_of(self, X, **options)
        return outputs[..., 0] if self._fitted().schema.flat_target else outputs

    def to_linear(
        self,
        *,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        per_class: bool = False,
    ) -> nn.Linear:
        """A plain, frozen `nn.Linear` on raw features. Gradients pass through it to its input.

        By default it has the module's device, and the dtype that the module was fitted on or
        last cast to. A `FitWarning` says if that dtype is too coarse for the features' offsets.
        With `per_class`, two classes have a logit each, whose softmax is `predict_proba`.
        """
        self._require_line("to_linear", "Use to_module(), whose layer follows an encoder.")
        width = self._fitted().schema.width
        return self._layer(self.coef_.reshape(-1, width), self.intercept_, dtype, device, per_class)

    def to_module(
        self,
        *,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        clamp: bool = False,
        per_class: bool = False,
        backbone: Callable[..., Any] | None = None,
    ) -> nn.Sequential:
        """The fitted `encoder` and a frozen `linear` layer, for a table or a tensor of features.

        Unlike `to_linear`, it handles missing cells as the model does: the layer has one more
        input for each feature whose being missing has an effect. `dtype`, `device` and
        `per_class` are the same, and `clamp` is as for `predict`.
        With `backbone`, a first step calls and pools it as the fit did. It is not copied or cast.
        With curves, the layer's inputs are ramps between knots, and a regression has a last step,
        `bounds`, which holds its predictions near the target's range.
        """
        schema = self._fitted().schema
        encoder, weight, bias = self._encoded(clamp)
        linear = self._layer(weight, bias, dtype, device, per_class)
        steps = OrderedDict[str, nn.Module](encoder=encoder, linear=linear)
        if (bounds := self._bounds()) is not None:
            steps["bounds"] = Bounds(bounds)
        kind = LookupSequential if self._has_lookups() else nn.Sequential
        head = kind(steps).to(linear.weight.device, linear.weight.dtype)
        if backbone is None:
            return head
        column = self._fitted().text_column
        first = Features(as_module(backbone), linear.weight, schema.width, column)
        return Stacked(OrderedDict([("backbone", first), *steps.items()]))

    def _encoded(self, clamp: bool) -> tuple[Encoder, Tensor, Tensor]:
        """An encoder, and the weight and bias of the layer that makes it this model."""
        schema = self._fitted().schema
        weight, bias, segments = self.coef_.reshape(-1, schema.width), self.intercept_, None
        if (curves := self._curves()) is not None:
            segments, weight = as_ramps(*curves)
            bias = self._mean_output() + curves[1][:, 0].sum(dim=1)
        fill, flagged = None, []
        if (kept := self._kept_cells()) is not None:
            gappy = kept[1].any(dim=0).nonzero()[:, 0]
            fill, flagged = kept[0], gappy.tolist()
            weight = torch.cat([weight, kept[1][:, gappy]], dim=1)
        return Encoder(schema, fill, flagged, segments, self._clamping(clamp)), weight, bias

    def _has_lookups(self) -> bool:
        """Whether a packed row's outputs take more than a product: it has levels or curves."""
        return bool(self._fitted().schema.level_features) or self._curves() is not None

    def _curves(self) -> tuple[Tensor, Tensor] | None:
        """The knots, and the curves (outputs, knots, features), if the fit has any."""
        knots = getattr(self, "knots_", None)
        return None if knots is None else (knots, self.curves_.reshape(-1, *knots.shape))

    def _bounds(self) -> Tensor | None:
        """The least and greatest outputs (2, outputs), if they are bounded."""
        bounds = getattr(self, "target_range_", None)
        return None if bounds is None else bounds.reshape(2, -1)

    def _ranges(self) -> Tensor | None:
        """The features' released ranges (2, features), if straight lines run on beyond them."""
        low, high = (getattr(self, name, None) for name in ("low_", "high_"))
        unbounded = low is not None and high is not None and self._curves() is None
        return torch.stack([low, high]) if unbounded else None  # type: ignore[list-item]

    def _clamping(self, clamp: bool) -> Tensor | None:
        """The ranges to hold the features to, if any. Curves are flat beyond theirs already."""
        if not isinstance(clamp, bool):
            raise TypeError("clamp must be True or False.")
        if clamp and self._ranges() is None and self._curves() is None:
            raise ValueError(
                "clamp needs the columns' released ranges, which the paper's estimators and fits "
                "of version 0.1 do not have. Leave it out."
            )
        return self._ranges() if clamp else None

    def _mean_output(self) -> Tensor:
        return (self.intercept_ + self.coef_ @ self.mean_).reshape(-1)

    def _require_line(self, method: str, advice: str) -> None:
        """Refuse a `method` that would take a fit of curves for the line that is nearest to it."""
        if self._curves() is not None:
            raise ValueError(f"{method} is for straight lines, and this model has curves. {advice}")

    def _kept_cells(self) -> tuple[Tensor, Tensor] | None:
        """The fill and the effects (outputs, features) of missing cells, if they were kept."""
        fill, effects = (getattr(self, name, None) for name in ("fill_", "missing_coef_"))
        return None if fill is None or effects is None else (fill, effects.reshape(-1, len(fill)))

    def _layer(
        self,
        weight: Tensor,
        bias: Tensor,
        dtype: torch.dtype | None,
        device: torch.device | str | None,
        per_class: bool = False,
    ) -> nn.Linear:
        if not isinstance(per_class, bool):
            raise TypeError("per_class must be True or False.")
        if per_class and self._classes() is None:
            raise ValueError("per_class is for PrivateLogisticRegression. Leave it out.")
        dtype = dtype or self._anchor.dtype
        if not isinstance(dtype, torch.dtype) or not dtype.is_floating_point:
            raise TypeError(f"dtype must be a floating torch dtype, not {dtype}.")
        bias, slopes = bias.reshape(-1), self.coef_.reshape(-1, len(self.mean_))
        if (curves := self._curves()) is not None:
            # A curve can be steep where its nearest line is flat.
            spreads = curves[1].std(dim=1) / self.scale_
            slopes = torch.where(self.scale_ > 0, spreads, 0.0)
        self._warn_of_rounding(slopes, bias, dtype)
        if per_class and len(weight) == 1:
            weight, bias = (torch.cat([-part, part]) / 2 for part in (weight, bias))
        # On the meta device no random weights are drawn, so torch's generator is untouched.
        layer = nn.Linear(weight.shape[1], len(weight), device="meta")
        for name, tensor in (("weight", weight), ("bias", bias)):
            copy = tensor.to(dtype, copy=True).to(device or self._anchor.device)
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
                f"to_{'linear' if self._curves() is None else 'module'}(dtype=torch.float64), or "
                "subtract public offsets before fitting.",
                FitWarning,
                stacklevel=4,
            )

    def _optional_shapes(self, record: FitRecord) -> dict[str, tuple[int, ...]]:
        shapes = dict.fromkeys(_BY_FEATURE, self._shapes(record)["mean_"])
        return shapes | {"missing_coef_": self._shapes(record)["coef_"]}


def outputs_of(
    model: LinearModel,
    data: Any,
    *,
    backbone: Callable[..., Any] | None = None,
    clamp: bool = False,
    names: Sequence[str] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> Tensor:
    """The module's outputs for whatever `fit` takes, with warnings of what could not be read."""
    schema, ranges = model._fitted().schema, model._clamping(clamp)
    dialect, used = TextOptions(encoding, delimiter, decimal), model.coef_.reshape(-1, schema.width)
    fills = model._kept_cells() is not None
    cautions = Cautions(schema, fills, None if clamp else model._ranges(), used.any(dim=0))
    module, column = None if backbone is None else as_module(backbone), model._fitted().text_column
    files = are_paths(data) if module is None else are_text_files(data, column)
    if not files:
        check_no_file_options(names, dialect)
    on_packed = cache(partial(packed_form, model, clamp))

    def predict(batch: Any) -> Tensor:
        batch = without_lone_column(schema, batch)
        if not is_table(batch):
            return _on_features(model, ranges, cautions.read(batch))
        return on_packed()(cautions.read_table(batch))

    if files and module is None:
        tables = map(cautions.read_table, file_tables(data, schema, names, dialect))
        parts = [on_packed()(packed.double()) for packed in tables]
        outputs = torch.cat([used.new_zeros(0, len(used)), *parts])
    elif module is not None or is_stream(data, schema):
        data = text_tables(data, column, names, dialect) if files else data
        outputs = outputs_in_order(data, module, schema.width, len(used), predict, column)
    else:
        outputs = features_from(data, schema, predict)
    cautions.warn(stacklevel=3)  # The line that called predict.
    return onto(outputs, model._anchor.device)


def packed_form(model: LinearModel, clamp: bool = False) -> Callable[[Tensor], Tensor]:
    """The model as a function of packed rows. Its outputs have their dtype, as `model(x)` does."""
    if (
        not model._has_lookups()
        or has_hooks(model)
        or type(model).forward is not LinearModel.forward
    ):
        features, ranges = Unpacking(model._fitted().schema), model._clamping(clamp)
        return lambda packed: _on_features(model, ranges, features(packed))
    encoder, weight, bias = model._encoded(clamp)
    lookup = Lookup(encoder.to(model._home), weight, bias, model._bounds())
    return lambda packed: lookup(packed).to(packed.dtype)


def _on_features(model: LinearModel, ranges: Tensor | None, x: Tensor) -> Tensor:
    x = (x if x.is_floating_point() else x.to(model._anchor.dtype)).to(model._home)
    # In float64, since a range may be narrower than x's own dtype can tell.
    outputs: Tensor = model(x) if ranges is None else model(clamped(x.double(), ranges))
    return outputs.to(x.dtype)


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
