"""A private head on scattering features of Fashion-MNIST, as in Tramer and Boneh (2021)."""

import time

import torch
from kymatio.scattering2d.frontend.torch_frontend import ScatteringTorch2D
from torch import Tensor

from benchmarks import fashion
from benchmarks.common import CACHE, publish, table
from torchdpreg import PrivateLogisticRegression


def features() -> tuple[Tensor, Tensor]:
    """The training and test features. Each depends on its own image alone."""
    path = CACHE / "scattering.pt"
    if not path.exists():
        scatter = ScatteringTorch2D(J=2, shape=(28, 28))
        parts = []
        for split in ("train", "t10k"):
            images = (fashion.load(split)[0] / 255).reshape(-1, 28, 28)
            maps = torch.cat([scatter(batch) for batch in images.split(128)])
            parts.append(torch.nn.functional.group_norm(maps, 27).flatten(1))
        CACHE.mkdir(exist_ok=True)
        torch.save(tuple(parts), path)
    return torch.load(path, weights_only=True)


def main() -> None:
    train, test = features()
    labels, test_labels = fashion.load("train")[1], fashion.load("t10k")[1]
    rows = []
    for run in range(2):
        start = time.perf_counter()
        head = PrivateLogisticRegression(epsilon=3, delta=1e-5, classes=range(10)).fit(
            train, labels
        )
        seconds = time.perf_counter() - start
        accuracy = (head.predict(test) == test_labels).float().mean()
        rows.append([run + 1, f"{accuracy:.2%}", f"{seconds:.0f}"])
    publish("scattering", table(["Run", "Test accuracy", "Seconds to fit"], rows))


if __name__ == "__main__":
    main()
