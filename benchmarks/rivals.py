"""The methods that we compare with. Each is handed, for free, facts that we must pay for."""

import itertools
import math

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from torchdpreg.privacy.accounting import mu_for

DELTA = 1e-6
Fit = tuple[np.ndarray, float]

# (clip norm over sqrt(weights), steps, step size): the oracle keeps the best on the test set.
ORACLE_SETTINGS = list(itertools.product([0.3, 1.0, 3.0], [20, 80], [0.3, 1.0]))


class Standardised:
    """The data with its true means and scales taken out, and a column of ones."""

    def __init__(self, x: np.ndarray, y: np.ndarray, binary: bool) -> None:
        self.mean, self.scale = x.mean(axis=0), np.where(x.std(axis=0) > 0, x.std(axis=0), 1.0)
        self.shift, self.unit = (0.0, 1.0) if binary else (y.mean(), y.std())
        self.z = np.column_stack([(x - self.mean) / self.scale, np.ones(len(x))])
        self.y, self.binary = (y - self.shift) / self.unit, binary
        self.norms = np.linalg.norm(self.z, axis=1)
        self.rows, self.width = self.z.shape

    def raw(self, weights: np.ndarray) -> Fit:
        coef = weights[:-1] * self.unit / self.scale
        return coef, float(weights[-1] * self.unit + self.shift - coef @ self.mean)


def gradient_descent(
    data: Standardised,
    epsilon: float,
    setting: tuple[float, int, float],
    random: np.random.Generator,
) -> Fit:
    """Clipped full-batch gradient descent with momentum, its later half averaged."""
    clip, steps, size = setting[0] * math.sqrt(data.width), setting[1], setting[2]
    noise = clip * math.sqrt(steps) / mu_for(epsilon, DELTA)
    weights, velocity, average = np.zeros((3, data.width))
    for step in range(steps):
        scores = data.z @ weights
        residuals = (0.5 + np.tanh(scores / 2) / 2 if data.binary else scores) - data.y
        residuals = residuals.clip(-clip / data.norms, clip / data.norms)
        gradient = (residuals @ data.z + random.normal(0, noise, data.width)) / data.rows
        velocity = 0.6 * velocity - size * (4 if data.binary else 0.5) * gradient
        weights = weights + velocity
        average += weights * (step >= steps // 2) / (steps // 2)
    return data.raw(average)


def _noisy_gram(z: np.ndarray, bound: float, mu: float, random: np.random.Generator) -> np.ndarray:
    """AdaSSP's Gram matrix with its adaptive ridge, for two releases of `mu` each."""
    gram, width, noise = z.T @ z, z.shape[1], bound**2 / mu
    least = np.linalg.eigvalsh(gram)[0] + noise * (random.normal() - math.sqrt(math.log(6 / DELTA)))
    ridge = max(0.0, noise * math.sqrt(width * math.log(2 * width**2 / 0.05)) - max(least, 0.0))
    draws = np.triu(random.normal(0, noise, gram.shape))
    return gram + draws + np.triu(draws, 1).T + ridge * np.eye(width)


def adassp(data: Standardised, epsilon: float, random: np.random.Generator) -> Fit:
    """Wang (2018), with the true greatest row norm and label."""
    mu, bound = mu_for(epsilon, DELTA) / math.sqrt(3), data.norms.max()
    cross = data.y @ data.z + random.normal(0, bound * np.abs(data.y).max() / mu, data.width)
    return data.raw(np.linalg.solve(_noisy_gram(data.z, bound, mu, random), cross))


def boosted_adassp(
    data: Standardised, epsilon: float, random: np.random.Generator, rounds: int = 20
) -> Fit:
    """Tang et al. (2023): one Gram matrix, then rounds on residuals that are clipped to one."""
    mu, bound = mu_for(epsilon, DELTA) / math.sqrt(3), math.sqrt(data.width)
    shrinkage = np.minimum(1, bound / data.norms)
    z = data.z * shrinkage[:, None]
    gram, weights = _noisy_gram(z, bound, mu, random), np.zeros(data.width)
    for _ in range(rounds):
        residuals = (data.y * shrinkage - z @ weights).clip(-1, 1)
        weights += np.linalg.solve(
            gram, residuals @ z + random.normal(0, bound * math.sqrt(rounds) / mu, data.width)
        )
    return data.raw(weights)


def diffprivlib_fit(x: np.ndarray, y: np.ndarray, binary: bool, epsilon: float, seed: int) -> Fit:
    """The real diffprivlib, with the true bounds, and the columns scaled by them to [-1, 1]."""
    from diffprivlib.models import LinearRegression, LogisticRegression

    middle, reach = (x.max(axis=0) + x.min(axis=0)) / 2, np.maximum(np.ptp(x, axis=0) / 2, 1e-12)
    z = (x - middle) / reach
    if binary:
        bound = np.linalg.norm(z, axis=1).max()
        model = LogisticRegression(epsilon=epsilon, data_norm=bound, random_state=seed).fit(z, y)
        shift, unit = 0.0, 1.0
    else:
        shift, unit = (y.max() + y.min()) / 2, np.ptp(y) / 2
        model = LinearRegression(
            epsilon=epsilon, bounds_X=(-1, 1), bounds_y=(-1, 1), random_state=seed
        )
        model.fit(z, (y - shift) / unit)
    coef = np.ravel(model.coef_) * unit / reach
    return coef, float(np.ravel(model.intercept_)[0] * unit + shift - coef @ middle)


def opacus_fit(
    x: Tensor,
    y: Tensor,
    outputs: int,
    loss: nn.Module,
    epsilon: float,
    delta: float,
    epochs: int,
    batch: int,
    rate: float,
    head: bool = False,
) -> nn.Linear:
    """The real Opacus, used as its tutorials do: DP-SGD with momentum and clip norm 1.

    A `head` has no bias, which would take half of each gradient's norm: its rows have a smaller
    constant. With several outputs it uses ghost clipping, which is quicker.
    """
    from opacus import PrivacyEngine

    layer = nn.Linear(x.shape[1], outputs, bias=not head)
    nn.init.zeros_(layer.weight)
    ghost = {"criterion": loss, "grad_sample_mode": "ghost"} if head and outputs > 1 else {}
    model, optimiser, *wrapped, loader = PrivacyEngine().make_private_with_epsilon(
        module=layer,
        optimizer=torch.optim.SGD(layer.parameters(), lr=rate, momentum=0.9),
        data_loader=DataLoader(TensorDataset(x, y), batch),
        target_epsilon=epsilon,
        target_delta=delta,
        epochs=epochs,
        max_grad_norm=1.0,
        **ghost,
    )
    loss = wrapped[0] if ghost else loss
    for _ in range(epochs):
        for inputs, targets in loader:
            optimiser.zero_grad()
            loss(model(inputs), targets).backward()
            optimiser.step()
    return layer
