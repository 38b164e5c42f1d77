"""Fashion-MNIST (Xiao, Rasul and Vollgraf), from Debian's dataset-fashion-mnist or any folder."""

import gzip
import os
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

FOLDER = Path(os.environ.get("FASHION_MNIST", "/usr/share/datasets/fashion-mnist"))


def load(split: str) -> tuple[Tensor, Tensor]:
    """The "train" or "t10k" pixels (rows, 784) as bytes, and the labels."""

    def read(name: str, header: int) -> Tensor:
        with gzip.open(FOLDER / f"{split}-{name}-ubyte.gz") as file:
            return torch.tensor(np.frombuffer(file.read(), np.uint8, offset=header))

    return read("images-idx3", 16).reshape(-1, 784), read("labels-idx1", 8).long()
