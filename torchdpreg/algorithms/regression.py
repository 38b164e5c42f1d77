"""The default regressions: prepare the rows, solve, and describe the fit."""

import math

from torchdpreg.algorithms.describe.caveats import Caveat
from torchdpreg.algorithms.describe.curves import tabulate
from torchdpreg.algorithms.describe.inference import describe, inference_share
from torchdpreg.algorithms.describe.optimum import optimum_of
from torchdpreg.algorithms.heads.softmax import is_head, solve_head
from torchdpreg.algorithms.locate.column import CONSTANT, LONG_TAILED, NOT_FOUND
from torchdpreg.algorithms.prepare import Prepared, prepare
from torchdpreg.algorithms.problem import Problem
from torchdpreg.algorithms.protocol import Budget, Result, Steps, vector
from torchdpreg.algorithms.public.check import WRONG_LABELS
from torchdpreg.algorithms.public.estimates import public_weights
from torchdpreg.algorithms.solve.basis import Basis, line_basis, with_curves
from torchdpreg.algorithms.solve.calibration import calibrate, calibration_share
from torchdpreg.algorithms.solve.descent import descend, shrunk_weights
from torchdpreg.algorithms.solve.families import family_of
from torchdpreg.algorithms.solve.knots import Knots, place_knots
from torchdpreg.algorithms.solve.objective import Objective
from torchdpreg.algorithms.solve.resume import earlier_weights

UNKNOWN_LABEL = (
    "their label is missing or not among the declared classes. If the labels are -1/+1, 1/2 or "
    "text, say so with classes=, as in classes=(-1, 1)"
)
NEARER = (
    "Too few rows lie beyond the {far:g} quantile for this budget. So the slopes and their "
    "intervals are those of the {near:.3g} quantile, and only the intercept is moved out. More "
    "rows or a larger epsilon would help."
)
SEPARATED = (
    "The rows with some column's rarer value could all have one label, so its interval has an "
    "open end; summary() names it."
)


def fit_regression(budget: Budget, problem: Problem) -> Steps[Result]:
    """Fit lines or curves, to one or several targets, classes or labels."""
    prepared = yield from prepare(budget, problem)
    solve = solve_head if is_head(budget, prepared) else _solve_table
    found, weak = yield from solve(budget, prepared)
    if problem.classes and not problem.curves:
        found.tensors = dict.fromkeys(("accuracy_", "log_loss_"), vector(math.nan)) | found.tensors
    if problem.power is not None and not problem.curves:
        found.tensors = {"d2_": vector(math.nan)} | found.tensors
    result = prepared.result(found.tensors, _why_unusable(problem))
    result.notes += found.notes
    result.warnings += found.warnings
    result.settings |= found.settings
    result.levels = found.levels
    if (result.tensors.get("caveats_", vector(0.0)) >= Caveat.OPEN_ABOVE).any():
        result.notes.append(SEPARATED)
    if (far := prepared.problem.far_quantile) and (near := prepared.problem.quantile):
        is_gross = min(near, 1 - near) > 2 * min(far, 1 - far)
        (result.warnings if is_gross else result.notes).append(NEARER.format(far=far, near=near))
    result.warnings += _fallback_warnings(prepared, result, weak)
    return result


def _why_unusable(problem: Problem) -> str:
    if problem.classes:
        return UNKNOWN_LABEL
    if problem.power is None:
        return "a target is missing or infinite"
    outside = "not positive" if problem.power == 2 else "negative"
    exposure = ", or their exposure is not a positive number" * problem.exposed
    return f"their target is missing, infinite or {outside}{exposure}"


def _solve_table(budget: Budget, prepared: Prepared) -> Steps[tuple[Result, bool]]:
    """The fit, and whether it is mostly noise."""
    problem, basis = prepared.problem, (yield from _basis(budget, prepared))
    reserve = 0.0 if problem.curves else inference_share(budget, prepared)
    family = family_of(prepared, prepared.census.everything.rows * budget.mu)
    objective = Objective(basis, family, public_weights(budget, basis))
    share = calibration_share(budget, objective)
    state = yield from descend(budget, objective, reserve + share, earlier_weights(budget, basis))
    weights, variances = shrunk_weights(objective, state)
    shift = yield from calibrate(budget, objective, state, weights, share)
    weights[:, -1] += shift.value
    lost = [k for k, target in enumerate(prepared.targets) if target.problem]
    weights[lost], variances[lost] = 0.0, 0.0
    weak = objective.estimates(state).are_noise()
    if problem.curves:
        result = tabulate(basis, weights, variances)
    else:
        optimum = optimum_of(budget, objective, state, weights, shift)
        result = yield from describe(budget, prepared, optimum)
    result.warnings += [WRONG_LABELS] * objective.refutes_public(state)
    if problem.is_least_squares and not problem.curves:
        covariance, slopes = prepared.covariance(), result.tensors["coef_"]
        cross = slopes @ covariance + slopes * (problem.ridge / prepared.census.everything.rows)
        result.tensors |= {"covariance_": covariance, "cross_covariance_": cross}
    return result, weak


def _basis(budget: Budget, prepared: Prepared) -> Steps[Basis]:
    basis = line_basis(prepared, budget.mu)
    if not prepared.problem.curves:
        return basis
    used = {j: column for j, column in enumerate(prepared.features) if not column.problem}
    steps = place_knots(budget, prepared.census.sample, used, prepared.problem.public)
    plain = yield from budget.stage("knots", steps)
    return with_curves(basis, [Knots.restored(each) for each in plain])


def _fallback_warnings(prepared: Prepared, result: Result, weak: bool) -> list[str]:
    """What to tell the user if the budget afforded little, and what would help."""
    problems, warnings = [column.problem for column in prepared.features], []
    if LONG_TAILED in problems:
        warnings.append(
            "A column's tail is too long for this budget, so the model fell back to leaving it "
            "out; report() names it. Its logarithm, more rows or a larger epsilon would help."
        )
    effects = result.tensors.get("curves_", result.tensors["coef_"])
    constant = not (effects.any() or result.levels.get("coef_", effects).any())
    if weak or problems.count(NOT_FOUND) > (0 if constant else len(problems) / 2):
        warnings.append(
            "There is too little data or signal for this budget, so the model fell back "
            f"{'to' if constant else 'towards'} a constant. More rows, fewer columns or a larger "
            "epsilon would help; torchdpreg.plan estimates how many rows are needed."
        )
    if any(target.guessed or target.problem not in (None, CONSTANT) for target in prepared.targets):
        what = "A target" + " or its exposure" * prepared.problem.exposed
        outcome = (
            "it is predicted as 0" if prepared.problem.power is None else "its mean is a guess"
        )
        warnings.append(f"{what} has too few rows for this budget to find its size, so {outcome}.")
    return warnings
