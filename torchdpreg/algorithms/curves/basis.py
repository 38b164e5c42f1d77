"""Each curve as a sum of modes: its straight line, and then bends from the smoothest on.

A column's modes have mean zero and variance one over the rows, and are uncorrelated.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor

from torchdpreg.algorithms.locate.column import SCALES, Column
from torchdpreg.algorithms.protocol import vector
from torchdpreg.algorithms.solve.knots import EVEN, Knots
from torchdpreg.statistics.frame import DenseMap, Frame

# The variance of a random walk's first bend. Dividing by it makes a first bend's about one.
_FIRST_BEND = 1 / (2 * math.pi) ** 2


def modes_of(knots: Knots, fill: float) -> tuple[np.ndarray, np.ndarray]:
    """Each mode's values at the knots (knots, modes), and each bend's variance in a random walk.

    The walk is over the column's ranks, so a curve is free to bend where the rows are dense.
    """
    places = (knots.places - knots.places[0]) / (knots.places[-1] - knots.places[0])
    masses, covariance = knots.masses, knots.covariance()
    line = places - masses @ places
    line /= math.sqrt(line @ replace(knots, doubt=0.0).covariance() @ line)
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


class Basis:
    """The modes of all columns, side by side. The constant is not among them."""

    def __init__(self, knots: list[Knots], columns: list[Column], frame: Frame) -> None:
        found = [modes_of(each, column.centre) for each, column in zip(knots, columns, strict=True)]
        self.knots, self.tables = knots, [table for table, _ in found]
        sizes = torch.tensor([table.shape[1] for table in self.tables], dtype=torch.int64)
        self.owner = torch.repeat_interleave(sizes)
        self.is_line = torch.diff(self.owner, prepend=torch.tensor([-1])) > 0
        self.smoothness = vector([v for _, variances in found for v in (1.0, *variances)])
        # A mode that few rows carry is scaled down, or clipping would hide those rows.
        tails = [
            each.masses.clip(min=each.doubt) @ table**4
            for each, table in zip(knots, self.tables, strict=True)
        ]
        self.loudest = (SCALES / vector(np.concatenate([[], *tails])).sqrt()).clamp(max=1.0)
        self.loudest[self.is_line] = vector([c.deviation / c.scale for c in columns])
        means = [mean for each in knots for mean in 1 - np.cumsum(each.masses)[:-1]]
        self._frame = replace(frame, centre=vector(means))
        rises = [np.diff(table, axis=0) for table in self.tables]
        self._rises = vector([each[0, 0] for each in rises])
        self._inverse: Tensor | None = None
        if not self.is_line.all():
            self._rises = vector(block_diag(*rises))
            self._inverse = vector(block_diag(*map(np.linalg.pinv, rises)))

    def __len__(self) -> int:
        return len(self.owner)

    def frame(self, modes: Tensor, gains: Tensor) -> Frame:
        """The frame whose coordinates are these `modes`, ascending, each times its gain."""
        frame = self._frame
        if self._inverse is not None:
            step = DenseMap(self._rises[:, modes] * gains, self._inverse[modes] / gains[:, None])
            return replace(frame, maps=(step,))
        centre, fence, scale = frame.centre[modes], frame.fence[modes], 1 / self._rises[modes]
        return replace(frame, columns=modes, centre=centre, scale=scale / gains, fence=fence)

    def by_column(self, weights: Tensor) -> list[Tensor]:
        """Each column's part of `weights` (outputs, modes)."""
        return list(weights.split([t.shape[1] for t in self.tables], dim=1)) if len(self) else []
