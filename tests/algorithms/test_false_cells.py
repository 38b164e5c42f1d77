"""Noise alone seldom passes for rows, and sets no centre or scale that is absurd."""

import math

import numpy as np
import pytest
import torch
from scipy.stats import binom

from torchdpreg.algorithms.locate import rounds
from torchdpreg.algorithms.locate.column import NOT_FOUND, Column
from torchdpreg.algorithms.locate.find import find_columns
from torchdpreg.algorithms.locate.search import Histogram, Search
from torchdpreg.algorithms.locate.significance import (
    FALSE_FEATURE,
    FALSE_TARGET,
    FEATURE_ODDS,
    fullest_run,
)
from torchdpreg.algorithms.problem import Problem
from torchdpreg.algorithms.protocol import Budget
from torchdpreg.algorithms.survey.count import count
from torchdpreg.privacy.gate import Released
from torchdpreg.rows import Rows

# The mu of a fit at each epsilon, with the default delta.
MU = {1.0: 0.2367, 0.3: 0.077, 0.1: 0.0275}


class _Terms:
    neighbours, rows_per_person = "add-remove", 1

    def __init__(self, mu):
        self.cost, self.mu = self, mu


def located(x, y, epsilon, seed):
    """The columns and then the target, from counting and locating alone, with quick noise."""
    random, budget = np.random.default_rng(seed), Budget(_Terms(MU[epsilon]))
    rows, problem = Rows(torch.tensor(x), torch.tensor(y)[:, None]), Problem(x.shape[1], 1)

    def steps():
        census = yield from count(budget, problem)
        return (yield from find_columns(budget, census.sample, problem))

    running, answers = steps(), None
    try:
        while True:
            ((statistic, share),) = running.send(answers).parts
            noise = statistic.bound / budget.mu / math.sqrt(share)
            value = statistic.sum(rows).numpy() + random.normal(0, noise, statistic.size)
            answers = [Released(value, noise)]
    except StopIteration as stop:
        return [Column(**column) for part in stop.value for column in part]


def _false_octave(random, chance, required=True):
    search = Search(1000.0, 512, required)
    search.read_octaves(Histogram(random.normal(size=512), 1.0), chance)
    return len(search.cells) > 0 and search.cells.extent > 0


def _false_octave_of_a_feature(random, chance):
    return _false_octave(random, chance / FEATURE_ODDS, required=False)


def _false_outlier(random, chance):
    search, counts = Search(1000.0, 512), np.zeros(512)
    counts[130] = 1000
    search.read_octaves(Histogram(counts, 1.0), chance)
    return len(search.outliers(random.normal(size=512), 1.0, chance)) > 0


def _false_run(random, chance):
    return fullest_run(random.normal(size=64), 1.0, chance) is not None


@pytest.mark.parametrize(
    "is_false",
    [
        _false_octave,
        _false_octave_of_a_feature,
        _false_outlier,
        _false_run,
    ],
)
def test_pure_noise_passes_no_more_often_than_the_chance_that_it_is_given(is_false):
    """The chance is raised so that it can be measured. Sound tests fail this once in 10,000."""
    random, trials, chance = np.random.default_rng(0), 2000, 0.05
    false = sum(is_false(random, chance) for _ in range(trials))
    assert 0 < false <= binom.isf(1e-4, trials, chance)


def test_a_features_looser_test_does_not_give_a_constant_column_a_far_cell():
    random, trials, chance, false = np.random.default_rng(0), 3000, 0.002, 0
    for _ in range(trials):
        search, counts = Search(1000.0, 512), random.normal(size=512)
        counts[130] += 1000
        search.read_octaves(Histogram(counts, 1.0), chance)
        false += search.spread and (search.cells.low.min() < 0.2 or search.cells.high.max() > 80)
    assert false <= binom.isf(1e-4, trials, chance)


def test_the_chances_of_a_whole_fit_sum_to_less_than_the_stated_bound(monkeypatch):
    chances = []

    def record(method):
        def recorded(self, *arguments):
            chances.append(arguments[-1] / (FALSE_TARGET if self.required else FALSE_FEATURE))
            return method(self, *arguments)

        return recorded

    for name in ("read_octaves", "read_zoom", "outliers"):
        monkeypatch.setattr(rounds.Search, name, record(getattr(Search, name)))
    random = np.random.default_rng(0)
    x = np.c_[random.normal(size=(1000, 6)), random.random((1000, 6)) < 0.1, np.full(1000, 7.0)]
    located(x, random.lognormal(0, 3, 1000), 0.3, 0)
    assert len(chances) > 2 * x.shape[1] and sum(chances) < 1


def test_a_target_in_a_tiny_table_is_not_found_rather_than_found_far_away():
    random = np.random.default_rng(0)
    x, y = random.normal(size=(90, 9)), random.uniform(-1, 1, 90)
    targets = [located(x, y, 0.1, seed)[-1] for seed in range(300)]
    assert max(abs(target.centre) for target in targets) < 4
    assert np.mean([target.problem == NOT_FOUND for target in targets]) > 0.9


def test_a_nearly_constant_column_gets_no_scale_from_noise():
    """Its few other rows lie 20 deviations away, so a tiny scale would ruin their predictions."""
    random = np.random.default_rng(0)
    x = np.c_[np.eye(2500)[:, :60].reshape(2500, 10, 6).sum(axis=2), random.normal(size=(2500, 3))]
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    for seed in range(60):
        assert all(column.problem for column in located(x, x[:, -1].copy(), 0.3, seed)[:10])


def test_a_false_zero_is_no_second_value_of_a_column_that_outliers_show_to_be_constant():
    search, counts = Search(700.0, 512), np.zeros(512)
    counts[0] = 400
    search.read_octaves(Histogram(counts, 160.0), FALSE_FEATURE)
    assert len(search.cells) == 1 and not search.explained
    counts = np.zeros(512)
    counts[125] = 700
    search.add(search.outliers(counts, 50.0, FALSE_FEATURE))
    assert search.column(700.0).problem


def test_a_narrow_column_across_two_octaves_is_not_given_a_wide_scale():
    """Credit scores lie on both sides of 724, and an empty bin beside them is far away."""
    random = np.random.default_rng(0)
    x = np.c_[660 + random.gamma(2, 24, 2400), random.lognormal(0, 0.7, (2400, 10))]
    scales = [located(x, x[:, 1].copy(), 1.0, seed)[0].scale for seed in range(100)]
    assert max(scales) < 3 * x[:, 0].std()


def test_a_target_spread_over_many_octaves_is_found_among_many_columns():
    random = np.random.default_rng(0)
    x, y = random.normal(size=(950, 24)), random.lognormal(0, 2, 950)
    assert sum(located(x, y, 0.3, seed)[-1].problem is None for seed in range(30)) >= 27
