import numpy as np

from tests.helpers import least_squares, r2
from torchdpreg import PrivateLinearRegression


def share_of_ols(model, x, y):
    return r2(model, x, y) / (np.var(x @ least_squares(x, y)) / y.var())


def test_a_heavy_tail_flattens_the_slope_as_it_does_for_ols():
    random = np.random.default_rng(0)
    x = np.c_[np.exp(1.5 * random.normal(size=40_000)), random.normal(size=(40_000, 5))]
    y = 0.5 * np.log1p(x[:, 0]) + x[:, 1] + 0.5 * random.normal(size=len(x))
    fits = [PrivateLinearRegression(epsilon=0.5, seed=seed).fit(x, y) for seed in range(5)]
    # A fit to the bulk alone has a share of about 0.73 here.
    assert np.median([share_of_ols(model, x, y) for model in fits]) > 0.85


def test_a_weak_slope_between_near_twins_is_shrunk_only_when_tails_are_heavy():
    random = np.random.default_rng(0)
    size, gap, other, normal = random.normal(size=(4, 40_000))
    x = np.c_[size, size + 0.02 * gap, other]

    def part_kept(errors):
        y = 10 * (size + 0.01 * gap) + 0.03 * gap + errors
        fits = [PrivateLinearRegression(epsilon=0.3, seed=seed).fit(x, y) for seed in range(5)]
        return np.median([float(model.coef_[1]) - 5 for model in fits]) / 1.5

    assert part_kept(normal) > 0.7
    assert part_kept(0.6 * random.standard_t(2.5, len(x))) < 0.4
