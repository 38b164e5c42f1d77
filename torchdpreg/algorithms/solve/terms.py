"""The terms of a model: a line, a set of levels, or a curve's bends. Each is one or more *modes*.

A mode is a function of a row that has a mean of about zero and a variance of about one. The modes
of a term share one prior variance.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchdpreg.algorithms.locate.column import SCALES
from torchdpreg.algorithms.protocol import vector
from torchdpreg.algorithms.solve.knots import EVEN, Knots

# The variance of a random walk's first bend. Dividing by it makes a first bend's about one.
_FIRST_BEND = 1 / (2 * math.pi) ** 2


class Term(NamedTuple):
    """For each mode: its prior variance beside the term's, and the most that its gain may be.

    A mode that few rows carry gets a small gain, or clipping would hide those rows.
    """

    shape: Tensor
    gains: Tensor


def lines(spreads: Tensor) -> Term:
    """One line, or the levels of one column, whose coordinates have these deviations.

    A line that few rows carry has a small prior, or it would be free to move those rows very far.
    """
    return Term(spreads.square(), spreads)


def bends(knots: Knots, fill: float) -> tuple[Term, np.ndarray]:
    """What a curve adds to its line, and the values (knots, bends) of those modes."""
    table, variances = modes_of(knots, fill)
    kurtosis = knots.masses.clip(min=knots.unseen) @ table[:, 1:] ** 4
    return Term(vector(variances), (SCALES / vector(kurtosis).sqrt()).clamp(max=1.0)), table[:, 1:]


def modes_of(knots: Knots, fill: float) -> tuple[np.ndarray, np.ndarray]:
    """The values (knots, modes) of a line and of uncorrelated bends, from the smoothest on.

    With them comes each bend's variance in a random walk. The walk is over the column's ranks, so
    a curve is free to bend where the rows are dense.
    """
    places = (knots.places - knots.places[0]) / (knots.places[-1] - knots.places[0])
    masses, covariance = knots.masses, knots.covariance()
    line = places - masses @ places
    line /= math.sqrt(line @ replace(knots, unseen=0.0).covariance() @ line)
    if len(places) == 2:
        return line[:, None], np.zeros(0)
    lengths = (1 - EVEN) * (masses[:-1] + masses[1:]) / 2 + EVEN * np.diff(places)
    # Missing cells pile up at the `fill`. Their effect is a flag's, and must not become a spike.
    at = int(np.searchsorted(knots.places, fill))
    beside = slice(max(at - 2, 0), at + 1)
    lengths[beside] = lengths[beside].clip(max=np.median(lengths))
    walk = np.tri(len(places), len(lengths), -1) * np.sqrt(lengths)
    walk -= masses @ walk + np.outer(line, line @ covariance @ walk) / (line @ covariance @ line)
    variances, axes = np.linalg.eigh(walk.T @ covariance @ walk)
    variances, axes = variances[:0:-1].clip(min=1e-12), axes[:, :0:-1]
    return np.c_[line, walk @ axes / np.sqrt(variances)], variances / _FIRST_BEND
