"""Real tasks for heads, embedded by real backbones and cached.

HEAD_TASKS names the folder of the tasks. docs/benchmarks.md says what it holds.
"""

import io
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from benchmarks.common import CACHE

MINILM, E5 = "sentence-transformers/all-MiniLM-L6-v2", "intfloat/e5-small-v2"
DISTILBERT = "distilbert/distilbert-base-uncased"
DINOV2, RESNET = "facebook/dinov2-small", "microsoft/resnet-50"
SIDE, MEAN, DEVIATION = 112, (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)

Split = tuple[Tensor, Tensor]


@dataclass(frozen=True)
class Task:
    name: str
    backbone: str

    @property
    def model(self) -> str:
        return self.backbone.split("/")[1]


CLASSIFICATIONS = (
    Task("clinc150", MINILM),
    Task("hwu64", E5),
    Task("emotion", E5),
    Task("atis", DISTILBERT),
    Task("cifar10", DINOV2),
    Task("cifar10", RESNET),
)
SIMILARITY = Task("stsb", MINILM)


def read(name: str) -> pd.DataFrame:
    if "HEAD_TASKS" not in os.environ:
        raise SystemExit("Set HEAD_TASKS to the folder of the tasks: see docs/benchmarks.md.")
    folder = Path(os.environ["HEAD_TASKS"])
    if name == "cifar10":
        return pd.read_parquet(folder / "cifar10.parquet")
    return pd.read_csv(folder / f"{name}.csv.gz", keep_default_na=False)


def pixels(jpegs: pd.Series) -> Tensor:
    """The images, scaled and normalised as for ImageNet."""
    from PIL import Image

    images = (Image.open(io.BytesIO(jpeg)).convert("RGB") for jpeg in jpegs)
    scaled = np.stack([image.resize((SIDE, SIDE), Image.Resampling.BICUBIC) for image in images])
    x = (torch.from_numpy(scaled) / 255 - torch.tensor(MEAN)) / torch.tensor(DEVIATION)
    return x.permute(0, 3, 1, 2).contiguous()


@torch.inference_mode()
def _of_images(backbone: str, jpegs: pd.Series) -> Tensor:
    from transformers import AutoModel

    model = AutoModel.from_pretrained(backbone)
    batches = (pixels(jpegs[at : at + 16]) for at in range(0, len(jpegs), 16))
    return torch.cat([model(batch).pooler_output.flatten(1) for batch in batches])


def _of_texts(backbone: str, texts: pd.Series) -> Tensor:
    from sentence_transformers import SentenceTransformer

    prompt = "query: " if backbone == E5 else None
    # A model without a pooling of its own gets the mean of its tokens.
    model = SentenceTransformer(backbone, device="cpu")
    return model.encode(list(texts), prompt=prompt, batch_size=64, convert_to_tensor=True).clone()


def load(task: Task) -> tuple[Split, Split]:
    """The training and test (features, target). Classes are numbered in order of name."""
    path = CACHE / f"{task.name}-{task.model}.pt"
    if not path.exists():
        rows = read(task.name)
        if "score" in rows:
            first, second = (_of_texts(task.backbone, rows[name]) for name in ("first", "second"))
            x, y = (first - second).abs(), torch.tensor(rows["score"].to_numpy())
        else:
            images = "jpeg" in rows
            embed = _of_images if images else _of_texts
            x = embed(task.backbone, rows["jpeg" if images else "text"])
            y = torch.tensor(pd.factorize(rows["label"], sort=True)[0])
        train = torch.tensor((rows["split"] == "train").to_numpy())
        CACHE.mkdir(exist_ok=True)
        torch.save(((x[train], y[train]), (x[~train], y[~train])), path)
    return torch.load(path, weights_only=True)


def class_names(task: Task) -> Tensor:
    """The embedding of each class's name, with spaces for its underscores."""
    path = CACHE / f"{task.name}-{task.model}-names.pt"
    if not path.exists():
        names = read(task.name)["label"].drop_duplicates().sort_values().str.replace("_", " ")
        CACHE.mkdir(exist_ok=True)
        torch.save(_of_texts(task.backbone, names), path)
    return torch.load(path, weights_only=True)
