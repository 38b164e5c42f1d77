"""Least squares, and the cap that follows the residuals."""

import math

import torch
from torch import Tensor

from torchdpreg.algorithms.prepare import Prepared
from torchdpreg.algorithms.protocol import Budget, Steps, clamp
from torchdpreg.algorithms.shape.profile import Profile
from torchdpreg.algorithms.solve.families.base import Clip, Family
from torchdpreg.statistics.frame import Frame
from torchdpreg.statistics.gradients import Gradient, ResidualSquares
from torchdpreg.statistics.losses import SquaredLoss

# Least squares clips HIDDEN / signal + (WEAK / signal)^2 of the rows: about what the noise hides,
# and more when noise costs more than any bias.
HIDDEN, WEAK = 0.6, 22.0
# Its first cap is this times the cube root of the signal, in deviations, or the second number.
FIRST_CAP, LEAST_FIRST_CAP = 0.22, 0.5
# A phase keeps at least that part of the cap which this many noise deviations are of the rows.
HIDDEN_Z = 3.0
# Residuals this small, beside the target's spread, are rounding.
LEAST_CAP = 1e-13
# Rows are weighted down beyond this many mean squared lengths, or further if whitening saw them.
LEVERAGE = 4.0


class Squares(Family):
    """Least squares. Its cap follows the residuals."""

    convexity, weak = 0.9, WEAK

    def __init__(self, prepared: Prepared, snr: float) -> None:
        super().__init__(prepared, len(prepared.targets), snr)
        self.size = max(target.deviation / target.scale for target in prepared.targets) or 1.0
        self.intercept_error = 2 * self.size
        self._reach = prepared.shape.reach if prepared.shape.frame.maps else 0.0

    def constant(self, budget: Budget, view: Frame, rows: float) -> Steps[Tensor]:
        yield from ()  # The frame has centred the targets.
        return torch.zeros(self.outputs, 1, dtype=torch.float64)

    def gradient(self, weights: Tensor, clip: Clip) -> Gradient:
        return Gradient(clip.radius, SquaredLoss(weights, clip.units[:, 0], self._leverage(clip)))

    def first_cap(self, length: float) -> float:
        deviations = max(FIRST_CAP * self.signal(length) ** (1 / 3), LEAST_FIRST_CAP)
        return deviations * self.spread * math.sqrt(self.outputs)

    def next_cap(self, clip: Clip, profile: Profile, rows: float) -> float:
        change = profile.rescaling(rows * self._clipped(clip), rows)
        # Noise overstates a tail, and may hide many clipped rows. So the cap moves with caution.
        least = min(HIDDEN_Z * profile.noise[0] / rows, 1.0)
        return float(max(clip.cap * max(min(change, math.sqrt(change)), least), LEAST_CAP))

    def residual_sizes(
        self, weights: Tensor, clip: Clip, profile: Profile, rows: float
    ) -> ResidualSquares | None:
        cap = max(3 * profile.mean_square(rows) * clip.cap**2 / self.outputs, LEAST_CAP**2)
        return ResidualSquares(self.gradient(weights, clip).loss, cap) if self.outputs > 1 else None

    def curvature(self, weights: Tensor, clip: Clip) -> Tensor:
        return (1 - self._clipped(clip)) / clip.units.square()

    def row_variance(self, weights: Tensor, clip: Clip, profile: Profile, rows: float) -> Tensor:
        total = clip.cap**2 * clamp(profile.mean_square(rows), 0.01, 1.0)
        inside = 1 - min(profile.clipped() / rows, 0.5)
        return total / inside**2 / self.outputs * clip.units.square()

    def _leverage(self, clip: Clip) -> float:
        return max(LEVERAGE * clip.length**2, 2 * self._reach)

    def _clipped(self, clip: Clip) -> float:
        """The part of the rows to leave clipped."""
        signal = self.signal(clip.length)
        return min(HIDDEN / signal + (self.weak / signal) ** 2, 0.5)
