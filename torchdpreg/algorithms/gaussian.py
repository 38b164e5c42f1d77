"""A mean and a covariance: whiten, then spend what is left on the two moments."""

import math
from dataclasses import replace

from torchdpreg.algorithms.locate.column import CONSTANT, NOT_FOUND
from torchdpreg.algorithms.prepare import prepare
from torchdpreg.algorithms.problem import Problem
from torchdpreg.algorithms.protocol import Budget, Result, Steps, clamp
from torchdpreg.algorithms.shape.profile import unpack
from torchdpreg.algorithms.shape.spectrum import denoised_spectrum, noise_level, symmetric, trust
from torchdpreg.statistics.moments import FirstMoment, SecondMoment

# The mean's part of the last release. Its noise grows only with the root of the radius.
MEAN_PART = 0.1
# Past this noise level the covariance is mostly noise.
TOO_NOISY = 1.0


def fit_gaussian(budget: Budget, problem: Problem) -> Steps[Result]:
    """Estimate the mean and covariance of the features."""
    prepared = yield from prepare(budget, problem)
    shape, rows = prepared.shape, prepared.census.everything.rows
    frame = prepared.view(budget, shape.frame, everything=True, reused=False)
    width, radius = frame.width, shape.reach if frame.maps else shape.radius
    first, second = FirstMoment(math.sqrt(radius), width), SecondMoment(radius, width)
    parts = (first, MEAN_PART * budget.left), (second, (1 - MEAN_PART) * budget.left)
    sums, squares = yield from budget.ask("solve", frame, *parts)
    total, moment = unpack(first, sums)[0], symmetric(unpack(second, squares)[0])
    weight = clamp(float(total[-1]), max(rows - 3 * prepared.census.noise, rows / 2), 2 * rows)
    mean, noise = total[:-1] / weight, squares.noise / weight
    mean /= max(1.0, (sums.noise / weight) ** 2)
    covariance = shape.covariance
    noisy = noise_level(noise, width) > TOO_NOISY
    if width > 1 and noise < TOO_NOISY:
        measured = moment[:-1, :-1] / weight - mean.outer(mean)
        if problem.public is not None:
            say = trust(measured - covariance, noise**2 * width * (width - 1) / 2)
            measured, noise = covariance.lerp(measured, say), noise * say
        values, vectors = denoised_spectrum(measured, noise)
        covariance = (vectors * values.clamp(min=noise)) @ vectors.T
    if problem.public is not None:  # Then the frame is a prior that is worth shrinking towards.
        mean *= trust(mean, len(mean) * (sums.noise / weight) ** 2)
    shape = replace(shape, frame=frame.moved(mean, None), covariance=covariance)
    prepared = replace(prepared, shape=shape)
    result = prepared.result({"covariance_": prepared.covariance()}, "")
    if (noisy and width > 1) or any(c.problem not in (None, CONSTANT) for c in prepared.features):
        unfound = sum(column.problem == NOT_FOUND for column in prepared.features)
        result.warnings.append(
            f"There is too little data for this budget: {unfound} column(s) were not found, and "
            "the rest may be mostly noise. More rows, fewer columns or a larger epsilon would help."
        )
    return result
