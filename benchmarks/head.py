"""A private head on Fashion-MNIST pixels, beside a small grid of Opacus runs."""

import statistics
import warnings
from collections.abc import Iterator
from functools import partial

from torch import Tensor, nn

from benchmarks import fashion
from benchmarks.common import alone, peak_growth, publish, table, timed
from benchmarks.rivals import opacus_fit
from torchdpreg import PrivateLogisticRegression

# (epochs, batch size, learning rate at epsilon 1); the rate doubles at epsilon 3.
GRID = [(10, 512, 0.25), (20, 1024, 0.25), (40, 2048, 0.25)]


def head(epsilon: float) -> PrivateLogisticRegression:
    return PrivateLogisticRegression(epsilon=epsilon, delta=1e-5, classes=range(10))


class Repeated:
    """A loader of `times` the rows, made as it goes. Only its memory and time mean anything."""

    def __init__(self, x: Tensor, y: Tensor, times: int) -> None:
        self.x, self.y, self.times = x, y, times

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        for turn in range(self.times):
            for x, y in zip(self.x.split(1024), self.y.split(1024), strict=True):
                yield x + turn * 1e-3, y


def memory(times: int) -> tuple[float, float]:
    pixels, y = fashion.load("train")
    x = pixels.float().div_(255)
    return timed(
        lambda: peak_growth(
            lambda: head(1.0).fit(*((x, y) if times == 1 else (Repeated(x, y, times),)))
        )
    )


def main() -> None:
    warnings.simplefilter("ignore")
    (x, y), (test_x, test_y) = fashion.load("train"), fashion.load("t10k")

    def accuracy(model: nn.Module, scale: float) -> float:
        return float((model(test_x / scale).argmax(dim=1) == test_y).float().mean())

    rows = []
    for epsilon in (1.0, 3.0):
        runs = []
        for epochs, batch, rate in GRID:
            rate *= 1 if epsilon == 1 else 2
            seconds, layer = timed(
                partial(
                    opacus_fit,
                    x / 255,
                    y,
                    10,
                    nn.CrossEntropyLoss(),
                    epsilon,
                    1e-5,
                    epochs,
                    batch,
                    rate,
                )
            )
            runs.append((accuracy(layer, 255), seconds))
            rows.append(
                [
                    f"{epsilon:g}",
                    f"Opacus, {epochs} epochs, batch {batch}, rate {rate}",
                    f"{runs[-1][0]:.2%}",
                    f"{seconds:.1f}",
                    "",
                ]
            )
        for scale, name in ((255, "0..1"), (1, "0..255")):
            fits = [timed(partial(head(epsilon).fit, x / scale, y)) for _ in range(3)]
            seconds = statistics.median(seconds for seconds, _ in fits)
            found = ", ".join(f"{accuracy(model, scale):.2%}" for _, model in fits)
            rows.append(
                [
                    f"{epsilon:g}",
                    f"torchdpreg, pixels {name}",
                    found,
                    f"{seconds:.1f}",
                    f"{seconds / max(runs)[1]:.2f}",
                ]
            )
    publish(
        "head",
        table(
            ["epsilon", "Method", "Test accuracy", "Seconds", "Time over the best Opacus run's"],
            rows,
        ),
    )
    rows = []
    for times, name in ((1, "60,000 x 784 in memory"), (10, "600,000 x 784 from a loader")):
        seconds, growth = alone(memory, times)
        rows.append([name, f"{growth:.0f}", f"{growth / (188.16 * times):.2f}", f"{seconds:.0f}"])
    publish(
        "head-memory",
        table(
            ["Input (float32)", "Peak MB beyond the input", "Over the input's size", "Seconds"],
            rows,
        ),
    )


if __name__ == "__main__":
    main()
