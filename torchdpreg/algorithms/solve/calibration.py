"""The last step of a fit whose intercept clipping or smoothing biases: measure it again, alone."""

from torch import Tensor

from torchdpreg.algorithms.protocol import Budget, Steps
from torchdpreg.algorithms.solve.families.base import Shift
from torchdpreg.algorithms.solve.objective import Objective
from torchdpreg.algorithms.solve.state import State

# It takes this part of the solver's budget.
SHARE = 0.06


def calibration_share(budget: Budget, objective: Objective) -> float:
    """The share to set aside for `calibrate`."""
    wanted = objective.family.calibrates and not objective.basis.prepared.through_origin
    return SHARE * budget.left * wanted


def calibrate(
    budget: Budget, objective: Objective, state: State, weights: Tensor, share: float
) -> Steps[Shift]:
    """How far the intercept of the final `weights` should move."""
    view, rows = objective.view(budget, state, everything=True), objective.census.everything.rows
    if not share or not budget.allows(view, 1, reserve=0):
        return Shift()
    framed, profile = objective.in_frame(state, weights), state.profile(-1)
    found = yield from objective.family.shift(
        budget, view, framed, state.clip, profile, rows, share
    )
    return found.shrunk(float(state.estimates.privacy[0, -1]))
