import math
from collections import Counter

import numpy as np
import pytest

from tests.helpers import linear_data
from torchdpreg import PrivacyLedger, PrivateLinearRegression
from torchdpreg.privacy import ledger as ledger_module
from torchdpreg.privacy.gate import Gate, Terms, threshold_for
from torchdpreg.privacy.records import Cost
from torchdpreg.statistics.histograms import RowCount
from torchdpreg.statistics.pairs import SparseHistogram


def gate(ledger=None, **more):
    return Gate.reserve(
        ledger or PrivacyLedger(), Terms(Cost(1.0, 1.0, 0.05), "replace", seed=0, **more), "test"
    )


def test_a_release_is_charged_and_its_sum_erased():
    opened, exact = gate(), np.array([5.0, 6.0, 7.0])
    released = opened.release("count", RowCount(), 0.25, exact)
    (record,) = opened.ledger.releases
    assert not exact.any()
    assert record.cost.mu == pytest.approx(0.5) == record.sensitivity / released.noise
    assert record.sensitivity > math.sqrt(2)


def test_shares_cannot_pass_the_reservation():
    opened = gate()
    opened.release("count", RowCount(), 0.6, np.zeros(3))
    for share in (0.41, 0.0, -1.0, math.nan):
        with pytest.raises(RuntimeError, match="more than its fit reserved"):
            opened.release("count", RowCount(), share, np.zeros(3))
    assert len(opened.ledger.releases) == 1


def test_nothing_is_released_unless_the_ledger_was_written(monkeypatch):
    opened, exact = gate(PrivacyLedger(path="ledger.json")), np.ones(3)

    def full_disk(path, data):
        raise OSError("no space")

    monkeypatch.setattr(ledger_module, "write_atomically", full_disk)
    with pytest.raises(OSError):
        opened.release("count", RowCount(), 0.5, exact)
    assert not exact.any()


@pytest.mark.parametrize("people", [1, 3])
def test_a_bin_that_one_person_fills_shows_less_often_than_delta_allows(people):
    opened, bins = gate(rows_per_person=people), 200_000
    counts = Counter({(0, float(i)): people for i in range(bins)} | {(0, -1.0): 1000})
    shown = opened.release("range", SparseHistogram(1, 1.0), 1.0, counts).value
    (record,) = opened.ledger.releases
    assert shown[0, 1] == -1 and shown[:, 2].min() > threshold_for(record, people)
    assert 0 < (len(shown) - 1) / bins * people < 0.05 / (1 + math.e)


@pytest.mark.parametrize("intercept", [True, False])
def test_releases_add_up_to_no_more_than_the_reservation(intercept):
    ledger = (
        PrivateLinearRegression(epsilon=1.0, fit_intercept=intercept, seed=0)
        .fit(*linear_data())
        .ledger
    )
    spent = math.hypot(*(release.sensitivity / release.noise_scale for release in ledger.releases))
    assert 0.999 * ledger.mu < spent <= ledger.mu
    assert 0.999999 < ledger.epsilon(1e-6) <= 1.0


def test_rows_per_person_scales_the_noise_and_not_the_guarantee():
    row, person = (
        PrivateLinearRegression(epsilon=1.0, rows_per_person=k, seed=0).fit(*linear_data())
        for k in (1, 5)
    )
    assert person.ledger.releases[0].noise_scale == pytest.approx(
        5 * row.ledger.releases[0].noise_scale
    )
    assert person.ledger.epsilon() == row.ledger.epsilon()
    assert "one person, who has at most 5 rows" in str(person.report())
