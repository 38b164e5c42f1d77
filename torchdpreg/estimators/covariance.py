"""The features' covariance in blocks, of which only one is stored."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchdpreg.estimators.report import FitRecord

# Added to a correlation matrix's diagonal, so that collinear columns can be solved for.
_JITTER = 1e-13


def looked_up_spans(record: FitRecord) -> list[range]:
    """The features of each column whose levels the fit looked up."""
    spans = dict(enumerate(record.schema.spans))
    return [spans[j] for j in record.settings.get("looked_up", ())]


@dataclass(frozen=True)
class Covariance:
    """A matrix for the `others` among the features, and a block for each looked-up column.

    Such a block is diag(rates) - rates rates^T, and is uncorrelated with the rest.
    """

    matrix: Tensor
    others: Tensor
    blocks: list[tuple[slice, Tensor]]
    mean: Tensor

    @staticmethod
    def of(record: FitRecord, matrix: Tensor, mean: Tensor, rows: Tensor) -> "Covariance":
        """The covariance of a fit that released these."""
        others, blocks = torch.ones_like(mean, dtype=torch.bool), []
        for span in looked_up_spans(record):
            own = slice(span.start, span.stop)
            # Noisy rates may leave the reference no row, and the block would be no covariance.
            total = mean[own].sum() + 1 / rows.clamp(min=1)
            blocks.append((own, mean[own] / total.clamp(min=1)))
            others[own] = False
        return Covariance(matrix, others.nonzero()[:, 0], blocks, mean)

    def whole(self) -> Tensor:
        """The matrix (features, features)."""
        whole = self.matrix.new_zeros(len(self.mean), len(self.mean))
        whole[self.others[:, None], self.others] = self.matrix
        for own, rates in self.blocks:
            whole[own, own].addr_(rates, rates, alpha=-1).diagonal().add_(rates)
        return whole

    def solve(self, right: Tensor, mass: Tensor, ridge: Tensor, centred: bool) -> Tensor:
        """`right` (outputs, features) over `mass` times the second moment, plus `ridge` times I.

        The moment is the covariance if `centred`, and else that plus mean mean^T. The blocks are
        eliminated first, which leaves a system of the other features alone.
        """
        mean = torch.zeros_like(self.mean) if centred else self.mean * mass.sqrt()
        both = self._solve_blocks(torch.cat([right, mean[None]]), mass, ridge)
        levels, along = both[:-1], both[-1]
        damping, own = 1 + along @ mean, mean[self.others]
        identity = torch.eye(len(own), dtype=own.dtype, device=own.device)
        system = mass * self.matrix + own.outer(own) / damping + ridge * identity
        rest = right[:, self.others] - (levels @ mean).outer(own) / damping
        # Scaling to a unit diagonal keeps columns of very different sizes accurate.
        units = system.diagonal().detach().sqrt()
        units = torch.where(units > 0, units, 1.0)
        scaled = system / units / units[:, None] + _JITTER * identity
        solved: Tensor = torch.linalg.solve(scaled, (rest / units).T).T / units
        levels = levels - torch.outer((solved @ own + levels @ mean) / damping, along)
        return levels.index_copy(1, self.others, solved)

    def _solve_blocks(self, right: Tensor, mass: Tensor, ridge: Tensor) -> Tensor:
        """As `solve` for each block alone, by Sherman-Morrison. Other features get 0."""
        solved = torch.zeros_like(right)
        for own, rates in self.blocks:
            diagonal = mass * rates + ridge
            diagonal = torch.where(diagonal > 0, diagonal, 1.0)
            plain, shares = right[:, own] / diagonal, mass * rates / diagonal
            solved[:, own] = plain + (plain @ rates).outer(shares) / (1 - shares @ rates)
        return solved
