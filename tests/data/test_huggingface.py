"""Hugging Face's datasets, collators, models and Accelerate. Models have random weights."""

import re
import runpy

import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset, WeightedRandomSampler

from tests.helpers import ROOT, assert_same_model
from tests.tables.test_drivers import TABLE, new
from torchdpreg.data.feed import Feed
from torchdpreg.data.loading.batches import CollateAlone
from torchdpreg.data.loading.source import Source

accelerate, datasets, transformers = map(
    pytest.importorskip, ("accelerate", "datasets", "transformers")
)

TOKENS = [[2, *range(3, 4 + i % 4)] for i in range(12)]


@pytest.fixture
def bert():
    torch.manual_seed(0)
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_attention_heads": 2}
    return transformers.BertModel(
        transformers.BertConfig(vocab_size=9, num_hidden_layers=1, initializer_range=0.5, **sizes)
    )


def features(data, backbone):
    feed = Feed(data, None, supervised=True, classes=None, backbone=backbone)
    feed.start(feed.describe())
    blocks = list(feed)
    return torch.cat([b.x for b in blocks])[torch.cat([b.y[:, 0] for b in blocks]).argsort()]


def test_the_example(capsys):
    runpy.run_path(ROOT / "examples" / "huggingface.py")
    # Its noise is not seeded. The classes share no word, and chance is 0.5.
    assert float(re.search(r"accuracy: (\S+)", capsys.readouterr().out)[1]) > 0.8


@pytest.mark.parametrize("form", [None, "torch", "numpy"])
def test_a_dataset_and_a_model_need_nothing_between_them(bert, form):
    rows = datasets.Dataset.from_dict({"input_ids": TOKENS, "text": ["a"] * 12, "label": range(12)})
    found = features(rows.with_format(form), bert)
    assert bert.training
    alone = [bert.eval()(torch.tensor([tokens])).pooler_output for tokens in TOKENS]
    torch.testing.assert_close(found, torch.cat(alone))


def test_pooling_never_sees_a_collators_padding(bert):
    tokenizer = transformers.BertTokenizerFast(vocab={"[PAD]": 0, "[UNK]": 1})
    rows = datasets.Dataset.from_dict({"input_ids": TOKENS, "label": range(12)})
    loader = DataLoader(rows, 8, collate_fn=transformers.DataCollatorWithPadding(tokenizer))
    found = features(loader, lambda **batch: bert(**batch).last_hidden_state.mean(dim=1))
    alone = [bert.eval()(torch.tensor([t])).last_hidden_state.mean(dim=1) for t in TOKENS]
    torch.testing.assert_close(found, torch.cat(alone))
    with pytest.raises(TypeError, match="last_hidden_state"):
        features(loader, lambda **batch: bert(**batch, return_dict=False))


@pytest.mark.parametrize("options", [{}, {"split_batches": True}, {"use_seedable_sampler": True}])
def test_accelerate_neither_pads_nor_repeats(options):
    rows, seen = TensorDataset(torch.arange(11)), []

    def source(loader, rank):
        prepared = accelerate.data_loader.prepare_data_loader(
            loader, num_processes=2, process_index=rank, **options
        )
        return Source(prepared, CollateAlone(False, False), rank, 2, shared=False)

    for rank in range(2):
        seen += [int(row) for x, _ in source(DataLoader(rows, 4, shuffle=True), rank) for row in x]
    assert sorted(seen) == list(range(11))
    with pytest.raises(ValueError, match="may repeat"):
        source(DataLoader(rows, 4, sampler=WeightedRandomSampler([1.0] * 11, 33)), 0)


def test_a_dataset_of_plain_columns_is_a_table():
    table = TABLE.dropna()
    dataset = datasets.Dataset.from_pandas(TABLE).filter(lambda row: row["size"] is not None)
    model, expected = new().fit(dataset, "y"), new().fit(table, "y")
    assert_same_model(model, expected)
    torch.testing.assert_close(model.predict(dataset), expected.predict(table))
