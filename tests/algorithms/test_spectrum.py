"""The search for a very wide matrix's leading directions, against the whole decomposition."""

import torch

from torchdpreg.algorithms.shape.spectrum import (
    denoised_spectrum,
    leading_spectrum,
    noise_level,
    symmetric,
)


def test_the_leading_directions_are_those_of_the_whole_decomposition():
    generator = torch.Generator().manual_seed(0)
    noise = 1 / noise_level(1.0, 1000)
    matrix = symmetric(torch.randn(1000, 1000, generator=generator, dtype=torch.float64) * noise)
    spikes = torch.tensor([1.3, 2.0, 9.0, 150.0], dtype=torch.float64)
    matrix.diagonal()[:4] += spikes
    (values, vectors), (_, axes) = (
        spectrum(matrix, noise) for spectrum in (leading_spectrum, denoised_spectrum)
    )
    assert not vectors[:, :900].any() and values.equal(values.sort().values)
    torch.testing.assert_close(values[-4:], spikes, rtol=0, atol=4 * noise)
    assert (vectors[:, -4:] * axes[:, -4:]).sum(dim=0).min() > 0.98
