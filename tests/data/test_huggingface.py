"""Hugging Face's datasets, collators, models and Accelerate. Models have random weights."""

import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset, WeightedRandomSampler

from tests.helpers import assert_same_model
from tests.tables.test_drivers import TABLE, new
from torchdpreg import FitWarning, PrivateLinearRegression, PrivateLogisticRegression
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


def features(data, backbone, y=None):
    feed = Feed(data, y, supervised=True, classes=None, backbone=backbone)
    feed.start(feed.describe())
    blocks = list(feed)
    return torch.cat([b.x for b in blocks])[torch.cat([b.y[:, 0] for b in blocks]).argsort()]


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


def padding(side="right"):
    return transformers.BertTokenizerFast(vocab={"[PAD]": 0, "[UNK]": 1}, padding_side=side)


@pytest.mark.parametrize("form", ["lists", "left", "right", "dict"])
def test_a_tokenisers_output_loses_its_padding(bert, form):
    def mean(**batch):
        return bert(**batch).last_hidden_state.mean(dim=1)

    # The first row has more tokens than the model has positions, and the second has none.
    tokens = transformers.BatchEncoding({"input_ids": [[2] * 600, [], *TOKENS]})
    if form != "lists":
        tokens = padding("left" if form == "left" else "right").pad(tokens, return_tensors="pt")
    found = features(dict(tokens) if form == "dict" else tokens, mean, list(range(14)))
    alone = [bert.eval()(torch.tensor([t])).last_hidden_state.mean(dim=1) for t in TOKENS]
    torch.testing.assert_close(found[2:], torch.cat(alone))
    assert found[:2].isnan().all()


def test_a_text_column_that_a_collator_cannot_pad_is_named(bert):
    rows = {"input_ids": TOKENS, "review": ["secret"] * 12, "label": [0, 1] * 6}
    collator = transformers.DataCollatorWithPadding(padding())
    loader = DataLoader(datasets.Dataset.from_dict(rows), 8, collate_fn=collator)
    head = PrivateLogisticRegression(epsilon=1.0)
    with pytest.raises(ValueError, match=r"remove_columns\(\['review'\]\)") as caught:
        head.fit(loader, backbone=bert)
    assert "secret" not in str(caught.value) and caught.value.__context__ is None
    assert not head.ledger.entries


def test_a_model_with_no_pooler_predicts_and_exports_the_mean_of_its_tokens():
    torch.manual_seed(0)
    sizes = {"dim": 8, "hidden_dim": 8, "n_heads": 2, "n_layers": 1, "initializer_range": 0.5}
    model = transformers.DistilBertModel(transformers.DistilBertConfig(vocab_size=9, **sizes))
    rows = datasets.Dataset.from_dict({"input_ids": TOKENS * 20, "label": [0.0, 1, 2, 3] * 60})
    loader = DataLoader(rows, 7, collate_fn=transformers.DataCollatorWithPadding(padding()))
    head = PrivateLinearRegression(epsilon=100.0, seed=0).fit(loader, backbone=model)
    padded = padding().pad({"input_ids": TOKENS}, return_tensors="pt")
    exported = head.to_module(backbone=model)
    found = [exported(**padded)[:, 0], exported(padded)[:, 0]]
    found += [head.predict(data, backbone=model)[:12] for data in (loader, rows, padded)]
    alone = [model.eval()(torch.tensor([t])).last_hidden_state.mean(dim=1) for t in TOKENS]
    expected = head.predict(torch.cat(alone))
    assert expected.std() > 0.5
    for predictions in found:
        torch.testing.assert_close(predictions, expected, atol=1e-4, rtol=0)


@pytest.mark.filterwarnings("error::torchdpreg.FitWarning")
def test_a_pooler_that_is_random_on_each_load_is_warned_of_before_the_spend():
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_attention_heads": 2}
    config = transformers.ViTConfig(image_size=4, patch_size=2, num_hidden_layers=1, **sizes)
    transformers.ViTForImageClassification(config).save_pretrained("vit")
    model, x, y = transformers.AutoModel.from_pretrained("vit"), torch.rand(6, 3, 4, 4), [0, 1] * 3
    head = PrivateLogisticRegression(epsilon=1.0)
    for backbone in (model, lambda x: model(x).pooler_output):
        with pytest.raises(FitWarning, match="drawn at random"):
            head.fit(x, y, backbone=backbone)
    assert not head.ledger.entries
    features(x, lambda x: model(x).last_hidden_state[:, 0], y)
    model.save_pretrained("whole")
    features(x, transformers.AutoModel.from_pretrained("whole"), y)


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
