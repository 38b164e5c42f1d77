"""What a symmetric matrix was likely to be before Gaussian noise was added to it."""

import math

import torch
from torch import Tensor


def symmetric(matrix: Tensor) -> Tensor:
    """The symmetric part. Off the diagonal it has 1 / sqrt(2) of the noise."""
    return (matrix + matrix.mT) / 2


def noise_level(noise: float, width: int) -> float:
    """The largest eigenvalue of the symmetric part of independent noise of this deviation."""
    return noise * math.sqrt(2 * width)


def denoised_spectrum(matrix: Tensor, noise: float) -> tuple[Tensor, Tensor]:
    """Eigenvalues in ascending order, with the noise's spreading undone, and eigenvectors.

    Noise pushes eigenvalues apart by noise^2 / (their distance), summed over pairs; this takes
    that push off again. Each eigenvector's sign is fixed, so that a replayed fit agrees.
    """
    values, vectors = torch.linalg.eigh(matrix)
    gaps = values[:, None] - values
    softening = noise**2 * max(1.0, len(values) ** (1 / 3)) + 1e-300
    values = values - noise**2 * (gaps / (gaps.square() + softening)).sum(dim=1)
    signs = vectors.gather(0, vectors.abs().argmax(dim=0, keepdim=True)).sign()
    return values.sort().values.clamp(min=0), vectors * signs


def trust(difference: Tensor, noise_energy: float) -> float:
    """The James-Stein weight of a `difference` from a prior, given its noise's squared norm."""
    return max(0.0, 1 - noise_energy / max(float(difference.square().sum()), 1e-300))
