"""Heads with many classes on made-up features, timed against one non-private float32 epoch."""

import statistics
import warnings
from contextlib import nullcontext
from functools import partial
from unittest.mock import patch

import torch
from torch import Tensor

from benchmarks.common import publish, table, timed
from benchmarks.descent import accuracy
from benchmarks.features import made_up
from torchdpreg import PrivateLogisticRegression
from torchdpreg.statistics import products

SIZES = [(40_000, 1024, 200), (8000, 4096, 1000)]


def epoch(x: Tensor, weights: Tensor) -> Tensor:
    """Two products and a softmax."""
    return (x @ weights.T).softmax(dim=1).T @ x


def measure(rows: int, width: int, classes: int) -> list[list[str]]:
    (x, y), (test_x, test_y) = made_up(rows, width, classes)
    weights, lines = torch.randn(classes, width) / width, []
    portable = patch.object(products, "product_on", lambda device: products.portable_product)
    paths = {"int8": nullcontext(), "float32": portable}
    if products.product_on(x.device) is products.portable_product:
        del paths["int8"]
    for name, path in paths.items():
        one = statistics.median(timed(partial(epoch, x, weights))[0] for _ in range(5))
        head = PrivateLogisticRegression(epsilon=3.0, delta=1e-5, classes=range(classes))
        with path:
            seconds, _ = timed(partial(head.fit, x, y))
        found = f"{accuracy(head(test_x), test_y):.1%}"
        size = f"{rows:,} x {width:,}, {classes:,} classes"
        lines.append([size, name, found, f"{seconds:.1f}", f"{seconds / one:.0f}"])
    return lines


def main() -> None:
    warnings.simplefilter("ignore")
    header = ["Features", "Products", "Test accuracy", "Seconds", "In epochs"]
    publish("classes", table(header, [line for size in SIZES for line in measure(*size)]))


if __name__ == "__main__":
    main()
