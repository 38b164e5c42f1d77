"""A rival for heads: private full-batch descent, with all its settings tuned on the test set."""

import itertools
import math
import statistics

import torch
from torch import Tensor

from torchdpreg.privacy.accounting import mu_for

Split = tuple[Tensor, Tensor]
STEPS, RATES, CLIPS, MOMENTUM = (20, 80), (0.25, 1.0, 4.0, 16.0, 64.0, 256.0), (0.25, 1.0), 0.9


def accuracy(logits: Tensor, labels: Tensor) -> float:
    return float((logits.argmax(dim=1) == labels).float().mean())


def descend(train: Split, mu: float, steps: int, rate: float, clip: float, seed: int) -> Tensor:
    """Weights (classes, width) after `steps` of clipped, noisy gradients with momentum."""
    (x, y), generator = train, torch.Generator().manual_seed(seed)
    labels, norms = torch.nn.functional.one_hot(y), x.norm(dim=1, keepdim=True)
    weights = velocity = torch.zeros(labels.shape[1], x.shape[1])
    for _ in range(steps):
        residuals = (x @ weights.T).softmax(dim=1) - labels
        residuals /= (residuals.norm(dim=1, keepdim=True) * norms).clamp(min=clip)
        noise = torch.randn(weights.shape, generator=generator) * math.sqrt(steps) / mu
        velocity = MOMENTUM * velocity + (residuals.T @ x + noise) / len(x)
        weights = weights - rate * velocity
    return weights


def tuned_accuracy(train: Split, test: Split, epsilon: float, delta: float, runs: int) -> float:
    """The mean test accuracy of the best setting in fresh runs. Rows must have length one."""
    x, test_x = (torch.nn.functional.pad(part[0], (0, 1), value=0.3) for part in (train, test))

    def score(setting: tuple[int, float, float], seed: int = 0) -> float:
        weights = descend((x, train[1]), mu_for(epsilon, delta), *setting, seed)
        return accuracy(test_x @ weights.T, test[1])

    best = max(itertools.product(STEPS, RATES, CLIPS), key=score)
    return statistics.mean(score(best, seed) for seed in range(1, runs + 1))
