"""Falling back towards a constant by as much as the known noise calls for. It spends nothing."""

import math

import torch
from torch import Tensor

from torchdpreg.algorithms.protocol import Result
from torchdpreg.migration.v1.locate import NOT_FOUND, WIDE
from torchdpreg.migration.v1.prepare import Prepared
from torchdpreg.statistics.frame import Frame

# Slopes are dropped once their energy is under this many deviations of the noise's energy.
DOUBT = 1.2
# A curvature that noise hid is taken to be at least this.
LEAST_CURVATURE = 0.3
# Real rows now and then break a near-exact relation between columns, by about this variance in
# standard units, and noisy slopes along it then do harm. So a thin direction's slope must stand
# further above its noise, up to this many times in variance.
STRAY_VARIANCE, MOST_CAUTION = 0.05, 6.0
# Heavy tails suggest typos as well: rows too few to see, which break such a relation by far more.
# They would shrink OLS's slope by 1 + TYPO_VARIANCE / (the direction's variance). We do the same,
# but only to slopes that explain a negligible part of the fit and are within so many times the
# noise in variance, so that it costs little if there are none, and nothing as epsilon grows.
TYPO_VARIANCE, NEGLIGIBLE, MOST_TYPO_CAUTION = 0.005, 0.002, 600.0
# The report speaks of a fall-back once under this part of the slopes is kept.
NOTICEABLE = 0.8


def shrink(
    weights: Tensor,
    frame: Frame,
    curvatures: Tensor,
    noise: Tensor,
    duration: float,
    heavy_tails: float = 0.0,
) -> tuple[float, Tensor]:
    """James-Stein shrinkage of each output's slopes, and the least part of them that was kept.

    `noise` is each output's noise in a mean gradient. A direction of curvature h passes noise / h
    of it into the slopes, or less when the descent's `duration` is too short to settle there.
    `heavy_tails` is the evidence for those, from 0 to 1.
    """
    slopes, curvatures = weights[:, :-1], curvatures.clamp(min=LEAST_CURVATURE)
    if not len(curvatures):
        return 1.0, weights
    passed = torch.minimum(1 / curvatures, curvatures * duration**2 / 3)
    noise_energy = noise.square() * passed.sum()
    ratios = noise_energy / (slopes.square() @ curvatures).clamp(min=1e-300)
    doubt = DOUBT * math.sqrt(2 / len(curvatures))
    kept = (1 - ratios * (1 + doubt * (2 * ratios).clamp(max=1))).clamp(min=0)
    if len(curvatures) <= WIDE:
        axes, stretches, _ = torch.linalg.svd(
            frame.to_standard(torch.eye(len(curvatures)).double()), full_matrices=False
        )
        variances = noise[:, None].square() * ((passed / curvatures) @ axes.square())
        along = slopes @ axes
        caution = (STRAY_VARIANCE * stretches.square()).clamp(max=MOST_CAUTION) * variances
        typos = torch.minimum(
            TYPO_VARIANCE * (stretches * along).square(),
            NEGLIGIBLE * along.square().sum(dim=1, keepdim=True),
        )
        caution = caution.maximum(heavy_tails * typos.minimum(MOST_TYPO_CAUTION * variances))
        slopes = (along * along.square() / (along.square() + caution + 1e-300)) @ axes.T
    return float(kept.min()), torch.cat([slopes * kept[:, None], weights[:, -1:]], dim=1)


def add_fallback_advice(result: Result, prepared: Prepared, kept: float) -> None:
    """Tell the user if the budget afforded little, and what would help."""
    lost = [column.problem == NOT_FOUND for column in prepared.features]
    if prepared.shape.frame.width == 1 and (any(lost) or not result.left_out):
        kept = 0.0
    if kept < NOTICEABLE or sum(lost) > len(lost) / 2:
        how = "to a constant" if kept == 0 else "towards a constant"
        result.warnings.append(
            f"There is too little data or signal for this budget, so the model fell back {how}. "
            "More rows, fewer columns or a larger epsilon would help; torchdpreg.plan estimates "
            "how many rows are needed."
        )
