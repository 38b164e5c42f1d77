"""Fits on a stand-in device, and the use of threads."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.tables import shops
from tests.passes.stand_in import StandIn
from torchdpreg import PrivateGaussian, PrivateLinearRegression, PrivateLogisticRegression
from torchdpreg.algorithms.heads import schedule
from torchdpreg.algorithms.solve import phase
from torchdpreg.lightning import PrivateFit
from torchdpreg.passes import sweep
from torchdpreg.passes.devices import CPU, Places
from torchdpreg.passes.threads import threads_for
from torchdpreg.statistics.base import Total
from torchdpreg.statistics.products import exact_product

LINEAR = partial(PrivateLinearRegression, epsilon=30.0, seed=0)
HEAD = partial(PrivateLogisticRegression, epsilon=30.0, seed=0, classes=range(3))
BINARY = partial(PrivateLogisticRegression, epsilon=30.0, seed=0)
FITS = {
    "linear": (LINEAR, 3, lambda x: x[:, 0] - x[:, 1]),
    "binary": (BINARY, 3, lambda x: (x[:, 0] + x[:, 2].mul(1e3).sin() > 0).long()),
    "curves": (partial(LINEAR, curves=True), 2, lambda x: x[:, 0].abs()),
    "head": (HEAD, 140, lambda x: x[:, :3].argmax(dim=1)),
}


@pytest.fixture(autouse=True)
def few_steps(monkeypatch):
    monkeypatch.setattr(schedule, "MANY_STEPS", 12)
    monkeypatch.setattr(phase, "MOST_STEPS", 2)


def features(rows, width):
    """With a missing cell and a code, which a device must leave out without removing them."""
    x = torch.randn(rows, width, generator=torch.Generator().manual_seed(0))
    x[0, 1], x[1, 1] = torch.nan, -1e9
    return x


@pytest.mark.parametrize("float64", [True, False])
@pytest.mark.parametrize("name", FITS)
def test_a_device_gives_the_cpus_fit_and_runs_the_model(name, float64):
    make, width, target = FITS[name]
    x = features(1500, width)
    y = target(x.nan_to_num().clamp(-9, 9))
    reference = make().fit(x, y)
    with StandIn(float64) as stand_in:
        there = x.to(stand_in.device)
        model = make().to(stand_in.device).fit(there, y.to(stand_in.device))
        assert (stand_in.ran["_int_mm"] + stand_in.ran["mm"] > 30) == (float64 or name == "head")
        outputs = [model(there[2:]), model.to_module()(there[2:])]
        outputs.append(reference.to(stand_in.device)(there[2:]))
        assert {o.device for o in (*outputs, model.predict(x[2:]))} == {stand_in.device}
        outputs = [output.cpu() for output in outputs]
        assert model.coef_.dtype == torch.float64 and "Guarantee" in str(model.report())
        again = make()
        again.load_state_dict(model.state_dict())
        reference.cpu()
    for output in (*outputs, again(x[2:])):
        torch.testing.assert_close(output, reference(x[2:]), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("curves", [False, True])
def test_a_device_looks_levels_up(curves):
    table = shops(np.full(40, 30))
    levels = {"shop": sorted(set(table["shop"]))}
    here = LINEAR(curves=curves).fit(table, "y", levels=levels)
    with StandIn(True) as stand_in:
        there = LINEAR(curves=curves).to(stand_in.device).fit(table, "y", levels=levels).cpu()
    torch.testing.assert_close(there.coef_, here.coef_)


def test_a_gaussian_on_a_device_without_float64():
    x = features(500, 2)[2:]
    expected = PrivateGaussian(epsilon=30.0, seed=0).fit(x)(x)
    with StandIn(float64=False) as stand_in:
        model = PrivateGaussian(epsilon=30.0, seed=0).double().to(stand_in.device)
        density = model.fit(x)(x.to(stand_in.device))
        assert density.device == stand_in.device
        torch.testing.assert_close(density.cpu(), expected)


@pytest.mark.parametrize(("name", "float64"), [("linear", True), ("head", True), ("head", False)])
def test_a_device_waits_about_once_a_release_however_many_chunks(monkeypatch, name, float64):
    monkeypatch.setattr(sweep, "chunk_rows", lambda width: 500)
    monkeypatch.setattr(sweep, "_INTEGER_CHUNK_ROWS", 500)
    make, width, target = FITS[name]
    x = features(1500, width)
    with StandIn(float64) as stand_in:
        model = make().to(stand_in.device)
        Places.on(stand_in.device)
        probes = stand_in.waits.total()
        model.fit(x, target(x))
        assert 0 < stand_in.waits.total() - 2 * probes <= len(model.ledger.releases)


@pytest.mark.parametrize(
    ("refused", "floats", "integers"),
    [
        ((), True, True),
        (["_int_mm"], True, True),
        (["bucketize"], True, False),
        (["log_"], False, True),
    ],
)
def test_what_a_device_lacks_is_left_to_the_cpu(refused, floats, integers):
    with StandIn(refused=refused) as stand_in:
        expected = (stand_in.device if able else CPU for able in (floats, integers))
        assert Places.on(stand_in.device) == Places(*expected)


def test_a_trainer_on_a_device_without_float64(monkeypatch):
    # Lightning makes tensors from numbers, which torch does out of the stand-in's sight.
    real = torch.tensor
    monkeypatch.setattr(torch, "tensor", lambda *a, device=None, **k: real(*a, **k).to(device))

    class Accelerator(CPUAccelerator):
        def setup_device(self, device):
            """Any device will do."""

    x = features(600, 2)[2:]
    loader = DataLoader(TensorDataset(x, x.sum(dim=1)), batch_size=300)
    with StandIn(float64=False) as stand_in:
        strategy = SingleDeviceStrategy(stand_in.device, Accelerator())
        quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        trainer = Trainer(
            strategy=strategy, enable_model_summary=False, inference_mode=False, **quiet
        )
        module = PrivateFit(LINEAR())
        trainer.fit(module, loader)
        assert trainer.test(module, loader, verbose=False)[0]["test/mse"] < 0.05


@pytest.mark.parametrize("fails", [False, True])
def test_small_sums_use_one_thread_and_the_setting_is_restored(monkeypatch, fails):
    seen, add = set(), Total.add

    def spy(total, rows):
        seen.add(torch.get_num_threads())
        if fails:
            raise KeyboardInterrupt
        add(total, rows)

    monkeypatch.setattr(Total, "add", spy)
    x = features(9000, 3)[2:]
    torch.set_num_threads(2)
    try:
        with pytest.raises(KeyboardInterrupt) if fails else torch.no_grad():
            PrivateGaussian(epsilon=1.0, seed=0).fit(x)
        assert seen == {1} and torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(1)


def test_a_thread_that_starts_during_small_work_gets_the_callers_threads():
    torch.set_num_threads(2)
    try:
        before = torch.__config__.parallel_info()
        with threads_for(1), ThreadPoolExecutor(1) as pool:
            assert (torch.get_num_threads(), pool.submit(torch.get_num_threads).result()) == (1, 2)
            assert "mkl_get_max_threads() : 2" not in torch.__config__.parallel_info()
        assert torch.__config__.parallel_info() == before
    finally:
        torch.set_num_threads(1)


@pytest.mark.parametrize("sizes", [(2, 3, 2), (16, 16, 8), (24, 16, 8), (17, 1025, 9)])
def test_a_devices_int8_kernel_is_used_at_any_size(sizes):
    rows, terms, columns = sizes
    values = torch.arange((rows + columns) * terms).mul(37).to(torch.int8).reshape(-1, terms)
    left, right = values[:rows], values[rows:].T.contiguous()
    with StandIn() as stand_in:
        there = left.to(stand_in.device), right.to(stand_in.device)
        assert exact_product(*there).cpu().long().equal(left.long() @ right.long())
        assert stand_in.ran["_int_mm"] and not stand_in.ran["mm"]
