"""A mean and a covariance: whiten, then spend what is left on one more second moment."""

import math
from dataclasses import replace

from torchdpreg.algorithms.problem import Problem
from torchdpreg.algorithms.protocol import Budget, Result, Steps, clamp
from torchdpreg.migration.v1.locate import CONSTANT, NOT_FOUND
from torchdpreg.migration.v1.prepare import prepare
from torchdpreg.migration.v1.profile import BELIEVED, unpack
from torchdpreg.migration.v1.spectrum import denoised_spectrum, noise_level, symmetric
from torchdpreg.statistics.moments import FirstMoment, SecondMoment

# The part of the remaining budget for a first moment, whose profile sets the final radius.
TRIAL, MOST_TRIALS = 0.1, 4
# The noise grows with the radius squared, so it goes at most this far past the lengths seen.
REACH = 1.4
# Noise deviations from which the clipped rows are surely a tail.
SURE_TAIL = 3.0
# Past this noise level the covariance is mostly noise.
TOO_NOISY = 1.0


def fit_gaussian(budget: Budget, problem: Problem) -> Steps[Result]:
    """Estimate the mean and covariance of the features."""
    prepared = yield from prepare(budget, problem)
    shape, rows = prepared.shape, prepared.census.everything.rows
    frame = prepared.view(budget, shape.frame, everything=True, reused=False)
    width, radius, seen_tail = frame.width, shape.radius, False
    for _ in range(budget.allows(frame, MOST_TRIALS, reserve=1)):
        trial = FirstMoment(math.sqrt(radius), width)
        released = yield from budget.one("solve", frame, trial, TRIAL * budget.left)
        profile = unpack(trial, released)[1]
        if profile.clipped() < max(BELIEVED * profile.noise[0], width / budget.mu):
            # A tail that one trial saw may be lost in the next one's noise, but is still there.
            radius *= max(profile.rescaling(width / budget.mu, rows, REACH), seen_tail) ** 2
            break
        seen_tail |= profile.clipped() > SURE_TAIL * profile.noise[0]
        radius *= max(profile.rescaling(width / budget.mu, rows, 2.0), 1.5) ** 2
    statistic = SecondMoment(radius, width)
    released = yield from budget.one("solve", frame, statistic, budget.left)
    moment = symmetric(unpack(statistic, released)[0])
    weight = clamp(float(moment[-1, -1]), max(rows - 3 * prepared.census.noise, rows / 2), 2 * rows)
    mean, noise = moment[-1, :-1] / weight, released.noise / weight
    covariance = shape.covariance
    noisy = noise_level(noise, width) > TOO_NOISY
    if width > 1 and noise < TOO_NOISY:
        values, vectors = denoised_spectrum(moment[:-1, :-1] / weight - mean.outer(mean), noise)
        covariance = (vectors * values.clamp(min=noise)) @ vectors.T
    shape = replace(
        shape, frame=frame.moved(mean / max(1.0, noise**2), None), covariance=covariance
    )
    prepared = replace(prepared, shape=shape)
    result = prepared.result({"covariance_": prepared.covariance()}, "")
    if (noisy and width > 1) or any(c.problem not in (None, CONSTANT) for c in prepared.features):
        unfound = sum(column.problem == NOT_FOUND for column in prepared.features)
        result.warnings.append(
            f"There is too little data for this budget: {unfound} column(s) were not found, and "
            "the rest may be mostly noise. More rows, fewer columns or a larger epsilon would help."
        )
    return result
