import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import torch
from lightning.pytorch import Callback, Trainer

from torchdpreg.audit.subjects import SUBJECTS

ROOT = Path(__file__).parent.parent
FIXTURES = ROOT / "tests" / "fixtures"
COEF = np.array([1.0, -2.0, 0.5])
# One of each estimator.
EVERY = [subject for subject in SUBJECTS if "," not in subject.name]


def linear_data(rows=5000, seed=0, noise=1.0):
    random = np.random.default_rng(seed)
    x = random.normal(size=(rows, 3))
    return x, x @ COEF + 4 + noise * random.normal(size=rows)


def binary_data(rows=5000, seed=0, offset=0.0):
    random = np.random.default_rng(seed)
    x = random.normal(size=(rows, 3))
    return x, (x @ COEF + offset + random.logistic(size=rows) > 0).astype(int)


def tensors(*arrays):
    return tuple(torch.as_tensor(array) for array in arrays)


def r2(model, x, y):
    return 1 - np.mean((model.predict(x).numpy() - y) ** 2, axis=0) / np.var(y, axis=0)


def least_squares(x, y):
    return np.linalg.lstsq(x - x.mean(axis=0), y - y.mean(axis=0), rcond=None)[0]


def assert_same_model(one, other, rtol=1e-6):
    """Equal up to rounding: far closer than two draws of the noise would be."""
    ours, theirs = dict(one.named_buffers()), dict(other.named_buffers())
    assert ours.keys() == theirs.keys() and len(ours) > 1
    for name in ours.keys() - {"_anchor"}:
        torch.testing.assert_close(ours[name], theirs[name], rtol=rtol, atol=1e-7, equal_nan=True)


def start_python(*arguments, **options):
    environment = {**os.environ, "PYTHONPATH": str(ROOT), "GLOO_SOCKET_IFNAME": "lo"}
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        env=environment,
        text=True,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        **options,
    )


def finish(process, timeout=240):
    try:
        output = process.communicate(timeout=timeout)[0]
    finally:
        process.terminate()
    assert process.returncode == 0, output
    return output


def run_python(*arguments):
    return finish(start_python(*arguments))


class Counting:
    """Batches that count the passes begun over them."""

    def __init__(self, x, y, size=500):
        self.x, self.y, self.size, self.passes = x, y, size, 0

    def __iter__(self):
        self.passes += 1
        for start in range(0, max(len(self.x), 1), self.size):
            yield self.x[start : start + self.size], self.y[start : start + self.size]


def torchrun(*arguments):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    return run_python(
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
        *arguments,
    )


def trainer(**options):
    return Trainer(
        **{
            "accelerator": "cpu",
            "devices": 1,
            "enable_progress_bar": False,
            "enable_model_summary": False,
        }
        | options
    )


class Crash(Callback):
    """Saves a checkpoint in the middle of a pass, and then fails."""

    def __init__(self, epoch=1, batch=3, path="crash.ckpt"):
        self.when, self.path = (epoch, batch), path

    def on_train_batch_end(self, trainer, module, outputs, batch, index):
        if (trainer.current_epoch, index) == self.when:
            trainer.save_checkpoint(self.path)
            raise OSError("crash")
