"""A private head on Fashion-MNIST pixels, beside a 20-epoch Opacus run."""

import statistics
import warnings
from collections.abc import Iterator
from functools import partial

from torch import Tensor, nn

from benchmarks import fashion
from benchmarks.common import alone, peak_growth, publish, table, timed
from benchmarks.rivals import opacus_fit
from torchdpreg import PrivateLogisticRegression

EPOCHS, BATCH = 20, 1024
# Opacus's learning rate at each epsilon.
RATES = {1.0: 0.25, 3.0: 0.5}
RUNS = 5


def head(epsilon: float) -> PrivateLogisticRegression:
    return PrivateLogisticRegression(epsilon=epsilon, delta=1e-5, classes=range(10))


class Repeated:
    """A loader of `times` the rows, made as it goes. Only its memory and time mean anything."""

    def __init__(self, x: Tensor, y: Tensor, times: int) -> None:
        self.x, self.y, self.times, self.passes = x, y, times, 0

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        for turn in range(self.times):
            for x, y in zip(self.x.split(1024), self.y.split(1024), strict=True):
                yield x + turn * 1e-3, y
        self.passes += 1


def memory(times: int) -> tuple[float, float, int]:
    """Seconds, MB and passes: in memory, or from a loader of several `times` the rows."""
    pixels, y = fashion.load("train")
    loader = Repeated(pixels.float().div_(255), y, times)
    data = (loader.x, y) if times == 1 else (loader,)
    return *timed(lambda: peak_growth(lambda: head(1.0).fit(*data))), loader.passes


def beside_opacus(epsilon: float) -> list[list[str]]:
    (x, y), (test_x, test_y) = fashion.load("train"), fashion.load("t10k")
    x, test_x = x / 255, test_x / 255

    def accuracy(model: nn.Module) -> float:
        return float((model(test_x).argmax(dim=1) == test_y).float().mean())

    settings = (nn.CrossEntropyLoss(), epsilon, 1e-5, EPOCHS, BATCH, RATES[epsilon])
    theirs, layer = timed(partial(opacus_fit, x, y, 10, *settings))
    fits = [timed(partial(head(epsilon).fit, x, y)) for _ in range(RUNS)]
    ours = statistics.median(seconds for seconds, _ in fits)
    found = [accuracy(model) for _, model in fits]
    spread = f"{statistics.mean(found):.2%} ({min(found):.2%} to {max(found):.2%})"
    return [
        [f"{epsilon:g}", "Opacus", f"{accuracy(layer):.2%}", f"{theirs:.1f}", ""],
        [f"{epsilon:g}", "torchdpreg", spread, f"{ours:.1f}", f"{ours / theirs:.2f}"],
    ]


def main() -> None:
    warnings.simplefilter("ignore")
    header = ["epsilon", "Method", "Test accuracy", "Seconds", "Time over Opacus's"]
    publish("head", table(header, [row for epsilon in RATES for row in beside_opacus(epsilon)]))
    rows = []
    for times in (1, 3, 10):
        seconds, growth, passes = alone(memory, times)
        name = f"{60_000 * times:,} x 784 " + ("in memory" if times == 1 else "from a loader")
        rows.append([name, passes or "", f"{growth:.0f}", f"{seconds:.0f}"])
    header = ["Input (float32)", "Passes", "Peak MB beyond the input", "Seconds"]
    publish("head-memory", table(header, rows))


if __name__ == "__main__":
    main()
