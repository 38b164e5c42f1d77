"""The covariance in blocks is the whole matrix, for reading and for solving."""

import pytest
import torch

from torchdpreg.data.schema import Schema
from torchdpreg.estimators.covariance import Covariance
from torchdpreg.estimators.report import FitRecord

LEVELS = ((0, tuple("abcd")), (2, tuple("xyz")))
MATRIX = torch.tensor([[2.0, 0.5], [0.5, 1.0]], dtype=torch.float64)
MEAN = torch.tensor([0.2, 0.3, 0.1, 5.0, 0.4, 0.25, -3.0], dtype=torch.float64)
ROWS = torch.tensor(1000.0, dtype=torch.float64)


def covariance(mean=MEAN):
    record = FitRecord("", 1.0, 1e-6, Schema(4, levels=LEVELS), {"looked_up": [0, 2]}, (), ())
    return Covariance.of(record, MATRIX, mean, ROWS)


def test_a_block_is_that_of_one_hot_rows():
    whole, rates = covariance().whole(), MEAN[:3]
    torch.testing.assert_close(whole[:3, :3], rates.diag() - rates.outer(rates))
    assert torch.equal(whole[[3, 6]][:, [3, 6]], MATRIX) and not whole[:3, 3:].any()


@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize("ridge", [0.0, 30.0])
def test_solving_by_blocks_is_solving_the_whole(centred, ridge):
    right = torch.arange(14.0, dtype=torch.float64).reshape(2, 7).cos()
    penalty = torch.tensor(ridge, dtype=torch.float64, requires_grad=True)
    moment = covariance().whole() + MEAN.outer(MEAN) * (not centred)
    expected = torch.linalg.solve(ROWS * moment + penalty * torch.eye(7).double(), right.T).T
    solved = covariance().solve(right, ROWS, penalty, centred)
    torch.testing.assert_close(solved, expected, rtol=1e-8, atol=0)
    slopes = [torch.autograd.grad(each.sum(), penalty) for each in (solved, expected)]
    torch.testing.assert_close(*slopes, rtol=1e-8, atol=0)


def test_rates_that_are_zero_or_sum_to_over_one_still_give_a_covariance():
    noisy = covariance(torch.cat([torch.tensor([0.6, 0.0, 0.5]), MEAN[3:]]))
    assert torch.linalg.eigvalsh(noisy.whole()).min() > -1e-15
    assert noisy.solve(torch.ones_like(MEAN)[None], ROWS, ROWS * 0, True).isfinite().all()
