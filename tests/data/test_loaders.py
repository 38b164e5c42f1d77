"""Each row of a loader counts once, is converted alone, and is read under secret draws."""

import math
import random

import numpy as np
import pyarrow as pa
import pytest
import torch
from lightning.fabric import Fabric
from torch.utils import data as td
from tqdm import tqdm

from tests.helpers import linear_data, tensors
from torchdpreg import PrivateLinearRegression
from torchdpreg.data.feed import Feed
from torchdpreg.data.loading.digest import digest_of
from torchdpreg.rows import concatenate

X, Y = tensors(*linear_data(50))
DATASET = td.TensorDataset(X, Y)


def opened(data, supervised=True, classes=None, **options):
    feed = Feed(data, None, supervised=supervised, classes=classes, **options)
    feed.start(feed.describe())
    return feed


def table(feed):
    """All that one pass shows the statistics, in a fixed order."""
    rows = concatenate(list(feed)).widened(torch.device("cpu"))
    return sorted(torch.cat([rows.x, rows.y], dim=1).nan_to_num(-1).tolist())


ALL = sorted(torch.cat([X, Y[:, None]], dim=1).tolist())


class Holder:
    def __init__(self, loader):
        self.loader = loader

    def __iter__(self):
        yield from self.loader


class Maker:
    """Makes its loader anew on each pass, so that nothing shows before the first batch."""

    def __init__(self, make):
        self.make = make

    def __iter__(self):
        yield from self.make()


class Stream(td.IterableDataset):
    def __iter__(self):
        return iter(zip(X, Y, strict=True))


def weighted():
    return td.DataLoader(DATASET, 8, sampler=td.WeightedRandomSampler([1.0] * 50, 150))


def dropping():
    return td.DataLoader(DATASET, 8, shuffle=True, drop_last=True)


KNOWN = {
    "tqdm": lambda loader: tqdm(loader, disable=True),
    "fabric": lambda loader: Fabric(accelerator="cpu").setup_dataloaders(loader),
    "both": lambda loader: KNOWN["tqdm"](KNOWN["fabric"](loader)),
}
UNKNOWN = {
    "holder": lambda make: Holder(make()),
    "holder of tqdm": lambda make: Holder(tqdm(make(), disable=True)),
    "maker": Maker,
    "iterator": lambda make: iter(make()),
    "generator": lambda make: ((x, y) for x, y in make()),
    "map": lambda make: map(tuple, make()),
}
UNSAFE = {
    "may repeat": weighted,
    "drop_last": dropping,
    "pads": lambda: td.DataLoader(DATASET, 8, sampler=td.DistributedSampler(DATASET, 3, 0)),
    "a row twice": lambda: td.DataLoader(DATASET, 8, sampler=[0, 1, 1]),
}


@pytest.mark.parametrize("wrap", KNOWN.values(), ids=KNOWN)
def test_known_wrappers_are_taken_off(wrap):
    assert table(opened(wrap(dropping()))) == ALL
    with pytest.raises(ValueError, match="may repeat"):
        opened(wrap(weighted()))


@pytest.mark.parametrize("wrap", UNKNOWN.values(), ids=UNKNOWN)
def test_other_wrappers_are_looked_into(wrap):
    assert table(opened(wrap(lambda: td.DataLoader(DATASET, 8, shuffle=True)), cache=True)) == ALL
    for message, make in UNSAFE.items():
        model = PrivateLinearRegression(epsilon=1.0)
        with pytest.raises(ValueError, match=message):
            model.fit(wrap(make), cache=True)
        assert not model.ledger.entries


def test_streams_that_repeat_rows_are_refused():
    with pytest.raises(ValueError, match="each read its stream"):
        opened(Holder(td.DataLoader(Stream(), 8, num_workers=2)))
    with pytest.raises(ValueError, match="one stream twice"):
        opened(td.DataLoader(td.ChainDataset([Stream()] * 2), 8))


@pytest.mark.parametrize("kind", [int, torch.tensor, np.array], ids=["int", "tensor", "array"])
@pytest.mark.parametrize("classes", [None, (2**24, 2**24 + 1)])
def test_a_missing_label_rounds_no_other(kind, classes):
    rows = [(x, kind(2**24 + i % 2)) for i, x in enumerate(X)]
    odd = (X[0] - 99, math.nan if kind is int else kind(math.nan))
    without, among = (
        table(opened(td.DataLoader(some, 8), classes=classes))
        for some in (rows, [*rows[:9], odd, *rows[9:]])
    )
    assert among[1:] == without and len({row[-1] for row in without}) == 2


@pytest.mark.parametrize("gap", [math.nan, None])
def test_a_gap_among_text_labels_affects_its_own_row(gap):
    rows = [(x, "ab"[i % 2] if i % 8 else gap) for i, x in enumerate(X)]
    labels = [row[-1] for row in table(opened(td.DataLoader(rows, 8), classes=("a", "b")))]
    assert sorted(labels) == [-1] * 7 + [0] * 18 + [1] * 25


def test_rows_may_be_lists_or_missing():
    rows = list(zip(X.tolist(), Y.tolist(), strict=True))
    assert table(opened(td.DataLoader(rows, 8))) == ALL
    assert table(opened(td.DataLoader(X.tolist(), 8), supervised=False)) == sorted(X.tolist())
    gaps = [None, (None, 1.0), ([1, None, "text"], 2)]
    expected = sorted([*ALL, [-1] * 4, [-1] * 4, [1, -1, -1, 2]])
    for size in (1, 8):
        assert table(opened(td.DataLoader(gaps + rows, size))) == expected


def test_one_rows_dtype_does_not_choose_the_models():
    rows = [(torch.tensor([i, 2]), 1.0) for i in range(9)]
    odd = [*rows, (torch.tensor([math.nan, 2]), 1.0)]
    assert opened(td.DataLoader(rows, 16)).schema == opened(td.DataLoader(odd, 16)).schema


def test_a_batch_of_floats_rounds_no_batch_of_integers():
    batches = [(torch.tensor([[2**24 + 1]]), Y[:1]), (torch.tensor([[0.5]]), Y[:1])]
    assert table(opened(batches))[1][0] == 2**24 + 1


def test_a_collate_fn_cannot_mix_rows():
    def adding_the_first(rows):
        x, y = td.default_collate(rows)
        return ((x + x[0]) / 2).squeeze(), y.squeeze()

    assert table(opened(td.DataLoader(DATASET, 8, collate_fn=adding_the_first))) == ALL


def test_a_row_that_a_collate_fn_drops_or_fails_on_is_unusable():
    def filtering(rows):
        return td.default_collate([row for row in rows if row[1] > 4])

    expected = sorted(row if row[-1] > 4 else [-1] * 4 for row in ALL)
    assert table(opened(td.DataLoader(DATASET, 8, collate_fn=filtering))) == expected
    with pytest.raises(ValueError, match="a list of one row"):
        PrivateLinearRegression(epsilon=1.0).fit(td.DataLoader(DATASET, collate_fn=lambda r: r[1]))


class Fussy(td.Dataset):
    def __init__(self, error, least):
        self.error, self.least = error, least

    def __len__(self):
        return len(Y)

    def __getitem__(self, i):
        if Y[i] <= self.least:
            raise self.error
        return X[i], Y[i]


@pytest.mark.parametrize("error", [KeyError("a label"), ValueError("a cell")])
def test_a_row_whose_value_the_dataset_fails_on_is_unusable(error):
    least = float(Y[0])  # So the first row, which would have shown the form, is among them.
    expected = sorted(row if row[-1] > least else [-1] * 4 for row in ALL)
    assert table(opened(td.DataLoader(Fussy(error, least), 8))) == expected


def test_a_broken_dataset_or_disk_still_raises():
    model = PrivateLinearRegression(epsilon=1.0)
    with pytest.raises(KeyError, match="a typo"):
        model.fit(Fussy(KeyError("a typo"), math.inf))
    assert not model.ledger.entries
    with pytest.raises(OSError, match="no disk"):
        model.fit(Fussy(OSError("no disk"), float(Y.min())))


class OneBuffer(td.Dataset):
    x = torch.zeros(3, dtype=X.dtype)

    def __len__(self):
        return len(X)

    def __getitem__(self, index):
        return self.x.copy_(X[index]), Y[index]


def test_a_row_in_a_reused_buffer_does_not_stand_for_its_batch():
    assert table(opened(OneBuffer())) == ALL


NAMED = np.random.default_rng(0)


class Drawing(td.Dataset):
    """Each row is one draw from each kind of generator."""

    def __init__(self):
        self.own = torch.Generator(), np.random.RandomState(), random.Random()

    def __len__(self):
        return 6

    def __getitem__(self, index):
        ours = [torch.rand(()).item(), np.random.rand(), random.random(), NAMED.random()]
        own = [torch.rand((), generator=self.own[0]).item(), *(g.random() for g in self.own[1:])]
        return ours + own, 0.0

    def seed(self, _=None):
        torch.manual_seed(0), np.random.seed(0), random.seed(0)
        NAMED.bit_generator.state = np.random.PCG64(0).state
        self.own[0].manual_seed(0), self.own[1].seed(0), self.own[2].seed(0)


@pytest.mark.parametrize("workers", [0, 2])
def test_rows_are_read_under_secret_draws_and_the_callers_are_restored(workers):
    dataset, draws = Drawing(), []
    dataset.seed()
    untouched = dataset[0]
    for _ in range(2):
        dataset.seed()
        feed = opened(td.DataLoader(dataset, 2, num_workers=workers, worker_init_fn=dataset.seed))
        draws += (first := table(feed))
        assert table(feed) == first and dataset[0] == untouched
    # Twelve float32 draws collide about once in 250,000 times.
    assert all(len(set(column)) == 12 for column in list(zip(*draws, strict=True))[:-1])


def test_a_stream_that_seeds_itself_gives_its_own_rows():
    def make():
        torch.manual_seed(1)
        return ((torch.rand(4, 2), torch.rand(4)) for _ in range(3))

    assert table(opened(Maker(make))) == table(opened(list(make())))


def test_dict_batches_need_no_backbone():
    rows = [{"name": "text", "x": x, "label": y} for x, y in DATASET]
    assert table(opened(td.DataLoader(rows, 8))) == table(opened([{"x": X, "y": Y}])) == ALL
    with pytest.raises(TypeError, match="one entry"):
        opened([{"a": X, "b": X, "y": Y}])
    with pytest.raises(TypeError, match="'labels', 'label' or 'y'"):
        opened([{"x": X, "target": Y}])


def test_no_cell_raises_when_ranks_compare_their_rows():
    def digest(text, day):
        cells = {"text": pa.array([text]).view(pa.string()), "day": pa.array([day], pa.date32())}
        return digest_of([(pa.table(cells), None)])

    assert len({digest(b"\xff", 2**30), digest(b"\xfe", 2**30), digest(b"\xff", 0)}) == 3
