"""The CPU time of a fit with a real backbone, over that of a plain pass through the same rows.

HEAD_TASKS names the folder of the tasks. docs/benchmarks.md has the method.
"""

import sys
import time
import warnings
from collections.abc import Callable
from typing import Any
from unittest.mock import patch

import pandas as pd
import torch
from datasets import Dataset
from sentence_transformers import SentenceTransformer
from torch.utils.data import DataLoader
from transformers import AutoModel, AutoTokenizer, DataCollatorWithPadding

from benchmarks.common import publish, table
from benchmarks.pretrained_tasks import DINOV2, MINILM, RESNET, pixels, read
from torchdpreg import PrivateLogisticRegression
from torchdpreg.data.feed import Feed
from torchdpreg.estimators import driving, plain_fit

ROWS, PLAIN_BATCH = 1000, 32

# The plain pass, and the arguments of the fit.
Case = tuple[Callable[[], Any], tuple[Any, ...], Any]


def sample(task: str) -> tuple[pd.DataFrame, list[int]]:
    """Some of a task's rows, with ten classes."""
    rows = read(task).sample(ROWS, random_state=0)
    return rows, (pd.factorize(rows["label"], sort=True)[0] % 10).tolist()


def images(name: str) -> Case:
    rows, labels = sample("cifar10")
    model, x = AutoModel.from_pretrained(name), pixels(rows["jpeg"])
    return lambda: [model(b).pooler_output for b in x.split(PLAIN_BATCH)], (x, labels), model


def texts(task: str) -> Case:
    rows, labels = sample(task)
    model, x = SentenceTransformer(MINILM, device="cpu"), list(rows["text"])
    return lambda: model.encode(x, batch_size=PLAIN_BATCH), (x, labels), model


def collated(task: str) -> Case:
    rows, labels = sample(task)
    model, tokenizer = AutoModel.from_pretrained(MINILM), AutoTokenizer.from_pretrained(MINILM)
    tokens = Dataset.from_dict({**tokenizer(list(rows["text"])), "label": labels})
    loader = DataLoader(tokens, PLAIN_BATCH, collate_fn=DataCollatorWithPadding(tokenizer))
    return lambda: [model(**batch).pooler_output for batch in loader], (loader,), model


CASES = {
    "DINOv2-small, CIFAR-10": lambda: images(DINOV2),
    "ResNet-50, CIFAR-10": lambda: images(RESNET),
    "MiniLM as a `SentenceTransformer`, CLINC150": lambda: texts("clinc150"),
    "MiniLM as a `SentenceTransformer`, tweets": lambda: texts("emotion"),
    "MiniLM through a loader and a padding collator, CLINC150": lambda: collated("clinc150"),
}


def measure(plain: Callable[[], Any], data: tuple[Any, ...], backbone: Any) -> list[str]:
    """The plain pass's seconds, and over them those of the fit with and without its solve."""
    solve, embedded = plain_fit.fit, []

    def embed_first(job: driving.Job, feed: Feed, *rest: Any, **options: Any) -> None:
        list(feed)  # It fills the cache, as the first pass would.
        embedded.append(time.process_time())
        solve(job, feed, *rest, **options)

    start = time.process_time()
    with torch.inference_mode():
        plain()
    middle = time.process_time()
    with patch.object(plain_fit, "fit", embed_first):
        PrivateLogisticRegression(epsilon=1.0, classes=range(10)).fit(*data, backbone=backbone)
    ends, base = (time.process_time(), embedded[0]), middle - start
    return [f"{base:.1f} s", *(f"{(end - middle) / base:.2f}" for end in ends)]


def main(only: str = "") -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    lines = [[name, *measure(*make())] for name, make in CASES.items() if only in name]
    text = table(["Backbone and rows", "Plain pass", "`fit` over that", "Without the solve"], lines)
    if only:
        print(text)
    else:
        publish("backbones", text)


if __name__ == "__main__":
    main(*sys.argv[1:])
