"""Texts in every container reach a backbone alone, and no cell raises or is remembered."""

import logging
import math
import pickle
import zlib
from collections import UserDict
from functools import cache, partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from datasets import Dataset
from torch import nn
from torch.utils.data import DataLoader

from tests.helpers import assert_same_model, trainer
from torchdpreg import FitWarning, PrivateLinearRegression, PrivateLogisticRegression
from torchdpreg.data.feed import Feed
from torchdpreg.lightning import PrivateFit, RegressionDataModule

RANDOM = np.random.default_rng(0)
MOODS = (["bad", "dull", "slow", "film"], ["good", "fun", "great", "film"])
LABELS = [i % 2 for i in range(200)]
TEXTS = [" ".join(RANDOM.choice(MOODS[y], RANDOM.integers(2, 6))) for y in LABELS]
FRAME = pd.DataFrame({"id": range(200), "review": TEXTS, "label": LABELS})
ROWS = list(zip(TEXTS, LABELS, strict=True))
VECTORS = torch.randn(101, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def padded_mean(texts):
    """In a batch, each text's features would depend on the longest."""
    words = [VECTORS[[zlib.crc32(w.encode()) % 101 for w in text.split()]] for text in texts]
    return nn.utils.rnn.pad_sequence(words, batch_first=True).mean(dim=1)


FEATURES = torch.cat([padded_mean([text]) for text in TEXTS])


def new():
    return PrivateLogisticRegression(epsilon=20.0, seed=0)


def features(x, backbone=padded_mean, y=None):
    feed = Feed(x, y, supervised=True, classes=None, backbone=backbone)
    feed.start(feed.describe())
    blocks = list(feed)
    return torch.cat([b.x for b in blocks])[torch.cat([b.y[:, 0] for b in blocks]).argsort()]


@pytest.fixture(scope="module")
def head():
    return new().fit(TEXTS, LABELS, backbone=padded_mean)


def saved(name):
    write = {"csv": FRAME.to_csv, "parquet": FRAME.to_parquet}[name.split(".")[1]]
    write(name, index=False)
    return name


COLUMNS = {
    "list": list,
    "tuple": tuple,
    "array": np.array,
    "objects": lambda texts: np.array(texts, dtype=object),
    "pandas": pd.Series,
    "categories": lambda texts: pd.Series(texts, dtype="category"),
    "polars": pl.Series,
    "arrow": lambda texts: pa.chunked_array([texts[:9], texts[9:]]),
    "dataset": lambda texts: Dataset.from_dict({"text": texts})["text"],
    "dict": lambda texts: {"text": texts},
}
TABLES = {
    "pandas": lambda: FRAME,
    "polars": lambda: pl.from_pandas(FRAME),
    "dataset": lambda: Dataset.from_pandas(FRAME),
    "csv": lambda: saved("a.csv"),
    "list of files": lambda: [saved("a.parquet")],
}
STREAMS = {
    "pairs": lambda: DataLoader(ROWS, 16, shuffle=True, drop_last=True),
    "dicts": lambda: DataLoader([{"id": "a", "text": x, "label": y} for x, y in ROWS], 16),
    "collated": lambda: DataLoader(ROWS, 16, collate_fn=lambda rows: [*zip(*rows, strict=True)]),
    "dataset": lambda: Dataset.from_dict({"sentence": TEXTS, "label": LABELS}),
    "batches": lambda: [(TEXTS[:9], LABELS[:9]), (tuple(TEXTS[9:]), LABELS[9:])],
    "data module": lambda: RegressionDataModule.from_tensors(TEXTS, LABELS),
}


def check(head, model, data):
    assert_same_model(model, head)
    found = model.predict_proba(data, backbone=padded_mean)
    torch.testing.assert_close(found, head.predict_proba(FEATURES))


def test_each_text_is_embedded_alone(head):
    assert torch.equal(features(TEXTS, y=np.arange(200.0)), FEATURES)
    assert (head.predict(TEXTS, backbone=padded_mean).numpy() == LABELS).mean() > 0.8
    assert head.predict_proba([], backbone=padded_mean).shape == (0, 2)


@pytest.mark.parametrize("make", COLUMNS.values(), ids=COLUMNS)
def test_a_column_of_texts(head, make):
    check(head, new().fit(make(TEXTS), LABELS, backbone=padded_mean), make(TEXTS))


@pytest.mark.parametrize("make", TABLES.values(), ids=TABLES)
def test_a_table_of_texts_and_the_state_remembers_its_column(head, make):
    model = new()
    fitted = new().fit(make(), "label", features=["review"], backbone=padded_mean)
    model.load_state_dict(fitted.state_dict())
    check(head, model, make())


@pytest.mark.parametrize("make", STREAMS.values(), ids=STREAMS)
def test_a_stream_of_texts(head, make):
    check(head, new().fit(make(), backbone=padded_mean), make())


def test_a_regression_with_people_and_weights_from_a_file():
    FRAME.assign(weight=2.0).to_csv("a.csv", index=False)
    options = {"features": ["review"], "person": "id", "sample_weight": "weight"}
    model = PrivateLinearRegression(epsilon=50.0, seed=0)
    model.fit("a.csv", "label", backbone=padded_mean, **options)
    assert np.corrcoef(model.predict(TEXTS, backbone=padded_mean), LABELS)[0, 1] > 0.6


ODD = [None, math.nan, 7, b"bytes", ["a", "b"], {"a": 1}, "", "\ud800"]


@pytest.mark.parametrize("make", [list, pd.Series, DataLoader], ids=lambda make: make.__name__)
def test_an_odd_cell_spoils_its_own_row_alone(make):
    cells = [*ODD, "good " * 3000, "x" * 3_000_000, *TEXTS[:5]]
    y = np.arange(float(len(cells)))
    if make is DataLoader:
        found = features(DataLoader(list(zip(cells, y, strict=True)), 4))
    else:
        found = features(make(cells, dtype=object) if make is pd.Series else cells, y=y)
    assert found[: len(ODD)].isnan().all() and found[len(ODD) :].isfinite().all()
    assert torch.equal(found[-5:], FEATURES[:5])


LOADERS = {
    "pairs": lambda rows: DataLoader(rows, 4),
    "dicts": lambda rows: DataLoader([{"review": x, "y": y} for x, y in rows], 4),
    "collated": lambda rows: DataLoader(rows, 4, collate_fn=lambda r: [*zip(*r, strict=True)]),
    "batches": lambda rows: [([x], [y]) for x, y in rows],
}


@pytest.mark.parametrize("make", LOADERS.values(), ids=LOADERS)
def test_tensors_among_a_loaders_texts_are_one_unusable_row_each(make):
    odd = [np.ones(300), torch.ones(2, 2), (np.ones(2),), {"input_ids": "q"}]
    odd += [{"input_ids": [[1], [1, 2]]}, {"input_ids": {}}, {1: 2, 3: 4}]
    cells = [*odd, *TEXTS[:20], *odd]
    feed = Feed(
        make([(cell, 0.0) for cell in cells]),
        None,
        supervised=True,
        classes=None,
        backbone=padded_mean,
    )
    feed.start(feed.describe())
    found = torch.cat([rows.x for rows in feed])
    assert len(found) == len(cells) and torch.equal(found[found[:, 0].isfinite()], FEATURES[:20])


def test_targets_that_are_strings_do_not_make_texts_paths():
    fits = [
        PrivateLinearRegression(epsilon=50.0, seed=0).fit(TEXTS, y, backbone=padded_mean)
        for y in (LABELS, list(map(str, LABELS)))
    ]
    assert_same_model(*fits)


def test_invalid_bytes_in_an_arrow_column_do_not_raise():
    column = pa.array([b"\xff", b"good"]).view(pa.string())
    assert features(column, y=[0, 1]).isfinite().all(dim=1).tolist() == [False, True]


def test_a_missing_text_keeps_its_place_among_the_predictions(head):
    loader = DataLoader([TEXTS[0], None, TEXTS[1]], 2)
    for data in (loader, loader.dataset):
        with pytest.warns(FitWarning, match="missing value"):
            found = head.predict_proba(data, backbone=padded_mean)
        torch.testing.assert_close(found[[0, 2]], head.predict_proba(FEATURES[:2]))


class GrowingTokenizer:
    def __init__(self):
        self.vocabulary = {}

    def __call__(self, text):
        logging.getLogger("tokens").warning(text)
        return [self.vocabulary.setdefault(word, len(self.vocabulary)) for word in text.split()]


class Counting(nn.Module):
    def __init__(self):
        super().__init__()
        self.tokens = GrowingTokenizer()

    def forward(self, texts):
        return np.array([[sum(self.tokens(text)), len(text)] for text in texts], dtype=float)


@pytest.mark.parametrize("wrap", [False, True], ids=["module", "function"])
def test_a_tokeniser_neither_remembers_nor_logs(wrap, caplog):
    net = Counting()
    tokens, before = net.tokens, pickle.dumps(net)

    def function(texts):
        return torch.tensor([[sum(tokens(text)), len(text)] for text in texts])

    found = features(["a b", "c d", "e f"], function if wrap else net, [0, 1, 2])
    assert found.tolist() == [[1, 3]] * 3
    assert pickle.dumps(net) == before and not caplog.records


def numbered(words, texts):
    return torch.tensor([[len(t), words.setdefault(t, len(words))] for t in texts])


class Holding(nn.Module):
    def __init__(self):
        super().__init__()
        self.state, self.words = SimpleNamespace(last=""), UserDict()
        self.step = partial(numbered, {})

    def forward(self, texts):
        self.state.last = texts[0]
        return numbered(self.words, texts) + self.step(texts)


def test_the_standard_librarys_holders_are_restored():
    net = Holding()
    assert features(["secret", "hidden"], net, [0, 1]).tolist() == [[12, 0]] * 2
    assert b"secret" not in pickle.dumps(net) and b"hidden" not in pickle.dumps(net)


def test_a_function_that_remembers_is_refused_each_time():
    words, last, cached = {}, [""], cache(lambda text: padded_mean([text]))

    def noting(texts):
        last[0] = texts[0]
        return padded_mean(texts)

    for function in (lambda texts: numbered(words, texts), noting, lambda t: cached(t[0])) * 2:
        model = new()
        with pytest.raises(ValueError, match="remembers the texts"):
            model.fit(["secret"] * 200, LABELS, backbone=function)
        assert not model.ledger.entries and "secret" not in [*words, *last]


def test_a_backbone_of_a_few_known_words_works():
    assert features(["fun", "no"], lambda texts: torch.tensor([[texts[0] == "fun"]]), [0, 1])[0]

    def lookup(texts):
        return VECTORS[[MOODS[1].index(text) for text in texts]]

    with pytest.raises(TypeError, match="example_input_array"):
        features(["fun", "no"], lookup, [0, 1])
    lookup.example_input_array = ["good", "great"]
    assert torch.equal(features(["fun", "no"], lookup, [0, 1])[0], VECTORS[1])


SECRETS = ["secret"] * 200


@pytest.mark.parametrize(
    ("data", "backbone", "message"),
    [
        ((SECRETS, LABELS), None, "need a backbone"),
        ((SECRETS, LABELS), nn.Linear(3, 3), "function of a list of strings"),
        ((SECRETS, LABELS), lambda texts: torch.rand(len(texts), 3), "is random"),
        ((SECRETS, LABELS), lambda texts: torch.ones(1, len(texts[0])), "one width"),
        ((SECRETS, LABELS[1:]), padded_mean, "same number of rows"),
        ((SECRETS, "label"), padded_mean, "listed paths"),
        ((FRAME.assign(review=SECRETS), "label"), padded_mean, "Choose one"),
        ((FRAME["id"], LABELS), padded_mean, "column of strings"),
        ((DataLoader([{"a": "secret", "b": "secret", "y": 0}]),), padded_mean, "call it 'text'"),
    ],
)
def test_refusals_come_before_the_spend_and_quote_no_cell(data, backbone, message):
    model = new()
    with pytest.raises((TypeError, ValueError, FileNotFoundError), match=message) as caught:
        model.fit(*data, backbone=backbone)
    assert "secret" not in str(caught.value) and not model.ledger.entries


@pytest.mark.parametrize("tokens", [False, True], ids=["texts", "tokens"])
def test_ranks_can_tell_whether_they_hold_the_same_rows(tokens):
    def digest(texts):
        x = {"input_ids": [list(text.encode()) for text in texts]} if tokens else texts
        backbone = nn.EmbeddingBag(256, 2) if tokens else padded_mean
        return Feed(x, [0, 1], supervised=True, classes=None, backbone=backbone).fingerprint(0)

    assert digest(["a", "bc"]) == digest(["a", "bc"]) != digest(["a", "bd"])


def test_the_exported_module_takes_texts(head):
    model = head.to_module(backbone=padded_mean, per_class=True)
    torch.testing.assert_close(model(TEXTS).softmax(dim=1), head.predict_proba(FEATURES))


@pytest.mark.parametrize("form", ["loader", "lists", "file"])
def test_texts_under_a_trainer(head, form):
    loader = DataLoader(ROWS, 64)
    data = {
        "loader": lambda: RegressionDataModule(loader, loader, loader),
        "lists": lambda: RegressionDataModule.from_tensors(TEXTS, LABELS, test=(TEXTS, LABELS)),
        "file": lambda: RegressionDataModule.from_files(
            saved("a.csv"), "label", features=["review"], test="a.csv"
        ),
    }[form]()
    module, run = PrivateFit(new(), padded_mean), trainer(logger=False, enable_checkpointing=False)
    run.fit(module, data)
    expected = module.estimator.predict(FEATURES)
    assert torch.equal(torch.cat(run.predict(module, data)), expected)
    accuracy = (expected.numpy() == LABELS).mean()
    assert run.test(module, data, verbose=False)[0]["test/accuracy"] == pytest.approx(accuracy)
    assert accuracy > 0.8
    torch.testing.assert_close(module(TEXTS), module.estimator(FEATURES))


def test_texts_without_their_backbone_are_told_so(head):
    with pytest.raises(ValueError, match="pass the backbone=") as caught:
        head.predict(TEXTS)
    assert TEXTS[0] not in str(caught.value)
