"""Clipping and early stopping leave logits too large or too small. One release finds how much."""

import math
from typing import NamedTuple

import numpy as np

from torchdpreg.algorithms.prepare import Prepared
from torchdpreg.privacy.gate import Released

# Under this scale the logits were mostly noise.
MOSTLY_NOISE = 0.2
# The points in an octave at which the loss is compared.
_FINE = 8


class Temperatures(NamedTuple):
    """The scales to try, the cap on a row's slope at each, and the part of the budget to take."""

    scales: tuple[float, ...]
    cap: float
    share: float

    @staticmethod
    def of(prepared: Prepared) -> "Temperatures":
        """A head has less budget to spare than a table, and its logits are more often too small."""
        if prepared.is_vector:
            cap = 2 + math.log(prepared.problem.classes)
            return Temperatures((0.125, 0.5, 1.0, 2.0, 4.0), cap, 0.007)
        return Temperatures(tuple(2.0 ** np.arange(-3, 1.1, 0.5)), 8.0, 0.02)

    def best(self, slopes: Released, caution: float = 1.5) -> float:
        """The scale at which the loss is least. One far from 1 must beat the noise to win."""
        tried = np.log2(self.scales)
        octaves = np.arange(tried[0], tried[-1] + 0.5 / _FINE, 1 / _FINE)
        # Too much confidence costs more than too little, so it takes more proof.
        prior = np.where(octaves > 0, caution * octaves, np.tanh(octaves) / 2)
        pulled = np.interp(octaves, tried, slopes.value) + slopes.noise * prior
        return float(2 ** octaves[np.argmin(np.cumsum(pulled) - pulled / 2)])
