"""The route for embeddings: who takes it, what it is worth, and what it exports."""

import warnings
from functools import cache

import pytest
import torch
from torch import nn

from torchdpreg import FitWarning, PrivateLinearRegression, PrivateLogisticRegression
from torchdpreg.privacy.gate import Gate
from torchdpreg.statistics.base import ROUNDING

WIDTH, CLASSES, ROWS = 200, 10, 4000


def normal(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed))


@cache
def embedded(rows=ROWS, seed=0):
    """Rows of length one about a common direction, with classes 6 deviations apart."""
    y = torch.arange(rows) % CLASSES
    x = normal(rows, WIDTH, seed=seed + 10) + normal(CLASSES, WIDTH, seed=1)[y] * 0.3
    return nn.functional.normalize(x + 2 * normal(WIDTH, seed=2)), y


def head(epsilon=1.0, **arguments):
    return PrivateLogisticRegression(epsilon=epsilon, classes=range(CLASSES), seed=0, **arguments)


def accuracy(logits, y):
    return float((logits.argmax(dim=1) == y).float().mean())


def shares(model):
    """The part of the budget that each kind of statistic took."""
    found = {}
    for release in model.ledger.releases:
        found[release.statistic] = found.get(release.statistic, 0.0) + release.cost.mu**2
    return {name: part / sum(found.values()) for name, part in found.items()}


def test_an_embedding_gets_no_work_for_each_column_and_calibrated_chances():
    (x, y), (test_x, test_y) = embedded(), embedded(seed=1)
    model = head(0.5).fit(x, y)
    assert "OctaveHistogram" not in shares(model) and shares(model)["ExactGradient"] > 0.8
    logits = model(test_x)
    # The noise in a class's mean is 0.6 of its length, which leaves classes 5 deviations apart.
    assert accuracy(logits, test_y) > 0.88
    losses = [nn.functional.cross_entropy(logits * 2 ** (k / 2), test_y) for k in range(-4, 5)]
    assert losses[4] < min(losses) + 0.1


@pytest.mark.parametrize(("unit", "offset"), [(1e-20, 0.0), (1e20, 0.0), (1.0, 1e4)])
def test_neither_the_unit_nor_an_offset_matters(unit, offset):
    x, y = embedded()
    x = x.double() * unit + offset
    assert accuracy(head().fit(x, y)(x), y) > 0.95


@pytest.mark.parametrize(
    ("epsilon", "backbone"), [(1.0, None), (30.0, None), (30.0, nn.Identity())]
)
def test_dead_units_leave_an_export_that_survives_rounding(epsilon, backbone):
    x, y = embedded()
    x = x * torch.tensor([1e-32, 1e-32, 5e-8] + [1.0] * (WIDTH - 3))
    layer = head(epsilon).fit(x, y, backbone=backbone).to_linear()
    before = accuracy(layer(x), y)
    assert before > 0.95 and accuracy(layer(x + 1e-8 * normal(*x.shape)), y) > before - 0.005
    assert accuracy(layer.half()(x.half()), y) > before - 0.005


@pytest.mark.parametrize("unit", [1e-6, 1e-3, 1e4])
def test_a_column_in_another_unit_keeps_its_effect(unit):
    x = normal(10_000, 150)
    y = x[:, 0] + x[:, 1] + normal(10_000, seed=1)
    x[:, 0] *= unit
    model = PrivateLinearRegression(epsilon=1.0, seed=0).fit(x, y)
    assert "Directions" in shares(model) and model.coef_[0] * unit == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(("decades", "density"), [(0.3, 1), (0.6, 1), (1.2, 1), (3, 1), (1, 0.2)])
def test_there_is_no_cliff_on_the_way_to_mixed_units(decades, density):
    generator = torch.Generator().manual_seed(0)
    x = (normal(12_000, 140) + 1) * (torch.rand(12_000, 140, generator=generator) < density)
    signal = x[:, :10].sum(dim=1)
    y = signal + signal.std() * normal(12_000, seed=1)
    x = x * 10 ** (decades * (2 * torch.rand(140, generator=generator) - 1))
    model = PrivateLinearRegression(epsilon=1.0, seed=0).fit(x[:10_000], y[:10_000])
    errors = model.predict(x[10_000:]) - y[10_000:]
    # The best is 0.5, and 2,000 rows measure it to 0.016.
    assert 1 - errors.square().mean() / y.var() > 0.42


def test_rectified_features_that_fire_at_different_rates_are_one_vector():
    x, y = embedded()
    x = ((x - x.mean(dim=0)) / x.std(dim=0) + normal(WIDTH, seed=3) * 0.7 - 0.3).relu()
    with warnings.catch_warnings(action="error", category=FitWarning):
        model = head(3.0).fit(x, y)
        model.predict(x)
    assert "OctaveHistogram" not in shares(model) and accuracy(model(x), y) > 0.9


def test_a_signal_in_the_widest_direction_needs_little_budget():
    def made(seed):
        level = normal(5000, 1, seed=seed)
        x = normal(5000, 300, seed=seed + 1) + level / 2
        return x, level[:, 0] + 0.7 * normal(5000, seed=seed + 2)

    (x, y), (test_x, test_y) = made(0), made(10)
    model = PrivateLinearRegression(epsilon=0.4, seed=0).fit(x, y)
    # The best is 1 / 1.49.
    assert 1 - (model.predict(test_x) - test_y).square().mean() / test_y.var() > 0.55


def test_correlated_columns_keep_their_intervals_and_their_narrow_directions():
    x = normal(12_000, 140) + 0.7 * normal(12_000, 1, seed=1)
    slopes = nn.functional.normalize(normal(140, seed=2), dim=0) * 0.7 + 0.005
    y = x @ slopes + 0.7 * normal(12_000, seed=3)
    model = PrivateLinearRegression(epsilon=1.0, seed=0).fit(x[:10_000], y[:10_000])
    low, high = model.conf_int().T
    assert (high - low).max() < 0.5 and ((low < slopes) & (slopes < high)).float().mean() > 0.9
    # The noise alone leaves 0.49.
    assert (model.predict(x[10_000:]) - y[10_000:]).square().mean() < 0.58


def test_least_squares_on_one_hot_targets_classifies():
    x, y = embedded()
    model = PrivateLinearRegression(epsilon=8.0, seed=0).fit(x, nn.functional.one_hot(y))
    assert accuracy(model.predict(x), y) > 0.95


def test_balancing_long_tailed_classes_does_no_harm():
    (x, y), (test_x, test_y) = embedded(), embedded(seed=1)
    kept = torch.arange(ROWS) < ROWS * 0.02 ** (y / (CLASSES - 1))
    plain = head(3.0).fit(x[kept], y[kept])
    with pytest.warns(FitWarning, match="less weight"):
        balanced = head(3.0, class_weight="balanced").fit(x[kept], y[kept])
    assert accuracy(balanced(test_x), test_y) >= accuracy(plain(test_x), test_y)


def test_several_labels_share_one_clip():
    (x, y), (test_x, test_y) = embedded(), embedded(seed=1)
    labels = torch.cat([torch.eye(CLASSES), (torch.arange(CLASSES)[:, None] < 3).float()], dim=1)
    chances = PrivateLogisticRegression(epsilon=3.0, seed=0).fit(x, labels[y]).predict_proba(test_x)
    # Saying no to every label is right 88% of the time.
    assert ((chances > 0.5) == labels[test_y]).float().mean() > 0.97
    assert chances.mean(dim=0) == pytest.approx(labels.mean(dim=0), abs=0.04)


def test_a_backbones_rounding_is_not_magnified(monkeypatch):
    """Its batch can move each feature by a last bit, which integer sums would turn into a step."""
    (x, y), release, sums, answers = embedded(), Gate.release, [], []

    def replaying(gate, stage, statistic, share, total):
        """The second fit is given the first one's releases, and so asks for the same sums."""
        sums[-1].append(torch.tensor(total) / statistic.bound)
        answers.append(release(gate, stage, statistic, share, total))
        return answers[len(sums[-1]) - 1]

    monkeypatch.setattr(Gate, "release", replaying)
    for rows in (x, torch.nextafter(x, x + normal(*x.shape))):
        sums.append([])
        head(3.0).fit(rows, y, backbone=nn.Identity())
    moves = [float((one - other).norm()) for one, other in zip(*sums, strict=True)]
    assert len(moves) > 20 and 0 < max(moves) < ROUNDING
