"""A fit of curves as its buffers: each curve's values at its knots, and their errors."""

from itertools import accumulate, pairwise

import numpy as np
import torch
from torch import Tensor

from torchdpreg.algorithms.locate.ranges import target_range
from torchdpreg.algorithms.protocol import Result, vector
from torchdpreg.algorithms.solve.basis import Basis


def tabulate(basis: Basis, weights: Tensor, variances: Tensor) -> Result:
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

    (lines, span, bends), columns = basis.spans, frame.columns.tolist()
    rises = basis.slopes()
    ends = accumulate((shape.shape[1] for shape in basis.shapes), initial=bends.start)
    for i, (each, shape, (start, stop)) in enumerate(
        zip(basis.knots, basis.shapes, pairwise(ends), strict=True)
    ):
        j, own = columns[i], [*range(lines.stop), *range(start, stop)]
        table = torch.cat([rises[:, i].outer(vector(each.places) - frame.centre[i]), shape.T])
        means, rows = table @ vector(each.masses), np.arange(most).clip(max=len(each.places) - 1)
        modes = (table - means[:, None])[:, rows]
        knots[:, j], curves[..., j] = vector(each.places[rows]), weights[:, own] @ modes
        level += weights[:, own] @ means
        # At a knot that may hold no rows, a curve is no surer than its bends are large.
        unseen = vector((1 - each.masses[rows] / max(each.unseen, 1e-300)).clip(min=0))
        guessed = weights[:, start:stop].square() @ modes[lines.stop :].square() * unseen
        errors[..., j] = (variances[:, own] @ modes.square() + guessed).sqrt()
        shares[: len(each.masses), j] = vector(each.masses)
        mean[j] = float(each.masses @ each.places)
    slopes[:, columns] = weights[:, lines] @ rises
    levels = basis.levels
    contrasts = levels.contrasts(weights[:, span] / levels.spreads)
    unsure = variances[:, span] / levels.spreads.square()
    by_level = {"coef_": contrasts, "errors": (unsure + levels.references(unsure)).sqrt()}
    level -= contrasts @ levels.rates
    tensors = {"knots_": knots, "knot_shares_": shares, "curves_": curves, "curve_errors_": errors}
    tensors |= {"coef_": slopes, "intercept_": level - slopes @ mean, "mean_": mean}
    if prepared.targets and prepared.problem.power is None:
        tensors["target_range_"] = vector([target_range(target) for target in prepared.targets]).T
    tensors |= {"low_": knots[0], "high_": knots[-1]}
    return Result(tensors, notes=[_note_on(basis)], settings={"knots": most}, levels=by_level)


def _note_on(basis: Basis) -> str:
    """What the report says of the curves."""
    sizes = [len(each.places) for each in basis.knots if len(each.places) > 2]
    if not sizes:
        return "No column has a curve: each is straight, and flat beyond its released range."
    return (
        f"{len(sizes)} column(s) have a curve, of up to {max(sizes)} knots. Each is flat beyond "
        "its released range; plot() draws them."
    )
