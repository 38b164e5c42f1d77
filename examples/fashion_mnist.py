"""A private head on a frozen backbone, for Fashion-MNIST (Xiao, Rasul and Vollgraf).

Usage: python examples/fashion_mnist.py [FOLDER]
FOLDER holds the four .gz files. By default it is where Debian's dataset-fashion-mnist puts them.
"""

import gzip
import sys
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from torchdpreg import PrivateLogisticRegression

FOLDER = Path(sys.argv[1] if len(sys.argv) > 1 else "/usr/share/datasets/fashion-mnist")


def load(split: str) -> tuple[Tensor, Tensor]:
    def read(name: str, header: int) -> Tensor:
        path = FOLDER / f"{split}-{name}-ubyte.gz"
        if not path.is_file():
            sys.exit(f"{path} is missing. Install dataset-fashion-mnist, or name the folder.")
        return torch.tensor(np.frombuffer(gzip.decompress(path.read_bytes())[header:], np.uint8))

    return read("images-idx3", 16).reshape(-1, 1, 28, 28) / 255, read("labels-idx1", 8).long()


# Random filters stand in for a pretrained network. A backbone must not have seen the private rows.
backbone = nn.Sequential(nn.Conv2d(1, 32, 5), nn.ReLU(), nn.AvgPool2d(4), nn.Flatten())

loader = DataLoader(TensorDataset(*load("train")), batch_size=256)
head = PrivateLogisticRegression(epsilon=3.0, delta=1e-5, classes=range(10))
print(head.fit(loader, backbone=backbone).report())

model = nn.Sequential(backbone, head.to_linear())

images, labels = load("t10k")
with torch.no_grad():
    predicted = torch.cat([model(batch).argmax(dim=1) for batch in images.split(256)])
print(f"Test accuracy: {(predicted == labels).float().mean():.1%}")
