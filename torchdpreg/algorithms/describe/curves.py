"""A fit of curves as its buffers: each curve's values at its knots, and their errors."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdpreg.algorithms.locate.ranges import target_range
from torchdpreg.algorithms.protocol import vector
from torchdpreg.algorithms.solve.basis import Basis


def tabulate(basis: Basis, weights: Tensor, variances: Tensor) -> dict[str, Tensor]:
    """The buffers, from the modes' `weights`. A curve with fewer knots repeats its last."""
    prepared, frame = basis.prepared, basis.base
    features, scales = prepared.features, frame.target_scale[:, None]
    level = weights[:, -1] * frame.target_scale + frame.target_centre
    weights, variances = weights[:, :-1] * scales, variances * scales.square()
    most = max((len(each.places) for each in basis.knots), default=2)
    fill = vector([column.centre for column in features])
    knots, mean = fill.repeat(most, 1), fill.clone()
    curves, errors = weights.new_zeros(2, len(weights), most, len(features))
    slopes, shares = weights.new_zeros(len(weights), len(features)), torch.zeros_like(knots)

    rises, bent = basis.slopes(), basis.is_bend[:-1]
    level -= weights @ (rises @ frame.centre)
    sizes = [len(each.places) - 1 for each in basis.knots]
    columns = prepared.shape.frame.columns.tolist()
    for j, each, own in zip(columns, basis.knots, rises.split(sizes or 1, dim=1), strict=False):
        table, rows = pad(own.cumsum(dim=1), (1, 0)), np.arange(most).clip(max=own.shape[1])
        means = table @ vector(each.masses)
        modes = (table - means[:, None])[:, rows]
        knots[:, j], curves[..., j] = vector(each.places[rows]), weights @ modes
        level += weights @ means
        # At a knot that may hold no rows, a curve is no surer than its bends are large.
        unseen = vector((1 - each.masses[rows] / max(each.unseen, 1e-300)).clip(min=0))
        guessed = (weights * bent).square() @ modes.square() * unseen
        errors[..., j] = (variances @ modes.square() + guessed).sqrt()
        shares[: len(each.masses), j] = vector(each.masses)
        mean[j] = float(each.masses @ each.places)
        slopes[:, j] = (weights * ~bent) @ table[:, -1] / float(np.ptp(each.places))
    tensors = {"knots_": knots, "knot_shares_": shares, "curves_": curves, "curve_errors_": errors}
    tensors |= {"coef_": slopes, "intercept_": level - slopes @ mean, "mean_": mean}
    if prepared.targets:
        tensors["target_range_"] = vector([target_range(target) for target in prepared.targets]).T
    return tensors | {"low_": knots[0], "high_": knots[-1]}


def note_on(basis: Basis) -> str:
    """What the report says of the curves."""
    sizes = [len(each.places) for each in basis.knots if len(each.places) > 2]
    if not sizes:
        return "No column has a curve: each is straight, and flat beyond its released range."
    return (
        f"{len(sizes)} column(s) have a curve, of up to {max(sizes)} knots. Each is flat beyond "
        "its released range; plot() draws them."
    )
