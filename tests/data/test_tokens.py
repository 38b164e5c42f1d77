"""Padding comes off where the backbone allows it, and no one row has a say in the probe."""

import pytest
import torch
from torch.utils.data import DataLoader

from torchdpreg import PrivateLinearRegression
from torchdpreg.data.feed import Feed

GENERATOR = torch.Generator().manual_seed(0)
VECTORS, PLACES = torch.randn(2, 12, 3, generator=GENERATOR)
LENGTHS = [3 + i % 9 for i in range(18)]
MASK = (torch.arange(12) < torch.tensor(LENGTHS)[:, None]).long()
IDS = torch.randint(1, 12, MASK.shape, generator=GENERATOR) * MASK
PADDED = {"input_ids": IDS.tolist(), "attention_mask": MASK.tolist()}
RAGGED = {k: [row[:n] for row, n in zip(v, LENGTHS, strict=True)] for k, v in PADDED.items()}
Y = torch.arange(18.0)


def loader(entries):
    return DataLoader([{k: v[i] for k, v in entries.items()} | {"y": Y[i]} for i in range(18)], 4)


def stream(entries):
    rows = [{k: torch.tensor(v[i : i + 1]) for k, v in entries.items()} for i in range(18)]
    return ((row, Y[i : i + 1]) for i, row in enumerate(rows))


FORMS = {"dict": lambda entries: entries | {"y": Y}, "loader": loader, "stream": stream}
every_form = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)


def features(data, backbone):
    feed = Feed(data, None, supervised=True, classes=None, backbone=backbone)
    feed.start(feed.describe())
    rows = torch.cat([torch.cat([block.y, block.x], dim=1) for block in feed]).float()
    rows = rows[rows.isfinite().all(dim=1)]
    return rows[rows[:, 0].argsort(), 1:]


def mean(input_ids, attention_mask):
    return VECTORS[input_ids].mean(dim=1)


def flat(input_ids, attention_mask):
    return VECTORS[input_ids].flatten(1)


def placed(input_ids, attention_mask):
    return (VECTORS[input_ids] + PLACES).tanh().mean(dim=1)


def windows(input_ids, attention_mask):
    return VECTORS[input_ids].unfold(1, 3, 1).sum(dim=3).amax(dim=1)


def alone(backbone):
    return torch.cat([backbone(torch.tensor([ids]), None) for ids in RAGGED["input_ids"]])


@every_form
def test_rows_that_were_padded_beforehand_lose_it(form):
    torch.testing.assert_close(features(form(PADDED), mean), alone(mean))


@every_form
@pytest.mark.parametrize("backbone", [flat, placed, windows])
def test_a_backbone_that_needs_the_padding_keeps_it(form, backbone):
    torch.testing.assert_close(features(form(PADDED), backbone), backbone(IDS, MASK))


@pytest.mark.parametrize("backbone", [mean, placed])
def test_predictions_are_padded_as_the_fit_was(backbone):
    many = {key: rows * 20 for key, rows in PADDED.items()}
    head = PrivateLinearRegression(epsilon=100.0, seed=0).fit(many, Y.repeat(20), backbone=backbone)
    expected = head.predict(features(loader(PADDED), backbone))
    assert expected.std() > 0.1
    for data in (PADDED, loader(PADDED), stream(PADDED)):
        torch.testing.assert_close(head.predict(data, backbone=backbone), expected)


@every_form
def test_rows_of_many_lengths_need_features_of_one_width(form):
    torch.testing.assert_close(features(form(RAGGED), windows), alone(windows))
    model = PrivateLinearRegression(epsilon=1.0)
    with pytest.raises(ValueError, match="number of tokens"):
        model.fit(form(RAGGED), backbone=flat)
    assert not model.ledger.entries


@pytest.mark.parametrize("form", ["dict", "loader"])
@pytest.mark.parametrize("first", [None, "text", [], [1.5] * 12, [0] * 5])
@pytest.mark.parametrize("backbone", [mean, flat])
def test_an_odd_first_row_is_unusable(form, first, backbone):
    odd = {key: [first, *rows[1:]] for key, rows in PADDED.items()}
    expected = alone(mean) if backbone is mean else flat(IDS, MASK)
    torch.testing.assert_close(features(FORMS[form](odd), backbone), expected[1:])


def test_a_backbone_of_both_texts_and_tokens_takes_what_most_rows_are():
    def either(x):
        return mean(**x) if isinstance(x, dict) else torch.tensor([[len(x[0]), 0.0, 0.0]])

    torch.testing.assert_close(features(loader(PADDED), either), alone(mean))
