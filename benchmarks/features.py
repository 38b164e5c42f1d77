"""Made-up features with many classes, shaped like a backbone's."""

import torch
from torch import Tensor

# The distance between two classes' means is about this many deviations of the noise, times sqrt(2).
SEPARATION = 5.0
TEST_ROWS = 5000


def made_up(
    rows: int, width: int, classes: int
) -> tuple[tuple[Tensor, Tensor], tuple[Tensor, Tensor]]:
    """Training and test (features, labels), off centre and with variances that fall as 1 / rank."""
    generator = torch.Generator().manual_seed(0)

    def normal(*shape: int) -> Tensor:
        return torch.randn(*shape, generator=generator)

    y = torch.randint(classes, (rows + TEST_ROWS,), generator=generator)
    x = normal(len(y), width).add_((normal(classes, width) * (SEPARATION / width**0.5))[y])
    axes = torch.linalg.qr(normal(width, width)).Q
    x = (x @ (axes * torch.arange(1, width + 1).rsqrt()[:, None])).add_(normal(width) / 10)
    return (x[:rows], y[:rows]), (x[rows:], y[rows:])
