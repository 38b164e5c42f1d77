"""How well a fit does on its own rows: R squared, deviance explained, or accuracy and log loss."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchdpreg.algorithms.describe.optimum import Optimum
from torchdpreg.algorithms.prepare import Prepared
from torchdpreg.algorithms.protocol import Budget, clamp, vector
from torchdpreg.algorithms.survey.count import Census
from torchdpreg.privacy.gate import Released
from torchdpreg.statistics.base import Statistic
from torchdpreg.statistics.gradients import ResidualSquares
from torchdpreg.statistics.losses import Loss, SquaredLoss, TweedieLoss
from torchdpreg.statistics.scores import ExplainedDeviance, ExplainedSquares, Mistakes

# The share grows by one for this many of rows * mu, within these limits: a small table has nothing
# to spare.
AFFORDED, SHARES = 16_000.0, (0.01, 0.09)
# A head's accuracy gains from all the budget that it can get.
HEAD_SHARE = 0.003
# The signal is the number of noise deviations in a count of all rows. Nothing is spent under the
# least, and no more than gives enough: for R squared, and for a classifier's light-tailed terms.
LEAST_SIGNAL, ENOUGH_SIGNAL, CLASSIFIER_SIGNAL = 7.0, 2500.0, 700.0
# Caps, in a typical term's size times the root of the signal: of residual and explained squares.
RESIDUAL_REACH, EXPLAINED_REACH = 1.6, 0.3
# The first is at least this part of the descent's squared radius, which has followed a long tail;
# and the second at least this many deviations.
FARTHEST, LEAST_REACH = 0.3, 2.0
# The residuals are summed again under a cap that is this many times lower.
LOWER = 4.0


def quality_share(budget: Budget, prepared: Prepared) -> float:
    """The share for the scores, or 0 if they would be noise."""
    power = prepared.census.sample.rows * budget.mu / math.sqrt(prepared.problem.targets)
    share = min(clamp(power / AFFORDED, *SHARES), (ENOUGH_SIGNAL / power) ** 2)
    if prepared.problem.power is not None:  # Little is explained, so no signal is enough.
        share = max(share, SHARES[0])
    if prepared.problem.classes:
        most = HEAD_SHARE if prepared.is_vector else SHARES[0]
        share = min((CLASSIFIER_SIGNAL / power) ** 2, most)
    return share if power * math.sqrt(share) > LEAST_SIGNAL else 0.0


class Squares(NamedTuple):
    """The two parts of the target's variance, each capped about where its noise meets its bias."""

    loss: Loss
    # The caps on a row's squared residual and on what it explains, and the share for all sums.
    cap: float
    caps: Tensor
    share: float
    units: Tensor
    explained: Statistic

    @staticmethod
    def of(budget: Budget, prepared: Prepared, optimum: Optimum, share: float) -> "Squares":
        """The sums at the final weights."""
        targets, fitted = len(optimum.units), optimum.explained
        signal = prepared.census.sample.rows * budget.mu * math.sqrt(share / 2 / targets)
        typical, farthest = (
            size**2 / optimum.mean_square / targets
            for size in (optimum.typical, optimum.clip_radius)
        )
        reach = RESIDUAL_REACH * math.sqrt(signal)
        cap = max(reach * typical, farthest * FARTHEST)
        deviations = (fitted * (fitted + 4 * cap / reach * optimum.units.square())).sqrt()
        deviations *= 1 + 2 * optimum.heaviness  # A heavy tail adds to both parts alike.
        caps = max(EXPLAINED_REACH * math.sqrt(signal), LEAST_REACH) * deviations
        loss = SquaredLoss(optimum.weights, optimum.units)
        return Squares(loss, cap, caps, share, optimum.units, ExplainedSquares(loss, caps))

    @staticmethod
    def of_deviance(
        budget: Budget, prepared: Prepared, optimum: Optimum, power: float, share: float
    ) -> "Squares":
        """The same for deviances. Where events are rare, the typical row says nothing of them."""
        root = math.sqrt(prepared.census.sample.rows * budget.mu * math.sqrt(share / 2))
        typical, fitted = optimum.dispersion, optimum.explained
        farthest = optimum.clip_radius**2 / optimum.mean_square
        cap = max(RESIDUAL_REACH * root * min(typical, math.sqrt(typical)), math.sqrt(farthest))
        reach = max(EXPLAINED_REACH * root, LEAST_REACH) * (1 + 2 * optimum.heaviness)
        caps = (fitted * (reach**2 * (fitted + 4 * typical)).clamp(min=4 * farthest)).sqrt()
        loss, null = (TweedieLoss(weights, power) for weights in (optimum.weights, optimum.null))
        explained = ExplainedDeviance(loss, null, float(caps))
        return Squares(loss, cap, caps, share, optimum.units, explained)

    def parts(self) -> list[tuple[Statistic, float]]:
        """What to release. The last, under a lower cap, shows whether the tail has ended."""
        return [
            (ResidualSquares(self.loss, self.cap), self.share * 0.5),
            (self.explained, self.share * 0.4),
            (ResidualSquares(self.loss, self.cap / LOWER), self.share * 0.1),
        ]

    def r_squared(self, released: list[Released], name: str = "r2_") -> dict[str, Tensor]:
        """The training R squared and its error, from the releases of the `parts`."""
        upper, within, lower = (vector(each.value) for each in released)
        units, noise = self.cap * self.units.square(), released[0].noise
        # What lies beyond the cap is taken to be about as much as lies just under it.
        unseen = (upper - lower / LOWER).clamp(min=0)
        residual, explained = upper.clamp(min=noise) * units, within.clamp(min=0) * self.caps
        r2 = explained / (residual + explained)
        errors = (r2 * unseen.hypot(vector(noise)) * units).hypot(
            (1 - r2) * unseen.hypot(vector(released[1].noise)) * self.caps
        )
        return {name: r2, f"{name}stderr_": errors / (residual + explained)}


def mistakes(budget: Budget, prepared: Prepared, loss: Loss, share: float) -> Mistakes:
    """A cap of t hides under classes / e^t of a calibrated model's loss, which is kept small."""
    signal = prepared.census.sample.rows * budget.mu * math.sqrt(share)
    return Mistakes(loss, math.log(prepared.problem.classes * max(signal / 4, 4.0)))


def accuracy_and_loss(
    census: Census, rows: float, statistic: Mistakes, released: Released
) -> dict[str, Tensor]:
    """The training accuracy and mean log loss over so many `rows`, and their errors."""
    means = (vector(released.value) / rows).clamp(0, 1)
    miscount = census.noise / census.everything.length
    errors = torch.hypot(means * miscount, vector(released.noise / rows))
    return {
        "accuracy_": 1 - means[0],
        "accuracy_stderr_": errors[0],
        "log_loss_": means[1] * statistic.cap,
        "log_loss_stderr_": errors[1] * statistic.cap,
    }
