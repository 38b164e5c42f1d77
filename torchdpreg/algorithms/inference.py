"""The last releases of a fit: what standard errors and R squared need."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdpreg.algorithms.geometry import Geometry
from torchdpreg.algorithms.prepare import Prepared
from torchdpreg.algorithms.protocol import Budget, Steps, clamp, vector
from torchdpreg.algorithms.spectrum import noise_level, symmetric, trust
from torchdpreg.privacy.gate import Released
from torchdpreg.statistics.base import Statistic
from torchdpreg.statistics.frame import Frame
from torchdpreg.statistics.gradients import Curvature, GradientSpread, ResidualSquares
from torchdpreg.statistics.losses import ScalarLoss, SquaredLoss

# The shares of the curvature, the gradients' spread and the two sums of squares, out of 1.
PARTS = (0.45, 0.35, 0.1, 0.1)
# What they may cost together: when the budget is tight, and when it is plentiful.
SHARES = (0.08, 0.2)
# Past this noise level, beside a curvature of one, a second moment says too little to pay for.
USELESS_NOISE = 0.8
# Gradients' spreads with more entries than this are too slow to sum.
MOST_ENTRIES = 2**18
# A direction counts as settled once the descent has run this many of its time constants.
SETTLED = 3.0
# A coefficient is unresolved if unresolved directions carry this part of its variance, or if it
# leans this much on a direction that was dropped.
UNRESOLVED_PART, LEANING = 0.2, 0.02
# The mean of what clipping removes from a clipped row, in radii, if the tail falls as size^-3.
CLIPPED_EXCESS = 0.5


@dataclass(frozen=True)
class Optimum:
    """Where a descent ended, and what is already known there."""

    geometry: Geometry
    view: Frame
    # The loss at the weights before shrinkage, and the final weights.
    loss: ScalarLoss
    weights: Tensor
    # Each output's residuals were divided by its units.
    units: Tensor
    clip_radius: float
    clipped_rows: float
    # The noise in each entry of the summed gradient, averaged over the descent.
    gradient_noise: float
    duration: float
    # The expected mean of a Curvature, and what turns it into the loss's Hessian.
    curvature: Tensor
    curvature_unit: float = 1.0
    # The mean squared norm of a clipped gradient, if a profile gave it.
    mean_square: float | None = None


def inference_share(budget: Budget, prepared: Prepared, weight: float = 1.0) -> float:
    """The share to set aside for `describe`, if rows have a mean curvature of `weight`."""
    shape, rows = prepared.shape, prepared.census.sample.rows * weight
    width = shape.frame.width
    # Budget is spare once the privacy noise lies far under the sampling error.
    spare = budget.mu**2 * prepared.census.everything.rows / (width * prepared.problem.targets)
    share = min(SHARES[0] * (1 + spare / 1000), SHARES[1], budget.left / 3)
    noise = shape.radius / (rows * budget.mu * math.sqrt(share * PARTS[0]))
    small = prepared.problem.targets * width**2 <= MOST_ENTRIES
    return share if small and noise_level(noise, width) < USELESS_NOISE else 0.0


def describe(
    budget: Budget, prepared: Prepared, optimum: Optimum, share: float
) -> Steps[dict[str, Tensor]]:
    """The coefficients, the centres and standard errors of their intervals, and R squared."""
    raw = optimum.geometry.coefficients(optimum.weights)
    tensors = {
        "coef_": raw[:, :-1],
        "intercept_": raw[:, -1],
        "unshrunk_": raw,
        "stderr_": torch.full_like(raw, math.inf),
    }
    loss, rows = optimum.loss, prepared.census.sample.rows
    statistics: list[Statistic] = [
        Curvature(prepared.shape.radius, loss, optimum.clip_radius),
        GradientSpread(optimum.clip_radius**2, loss),
    ]
    if isinstance(loss, SquaredLoss):
        tensors["r2_"] = torch.full_like(raw[:, 0], math.nan)
        statistics += _squares(optimum, prepared, rows * budget.mu * math.sqrt(share * PARTS[2]))
    if share == 0:
        return tensors
    shares = [min(share, budget.left) * part / sum(PARTS[: len(statistics)]) for part in PARTS]
    released = yield from budget.ask(
        "describe", optimum.view, *zip(statistics, shares, strict=False)
    )
    tensors["unshrunk_"], tensors["stderr_"] = _sandwich(prepared, optimum, *released[:2])
    if isinstance(loss, SquaredLoss):
        residual, total = (
            vector(answer.value).clamp(min=answer.noise) * statistic.cap
            for answer, statistic in zip(released, statistics, strict=True)
            if isinstance(statistic, ResidualSquares)
        )
        tensors["r2_"] = (1 - residual * optimum.units.square() / total).clamp(0, 1)
    return tensors


def _squares(optimum: Optimum, prepared: Prepared, signal: float) -> list[Statistic]:
    """Sums of squares around the fit and around the mean, capped where their noise is a few %."""
    targets = len(optimum.units)
    reach = clamp(math.sqrt(signal / math.sqrt(targets)), 4.0, 1000.0)
    variance = (
        (optimum.mean_square or optimum.clip_radius**2) / targets / prepared.shape.mean_square
    )
    constant = torch.zeros_like(optimum.weights)
    constant[:, -1] = optimum.weights[:, -1]
    return [
        ResidualSquares(SquaredLoss(optimum.weights, optimum.units), reach * variance),
        ResidualSquares(SquaredLoss(constant, torch.ones_like(optimum.units)), reach),
    ]


def _sandwich(
    prepared: Prepared, optimum: Optimum, curvature: Released, spread: Released
) -> tuple[Tensor, Tensor]:
    """Estimates free of shrinkage, and their errors from sampling, noise and clipping."""
    rows, sampled = prepared.census.everything.rows, prepared.census.sample.rows
    outputs, width = optimum.weights.shape
    entries = width * (width + 1) / 2
    known = prepared.shape.least >= 0.9

    hessian = symmetric(vector(curvature.value).reshape(width, width)) / sampled
    noise = curvature.noise / sampled
    if known:
        change = hessian - optimum.curvature
        hessian = optimum.curvature + change * trust(change, noise**2 * entries)
    typical = max(float(hessian.trace()) / width, noise)
    values, vectors = torch.linalg.eigh(hessian)
    least = max(0.0 if known else noise_level(noise, width), SETTLED / optimum.duration * typical)
    unresolved = values < min(least, 0.5 * typical)
    values = values.clamp(min=min(least, 0.5 * typical))
    shape = (vectors * values) @ vectors.T
    inverse = (vectors / values) @ vectors.T / optimum.curvature_unit

    spreads = symmetric(vector(spread.value).reshape(outputs, width, width)) / sampled
    variance = optimum.gradient_noise**2 / rows**2
    geometry = optimum.geometry
    weights = optimum.loss.weights
    # One Newton step on the unpenalised loss undoes the ridge, at the price of the Hessian's noise.
    unridge = geometry.penalty_gradient(weights) @ inverse
    if geometry.through_origin:
        push = inverse @ geometry.origin
        inverse = inverse - torch.outer(push, push) / (push @ geometry.origin)
    effects = geometry.linear_part(inverse).T
    errors = torch.empty(outputs, effects.shape[0], dtype=torch.float64)
    for k in range(outputs):
        trace = optimum.mean_square / outputs if optimum.mean_square else float(spreads[k].trace())
        even = shape * max(trace, spread.noise / sampled) / float(values.sum())
        change = spreads[k] - even
        meat = even + change * trust(change, (spread.noise / sampled) ** 2 * entries)
        doubt = (noise * optimum.curvature_unit * unridge[k].norm() / optimum.units[k]) ** 2
        sampling = ((effects @ meat) * effects).sum(dim=1).clamp(min=0) / rows
        privacy = effects.square().sum(dim=1) * (variance + doubt)
        bias = effects[:, -1] * CLIPPED_EXCESS * optimum.clipped_rows * optimum.clip_radius / rows
        errors[k] = (sampling + privacy + bias.square() / width).sqrt() * optimum.units[k]
    errors *= geometry.frame.target_scale[:, None]

    parts = (effects @ vectors).square()
    unknown = parts[:, unresolved].sum(dim=1) > UNRESOLVED_PART * parts.sum(dim=1)
    unknown |= _not_identified(prepared, geometry)
    errors[:, unknown] = math.inf
    errors[[k for k, target in enumerate(prepared.targets) if target.problem]] = math.inf
    return geometry.coefficients(geometry.settle(weights + unridge, 0.0)), errors


def _not_identified(prepared: Prepared, geometry: Geometry) -> Tensor:
    """The coefficients of columns that were left out or are collinear, and the intercept's."""
    frame, dropped = prepared.shape.frame, prepared.shape.dropped
    unknown = torch.tensor([column.problem is not None for column in prepared.features] + [False])
    unknown[frame.columns] = dropped.norm(dim=0) > LEANING
    moves_intercept = bool((dropped @ (frame.centre / frame.scale)).norm() > LEANING)
    unknown[-1] = moves_intercept and prepared.problem.fit_intercept
    if geometry.stand_in is not None:
        unknown[geometry.stand_in[0]] = moves_intercept
    return unknown
