"""The first release's default algorithms, frozen.

A version 1 checkpoint holds bare answers, which mean something only to the code that asked for
them. So that code finishes those fits. Do not improve it: any other request breaks the replay.
"""

from torchdpreg.algorithms.problem import Problem
from torchdpreg.algorithms.protocol import Budget, Result, Steps
from torchdpreg.migration.v1.gaussian import fit_gaussian
from torchdpreg.migration.v1.least_squares import fit_least_squares
from torchdpreg.migration.v1.logistic import fit_logistic


def fit_as_first_released(budget: Budget, problem: Problem) -> Steps[Result]:
    """The requests that the first release made for `problem`."""
    if problem.classes:
        return fit_logistic(budget, problem)
    return (fit_least_squares if problem.targets else fit_gaussian)(budget, problem)
