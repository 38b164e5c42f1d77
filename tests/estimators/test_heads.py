"""Wide classifiers: their passes, and tables that are wide without being embeddings."""

import pytest
import torch

from torchdpreg import PrivateLogisticRegression
from torchdpreg.algorithms.survey import count
from torchdpreg.estimators import driving


class Stream:
    def __init__(self, x, y):
        self.x, self.y, self.passes = x, y, 0

    def __iter__(self):
        yield from zip(self.x.split(1000), self.y.split(1000), strict=True)
        self.passes += 1


@pytest.fixture
def nothing_kept(monkeypatch):
    monkeypatch.setattr(count, "KEPT_BYTES", 0)
    monkeypatch.setattr(driving, "STREAM_SPARE_BYTES", 0)


def accuracy(model, x, y):
    return float((model.predict(x) == y).double().mean())


@pytest.mark.parametrize(("classes", "offset"), [(2, 0.0), (5, 1000.0), (40, 1.0)])
def test_a_wide_stream_is_read_at_most_sixteen_times(nothing_kept, classes, offset):
    generator = torch.Generator().manual_seed(0)
    y = torch.randint(classes, (8000,), generator=generator)
    x = torch.randn(8000, 150, generator=generator) + offset
    x += torch.randn(classes, 150, generator=generator)[y] / 2
    stream = Stream(x, y)
    model = PrivateLogisticRegression(epsilon=3.0, classes=range(classes), seed=0).fit(stream)
    # The means are over eight deviations apart, so the best rule is almost never wrong.
    assert stream.passes <= 16 and accuracy(model, x, y) > 0.97


@pytest.mark.parametrize("classes", [3, 40])
def test_a_one_hot_table_loses_nothing_as_it_becomes_wide(monkeypatch, classes):
    monkeypatch.setattr(count, "KEPT_BYTES", 2**23)  # Only frames are kept, as in a large table.

    def fitted(levels):
        generator = torch.Generator().manual_seed(0)
        level = torch.randint(levels, (12_000,), generator=generator)
        amount, rate = torch.randn(2, 12_000, generator=generator)
        x = torch.nn.functional.one_hot(level).float()
        x = torch.cat([x, 1e4 * amount[:, None] + 5e4, 1e-3 * rate[:, None]], dim=1)
        y = torch.where(amount + rate > 1, 0, level % classes)
        model = PrivateLogisticRegression(epsilon=8.0, classes=range(classes), seed=0)
        return accuracy(model.fit(x, y), x, y)

    narrow = fitted(120)
    assert narrow > 0.85 and fitted(130) > narrow - 0.03
