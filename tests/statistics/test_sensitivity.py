"""Each statistic alone: no row's term passes the bound, and no two terms the replace distance."""

import math
import pickle
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchdpreg.algorithms.protocol import vector
from torchdpreg.migration.v1 import statistics as v1
from torchdpreg.rows import Rows
from torchdpreg.statistics import (
    clipping,
    gradients,
    histograms,
    knots,
    lookups,
    losses,
    moments,
    pairs,
    scores,
    strays,
    vectors,
)
from torchdpreg.statistics.base import BLOCK_ROWS, Total
from torchdpreg.statistics.frame import DenseMap, Frame, SpikeMap
from torchdpreg.statistics.views import Sample, Usable

CPU = torch.device("cpu")
ONES, COLUMNS = vector([1.0] * 3), torch.arange(3)
WEIGHTS = vector([[0.5, -30.0, 1e-3], [2.0, 0.0, 1.0], [0.0, 1e9, 0.0]])
SQUARED = losses.SquaredLoss(WEIGHTS[:1], vector([0.1]), leverage=9.0)
BINARY, SOFTMAX = losses.BinaryLoss(WEIGHTS[:1]), losses.SoftmaxLoss(WEIGHTS)


def frame(**more):
    open_fence = vector([math.inf] * 2)
    return Frame(
        parent=Usable(),
        columns=COLUMNS[:2],
        centre=vector([0.0, 1.0]),
        scale=vector([1.0, 1e-3]),
        fence=open_fence,
        target_centre=vector([0.0]),
        target_scale=ONES[:1],
        target_fence=open_fence[:1],
        **more,
    )


DENSE = frame(maps=(DenseMap(WEIGHTS[:2, :2], WEIGHTS[:2, :2].inverse()),))
SPIKED = frame(maps=(SpikeMap(vector([[0.6, 0.8]]), vector([0.1]), 2.0),), dtype=torch.bfloat16)
PROJECTED = pairs.Projected(parent=pairs.Joint(), matrix=WEIGHTS)
# Two columns of three levels, and then the knots of two curves, of which one has no width.
LEVELS = lookups.AtLevels(parent=Usable(), columns=COLUMNS[:2], sizes=(3, 3))
GAINS = vector([1.0, 4.0, 0.0, 30.0, 1.0, 2.0])
KNOTS = knots.AtKnots(
    parent=LEVELS,
    ranges=vector([[-1, 0], [1e300, 1e-300]]),
    fill=ONES[:2],
    columns=COLUMNS[:2],
    knots=vector([[-1, 0, 1, 1e300], [0, 1e-300, 1e-300, 1e-300]]),
    starts=torch.tensor([6, 10]),
)
BENDS = torch.block_diag(vector([[9, 1], [-9, 0], [0, 5], [1, 1]]), vector([[2], [-2]]))
LOOKED_UP = replace(frame(table=lookups.Table(GAINS, BENDS[:0, :0])), parent=LEVELS)
BENT = replace(frame(table=lookups.Table(GAINS, BENDS)), parent=KNOTS)
MANY = torch.arange(36.0).double().cos().reshape(3, 12)
ON_LEVELS = replace(SQUARED, weights=MANY[:1, :9])
POISSON, GAMMA = (losses.TweedieLoss(WEIGHTS[:1], power, leverage=9.0) for power in (1.0, 2.0))
TWEEDIE = losses.TweedieLoss(WEIGHTS[2:], 1.5)
PINBALL = losses.PinballLoss(WEIGHTS[:1], 0.9, width=1e-9, offset=0.5)
LOGGED = frame(target_units=vector([1e-3]))
CASES = [
    (histograms.RowCount(), None),
    (v1.MagnitudeHistogram(COLUMNS, vector([1.0, 1.0, 1.4]), 64), Usable()),
    (v1.SparseMagnitudeHistogram(COLUMNS, ONES, 64, most=2), Usable()),
    (histograms.OctaveHistogram(COLUMNS, vector([1.0, 1.0, 1.4]), 64), Usable()),
    (histograms.OutlierHistogram(COLUMNS, 64, origin=ONES, near=ONES * 1e-3), Usable()),
    (moments.ColumnMoments(COLUMNS, ONES, ONES * 1e-2, 2.0), Usable()),
    (histograms.RangeHistogram(COLUMNS, ONES, 6, low=-ONES, width=ONES * 1e-3), Usable()),
    (strays.Strays(COLUMNS, -ONES, ONES, ONES * 1e-2), Usable()),
    (moments.FirstMoment(2.0, 3), frame()),
    (knots.KnotCounts(COLUMNS[:2], vector([[-1, 0, 1, 1e300], [0, 1, 1, 1]]), ONES[:2]), Usable()),
    (gradients.Gradient(2.0, replace(SQUARED, weights=MANY[:1])), BENT),
    (gradients.PlainGradient(0.7, losses.SoftmaxLoss(MANY)), BENT),
    (gradients.Gradient(2.0, ON_LEVELS), LOOKED_UP),
    (gradients.Curvature(1.5, ON_LEVELS, 1e9, looked_up=6), LOOKED_UP),
    (gradients.GradientSpread(4.0, ON_LEVELS, looked_up=6), LOOKED_UP),
    (gradients.LevelCurvature(0.01, ON_LEVELS, 1e9, looked_up=6), LOOKED_UP),
    (moments.SecondMoment(4.0, 3), DENSE),
    (moments.SecondMoment(4.0, 3), SPIKED),
    (gradients.Gradient(2.0, SQUARED), DENSE),
    (gradients.Gradient(1e-12, SQUARED), frame()),
    (gradients.PlainGradient(0.7, BINARY), frame()),
    (gradients.PlainGradient(0.7, SOFTMAX), SPIKED),
    (gradients.PlainGradient(0.7, losses.LabelBlindSoftmaxLoss(WEIGHTS)), DENSE),
    (gradients.PlainGradient(0.7, losses.LabelBlindSoftmaxLoss(MANY)), BENT),
    (gradients.Curvature(1.5, SQUARED, 50.0), frame()),
    (gradients.Curvature(0.2, BINARY, 2.0), frame()),
    (gradients.GradientSpread(4.0, SQUARED), frame()),
    (gradients.ResidualSquares(SQUARED, 3.0), frame()),
    (scores.ExplainedSquares(SQUARED, vector([3.0])), frame()),
    (scores.ExplainedSquares(SQUARED, vector([0.0])), frame()),
    (scores.Mistakes(BINARY, 3.0), frame()),
    (scores.Mistakes(SOFTMAX, 3.0), frame()),
    (gradients.TemperatureSlopes(SOFTMAX, (0.5, 1.0, 2.0), 3.0), frame()),
    *(
        (statistic, view)
        for loss, view in [(POISSON, LOGGED), (GAMMA, LOGGED), (TWEEDIE, LOGGED), (PINBALL, DENSE)]
        for statistic in (
            gradients.Gradient(2.0, loss),
            gradients.Curvature(1.5, loss, 50.0),
            gradients.InterceptDerivative(loss, 0.3),
            gradients.InterceptDerivative(loss, 0.3, second=True),
        )
    ),
    (gradients.PlainGradient(0.7, PINBALL), frame()),
    (gradients.GradientSpread(4.0, GAMMA), LOGGED),
    (gradients.ResidualSquares(TWEEDIE, 3.0), LOGGED),
    (scores.ExplainedDeviance(POISSON, replace(POISSON, weights=WEIGHTS[1:2]), 3.0), LOGGED),
    (scores.ExplainedDeviance(GAMMA, replace(GAMMA, weights=WEIGHTS[2:]), 0.0), LOGGED),
    (vectors.UnitCheck(COLUMNS), Usable()),
    (vectors.Directions(COLUMNS, ONES), Usable()),
    (vectors.Spreads(COLUMNS, ONES), Usable()),
    (vectors.Lengths(COLUMNS, ONES), Usable()),
    (gradients.PlainGradient(0.7, losses.LabelsLoss(WEIGHTS[:1])), frame()),
    (scores.LabelCounts(1, 0.5), frame()),
    (pairs.TruncatedSecondMoment(4.0, 3), PROJECTED),
    (pairs.ClampedSum(ONES, 2.0), PROJECTED),
    (pairs.NegativeLabels(), None),
]
VALUES = st.one_of(
    st.floats(), st.floats(-100, 100), st.floats(0.99, 1.01), st.sampled_from([0.0, 1.0, -1.0])
)


def term(statistic, view, row):
    rows = Rows(vector([row[:2]]), vector([row[2:]]))
    if isinstance(getattr(statistic, "loss", None), losses.SoftmaxLoss):
        rows = Rows(rows.x, (rows.y.abs() % 3).floor())
    for step in view.chain() if view else ():
        rows = step.apply(rows).widened(CPU)
    total = Total(statistic, CPU)
    total.add(rows)
    return total.finish()


@pytest.mark.parametrize(("statistic", "view"), CASES, ids=[type(s).__name__ for s, _ in CASES])
@given(one=st.tuples(VALUES, VALUES, VALUES), other=st.tuples(VALUES, VALUES, VALUES))
def test_one_row_moves_a_sum_by_at_most_its_sensitivity(statistic, view, one, other):
    order = 2 if statistic.mechanism == "gaussian" else 1
    first, second = (term(statistic, view, row) for row in (one, other))
    assert first.dtype == torch.float64
    assert first.norm(order) <= statistic.bound * (1 + 1e-12)
    assert (first - second).norm(order) <= statistic.bound * statistic.replace_factor * (1 + 1e-12)
    if not np.isfinite(one).all() and not isinstance(statistic, histograms.RowCount):
        assert not first.any()


EXPOSED = replace(LOGGED, target_units=vector([1e-3, 50.0]), target_fence=vector([math.inf] * 2))


@pytest.mark.parametrize("statistic", [s for s, view in CASES if view is LOGGED])
@given(row=st.tuples(VALUES, VALUES, VALUES, VALUES))
def test_no_exposure_takes_a_term_past_its_bound(statistic, row):
    assert term(statistic, EXPOSED, row).norm() <= statistic.bound * (1 + 1e-12)


def test_a_term_and_its_mark_fit_in_the_bound_at_every_size():
    sizes = vector(np.r_[2.0 ** np.linspace(-18, 9, 3000), 1.0, 64.0])
    norms = [
        math.hypot(
            size * clipping.clip_factors(size, 1.0), clipping.size_marks(size[None], 1.0).norm()
        )
        for size in sizes
    ]
    assert max(norms) == pytest.approx(math.sqrt(1 + clipping.PROFILE_ROOM), rel=1e-12)


def test_looked_up_coordinates_are_the_written_out_ones():
    x = np.random.default_rng(0).uniform(-2, 4, size=(500, 2))
    rows = Rows(vector(x), vector(x[:, :1]))
    for view in BENT.chain():
        rows = view.apply(rows)
    codes = np.where((x >= 0) & (x < 3), np.floor(x), 2).astype(int)
    hats = [np.interp(x[:, 0], [-1, 0, 1, 1e300], hat) for hat in np.eye(4)]
    hats = vector(np.c_[*hats, x[:, 1] <= 0, x[:, 1] > 0])
    z = torch.cat([vector(np.eye(3)[codes]).reshape(-1, 6) * GAINS, hats @ BENDS], dim=1)
    z = torch.cat([rows.x[:, :-1], z, rows.x[:, -1:]], dim=1)
    torch.testing.assert_close(lookups.products(MANY, rows), MANY @ z.T)
    factors = vector(x.T)
    torch.testing.assert_close(rows.table.sums(factors, rows.places), factors @ z[:, 2:-1])
    assert (rows.norms > z.norm(dim=1)).all()


def test_the_total_is_compensated():
    total, rows = (
        Total(pairs.ClampedSum(vector([0.0]), 1e20), CPU),
        torch.zeros(BLOCK_ROWS, 1).double(),
    )
    values = [1e16] + [0.9] * 100
    for value in values:
        rows[0] = value
        total.add(Rows(rows, rows))
    assert abs(Fraction(float(total.finish())) - sum(map(Fraction, values))) <= 2
    with pytest.raises(TypeError, match="cannot be copied"):
        pickle.dumps(total)


def test_panelled_and_threaded_products_are_the_plain_ones(monkeypatch):
    generator = torch.Generator().manual_seed(0)
    rows, weights = (
        torch.rand(*shape, generator=generator).double() for shape in ((50, 500), (3, 50))
    )
    torch.testing.assert_close(moments.weighted_gram(rows, weights[0]), rows.T * weights[0] @ rows)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    torch.testing.assert_close(moments.weighted_sums(weights, rows), weights @ rows)


def test_a_sample_depends_on_each_row_alone():
    x = vector(np.random.default_rng(0).integers(0, 1000, size=(40_000, 3)))
    view, rows = Sample(rate=0.1), Rows(x[:, :2], x[:, 2:])
    whole = view.apply(rows).x
    assert abs(len(whole) - 4000) < 4 * 60
    assert torch.equal(view.apply(rows[torch.arange(39_999, -1, -1)]).x.flip(0), whole)
