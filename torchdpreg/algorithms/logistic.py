"""Private logistic regression, for two classes or more."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchdpreg.algorithms import quality
from torchdpreg.algorithms.binary import solve_binary
from torchdpreg.algorithms.caveats import Caveat
from torchdpreg.algorithms.inference import affords_intervals, without_intervals
from torchdpreg.algorithms.prepare import Prepared, prepare
from torchdpreg.algorithms.problem import Problem
from torchdpreg.algorithms.protocol import Budget, Result, Steps, vector
from torchdpreg.algorithms.shape import WIDE
from torchdpreg.algorithms.shrink import add_fallback_advice
from torchdpreg.algorithms.softmax import solve_softmax
from torchdpreg.statistics.losses import SoftmaxLoss

UNKNOWN_LABEL = (
    "their label is missing or not among the declared classes. If the labels are -1/+1, 1/2 or "
    "text, say so with classes=, as in classes=(-1, 1)"
)
SEPARATED = (
    "The rows with some column's rarer value could all have one label, so its interval has an "
    "open end; summary() names it."
)


def fit_logistic(budget: Budget, problem: Problem) -> Steps[Result]:
    """Fit one logit for two classes, or one for each of more."""
    prepared = yield from prepare(budget, problem)
    binary = problem.classes == 2 and _suits_binary(budget, prepared)
    tensors, kept = yield from (solve_binary if binary else _scored_softmax)(budget, prepared)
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


def _scored_softmax(budget: Budget, prepared: Prepared) -> Steps[tuple[dict[str, Tensor], float]]:
    """`solve_softmax`, and then its accuracy and log loss unless one more pass is dear."""
    source = prepared.census.sample
    cheap = prepared.shape.frame.width <= WIDE or budget.spare_bytes == math.inf
    affordable = budget.is_kept(source.view) or (cheap and budget.passes == math.inf)
    share = quality.quality_share(budget, prepared) * affordable
    budget.left -= share  # The solver spends all that is left.
    tensors, kept = yield from solve_softmax(budget, prepared)
    budget.left += share
    coef, intercept = tensors["coef_"], tensors["intercept_"]
    if prepared.problem.classes == 2:
        tensors |= without_intervals(prepared, torch.cat([coef, intercept[:, None]], dim=1))
        coef, intercept = (torch.cat([torch.zeros_like(part), part]) for part in (coef, intercept))
    if share:
        frame = replace(prepared.shape.frame, maps=())
        coef = coef[:, frame.columns]
        weights = torch.cat([coef * frame.scale, (intercept + coef @ frame.centre)[:, None]], dim=1)
        statistic = quality.mistakes(budget, prepared, SoftmaxLoss(weights), share)
        view = prepared.view(budget, frame, everything=False, reused=False)
        released = yield from budget.one("describe", view, statistic, share)
        tensors |= quality.accuracy_and_loss(prepared.census, statistic, released)
    return tensors, kept
