"""A fit of curves: locate the columns, lay knots, find the modes' weights, and tabulate them."""

import math

import numpy as np
import torch
from torch import Tensor

from torchdpreg.algorithms.curves.basis import Basis
from torchdpreg.algorithms.curves.descent import Smoother
from torchdpreg.algorithms.curves.objectives import Logits, Objective, Squares
from torchdpreg.algorithms.curves.overlap import Overlap, measure_overlap
from torchdpreg.algorithms.locate.column import CONSTANT, NOT_FOUND, Column
from torchdpreg.algorithms.locate.find import find_columns
from torchdpreg.algorithms.locate.ranges import target_range
from torchdpreg.algorithms.logistic import UNKNOWN_LABEL
from torchdpreg.algorithms.problem import Problem
from torchdpreg.algorithms.protocol import Budget, Result, Steps, vector
from torchdpreg.algorithms.solve.knots import Knots, place_knots
from torchdpreg.algorithms.survey.count import Source, count
from torchdpreg.statistics.frame import Frame
from torchdpreg.statistics.knots import Ramps

# The user is told of a fall-back once the weights' squares are under this part of their variances.
NOTICEABLE = 0.5


def fit_curves(budget: Budget, problem: Problem) -> Steps[Result]:
    """Fit a curve for each column, for any number of targets or classes."""
    census = yield from count(budget, problem)
    found = yield from budget.stage("columns", find_columns(budget, census.sample, problem))
    census = census.weighed(problem.mass)
    sample, everything = census.sample, census.everything
    features, targets = ([Column(**column) for column in part] for part in found)
    used = {j: column for j, column in enumerate(features) if not column.problem}
    plain = yield from budget.stage("knots", place_knots(budget, sample, used))
    knots = dict(zip(used, map(Knots.restored, plain), strict=True))
    basis = Basis(
        list(knots.values()), list(used.values()), _frame(everything, knots, features, targets)
    )
    objective = _objective(problem, targets, everything.rows * budget.mu)
    steps = measure_overlap(budget, everything, basis, objective.outputs)
    overlap = Overlap(**(yield from budget.stage("overlap", steps)))
    smoother = Smoother(budget, everything, basis, overlap, objective)
    weights, variances = yield from smoother.solve()

    result = Result(_tables(basis, list(used), features, *_in_units(weights, variances, targets)))
    result.tensors["rows_"] = vector(everything.length)
    if targets:
        result.tensors["target_range_"] = vector([target_range(target) for target in targets]).T
    result.settings["knots"] = len(result.tensors["knots_"])
    result.left_out = {j: c.problem for j, c in enumerate(features) if c.problem}
    reason = UNKNOWN_LABEL if problem.classes else "a target is missing or infinite"
    weight = "their weight is negative or no finite number, or " * problem.weighted
    result.warnings = census.warnings(weight + reason)
    _explain(result, basis, features, targets, weights[:, :-1].square().sum() / variances.sum())
    return result


def _frame(
    source: Source, knots: dict[int, Knots], features: list[Column], targets: list[Column]
) -> Frame:
    """The frame of the segments' ramps, as they are. Features are clamped, and need no fence."""
    segments = [
        (j, low, width)
        for j, each in knots.items()
        for low, width in zip(each.places, np.diff(each.places), strict=False)
    ]
    columns, low, width = vector(segments).reshape(-1, 3).T
    fill = vector([column.centre for column in features])
    ramps = Ramps(parent=source.view, columns=columns.long(), low=low, width=width, fill=fill)
    scaled = targets or [Column()]
    return Frame(
        parent=ramps,
        columns=torch.arange(len(low)),
        centre=torch.zeros_like(low),
        scale=torch.ones_like(low),
        fence=torch.full_like(low, math.inf),
        target_centre=vector([target.centre for target in scaled]),
        target_scale=vector([target.scale for target in scaled]),
        target_fence=vector([target.fence for target in scaled]),
    )


def _objective(problem: Problem, targets: list[Column], power: float) -> Objective:
    if problem.classes:
        return Logits(problem.classes, power)
    return Squares(len(targets), max(t.deviation / t.scale for t in targets) or 1.0)


def _in_units(weights: Tensor, variances: Tensor, targets: list[Column]) -> tuple[Tensor, Tensor]:
    """Weights and variances in the targets' units. A target with a problem is its centre."""
    if not targets:
        return weights, variances
    scales = vector([0.0 if target.problem else target.scale for target in targets])[:, None]
    weights = weights * scales
    weights[:, -1] += vector([target.centre for target in targets])
    return weights, variances * scales.square()


def _tables(
    basis: Basis, used: list[int], features: list[Column], weights: Tensor, variances: Tensor
) -> dict[str, Tensor]:
    """The buffers. A column with fewer knots than the most repeats its last."""
    most = max((len(each.places) for each in basis.knots), default=2)
    fill = vector([column.centre for column in features])
    knots, mean, scale = fill.repeat(most, 1), fill.clone(), torch.zeros_like(fill)
    curves, errors = weights.new_zeros(2, len(weights), most, len(features))
    slopes, shares = weights.new_zeros(len(weights), len(features)), torch.zeros_like(knots)
    parts = zip(basis.by_column(weights[:, :-1]), basis.by_column(variances), strict=True)
    for j, each, table, (own, unsure) in zip(used, basis.knots, basis.tables, parts, strict=True):
        rows = np.arange(most).clip(max=len(table) - 1)
        modes = vector(table[rows]).T
        knots[:, j], curves[..., j] = vector(each.places[rows]), own @ modes
        # At a knot that may hold no rows, a curve is no surer than its bends are large.
        unseen = vector((1 - each.masses[rows] / max(each.doubt, 1e-300)).clip(min=0))
        guessed = own[:, 1:].square() @ modes[1:].square() * unseen
        errors[..., j] = (unsure @ modes.square() + guessed).sqrt()
        shares[: len(table), j] = vector(each.masses)
        mean[j] = float(each.masses @ each.places)
        scale[j] = float(np.ptp(each.places) / np.ptp(table[:, 0]))
        slopes[:, j] = own[:, 0] / scale[j]
    tensors = {"knots_": knots, "curves_": curves, "curve_errors_": errors, "fill_": fill}
    tensors |= {"coef_": slopes, "intercept_": weights[:, -1] - slopes @ mean}
    return tensors | {
        "mean_": mean,
        "scale_": scale,
        "knot_shares_": shares,
        "low_": knots[0],
        "high_": knots[-1],
    }


def _explain(
    result: Result, basis: Basis, features: list[Column], targets: list[Column], strength: Tensor
) -> None:
    """Say what was fitted, and whether the budget afforded little."""
    sizes = [len(each.places) for each in basis.knots if len(each.places) > 2]
    result.notes.append(
        f"{len(sizes)} column(s) have a curve, of up to {max(sizes)} knots. Each is flat beyond "
        "its released range; plot() draws them."
        if sizes
        else "No column has a curve: each is straight, and flat beyond its released range."
    )
    lost = sum(column.problem == NOT_FOUND for column in features)
    if strength < NOTICEABLE or lost > len(features) / 2:
        result.warnings.append(
            "There is too little data or signal for this budget, so the model fell back "
            f"{'towards' if len(basis) else 'to'} a constant. More rows, fewer columns or a "
            "larger epsilon would help."
        )
    if any(target.problem not in (None, CONSTANT) for target in targets):
        result.notes.append("A target's scale could not be found, so it is predicted as 0.")
