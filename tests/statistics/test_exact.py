"""The integer path: products against Python's integers, bounds, and independence of order."""

import math

import pytest
import torch

from torchdpreg.algorithms.shape.profile import unpack
from torchdpreg.privacy.gate import Released
from torchdpreg.rows import Rows
from torchdpreg.statistics import products
from torchdpreg.statistics.base import BLOCK_ROWS
from torchdpreg.statistics.exact_softmax import ExactGradient, ExactMistakes, ExactSlopes, Logits
from torchdpreg.statistics.frame import lengths
from torchdpreg.statistics.gradients import PlainGradient, TemperatureSlopes
from torchdpreg.statistics.losses import SoftmaxLoss
from torchdpreg.statistics.moments import SecondMoment
from torchdpreg.statistics.quantised import TOP, ExactMoment, ExactTotal, Quantised
from torchdpreg.statistics.scores import Mistakes

CPU = torch.device("cpu")
SCALES = (0.125, 1.0, 2.0)


@pytest.fixture(params=["best", "portable"])
def either_product(request, monkeypatch):
    if request.param == "portable":
        monkeypatch.setattr(products, "product_on", lambda device: products.portable_product)


def normal(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def framed(z, classes, masses=None):
    z = torch.cat([z, z.new_ones(len(z), 1)], dim=1)
    labels = (torch.arange(len(z)) % classes).double()[:, None]
    return Rows(z, labels, lengths(z), masses=masses)


def statistics(width, classes, size=1.0):
    weights = normal(classes, width, seed=1) * size / math.sqrt(width)
    return [
        ExactMoment(1.25 * width, width),
        ExactGradient(math.sqrt(width) / 2, Logits.of(weights, 2)),
        ExactGradient(math.sqrt(width) / 2, Logits.of(weights, 1), TOP * math.sqrt(width) / 4),
        ExactSlopes(Logits.of(weights, 2), SCALES, 8.0),
        ExactMistakes(Logits.of(weights, 2), 9.0),
    ], weights


def summed(statistic, *blocks):
    total = ExactTotal(statistic, CPU)
    for rows in blocks:
        total.add(Quantised().apply(rows))
    return torch.from_numpy(total.value(total.finish()))


@pytest.mark.parametrize("terms", [1, 2, 1023, 1024, 1025, 8193, products.MOST_TERMS])
def test_products_are_those_of_big_integers_up_to_overflow(either_product, terms):
    rows = torch.tensor([-128, 127, -127, 0], dtype=torch.int8)[:, None].repeat(1, terms)
    rows[3] = (normal(terms) * 90).clamp(-128, 127).to(torch.int8)
    rows[1, 0] = 126  # An odd total, which a float past 2^24 could not hold.
    big = rows.numpy().astype(object)
    expected = (big @ big.T).tolist()
    for left in (rows, rows.T.contiguous().T):
        assert products.exact_product(left, left.T).tolist() == expected
        assert products.exact_product(left[:1], rows.T).tolist() == expected[:1]


def test_the_cpus_kernel_is_not_used_while_onednn_is_off(monkeypatch):
    monkeypatch.setattr(products, "product_on", lambda device: lambda left, right: "kernel")
    rows = torch.ones(2, 3, dtype=torch.int8)
    assert products.exact_product(rows, rows.T) == "kernel"
    monkeypatch.setattr(torch.backends.mkldnn, "enabled", False)
    assert products.exact_product(rows, rows.T).tolist() == [[3, 3], [3, 3]]


def test_a_product_that_could_overflow_is_refused():
    rows = torch.ones(2, products.MOST_TERMS + 1, dtype=torch.int8)
    with pytest.raises(RuntimeError, match="not be exact"):
        products.exact_product(rows, rows.T)


@pytest.mark.parametrize(
    "kernel", [None, lambda a, b: (a.float() @ b.float()).int(), lambda a, b: (a @ b).int()]
)
def test_a_missing_or_inexact_kernel_is_not_used(monkeypatch, kernel):
    monkeypatch.setattr(products, "_cpu_has_int8", lambda: True)
    monkeypatch.setattr(torch, "_int_mm", kernel)
    assert products.product_on.__wrapped__(CPU) is products.portable_product


def test_totals_of_the_largest_terms_are_those_of_big_integers(either_product):
    count = 20 * BLOCK_ROWS
    rows = Quantised().apply(framed(torch.full((1, 2), 1e-9).double(), 2))
    many = rows[torch.zeros(count, dtype=torch.int64)]
    for statistic in ExactMoment(1.0, 3), ExactGradient(0.1, Logits.of(normal(2, 3), 2)):
        total = ExactTotal(statistic, CPU)
        total.add(many)
        expected = [count * term for term in statistic.sum(rows).tolist()]
        assert total.finish().tolist() == expected and max(expected) > 2**31


@pytest.mark.parametrize(("width", "classes"), [(3, 2), (140, 3), (300, 1000)])
@pytest.mark.parametrize("size", [0.0, 3.0, 1e30])
def test_no_row_passes_a_bound(width, classes, size):
    shapes = torch.cat([normal(3, width - 1), normal(1, width - 1).sign(), torch.eye(1, width - 1)])
    z = torch.cat([shapes * scale for scale in (0.0, 0.3, 1.0, 1.12, 4.0, 11.0, 1e5, 1e59)])
    for statistic in statistics(width, classes, size)[0]:
        rows = framed(z, classes)
        terms = torch.stack([summed(statistic, rows[i : i + 1]) for i in range(len(z))])
        assert terms.norm(dim=1).max() <= statistic.bound
        if isinstance(statistic, ExactMoment):
            assert (terms @ terms.T).min() > -1e-12 * statistic.bound**2
        if size == 3.0 and isinstance(statistic, ExactMoment | ExactGradient):
            assert terms.norm(dim=1).max() > 0.95 * statistic.bound


def test_sums_do_not_depend_on_order_blocks_threads_or_kernel(monkeypatch):
    rows = framed(normal(700, 150) * normal(700, 1, seed=2), 37, normal(700).abs().clamp(max=1))
    shuffled = rows[normal(700, seed=3).argsort()]
    for statistic in statistics(151, 37, 4.0)[0]:
        whole = summed(statistic, rows)
        assert whole.equal(summed(statistic, shuffled[:1], *shuffled[1:].split(53)))
        with monkeypatch.context() as patch:
            patch.setattr(products, "product_on", lambda device: products.portable_product)
            assert whole.equal(summed(statistic, shuffled))
        torch.set_num_threads(2)
        try:
            assert whole.equal(summed(statistic, rows))
        finally:
            torch.set_num_threads(1)


@pytest.mark.parametrize("classes", [3, 500])
@pytest.mark.parametrize("weighted", [False, True])
def test_sums_are_close_to_those_in_float64(classes, weighted):
    masses = normal(2000).abs().clamp(max=1) if weighted else None
    rows = framed(normal(2000, 200), classes, masses)
    exact, weights = statistics(201, classes)
    gradient = PlainGradient(exact[1].radius, SoftmaxLoss(weights))
    plain = [SecondMoment(exact[0].radius, 201), gradient, gradient]
    plain += [TemperatureSlopes(gradient.loss, SCALES, 8.0), Mistakes(gradient.loss, 9.0)]
    # The moment's grid of 1/8 should leave 2%, and 500 residuals in one plane sqrt(500 / 6) / 127.
    for ours, reference, error in zip(exact, plain, (0.03, 0.02, 0.12, 0.01, 0.003), strict=True):
        found, expected = summed(ours, rows), reference.sum(rows)
        if isinstance(ours, ExactMoment):  # The sizes in its profile are rounded up.
            profiles = [unpack(ours, Released(sums.numpy(), 1.0))[1] for sums in (found, expected)]
            assert 1 < profiles[0].mean_square(2000) / profiles[1].mean_square(2000) < 1.06
            found, expected = found[: 201**2], expected[: 201**2]
        assert (found - expected).norm() < error * expected.norm()


def test_chances_under_one_step_are_not_lost():
    """With 1,000 classes each chance is a tenth of a step, and they balance the label's."""
    rows = framed(normal(2000, 200), 1)
    statistic = ExactGradient(7.0, Logits.of(torch.zeros(1000, 201), 1), TOP * 3.5)
    intercepts = summed(statistic, rows).reshape(1000, 201)[:, -1].numpy()
    assert intercepts[1:].sum() == pytest.approx(-intercepts[0], rel=0.02)
    assert intercepts[1:].min() > 0
