"""Which columns' levels a fit looks up, and their place among the model's buffers."""

import torch
from torch import Tensor

from torchdpreg.algorithms.problem import Problem
from torchdpreg.algorithms.protocol import Budget, vector
from torchdpreg.algorithms.survey.findings import ALL_MISSING, Findings
from torchdpreg.algorithms.survey.levels import MOST_LEVELS
from torchdpreg.data.columns.readings import NUMBERS
from torchdpreg.data.schema import FEW_LEVELS, MAX_LEVELS

# Columns of few levels are written out and whitened with the numbers, up to this many in all. That
# shows how they overlap, which their intervals need.
WRITTEN_OUT = 64
# Found levels may have this many weights, since the prior holds dozens of numbers for each.
LEVEL_WEIGHTS = 2**20


def most_levels(problem: Problem) -> int:
    """How many levels the fit has room to look up. One with no target looks none up."""
    outputs = problem.classes if problem.classes > 2 else problem.targets
    return outputs and min(max(LEVEL_WEIGHTS // outputs, MOST_LEVELS), MAX_LEVELS)


def columns_to_look_up(budget: Budget, found: Findings) -> tuple[int, ...]:
    """The columns with the most levels. A fit that an earlier release began has none."""
    if budget.recall("looked up") is None:
        spans, total, columns = found.schema.spans, 0, []
        every = found.schema.level_features.items()
        sizes = {j: n for j, n in every if found.left_out.get(spans[j].start) != ALL_MISSING}
        for j in sorted(sizes, key=sizes.__getitem__) if budget.recall("count") is None else ():
            total += sizes[j]
            columns += [j] * (sizes[j] > FEW_LEVELS or total > WRITTEN_OUT)
        budget.save("looked up", sorted(columns))
    return tuple(budget.recall("looked up"))


def rates_of(found: Findings, column: int) -> list[float]:
    """The shares of the column's levels, from its reference on. Other or missing cells are last."""
    span = found.schema.spans[column]
    rates = [max(found.rates.get(j, 1 / (len(span) + 1)), 0.0) for j in span]
    # The counts' noise adds up in what they leave, and the reference is seldom a rare level.
    rates.insert(0, max(1 - sum(rates), sum(rates) / len(rates)))
    gaps = found.missing.get(span.start, 0.0) / found.rows * found.keep_missing
    total = sum(rates) / max(1 - gaps, 1e-6)
    has_other = dict(found.schema.readings).get(column, NUMBERS).other
    return [rate / total for rate in rates] + [gaps] * (not has_other)


def place_levels(
    tensors: dict[str, Tensor], levels: dict[str, Tensor], span: range, rates: list[float]
) -> None:
    """Write what the solver found of one column's `levels` at the features in its `span`."""
    own, features = slice(1, len(span) + 1), slice(span.start, span.stop)
    shares, coef = vector(rates)[own], levels["coef_"][:, own]
    variances = shares * (1 - shares)
    found = {name: values[..., own] for name, values in levels.items()}
    found |= {"mean_": shares, "fill_": shares, "scale_": variances.sqrt()}
    found |= {"low_": vector(0.0), "high_": vector(1.0)}
    found["cross_covariance_"] = shares * (coef - coef @ shares[:, None])
    if "knots_" in tensors:
        knots = torch.arange(len(tensors["knots_"]), dtype=torch.float64)[:, None]
        found["knots_"] = knots.clamp(max=1)
        found["knot_shares_"] = (knots == 0) * (1 - shares) + (knots == 1) * shares
        found["curves_"] = coef[:, None] * (found["knots_"] - shares)
        found["curve_errors_"] = found["errors"][:, None] * (found["knots_"] - shares).abs()
    for name in found.keys() & tensors.keys():
        tensors[name][..., features] = found[name]
    if len(rates) > own.stop and rates[-1]:
        # A missing cell is filled with the shares, and then gets the rest of its effect.
        tensors["missing_coef_"][:, span.start] = levels["coef_"][:, -1] - coef @ shares
