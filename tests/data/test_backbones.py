"""A backbone maps each row alone and remembers none, or it is refused before any spend."""

import copy
import math

import pytest
import torch
from torch import nn
from torch.ao import quantization
from torch.nn.utils.rnn import pack_padded_sequence, pad_sequence
from torch.utils.data import DataLoader, TensorDataset

from torchdpreg import PrivateLinearRegression, PrivateLogisticRegression
from torchdpreg.data.feed import Feed

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::UserWarning")

GENERATOR = torch.Generator().manual_seed(0)
X, Y = torch.randn(20, 3, generator=GENERATOR), torch.arange(20.0)
TOKENS = torch.randint(1, 9, (20, 5), generator=GENERATOR)


@pytest.fixture(autouse=True)
def seeded_weights():
    torch.manual_seed(0)


def features(backbone, batches=((X, Y),)):
    """What the fit would see, in the order of the targets."""
    feed = Feed(batches, None, supervised=True, classes=None, backbone=backbone)
    feed.start(feed.describe())
    blocks = list(feed)
    return torch.cat([b.x for b in blocks])[torch.cat([b.y[:, 0] for b in blocks]).argsort()]


def refused(message, backbone, x=X):
    model = PrivateLinearRegression(epsilon=1.0)
    with pytest.raises(ValueError, match=message):
        model.fit([(x, Y)], backbone=backbone)
    assert not model.ledger.entries


def test_observers_keep_nothing():
    net = nn.Sequential(quantization.QuantStub(), nn.Linear(3, 4))
    net.qconfig = quantization.default_qconfig
    net = quantization.prepare(net)
    before = copy.deepcopy(net.state_dict())
    features(net)
    torch.testing.assert_close(dict(net.state_dict()), dict(before), rtol=0, atol=0)


class Remembering(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("total", torch.zeros(3))
        self.seen, self.largest = {"rows": []}, 0.0

    def forward(self, x):
        output = x + self.total + self.largest
        self.total.data += x.sum(dim=0)
        self.seen["rows"].append(x)
        self.largest, self.last = float(x.max()), x
        return output


def test_state_reaches_neither_later_rows_nor_the_module():
    net = Remembering()
    assert torch.equal(features(net, [(X[:9], Y[:9]), (X[9:], Y[9:])]), X)
    assert not (net.total.any() or net.seen["rows"] or net.largest or hasattr(net, "last"))


def test_state_does_not_pass_between_the_calls_of_a_large_batch():
    wide = torch.randn(20, 3, 2**16, generator=GENERATOR)
    net = nn.Sequential(nn.AdaptiveMaxPool1d(1), nn.Flatten(), Remembering())
    assert torch.equal(features(net, [(wide, Y)]), wide.amax(dim=2))


def test_an_embedding_does_not_show_which_tokens_it_saw():
    net = nn.EmbeddingBag(9, 4, max_norm=0.1)
    before = net.weight.clone()
    assert features(net, [(TOKENS, Y)]).norm(dim=1).max() <= 0.1
    assert torch.equal(net.weight, before)


def test_a_backbone_that_trains_itself_is_refused():
    net = nn.Linear(3, 3)
    net.register_forward_hook(lambda module, _, output: module.bias.add_(output[0]) + output)
    refused("changes its own parameters", net)


@pytest.mark.parametrize("scripted", [False, True], ids=["by type", "by probe"])
def test_dynamic_quantisation_is_refused(scripted):
    net = quantization.quantize_dynamic(nn.Sequential(nn.Linear(784, 16)))
    refused("mixes rows", torch.jit.script(net) if scripted else net, torch.rand(20, 784))


def masked_mean(x, mask):
    return (x * mask[..., None]).sum(dim=1) / mask.sum(dim=1, keepdim=True)


def test_a_mask_of_zeros_hides_no_mixing():
    def centring(x, mask):
        return masked_mean(x, mask) - masked_mean(x, mask).mean(dim=0)

    inputs = (X[:, None], torch.ones(20, 1, dtype=torch.long))
    refused("mixes rows", centring, inputs)
    assert torch.equal(features(masked_mean, [(inputs, Y)]), X)


@pytest.mark.parametrize(
    "backbone",
    [
        lambda x: x / len(x),
        lambda x: x.cumsum(dim=0),
        lambda x: x / x.abs().max().clamp(min=200),
        lambda x: x + 0 * x.sum(),
        lambda x: x + torch.rand_like(x),
    ],
    ids=["batch size", "earlier rows", "far rows only", "NaN only", "random"],
)
def test_subtle_mixing_is_refused(backbone):
    refused("mixes rows", backbone)


def test_a_backbone_that_bins_raw_amounts_needs_no_example():
    def binned(x):
        return (x > 500).double()

    assert torch.equal(features(binned, [(X * 1000, Y)]), binned(X * 1000))
    refused("mixes rows", lambda x: binned(x) - binned(x).mean(dim=0), X * 1000)


@pytest.mark.parametrize("mixes", [False, True])
def test_an_inconclusive_probe_asks_for_a_public_example(mixes):
    class Years(nn.Module):
        def forward(self, x):
            return (x - 1900).log() - (x.mean(dim=0) if mixes else 0)

    net = Years()
    refused("example_input_array", net, X + 2000)
    net.example_input_array = torch.tensor([[1950.0] * 3, [2020.0] * 3])
    if mixes:
        refused("mixes rows", net, X + 2000)
    else:
        assert torch.equal(features(net, [(X + 2000, Y)]), net(X + 2000))


class PackedGru(nn.Module):
    def __init__(self):
        super().__init__()
        self.embedding, self.gru = nn.Embedding(9, 4), nn.GRU(4, 3, batch_first=True)

    def forward(self, inputs):
        tokens, lengths = inputs
        packed = pack_padded_sequence(self.embedding(tokens), lengths, True, enforce_sorted=False)
        return self.gru(packed)[1][0]


def test_a_packed_gru_works_and_a_row_that_it_fails_on_is_unusable():
    net, tokens, lengths = PackedGru(), TOKENS.clone(), torch.arange(20) % 5 + 1
    expected = net((tokens, lengths)).detach()
    tokens[3, 0], lengths[11], expected[[3, 11]] = 99, 0, math.nan
    found = features(net, [((tokens, lengths), Y)]).float()
    torch.testing.assert_close(found, expected, equal_nan=True)


def test_no_row_is_padded_to_anothers_length():
    def padding(rows):
        return pad_sequence([x for x, _ in rows], batch_first=True), [y for _, y in rows]

    net, rows = nn.EmbeddingBag(9, 4), [(row[: i % 5 + 1], i) for i, row in enumerate(TOKENS)]
    alone = torch.cat([net(x[None]) for x, _ in rows])
    torch.testing.assert_close(features(net, DataLoader(rows, 8, collate_fn=padding)), alone)


def test_a_backbone_that_squeezes_takes_a_last_batch_of_one():
    assert torch.equal(features(lambda x: x.squeeze(), [(X[:19], Y[:19]), (X[19:], Y[19:])]), X)


FORMS = {
    "scripted": torch.jit.script,
    "frozen": lambda net: torch.jit.freeze(torch.jit.script(net)),
    "exported for one batch size": lambda net: torch.export.export(net, (X[:8].clone(),)),
    "a function": lambda net: net.train() and (lambda x: net(x)),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_every_form_of_backbone_works(form):
    net = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Dropout()).eval()
    expected = net(X).detach()
    torch.testing.assert_close(features(form(net), [(X.double().numpy(), Y)]), expected)


@pytest.mark.parametrize(
    "make",
    [
        lambda: nn.Sequential(*(m for _ in range(6) for m in (nn.Linear(3, 3), nn.Sigmoid()))),
        lambda: nn.Sequential(nn.Linear(3, 8), nn.Tanh()).bfloat16(),
        lambda: quantization.quantize_dynamic(nn.Sequential(nn.Linear(3, 4)), dtype=torch.float16),
        lambda: lambda x: x > 0.5,
    ],
    ids=["saturated", "bfloat16", "half weights", "booleans"],
)
def test_rounding_is_not_taken_for_mixing(make):
    assert features(make()).isfinite().all()


def test_a_lazy_backbone_keeps_the_weights_that_it_made():
    net = nn.LazyLinear(2)
    torch.testing.assert_close(features(net), net(X))


@pytest.mark.parametrize(
    ("backbone", "batch"),
    [
        (lambda a, b=0: a + b, {"b": X / 2, "a": X / 2, "id": Y, "labels": Y}),
        (lambda **k: k["a"] + k["b"], {"a": X / 2, "b": X / 2, "label": Y}),
        (nn.Identity(), {"pixels": X, "y": Y}),
        (lambda a, b: a + b, ({"a": X / 2, "b": X / 2}, Y)),
        (lambda a, b: a + b, ((X / 2, X / 2), Y)),
        (lambda x: x["x"], ({"x": X}, Y)),
    ],
)
def test_inputs_go_in_as_the_backbone_asks(backbone, batch):
    assert torch.equal(features(backbone, [batch]), X)


def fitted(classes=2, backbone=None):
    x = torch.randn(500, 3, generator=torch.Generator().manual_seed(1))
    head = PrivateLogisticRegression(epsilon=10.0, classes=range(classes), seed=0)
    return head.fit(x, x[:, :classes].argmax(dim=1), backbone=backbone)


@pytest.mark.parametrize("backbone", [None, nn.Tanh()], ids=["features", "backbone"])
def test_predictions_keep_the_order_of_the_rows(backbone):
    head = fitted(backbone=backbone)
    expected = head.predict_proba(X if backbone is None else backbone(X))
    # Rows of two dtypes are never in one batch.
    rows = [(x.double() if i % 3 else x, "label") for i, x in enumerate(X)]
    for data in (
        X,
        X.tolist(),
        TensorDataset(X),
        DataLoader(TensorDataset(X, Y), 8, shuffle=True, drop_last=True),
        DataLoader(rows, 8),
        [(X[:9], Y[:9]), (X[9:], Y[9:])],
        iter(X.split(6)),
    ):
        torch.testing.assert_close(head.predict_proba(data, backbone=backbone).float(), expected)
    picked = head.predict_proba(DataLoader(rows, 2, sampler=[7, 2, 7]), backbone=backbone)
    torch.testing.assert_close(picked.float(), expected[[7, 2, 7]])


def test_predicting_with_another_backbone_says_so():
    with pytest.raises(ValueError, match="fitted on 3"):
        fitted().predict(X, backbone=nn.Linear(3, 4))
    with pytest.raises(ValueError, match="failed on every row"):
        fitted().predict(X, backbone=nn.Linear(4, 3))


@pytest.mark.parametrize("classes", [2, 3])
def test_a_logit_for_each_class_gives_the_same_probabilities(classes):
    head = fitted(classes)
    for layer in (head.to_linear(per_class=True), head.to_module(per_class=True)):
        torch.testing.assert_close(layer(X).softmax(dim=1), head.predict_proba(X))
    with pytest.raises(ValueError, match="per_class"):
        PrivateLinearRegression(epsilon=1e3, seed=0).fit(X, Y).to_linear(per_class=True)


def test_the_exported_module_runs_its_backbone_as_the_fit_did():
    net = nn.Sequential(nn.Linear(3, 4), nn.Dropout())
    head = fitted(backbone=net)
    model = head.to_module(backbone=net, dtype=torch.float64)
    model(X).sum().backward()
    assert net.training and net[0].weight.grad.any() and net[0].weight.dtype == torch.float32
    torch.testing.assert_close(copy.deepcopy(model)(X), head(net[0](X).double()))
    torch.testing.assert_close(torch.export.export(model, (X,)).module()(X), model(X))
