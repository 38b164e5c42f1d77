"""Tables that are sampled: one Newton step ends the fit, and a rare value is still found."""

from functools import partial

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression, Ridge

from tests.helpers import Counting
from torchdpreg import PrivateLinearRegression, PrivateLogisticRegression
from torchdpreg.statistics.frame import Frame

ROWS = 700_000
LINEAR = partial(PrivateLinearRegression, epsilon=2.0, seed=0)


@pytest.fixture(scope="module")
def rows():
    random = np.random.default_rng(0)
    x = random.normal(size=(ROWS, 12)) + 2 * random.normal(size=(ROWS, 1)) + 5
    return x, (x - 5) @ np.resize([0.5, -0.5], 12), random


def in_errors(model, coef):
    return np.abs((model.coef_.numpy() - coef) / model.stderr_[:, :-1].numpy())


@pytest.mark.parametrize("ridge", [0.0, 1e5])
def test_least_squares_takes_three_passes(rows, ridge):
    x, scores, random = rows
    y = np.c_[scores, x[:, 0]] + random.normal(size=(ROWS, 2)) * [1, 0.1]
    batches = Counting(x, y, size=100_000)
    model = LINEAR(ridge=ridge).fit(batches)
    assert batches.passes <= 3 + 2  # Two more are begun to check the stream's form.
    # A sample's own error would be 2.4 of these.
    assert in_errors(model, Ridge(ridge).fit(x, y).coef_).max() < 0.8
    errors = np.sqrt(np.linalg.inv(np.cov(x.T)).diagonal() / ROWS) * [[1], [0.1]]
    if not ridge:
        assert model.stderr_[:, :-1].numpy() == pytest.approx(errors, rel=0.15)


def test_a_logistic_fit_whitens_each_row_once_for_all_its_gradients(rows, monkeypatch):
    x, scores, random = rows
    y, real, whitened = (scores - 1 + random.logistic(size=ROWS) > 0) * 1, Frame.apply, []

    def apply(frame, rows):
        whitened.append(len(rows) * bool(frame.maps))
        return real(frame, rows)

    monkeypatch.setattr(Frame, "apply", apply)
    model = PrivateLogisticRegression(epsilon=2.0, seed=0).fit(x, y)
    assert ROWS < sum(whitened) < 2 * ROWS  # The early stages whiten a sample a few times.
    plain = LogisticRegression(C=1e6, solver="newton-cholesky").fit(x, y)
    assert in_errors(model, plain.coef_).max() < 0.8


def test_a_value_that_the_sample_seldom_holds_is_found_in_all_rows(rows):
    x, scores, random = rows
    x = np.c_[x, np.arange(ROWS) % 2500 == 0]  # 280 rows, of which 48 are sampled.
    model = LINEAR(epsilon=1.0).fit(x, scores + 3 * x[:, -1] + random.normal(size=ROWS))
    assert not model.report().left_out and model.coef_[-1] == pytest.approx(3, abs=1)
