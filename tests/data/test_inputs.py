import gc
import io
import os
import stat
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from torch import nn
from torch.utils import data as td

from tests.helpers import Counting, assert_same_model, linear_data, tensors
from torchdpreg import PrivateLinearRegression
from torchdpreg.algorithms.survey import count
from torchdpreg.data.loading.batches import CollateAlone
from torchdpreg.data.loading.source import Source
from torchdpreg.data.spool import private_file
from torchdpreg.passes import session

X, Y = linear_data(3000)
DATASET = td.TensorDataset(*tensors(X, Y))
COLUMNS = dict(zip("abc", X.T, strict=True))


def new():
    return PrivateLinearRegression(epsilon=1.0, seed=0)


def refused(error, message, *data, **options):
    model = new()
    with pytest.raises(error, match=message) as caught:
        model.fit(*data, **options)
    assert not model.ledger.entries
    return str(caught.value)


class Unsharded(td.IterableDataset):
    def __iter__(self):
        return iter(zip(*DATASET.tensors, strict=True))


class Reusing:
    """Overwrites one buffer with each batch."""

    def __iter__(self):
        x, y = np.empty((100, 3)), np.empty(100)
        for start in range(0, 3000, 100):
            x[:], y[:] = X[start : start + 100], Y[start : start + 100]
            yield x, y


SAME = {
    "tensors": lambda: tensors(X, Y),
    "lists": lambda: (X.tolist(), Y.tolist()),
    "reversed views": lambda: (X[::-1], Y[::-1]),
    "big-endian, column-major": lambda: (np.asfortranarray(X.astype(">f8")), Y),
    "read-only": lambda: (np.broadcast_to(X, X.shape), Y),
    "objects": lambda: ([[Decimal(v) for v in row] for row in X], Y),
    "pandas": lambda: (
        pd.DataFrame(COLUMNS, index=range(3000, 0, -1)).astype("Float64"),
        pd.Series(Y, index=range(3000, 0, -1)),
    ),
    "polars": lambda: (pl.DataFrame(COLUMNS), pl.Series(Y)),
    "arrow": lambda: (pa.table(COLUMNS), pa.array(Y)),
    "dataset": lambda: (DATASET,),
    "shuffled, dropping the last": lambda: (
        td.DataLoader(DATASET, 128, shuffle=True, drop_last=True),
    ),
    "sampler with a repeat": lambda: (td.DataLoader(DATASET, 128, sampler=[*range(3000), 5, -1]),),
    "unsharded workers": lambda: (td.DataLoader(Unsharded(), 128, num_workers=2),),
    "reused buffer": lambda: (Reusing(),),
    "sparse matrix": lambda: (sparse.coo_matrix(X), Y),
    "sparse batches": lambda: ([(sparse.csr_array(X), Y)],),
}


@pytest.mark.parametrize("name", SAME)
def test_every_form_gives_the_same_model(name):
    assert_same_model(new().fit(*SAME[name]()), new().fit(X, Y))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ((X[:, 0], Y), r"X\[:, None\]"),
        ((X.reshape(100, 30, 3), Y[:100]), "unit of privacy"),
        ((X, Y[:-1]), "same number of rows"),
        ((X, Y.reshape(-1, 1, 1)), "y must have"),
        ((X.astype(complex), Y), "real numbers"),
        ((X.astype(str), Y), "real numbers"),
        ((torch.tensor(X).to_sparse(), Y), "dense"),
        ((X,), "y is missing"),
        ((sparse.csr_array(X),), "y is missing"),
        ((pd.DataFrame(COLUMNS).sort_values("a"), pd.Series(Y)), "different indexes"),
        (("table.csv",), "from_files"),
        (([X, X, X],), "pair"),
        (([],), "no batch"),
        ((iter([(X, Y)]),), "only once"),
        ((np.zeros((2, 8193)), Y[:2]), "8,192 features"),
        (
            (td.DataLoader(DATASET, sampler=td.RandomSampler(DATASET, replacement=True)),),
            "replacement",
        ),
        (
            (td.DataLoader(DATASET, sampler=td.WeightedRandomSampler([1.0] * 3000, 3000)),),
            "may repeat",
        ),
        ((td.DataLoader(td.ConcatDataset([DATASET, td.Subset(DATASET, [7])])),), "twice"),
        ((td.DataLoader(DATASET, sampler=td.DistributedSampler(DATASET, 2, 0)),), "other ranks"),
    ],
)
def test_a_wrong_form_is_refused_before_any_spend(data, message):
    refused((TypeError, ValueError), message, *data)


def test_a_generator_in_disguise_is_refused_before_any_spend():
    class Wrapped:
        batches = iter([(X, Y)])

        def __iter__(self):
            yield from self.batches

    refused(TypeError, "only once", Wrapped())


@given(
    rows=st.integers(0, 12),
    ranks=st.integers(1, 4),
    batch=st.integers(1, 5),
    drop=st.booleans(),
    shuffle=st.booleans(),
)
def test_ranks_see_each_row_of_a_loader_once(rows, ranks, batch, drop, shuffle):
    seen = []
    for rank in range(ranks):
        sampler = td.DistributedSampler(range(rows), ranks, rank, shuffle=shuffle, drop_last=drop)
        loader = td.DataLoader(range(rows), batch, sampler=sampler, drop_last=drop)
        source = Source(loader, CollateAlone(False, False), rank, ranks, shared=False)
        seen += [int(row) for block, _ in source for row in block]
    assert source.disjoint and sorted(seen) == list(range(rows))


def test_rows_too_many_to_keep_are_passed_over_again_with_the_same_result(monkeypatch):
    small, large = Counting(X, Y), Counting(X, Y)
    kept = new().fit(small)
    monkeypatch.setattr(count, "KEPT_BYTES", 0)
    monkeypatch.setattr("torchdpreg.estimators.driving.STREAM_SPARE_BYTES", 0)
    assert_same_model(new().fit(large), kept)
    assert small.passes <= 3 and large.passes > 20


def test_names_are_kept_and_checked():
    frame = pd.DataFrame(COLUMNS)
    model = new().fit(frame, Y)
    assert model.feature_names_ == ["a", "b", "c"]
    assert torch.equal(model.predict(frame[["c", "a", "b"]].assign(extra="text")), model.predict(X))
    with pytest.raises(ValueError, match="no column 'b'"):
        model.predict(frame.rename(columns={"b": "B2"}))


@pytest.mark.parametrize(
    "table",
    [pd.DataFrame, pl.DataFrame, pa.table, lambda d: pd.DataFrame(d).astype({"cut": "category"})],
)
def test_text_is_encoded_from_declared_levels_only(table):
    cut = np.array(["Fair", "Good", " ideal"])[np.arange(3000) % 3].tolist()
    cut[:2] = "SECRET", None
    frame, y = table({**COLUMNS, "cut": cut}), Y + 3 * (np.arange(3000) % 3)
    model, loaded = new().fit(frame, y, levels={"cut": ["Fair", "Good", "Ideal"]}), new()
    loaded.load_state_dict(model.state_dict())
    assert loaded.feature_names_[3:] == ["cut=Good", "cut=Ideal"]
    np.testing.assert_allclose(loaded.coef_[3:], [3, 6], atol=0.3)
    with pytest.warns(UserWarning, match="1 cell.* of 'cut' could not be read"):
        predicted = loaded.predict(frame)
    at_the_mean = torch.cat([torch.tensor(X[:2]), loaded.mean_[3:].expand(2, 2)], dim=1)
    torch.testing.assert_close(predicted[:2], loaded.predict(at_the_mean))


class Watched(nn.Sequential):
    calls = None

    def forward(self, x):
        Watched.calls.append((len(x), self.training or torch.is_grad_enabled()))
        return super().forward(x)


@pytest.mark.parametrize("on_disk", [False, True])
def test_a_backbone_runs_once_frozen_and_is_left_as_it_was(on_disk, tmp_path):
    backbone = Watched(nn.ReLU(inplace=True), nn.BatchNorm1d(3), nn.Dropout(), nn.Tanh()).double()
    backbone[3].eval()
    original, Watched.calls = X.copy(), []
    stream = iter(td.DataLoader(DATASET, 100)) if on_disk else [tensors(X, Y)]
    model = new().fit(stream, backbone=backbone, cache=tmp_path if on_disk else None)
    # The probe's batches of made-up rows have at most four.
    assert sum(rows for rows, _ in Watched.calls if rows > 4) == 3000
    assert not any(unfrozen for _, unfrozen in Watched.calls)
    assert [m.training for m in backbone.modules()] == [True, True, True, True, False]
    assert (
        backbone[1].num_batches_tracked == 0
        and not os.listdir(tmp_path)
        and np.array_equal(X, original)
    )
    with torch.no_grad():
        assert_same_model(model, new().fit(backbone.eval()(torch.tensor(X)), Y))


class Centring(nn.Module):
    def forward(self, x):
        return x - x.mean(dim=0)


@pytest.mark.parametrize(
    "backbone", [nn.BatchNorm1d(3, track_running_stats=False), Centring(), nn.Softmax(dim=0)]
)
def test_a_backbone_that_mixes_rows_is_refused(backbone):
    refused(ValueError, "mixes rows", X, Y, backbone=backbone)


def test_a_disk_cache_is_owner_only_and_gone_after_a_failure(tmp_path):
    with private_file(tmp_path) as file:
        assert stat.S_IMODE(os.fstat(file.fileno()).st_mode) == 0o600

    def failing():
        yield X, Y
        raise OSError

    with pytest.raises(OSError):
        new().fit(failing(), cache=tmp_path)
    assert not os.listdir(tmp_path)
    refused(ValueError, "existing folder", X, Y, cache=tmp_path / "missing")


def test_progress_shows_on_a_terminal_only(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(session, "_PROGRESS_DELAY", 0.0)
    for stream in (Terminal(), io.StringIO()):
        monkeypatch.setattr("sys.stderr", stream)
        PrivateLinearRegression(epsilon=1.0, seed=0).fit(*linear_data())
        assert ("of the budget" in stream.getvalue()) == stream.isatty()


def test_finished_passes_are_freed_without_the_garbage_collector():
    gc.collect()
    gc.disable()
    try:
        PrivateLinearRegression(epsilon=1.0, seed=0).fit(*linear_data())
        assert not [item for item in gc.get_objects() if type(item) is session.Sweep]
    finally:
        gc.enable()
