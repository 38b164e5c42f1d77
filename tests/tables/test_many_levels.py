"""The survey of columns with many levels: what it finds, and what other tables pay for that."""

import io

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch import Callback

from benchmarks.tables import shops
from tests.helpers import trainer
from tests.tables.surveying import feed_of, outcome, session_of, survey_job, surveyed
from torchdpreg import PrivacyLedger, PrivateLinearRegression
from torchdpreg.algorithms.survey.findings import OPEN_PASSES, SOLVER_PASSES
from torchdpreg.algorithms.survey.remainder import SECOND_SHARE, SKETCH_SHARE
from torchdpreg.algorithms.survey.sizes import denoised, unselected
from torchdpreg.data.columns.readings import OTHER
from torchdpreg.estimators import checkpoint
from torchdpreg.lightning import PrivateFit, RegressionDataModule

SHOPS = shops(np.full(500, 300))
SMALL = shops(np.full(200, 100))
NAMES = [f"shop {k}" for k in range(500)]


def ids(rows, each=1):
    return [f"id-{i // each}" for i in range(rows)]


def test_shops_are_found_with_their_rates_and_a_level_for_new_ones():
    result = surveyed(SHOPS)
    assert sorted(result.names("shop")) == sorted(NAMES) and not result.found.left_out
    rates = result.rates("shop")
    assert 0 < rates.pop(OTHER) < 0.005
    # The counts' noise is about 9 rows, so this is five deviations.
    assert np.allclose(list(rates.values()), 1 / 500, rtol=0.15)
    assert sum(delta for *_, delta in result.levels) == pytest.approx(1e-9, rel=1e-9, abs=0)


def test_other_text_columns_do_not_dilute_the_second_count():
    random = np.random.default_rng(0)
    kinds = {f"kind{j}": random.choice(list("abcdefgh"), len(SHOPS)) for j in range(5)}
    result = surveyed(SHOPS.assign(id=ids(len(SHOPS)), **kinds))
    found = {name: len(each) for name, each in result.found.schema.levels_by_name.items()}
    assert found == {"shop": 500} | dict.fromkeys(kinds, 8)


def test_most_rows_of_a_long_tail_lie_in_found_levels():
    table = shops((220_000 / np.arange(1, 5001)).astype(int))[["shop", "y"]]
    result = surveyed(table.astype({"shop": "category"}))
    lost = 1 - table["shop"].isin(result.names("shop")).mean()
    # A threshold of 65 rows leaves 4.3% of them, and the rest's noise is 0.03%.
    assert lost < 0.05 and result.rates("shop")[OTHER] == pytest.approx(lost, abs=0.002)
    assert max(result.shares()) <= SECOND_SHARE


def test_fifty_thousand_levels_are_found():
    codes = np.arange(250_000)
    table = pd.DataFrame({"a": codes % 25_000, "b": codes // 10, "y": 0.0})
    result = surveyed(table, categorical=["a", "b"], epsilon=200.0)
    assert len(result.names("a")) == len(result.names("b")) == 25_000


def test_declared_levels_count_against_the_limit_and_the_commonest_are_kept(monkeypatch):
    monkeypatch.setattr("tests.tables.surveying.MAX_LEVELS", 53)
    table = shops(np.repeat([400, 100], [50, 150])).assign(size="S")
    result = surveyed(table, levels={"size": ["S", "M", "L"]})
    assert sorted(result.names("shop")) == sorted(NAMES[:50])


def test_postcodes_with_leading_zeros_are_levels():
    codes = SMALL["shop"].str.removeprefix("shop ").astype(int) * 400
    assert len(surveyed(SMALL.assign(shop=codes.map("{:05}".format))).names("shop")) > 195


def test_a_measure_with_a_word_among_its_numbers_is_not_counted_twice():
    numbers = SMALL["shop"].str.removeprefix("shop ")
    result = surveyed(SMALL.assign(shop=numbers.where(SMALL["x0"] < 1, "unsure")))
    assert not result.names("shop") and len(result.shares("LevelCounts")) == 1


@pytest.mark.parametrize("rows", [3000, 30_000, 120_000])
@pytest.mark.parametrize("each", [1, 10])
def test_few_levels_and_ids_pay_for_a_sketch_at_most(rows, each):
    table = shops(np.full(3, rows // 3)).assign(id=ids(rows, each))
    result, once = surveyed(table), surveyed(table, looks_up=False)
    assert result.passes == once.passes and result.found.schema.width == once.found.schema.width
    assert sum(result.shares()) - sum(once.shares()) <= SKETCH_SHARE * (rows > 3000)


def test_a_fit_that_looks_nothing_up_counts_once():
    result = surveyed(SMALL, looks_up=False)
    assert [name for name, *_ in result.levels] == ["LevelCounts"]


def test_a_second_count_leaves_the_solver_its_passes():
    table, least = SMALL.assign(x0=SMALL["x0"].astype(str)), 1 + OPEN_PASSES + SOLVER_PASSES
    for passes in (least, least + 1):
        result = surveyed(table, passes=passes)
        assert passes - result.passes == SOLVER_PASSES
        assert len(result.shares("LevelCounts")) == 1 + passes - least


@pytest.mark.parametrize("passes", [2, 3])
def test_a_checkpoint_on_either_side_of_the_first_count_resumes_to_the_same_levels(passes):
    job = survey_job(ledger=PrivacyLedger(epsilon=1.0))
    feed = feed_of(job, SMALL)
    session = session_of(job, feed, remember=True)
    for _ in range(passes):
        session.begin_pass()
        for rows in feed:
            session.add(rows)
        session.end_pass()
    progress = checkpoint.Progress(session.entry.id, None, feed.schema, {}, session.leader.history)
    torch.save(checkpoint.pack(progress), stored := io.BytesIO())
    loaded = checkpoint.unpack(torch.load(io.BytesIO(stored.getvalue()), weights_only=True))
    resumed = session_of(job, feed, resume=(loaded.entry_id, loaded.history))
    resumed.run(feed)
    assert outcome(resumed).found == surveyed(SMALL).found
    assert resumed.entry.released.delta == resumed.entry.reserved.delta == pytest.approx(1e-9)


def test_no_declared_shop_is_left_out_and_empty_ones_take_few_rows():
    result = surveyed(SHOPS, levels={"shop": NAMES + [f"shut {k}" for k in range(2000)]})
    rates = np.array(list(result.rates("shop").values()))
    assert not result.found.left_out and rates.min() > 0 and rates[499:].sum() < 0.02
    # The counts' noise is 15 rows, so this is five deviations.
    assert np.allclose(rates[:499], 1 / 500, rtol=0.25)


def test_declared_shops_have_rates_even_with_no_pass_to_count_them():
    result = surveyed(SMALL, levels={"shop": NAMES[:200]}, passes=1 + SOLVER_PASSES)
    assert set(result.rates("shop").values()) == {1 / 200}


@pytest.mark.parametrize(("gaps", "counted_again"), [(10, False), (80, True)])
def test_many_levels_are_counted_again_only_if_many_rows_are_left_out(gaps, counted_again):
    table = SMALL.assign(x0=SMALL["x0"].mask(SMALL["shop"].isin(NAMES[200 - gaps : 200])))
    result = surveyed(table, epsilon=4.0)
    rates = result.rates("shop")
    assert len(rates) == 200 and min(rates.values()) > 0 and not result.found.left_out
    assert (rates["shop 199"] < 0.001) == counted_again


def test_denoised_sizes_are_nearer_the_truth_than_the_counts():
    random = np.random.default_rng(0)
    sizes = 2000 / np.arange(1, 2001)
    counts = sizes + 10 * random.normal(size=len(sizes))
    assert np.std(denoised(counts, 10.0) - sizes) < 5
    assert abs(denoised(counts, 10.0).sum() - sizes.sum()) < 4 * 10 * len(sizes) ** 0.5


def test_counts_just_over_a_threshold_lose_their_luck():
    random = np.random.default_rng(0)
    sizes = random.uniform(0, 120, 20_000)
    counts = sizes + 10 * random.normal(size=len(sizes))
    shown = {str(i): counts[i] for i in np.flatnonzero(counts > 60)}
    # The luck is 16,700 rows, and the sum's noise 1,000.
    assert abs(sum(unselected(shown, 10.0, 60.0).values()) - sizes[counts > 60].sum()) < 4000


def test_a_fit_keeps_its_delta_however_often_its_counts_are_repeated():
    ledger = PrivacyLedger()
    PrivateLinearRegression(epsilon=1.0, seed=0, ledger=ledger).fit(SMALL[:500], "y")
    data = RegressionDataModule.from_tensors(SMALL[["shop"]], SMALL["y"], batch_size=10_000)

    def run(*callbacks, **options):
        model = PrivateLinearRegression(epsilon=1.0, seed=0, ledger=ledger)
        trainer(callbacks=list(callbacks)).fit(PrivateFit(model), data, **options)
        return model

    class Saving(Callback):
        def on_train_epoch_end(self, trainer, module):
            trainer.save_checkpoint(f"{trainer.current_epoch}.ckpt")

    whole = run(Saving())
    for epoch in (1, 2, 2):
        assert run(ckpt_path=f"{epoch}.ckpt").feature_names_ == whole.feature_names_
    # A second count's share can depend on delta, so a changed one would refuse the checkpoint.
    deltas = [each.cost.delta for each in ledger.entries[-1].releases if each.cost.delta]
    assert len(deltas) > 4 and len(set(deltas)) == 1
