"""Private logistic regression, for two classes or more."""

import math

import torch
from torch import Tensor

from torchdpreg.algorithms.binary import solve_binary
from torchdpreg.algorithms.describe.caveats import Caveat
from torchdpreg.algorithms.describe.inference import affords_intervals, without_intervals
from torchdpreg.algorithms.heads.labels import solve_labels
from torchdpreg.algorithms.heads.softmax import solve_softmax
from torchdpreg.algorithms.prepare import Prepared, prepare
from torchdpreg.algorithms.problem import Problem
from torchdpreg.algorithms.protocol import Budget, Result, Steps, vector
from torchdpreg.algorithms.shape.shape import WIDE
from torchdpreg.algorithms.shrink import add_fallback_advice

UNKNOWN_LABEL = (
    "their label is missing or not among the declared classes. If the labels are -1/+1, 1/2 or "
    "text, say so with classes=, as in classes=(-1, 1)"
)
SEPARATED = (
    "The rows with some column's rarer value could all have one label, so its interval has an "
    "open end; summary() names it."
)


def fit_logistic(budget: Budget, problem: Problem) -> Steps[Result]:
    """Fit one logit for two classes, or one for each of more classes or of several labels."""
    prepared = yield from prepare(budget, problem)
    several = problem.targets > 1
    binary = problem.classes == 2 and not several and _suits_binary(budget, prepared)
    solve = solve_labels if several else solve_binary if binary else _softmax
    tensors, kept = yield from solve(budget, prepared)
    unknown = dict.fromkeys(("accuracy_", "log_loss_"), vector(math.nan))
    result = prepared.result(unknown | tensors, UNKNOWN_LABEL)
    add_fallback_advice(result, prepared, kept)
    if binary and (tensors["caveats_"] >= Caveat.OPEN_ABOVE).any():
        result.notes.append(SEPARATED)
    return result


def _suits_binary(budget: Budget, prepared: Prepared) -> bool:
    """Only the binary solver aims at the true logits, as intervals need. But on wide rows it is
    slower, and unless they are whitened it reads them too often for a stream."""
    shape = prepared.shape
    cheap = shape.least >= 0.5 or prepared.view(budget, shape.frame, everything=True).keep
    return shape.frame.width <= WIDE or (cheap and affords_intervals(budget, prepared))


def _softmax(budget: Budget, prepared: Prepared) -> Steps[tuple[dict[str, Tensor], float]]:
    """`solve_softmax`, with what a summary of two classes needs."""
    tensors, kept = yield from solve_softmax(budget, prepared)
    if prepared.problem.classes == 2:
        table = torch.cat([tensors["coef_"], tensors["intercept_"][:, None]], dim=1)
        tensors |= without_intervals(prepared, table)
    return tensors, kept
