"""The last releases of a fit, for its intervals and scores: what they may cost, and asking."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdpreg.algorithms.describe import quality
from torchdpreg.algorithms.describe.caveats import Caveat
from torchdpreg.algorithms.describe.hessian import Hessian, estimate_hessian
from torchdpreg.algorithms.describe.optimum import Optimum
from torchdpreg.algorithms.describe.sandwich import calibrated, not_identified, sandwich
from torchdpreg.algorithms.describe.separation import open_ends
from torchdpreg.algorithms.describe.within import level_curvature, within_levels
from torchdpreg.algorithms.prepare import Prepared
from torchdpreg.algorithms.protocol import Budget, Result, Steps, clamp, vector
from torchdpreg.algorithms.shape.spectrum import noise_level, symmetric, trust
from torchdpreg.algorithms.solve.geometry import fully_penalised
from torchdpreg.privacy.gate import Released
from torchdpreg.statistics.base import Statistic
from torchdpreg.statistics.gradients import Curvature, GradientSpread
from torchdpreg.statistics.losses import ScalarLoss, SquaredLoss, TweedieLoss

# The curvature's share grows by one for this much of rows * mu / sqrt(width), within these limits.
AFFORDED, SHARES = 3000.0, (0.02, 0.12)
# Its radius in mean terms is the largest within these limits that leaves this noise level, beside
# a curvature of one. Less is spent if even the largest does; and nothing past the useless level.
RADII, FINE_NOISE, USELESS_NOISE = (1.5, 8.0), 0.1, 2.5
# The gradients' spread takes this share from this much of rows * mu / width on. With less it is
# mostly noise, and sampling is the smaller part of the error.
SPREAD_SHARE, SPREAD_POWER = 0.05, 250.0
# The lines' means by level take this part of the curvature's share, as it is before any saving.
LEVELS_PART = 0.5
# Matrices with more entries than this are too slow to sum: products, and sums by level.
MOST_ENTRIES, LEVEL_ENTRIES = 2**18, 2**21


class Shares(NamedTuple):
    """What each release takes. One that is not worth making has 0."""

    quality: float
    curvature: float
    spread: float
    levels: float = 0.0


def affords_intervals(budget: Budget, prepared: Prepared) -> bool:
    """Whether `describe` would measure errors."""
    return _shares(budget, prepared).curvature > 0


def inference_share(budget: Budget, prepared: Prepared) -> float:
    """The share to set aside for `describe`."""
    return min(sum(_shares(budget, prepared)), budget.left / 3)


def _has_intervals(prepared: Prepared) -> bool:
    problem = prepared.problem
    return not problem.classes or (problem.classes == 2 and problem.targets == 1)


def _is_too_wide(prepared: Prepared) -> bool:
    width, levels = prepared.shape.frame.width, sum(map(len, prepared.levels.values()))
    # Levels are told from the lines by their own intercepts.
    unsplit = levels > 0 and not prepared.problem.fit_intercept
    return width**2 > MOST_ENTRIES or width * levels > LEVEL_ENTRIES or unsplit


def _shares(budget: Budget, prepared: Prepared) -> Shares:
    width, scores = prepared.shape.frame.width, quality.quality_share(budget, prepared)
    power = prepared.census.sample.rows * budget.mu
    level = noise_level(prepared.shape.mean_square / power, width)
    afforded = clamp(power / math.sqrt(width) / AFFORDED, *SHARES)
    share = min(afforded, max((RADII[1] * level / FINE_NOISE) ** 2, SHARES[0]))
    useless = RADII[0] * level / share**0.5 > USELESS_NOISE or not _has_intervals(prepared)
    useless |= not scores
    scores *= prepared.problem.quantile is None  # Its loss need have no mean.
    if useless or _is_too_wide(prepared):
        return Shares(scores, 0.0, 0.0)
    size, looks_up = prepared.problem.targets * width, bool(prepared.levels)
    useful = power / size > SPREAD_POWER and size * width <= MOST_ENTRIES
    return Shares(scores, share, SPREAD_SHARE * useful, LEVELS_PART * afforded * looks_up)


def describe(budget: Budget, prepared: Prepared, optimum: Optimum) -> Steps[Result]:
    """The coefficients, the centres and errors of their intervals, and the training scores."""
    levels, table, frame = optimum.levels, optimum.view.table, optimum.view
    lines, own, intercepts = optimum.weights.split([frame.width - 1, len(levels), 1], dim=1)
    effects = own if table is None else own * table.gains
    intercepts = intercepts + effects[:, levels.is_reference].sum(dim=1, keepdim=True)
    raw = optimum.geometry.coefficients(torch.cat([lines, intercepts], dim=1))
    contrasts = levels.contrasts(effects) * frame.target_scale[:, None]
    tensors = without_intervals(prepared, torch.cat([raw, contrasts], dim=1))
    wanted = _shares(budget, prepared)
    if optimum.moment is not None:
        wanted = Shares(wanted.quality, 0.0, wanted.spread)
    if any(wanted) and budget.allows(optimum.view, 1, reserve=0):
        shares = Shares(*(part * budget.left / sum(wanted) for part in wanted))
        tensors |= yield from _measure(budget, prepared, optimum, shares)
    result = Result(tensors, levels={"coef_": contrasts})
    if "caveats_" not in tensors:
        return result
    known = not_identified(prepared, len(levels))
    caveats = tensors["caveats_"] = torch.where(known > 0, known, tensors["caveats_"])
    closed = (caveats == Caveat.NONE) | (caveats >= Caveat.OPEN_ABOVE)
    tensors["stderr_"] = torch.where(closed, tensors["stderr_"], math.inf)
    for name in ("unshrunk_", "stderr_", "caveats_"):
        tensors[name], result.levels[name] = tensors[name].split([len(raw.T), len(levels)], dim=1)
    return result


def without_intervals(prepared: Prepared, raw: Tensor) -> dict[str, Tensor]:
    """The tensors of a fit whose errors were not measured. `raw` is as in `Errors`."""
    raw, features = fully_penalised(prepared, raw), prepared.problem.features
    tensors = {"coef_": raw[:, :features], "intercept_": raw[:, features]}
    if not _has_intervals(prepared):
        return tensors
    tensors |= {
        "unshrunk_": raw,
        "stderr_": torch.full_like(raw, math.inf),
        "caveats_": torch.full_like(
            raw, Caveat.TOO_WIDE if _is_too_wide(prepared) else Caveat.NO_BUDGET
        ),
    }
    if prepared.problem.is_least_squares:
        tensors["r2_"] = torch.full_like(raw[:, 0], math.nan)
    return tensors


def _measure(
    budget: Budget, prepared: Prepared, optimum: Optimum, shares: Shares
) -> Steps[dict[str, Tensor]]:
    """All the releases, in one pass."""
    loss, rows = optimum.loss, prepared.census.sample.rows
    parts: list[tuple[Statistic, float]] = []
    if shares.curvature:
        parts.append((_curvature(budget, prepared, optimum, shares.curvature), shares.curvature))
    if shares.spread:
        parts.append(
            (GradientSpread(optimum.clip_radius**2, loss, len(optimum.levels)), shares.spread)
        )
    if shares.levels:
        parts.append((level_curvature(optimum), shares.levels))
    variances = vector([optimum.dispersion])
    if isinstance(loss, SquaredLoss):
        squares = quality.Squares.of(budget, prepared, optimum, shares.quality)
        released = yield from budget.ask("describe", optimum.view, *parts, *squares.parts())
        tensors, residual = squares.r_squared(released[-3:]), released[-3]
        variances = vector(residual.value).clamp(min=residual.noise) * squares.cap / rows
    elif isinstance(loss, TweedieLoss):
        squares = quality.Squares.of_deviance(budget, prepared, optimum, loss.power, shares.quality)
        released = yield from budget.ask("describe", optimum.view, *parts, *squares.parts())
        tensors = squares.r_squared(released[-3:], "d2_")
    elif not prepared.problem.classes:
        released, tensors = (yield from budget.ask("describe", optimum.view, *parts)), {}
    else:
        final = type(loss)(optimum.weights)
        mistakes = quality.mistakes(budget, prepared, final, shares.quality)
        released = yield from budget.ask(
            "describe", optimum.view, *parts, (mistakes, shares.quality)
        )
        tensors = quality.accuracy_and_loss(prepared.census, rows, mistakes, released[-1])
    answers, moment = iter(released), optimum.moment
    if shares.curvature:
        total = next(answers)
        measured = symmetric(vector(total.value).reshape(optimum.curvature.shape))
        moment = (measured / rows, total.noise / rows)
    if moment is None:
        return tensors

    hessian = estimate_hessian(optimum, *moment)
    meats = _meats(hessian, variances, next(answers) if shares.spread else None, rows)
    if shares.levels:
        found = within_levels(budget, prepared, optimum, hessian, meats, next(answers))
    else:
        found = sandwich(budget, prepared, optimum, hessian, meats)
    found = calibrated(found, optimum) if optimum.shift.error else found
    caveats = found.caveats
    if prepared.problem.classes:
        ends = pad(open_ends(prepared, optimum), (0, len(optimum.levels)))
        caveats = torch.where(ends > 0, ends, caveats)
    return tensors | {"unshrunk_": found.centres, "stderr_": found.errors, "caveats_": caveats}


def _curvature(budget: Budget, prepared: Prepared, optimum: Optimum, share: float) -> Curvature:
    mean_square = float(optimum.curvature.trace() / optimum.curvature[-1, -1])
    noise = mean_square / (prepared.census.sample.rows * budget.mu * math.sqrt(share))
    afforded = FINE_NOISE / noise_level(noise * optimum.unevenness, optimum.view.width)
    lengths = clamp(afforded, *RADII)
    if prepared.problem.power is not None:  # Its curvature has no bound.
        lengths = max(lengths, math.sqrt(lengths * afforded))
    radius = lengths * optimum.unevenness * float(optimum.curvature.trace())
    assert isinstance(optimum.loss, ScalarLoss)
    return Curvature(radius, optimum.loss, optimum.clip_radius, len(optimum.levels))


def _meats(hessian: Hessian, variances: Tensor, spread: Released | None, rows: float) -> Tensor:
    """Each output's gradient covariance: as for equal variances, unless seen to be otherwise."""
    even = variances[:, None, None] * hessian.matrix(hessian.cautious)
    if spread is None:
        return even
    width, noise = even.shape[1], spread.noise / rows
    meats = []
    for prior, measured in zip(even, vector(spread.value).reshape(even.shape) / rows, strict=True):
        # The noise could hide this much, so the estimate never falls under it.
        least = prior * min(noise * width / float(prior.trace()), 1.0)
        gap = (measured - prior).trace()
        prior = prior * (1 + gap * trust(gap, noise**2 * width) / prior.trace()).clamp(min=0)
        change = symmetric(measured) - prior
        weight = trust(change, noise**2 * width * (width + 1) / 2)
        values, axes = torch.linalg.eigh(prior + weight * change - least)
        meats.append(least + (axes * values.clamp(min=0)) @ axes.T)
    return torch.stack(meats)
