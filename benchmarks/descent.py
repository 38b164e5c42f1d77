"""Rivals for heads, each with its settings tuned on the test set.

Both are handed rows that were centred, for free, on the true mean, and scaled to length one. For a
real target, which their length may tell of, that is their mean length.
"""

import itertools
import math
import statistics
from collections.abc import Callable

import torch
from torch import Tensor, nn

from benchmarks.rivals import opacus_fit
from torchdpreg.privacy.accounting import mu_for

Split = tuple[Tensor, Tensor]
DELTA, STEPS, EPOCHS, BATCHES = 1e-5, 20, 10, 8
# Step sizes are given by the noise that they would leave in an output, which suits every budget.
NOISES, CLIPS = (0.04, 0.12, 0.35, 0.6, 1.0, 1.7), (0.25, 1.0)
# A constant feature is an intercept, which takes its part of each gradient's norm.
CONSTANTS = (0.0, 0.3)


def accuracy(logits: Tensor, labels: Tensor) -> float:
    return float((logits.argmax(dim=1) == labels).float().mean())


def score(outputs: Tensor, y: Tensor) -> float:
    """R squared for a real target, and else accuracy."""
    if y.is_floating_point():
        return float(1 - (outputs.flatten() - y).square().mean() / y.var(correction=0))
    return accuracy(outputs, y)


def _outputs(y: Tensor) -> int:
    return 1 if y.is_floating_point() else int(y.max()) + 1


def descend(train: Split, epsilon: float, noise: float, clip: float) -> Callable[[Tensor], Tensor]:
    """Full-batch descent on clipped, noisy gradients."""
    (x, y), mu = train, mu_for(epsilon, DELTA)
    real = y.is_floating_point()
    targets = y[:, None] if real else nn.functional.one_hot(y)
    weights = torch.zeros(_outputs(y), x.shape[1])
    for _ in range(STEPS):
        outputs = x @ weights.T
        residuals = (outputs if real else outputs.softmax(dim=1)) - targets
        residuals /= (residuals.norm(dim=1) * x.norm(dim=1)).clamp(min=clip)[:, None]
        gradient = residuals.T @ x + torch.randn(weights.shape) * math.sqrt(STEPS) / mu
        weights -= gradient * noise * mu / STEPS
    return lambda rows: rows @ weights.T


def sgd(train: Split, epsilon: float, noise: float) -> nn.Module:
    """Opacus, with clip norm 1 and momentum 0.9."""
    x, y = train
    real, outputs = y.is_floating_point(), _outputs(y)
    rate = noise * len(x) * mu_for(epsilon, DELTA) * (1 - 0.9) / (EPOCHS * BATCHES)
    loss, y = (nn.MSELoss(), y[:, None]) if real else (nn.CrossEntropyLoss(), y)
    batch = math.ceil(len(x) / BATCHES)
    return opacus_fit(x, y, outputs, loss, epsilon, DELTA, EPOCHS, batch, rate, head=True)


def tuned(train: Split, test: Split, epsilon: float, runs: int) -> list[float]:
    """For each rival, the mean test score of its best setting in fresh runs."""
    (x, y), (test_x, test_y), mean = train, test, train[0].mean(dim=0)
    x, test_x = x - mean, test_x - mean
    if y.is_floating_point():
        x, test_x = (rows / x.norm(dim=1).mean() for rows in (x, test_x))
        y, test_y = (((part - y.mean()) / y.std()).float() for part in (y, test_y))
    else:
        x, test_x = (nn.functional.normalize(rows) for rows in (x, test_x))

    def run(fit: Callable[..., Callable], constant: float, *setting: float, seed: int = 0) -> float:
        torch.manual_seed(seed)  # All settings are compared under the same noise.
        rows, test_rows = (nn.functional.pad(part, (0, 1), value=constant) for part in (x, test_x))
        return score(fit((rows, y), epsilon, *setting)(test_rows).detach(), test_y)

    noises = NOISES[:3] if y.is_floating_point() else NOISES[2:]
    first = max(itertools.product([descend], CONSTANTS, noises, CLIPS), key=lambda s: run(*s))
    second = max(itertools.product([sgd], first[1:2], noises), key=lambda s: run(*s))
    seeds = range(1, runs + 1)
    return [statistics.mean(run(*best, seed=seed) for seed in seeds) for best in (first, second)]
