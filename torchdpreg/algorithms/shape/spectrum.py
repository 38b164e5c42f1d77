"""What a symmetric matrix was likely to be before Gaussian noise was added to it."""

import math

import torch
from torch import Tensor

# From this width on, a whole decomposition takes longer than a pass over many rows.
VERY_WIDE = 1000
# The part of the directions that a search for the widest follows, and its rounds. Each round
# triples a direction that is worth finding, beside those of noise.
FOLLOWED, SEARCH_ROUNDS = 1 / 16, 4


def symmetric(matrix: Tensor) -> Tensor:
    """The symmetric part. Off the diagonal it has 1 / sqrt(2) of the noise."""
    return (matrix + matrix.mT) / 2


def noise_level(noise: float, width: int) -> float:
    """The largest eigenvalue of the symmetric part of independent noise of this deviation."""
    return noise * math.sqrt(2 * width)


def noise_energy(noise: float, entries: int, deviations: float) -> float:
    """The squared length of independent noise in so many entries, this far above its mean."""
    return noise**2 * (entries + deviations * math.sqrt(2 * entries))


def denoised_spectrum(matrix: Tensor, noise: float) -> tuple[Tensor, Tensor]:
    """Eigenvalues in ascending order, with the noise's spreading undone, and eigenvectors.

    Noise pushes eigenvalues apart by noise^2 / (their distance), summed over pairs; this takes
    that push off again. Each eigenvector's sign is fixed, so that a replayed fit agrees.
    """
    values, vectors = torch.linalg.eigh(matrix)
    gaps = values[:, None] - values
    softening = noise**2 * max(1.0, len(values) ** (1 / 3)) + 1e-300
    values = values - noise**2 * (gaps / (gaps.square() + softening)).sum(dim=1)
    return values.sort().values.clamp(min=0), _signed(vectors)


def leading_spectrum(matrix: Tensor, noise: float) -> tuple[Tensor, Tensor]:
    """As `denoised_spectrum`, but faster if few of very many eigenvalues stand out of the noise.

    The others are then given as their mean, with zeros for eigenvectors.
    """
    width = len(matrix)
    level, followed = noise_level(noise, width), int(FOLLOWED * width)
    if width < VERY_WIDE or matrix.trace() > followed * level * 4:
        return denoised_spectrum(matrix, noise)
    start = torch.Generator().manual_seed(0)
    basis = torch.randn(width, followed, generator=start, dtype=matrix.dtype, device="cpu")
    for _ in range(SEARCH_ROUNDS):
        # Of all quadratics, this one is smallest over the noise's eigenvalues.
        basis = torch.linalg.qr(matrix @ (matrix @ basis) - basis * (level**2 / 2)).Q
    seen, turns = torch.linalg.eigh(basis.T @ matrix @ basis)
    found = int((seen > level).sum())
    if found > followed * 3 / 4:
        return denoised_spectrum(matrix, noise)
    values, vectors = matrix.new_zeros(width), torch.zeros_like(matrix)
    if found:
        # Noise moves an eigenvalue v to v + level^2 / 4v.
        values[-found:] = (seen[-found:] + (seen[-found:] ** 2 - level**2).sqrt()) / 2
        vectors[:, -found:] = _signed(basis @ turns[:, -found:])
    rest = float(matrix.trace() - values.sum()) / (width - found - 1)
    values[1 : width - found] = min(max(rest, 0.0), level / 2)
    return values, vectors


def _signed(vectors: Tensor) -> Tensor:
    return vectors * vectors.gather(0, vectors.abs().argmax(dim=0, keepdim=True)).sign()


def trust(difference: Tensor, energy: float) -> float:
    """The James-Stein weight of a `difference` from a prior, given its noise's squared norm."""
    return max(0.0, 1 - energy / max(float(difference.square().sum()), 1e-300))
