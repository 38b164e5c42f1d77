"""Heads that know their classes' names, or a few examples."""

import datasets
import numpy as np
import pandas as pd
import pytest

from tests.helpers import assert_same_model
from tests.pretrained import downloaded
from tests.public.rows import complaints
from torchdpreg import PrivateLinearRegression, PrivateLogisticRegression

pytestmark = pytest.mark.filterwarnings("ignore::torchdpreg.FitWarning")
CLASSES, WIDTH = 30, 160
RANDOM = np.random.default_rng(0)
MEANS, OFFSET = RANDOM.normal(size=(CLASSES, WIDTH)) * 0.4, RANDOM.normal(size=WIDTH) * 3
NAMES = MEANS + OFFSET + RANDOM.normal(size=MEANS.shape) * 0.4, np.arange(CLASSES)


def embedded(rows, seed, rates=None):
    random = np.random.default_rng(seed)
    y = random.choice(CLASSES, rows, p=rates)
    return MEANS[y] + OFFSET + random.normal(size=(rows, WIDTH)), y


def accuracy(public, epsilon, rows=4000, rates=None):
    head = PrivateLogisticRegression(epsilon=epsilon, classes=range(CLASSES), seed=0)
    x, y = embedded(3000, 1, rates)
    return np.mean(head.fit(*embedded(rows, 0, rates), public=public).predict(x).numpy() == y)


def test_names_make_a_model_from_a_small_budget_and_cost_a_large_one_nothing():
    # The nearest name is right for 87% of the rows. An accuracy's standard error is under 0.01.
    assert accuracy(None, 0.1) < 0.3
    assert accuracy(NAMES, 0.1) > 0.75 and accuracy(NAMES, 0.1, rows=300) > 0.75
    assert accuracy(NAMES, 3.0) > accuracy(None, 3.0) - 0.01 > 0.9


def test_names_on_the_wrong_classes_are_named_and_cost_little():
    found, said = complaints(lambda: accuracy((NAMES[0], np.roll(NAMES[1], 1)), 1.0))
    assert "public labels" in said and found > accuracy(None, 1.0) - 0.02


@pytest.mark.parametrize("factor", [1e-3, 1e3])
def test_names_in_another_unit_do_no_harm(factor):
    assert accuracy((NAMES[0] * factor, NAMES[1]), 1.0) > accuracy(None, 1.0) - 0.02


def test_rows_that_are_centred_exactly_still_learn_uneven_rates():
    rates = np.r_[0.71, np.full(CLASSES - 1, 0.01)]
    assert accuracy(embedded(1000, 2, rates)[0], 0.2, rates=rates) > 0.69


def test_a_regression_on_rows_with_one_wide_direction_gains():
    def similarities(rows, seed):
        random = np.random.default_rng(seed)
        common = random.normal(size=rows)
        return common[:, None] + random.normal(size=(rows, WIDTH)), common + random.normal(
            size=rows
        ) / 2

    x, y = similarities(3000, 1)
    for epsilon in (0.1, 1.0):
        model = PrivateLinearRegression(epsilon=epsilon, seed=0)
        said = complaints(lambda: model.fit(*similarities(3000, 0), public=similarities(200, 2)))[1]  # noqa: B023
        # The noise in the target has variance 0.25.
        assert not said and np.mean((model.predict(x).numpy() - y) ** 2) < 0.3


def test_texts_go_through_a_real_backbone():
    from sentence_transformers import SentenceTransformer

    backbone = SentenceTransformer(
        downloaded("sentence-transformers/all-MiniLM-L6-v2"), device="cpu"
    )
    texts = {
        "weather": ["will it rain today", "how cold is it outside"],
        "music": ["play a song by a jazz band", "put on my favourite album"],
        "banking": ["move money to my savings account", "what is my card's balance"],
    }
    names = list(texts)
    rows = pd.DataFrame([(t, k) for k in names for t in texts[k]], columns=["text", "label"])

    def fitted(public):
        head = PrivateLogisticRegression(epsilon=0.1, classes=names, seed=0)
        return head.fit(rows, "label", features=["text"], backbone=backbone, public=public)

    head = fitted((names, names))
    assert list(head.predict(rows, backbone=backbone)) == list(rows["label"])
    (table := pd.DataFrame({"label": names, "text": names})).to_csv("names.csv", index=False)
    for public in (
        table,
        ["names.csv"],
        datasets.Dataset.from_pandas(table),
        [(k, k) for k in names],
    ):
        assert_same_model(fitted(public), head, rtol=1e-3)
    assert fitted(names).report().public_labels == 0
