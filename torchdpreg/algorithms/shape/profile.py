"""Choosing a clip radius from the size profiles that clipped sums carry."""

import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torchdpreg.algorithms.protocol import clamp, vector
from torchdpreg.privacy.gate import Released
from torchdpreg.statistics.clipping import MARKS, NODE_SIZES, Clipped

# A count of rows beyond a size is significant from this many noise deviations on.
COUNT_Z = 2.0
# The two outer nodes are the noisiest, and a tail seldom holds more there than just inside. So
# unless they stand this many deviations out, they are shrunk as if their noise were so much larger.
OUTER_Z, OUTER_INFLATION = 4.0, 1.5
# Past the significant counts, the number of rows beyond a size is taken to fall as a power of it:
# STEEPENING times the power over the last such octave, within these limits.
STEEPENING, TAIL_POWERS = 1.35, (2.0, 8.0)


@dataclass(frozen=True)
class Profile:
    """Noisy numbers of terms near each of `NODE_SIZES` radii, and last of those far beyond."""

    counts: np.ndarray
    noise: np.ndarray

    @staticmethod
    def pooled(profiles: list["Profile"], rows: float) -> "Profile":
        """The mean of equally noisy profiles at one radius, or the last if the terms still fall."""
        first, last = (profiles[k].rescaling(rows / 2, rows) for k in (0, -1))
        if last < first / 2 and profiles[-1].noise[0] < rows / 20:
            return profiles[-1]
        counts = np.mean([profile.counts for profile in profiles], axis=0)
        return Profile(counts, profiles[0].noise / math.sqrt(len(profiles)))

    def beyond(self) -> tuple[np.ndarray, np.ndarray]:
        """The terms longer than 2^(-j/2) radii for each j, and the noise of those counts."""
        counts, noise = self.counts.copy(), self.noise.copy()
        inside = max(float(counts[2:4].sum()), 0.0) + float(np.hypot(*noise[2:4]))
        for node in (0, 1):
            if counts[node] < OUTER_Z * noise[node]:
                weight = inside**2 / (inside**2 + (OUTER_INFLATION * noise[node]) ** 2)
                counts[node] *= weight
                noise[node] *= math.sqrt(weight)
        beyond = counts[-1] + np.cumsum(counts[:-1])
        return beyond, np.sqrt(noise[-1] ** 2 + np.cumsum(noise[:-1] ** 2))

    def clipped(self) -> float:
        """The number of clipped terms."""
        return max(float(self.counts[0] + self.counts[-1]), 0.0)

    def mean_square(self, rows: float) -> float:
        """The mean squared size of the clipped terms, in squared radii."""
        return max(float(self.counts[:-1] @ np.minimum(NODE_SIZES, 1) ** 2) / rows, 0.0)

    def rescaling(self, outside: float, rows: float, reach: float = 4.0) -> float:
        """The factor on the radius that would leave about `outside` terms clipped.

        It goes at most `reach` times beyond the sizes that the counts vouch for.
        """
        counts, noise = self.beyond()
        levels = np.minimum(np.maximum(outside, COUNT_Z * noise), 0.5 * rows)
        within = np.flatnonzero(counts <= levels)
        if len(within) == 0:
            if self.counts[-1] > max(outside, 4 * self.noise[-1]):
                return 32.0
            return min(float(counts[0] / outside) ** (1 / _tail_power(counts[2], counts[0])), reach)
        edge = int(within[-1])
        if edge == len(counts) - 1:  # Too few terms to go by.
            return 1.0
        level = levels[edge]
        onward = clamp((level - counts[edge]) / max(counts[edge + 1] - counts[edge], 1e-9), 0, 1)
        power = _tail_power(np.interp(edge + onward + 2, np.arange(len(counts)), counts), level)
        return float(
            2 ** (-(edge + onward) / 2) * min(max(level / outside, 1) ** (1 / power), reach)
        )


def _tail_power(beyond_half: float, beyond: float) -> float:
    return clamp(STEEPENING * math.log2(max(beyond_half / beyond, 1.0)), *TAIL_POWERS)


def unpack(statistic: Clipped, released: Released) -> tuple[Tensor, Profile]:
    """A released clipped sum in its shape, and its profile."""
    size = math.prod(statistic.shape)
    marks = MARKS * statistic.radius
    counts = released.value[size:] / marks if statistic.profiled else np.zeros(len(marks))
    return vector(released.value[:size]).reshape(statistic.shape), Profile(
        counts, released.noise / marks
    )
