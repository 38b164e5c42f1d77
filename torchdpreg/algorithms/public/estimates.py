"""The weights as labelled public rows estimate them, by the descent's own loss and prior."""

import math

import torch
from torch import Tensor

from torchdpreg.algorithms.protocol import Budget
from torchdpreg.algorithms.shape.profile import unpack
from torchdpreg.algorithms.solve.basis import Basis
from torchdpreg.algorithms.solve.families import family_of
from torchdpreg.algorithms.solve.objective import Objective
from torchdpreg.algorithms.solve.pooling import UNKNOWN, PublicWeights
from torchdpreg.algorithms.solve.state import Estimates, State
from torchdpreg.algorithms.solve.steps import Probe, Stepper, proven_curvature
from torchdpreg.privacy.gate import Released
from torchdpreg.rows import Rows
from torchdpreg.statistics.base import BLOCK_ROWS

# The prior is learnt in this many rounds, of so many steps that each aim to last so long.
ROUNDS, STEPS, TIME = 3, 15, 4.0
# Gradients are clipped at this many deviations of the scores, which only an outlier passes.
CAP = 3.0
# The residuals of a constant count for this many rows, lest a few rows seem to fit perfectly.
PSEUDO_ROWS = 4.0
# Random signs by which each looked-up mode's variance over the public rows is found.
PROBES = 128


def public_weights(budget: Budget, basis: Basis) -> PublicWeights | None:
    """What the public labels say of the weights, if there are any."""
    prepared, gains = basis.prepared, basis.most_gains(1.0)
    if (rows := prepared.labelled_public()) is None:
        return None
    for view in basis.view(budget, gains, everything=True, reused=False).chain():
        rows = view.apply(rows)
    if len(rows) < 2 or not len(basis):
        return None
    objective = Objective(basis, family := family_of(prepared, snr=math.inf))
    zeros = torch.zeros(family.outputs, len(basis) + 1, dtype=torch.float64)
    length = math.sqrt(prepared.shape.mean_square + basis.looked_up)
    clip = family.first_clip(length)._replace(cap=CAP * family.spread * math.sqrt(family.outputs))
    start, nothing = objective.feasible(zeros, zeros + 1), Estimates(zeros, zeros + UNKNOWN, zeros)
    state = State(Stepper(start, start), zeros, nothing, clip, gains, zeros[:, :-1], reserve=0.0)
    values, variances = _fit(objective, state, rows)
    if prepared.problem.classes:  # Examples are seldom drawn at the classes' true rates.
        variances[:, -1] = UNKNOWN
    return PublicWeights(values, variances)


def _fit(objective: Objective, state: State, rows: Rows) -> tuple[Tensor, Tensor]:
    """Empirical Bayes by turns: the optimum under the prior, and the prior that it suggests."""
    masses, stepper = rows.weighed(torch.ones_like(rows.y[:, 0])), state.stepper
    number = float(masses.sum() ** 2 / masses.square().sum())
    information = number * _variances(rows, masses / masses.sum()) / state.gains.square()
    gradient, at_first = _gradient(objective, state, rows, stepper.weights)
    spread, curvature = at_first, objective.curvature(state, stepper.weights)
    first = Probe(stepper.weights, gradient, curvature.square() * spread / number)
    state.concentration = proven_curvature(first, curvature, curvature, objective.family.size)
    concentrated = objective.curvature(state, stepper.weights) / curvature
    information = information * concentrated
    for _ in range(ROUNDS):
        squares = objective.posterior(state).square
        squares[:, -1] = UNKNOWN
        doubts, curvature = spread / squares, objective.curvature(state, stepper.weights)
        prior, last = curvature * doubts / (number * concentrated), None
        hessian = curvature + prior
        for _ in range(STEPS):
            gradient, residual = _gradient(objective, state, rows, point := stepper.ahead)
            gradient = objective.tangent(gradient + prior * point, hessian)
            probe = Probe(point, gradient, torch.zeros_like(gradient))
            last = probe if last is None else stepper.check(last, probe, hessian)[0]
            stepper.advance(last, hessian, TIME, torch.full_like(prior, math.inf), convexity=0.0)
        kept = (information / (information + doubts)).nan_to_num(0.0)
        freedom = (number - kept.sum(dim=1, keepdim=True)).clamp(min=0)
        spread = (number * residual + PSEUDO_ROWS * at_first) / (freedom + PSEUDO_ROWS)
        seen = kept > 1e-9
        values = torch.where(seen, stepper.weights / kept, 0.0)
        variances = torch.where(seen, spread / information, UNKNOWN)
        state.estimates = Estimates(values, variances, state.estimates.sampling)
    return values, variances


def _gradient(
    objective: Objective, state: State, rows: Rows, weights: Tensor
) -> tuple[Tensor, Tensor]:
    """The mean gradient at `weights`, and the variance of the estimate that one row would give."""
    family, mass = objective.family, float(rows.weighed(torch.ones_like(rows.y[:, 0])).sum())
    statistic = family.gradient(objective.in_frame(state, weights), state.clip)
    sums = torch.stack([statistic.sum(block) for block in rows.split(BLOCK_ROWS)]).sum(dim=0)
    total, profile = unpack(statistic, Released(sums.numpy(), 0.0))
    mean = total / state.gains / mass
    gradient = mean - objective.basis.means * mean[:, -1:] + objective.penalty(state, weights)
    return gradient, family.row_variance(weights, state.clip, profile, mass)


def _variances(rows: Rows, parts: Tensor) -> Tensor:
    """Each coordinate's variance over rows that have these `parts`; and one for the constant."""
    dense = parts @ (rows.x - parts @ rows.x).square()
    dense[-1] = 1.0
    if rows.table is None:
        return dense
    signs = torch.randint(2, (PROBES, len(rows)), generator=torch.Generator().manual_seed(0))
    factors = (2 * signs - 1) * parts.sqrt()
    factors -= factors.sum(dim=1, keepdim=True) * parts
    looked_up = rows.table.sums(factors, rows.places).square().mean(dim=0)
    return torch.cat([dense[:-1], looked_up, dense[-1:]])
