"""Nothing that is stored holds a row, an un-noised sum, the row count or a random state."""

import contextlib
import copy
import io
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback

from tests.helpers import Crash, linear_data, trainer
from torchdpreg import PrivateLinearRegression
from torchdpreg.lightning import PrivacyMonitor, PrivateFit, RegressionDataModule
from torchdpreg.passes.sweep import Sweep
from torchdpreg.statistics.base import Total

ROWS, BATCH = 2999, 23
BATCHES = -(-ROWS // BATCH)
X, Y = linear_data(ROWS)


def words(blob):
    """Every eight bytes of `blob`, at any offset."""
    return np.concatenate(
        [np.frombuffer(blob[start:][: (len(blob) - start) // 8 * 8], "<u8") for start in range(8)]
    )


def leaks(blob, secrets):
    values = np.concatenate([np.ravel(secret) for secret in secrets])
    values = values[values.view("<u8") % 2**24 != 0]  # Round numbers occur by chance.
    return bool(
        np.isin(words(blob), np.r_[values.view("<u8"), values.byteswap().view("<u8")]).any()
    )


def saved(value):
    buffer = io.BytesIO()
    torch.save(value, buffer)
    return buffer.getvalue()


def leaves(value):
    if isinstance(value, dict):
        return [*value, *leaves(list(value.values()))]
    return (
        [leaf for item in value for leaf in leaves(item)]
        if isinstance(value, list | tuple)
        else [value]
    )


def test_the_search_finds_a_planted_value():
    assert leaks(saved({"kept": torch.tensor(X[5:6])}), [X]) and leaks(
        pickle.dumps(float(Y[7])), [Y]
    )


@pytest.mark.parametrize("crashing", [False, True])
def test_nothing_stored_at_any_moment_holds_a_secret(crashing, monkeypatch):
    if crashing:  # With no rows kept, each request takes a pass, and the crash comes mid-fit.
        start = Sweep.__init__
        monkeypatch.setattr(
            Sweep, "__init__", lambda s, asked, _, *rest: start(s, asked, {}, *rest)
        )
    secrets, blobs, totals, real = [X, Y], [], [], Total.add

    def add(self, rows):
        real(self, rows)
        totals.append(self)
        secrets.append(self._block.numpy().copy())

    class Snapshots(Callback):
        def on_train_batch_end(self, runner, module, outputs, batch, index):
            if index in (60, BATCHES):
                runner.save_checkpoint(f"{runner.current_epoch}-{index}.ckpt")
                blobs.extend(
                    [
                        pickle.dumps(module.estimator),
                        saved(module.state_dict()),
                        saved(copy.deepcopy(module.estimator)),
                    ]
                )

    monkeypatch.setattr(Total, "add", add)
    module = PrivateFit(PrivateLinearRegression(epsilon=1.0))
    callbacks = [PrivacyMonitor(), Snapshots(), *[Crash(6, 70)] * crashing]
    with pytest.raises(OSError) if crashing else contextlib.nullcontext():
        trainer(callbacks=callbacks).fit(
            module, RegressionDataModule.from_tensors(X, Y, batch_size=BATCH)
        )
    blobs += [
        pickle.dumps(module),
        *(path.read_bytes() for path in Path().rglob("*") if path.is_file()),
    ]
    assert len(secrets) > 6 and not any(leaks(blob, secrets) for blob in blobs)
    assert not any(total._block.any() for total in totals)
    assert not any(name in blob for blob in blobs for name in (b"PCG64", b"MT19937", b"rng_state"))
    for path in Path().rglob("*.ckpt"):
        counters = [leaf for leaf in leaves(torch.load(path)) if isinstance(leaf, int)]
        assert max(counters) < 20  # Passes only: no count of rows or batches.
