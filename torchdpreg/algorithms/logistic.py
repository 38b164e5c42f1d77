"""Private logistic regression, for two classes or more."""

from torchdpreg.algorithms.binary import solve_binary
from torchdpreg.algorithms.prepare import prepare
from torchdpreg.algorithms.problem import Problem
from torchdpreg.algorithms.protocol import Budget, Result, Steps
from torchdpreg.algorithms.shape import WIDE
from torchdpreg.algorithms.shrink import add_fallback_advice
from torchdpreg.algorithms.softmax import solve_softmax

UNKNOWN_LABEL = (
    "their label is missing or not among the declared classes. If the labels are -1/+1, 1/2 or "
    "text, say so with classes=, as in classes=(-1, 1)"
)


def fit_logistic(budget: Budget, problem: Problem) -> Steps[Result]:
    """Fit one logit for two classes, or one for each of more."""
    prepared = yield from prepare(budget, problem)
    narrow = problem.classes == 2 and prepared.shape.frame.width <= WIDE
    tensors, kept = yield from (solve_binary if narrow else solve_softmax)(budget, prepared)
    result = prepared.result(tensors, UNKNOWN_LABEL)
    add_fallback_advice(result, prepared, kept)
    return result
