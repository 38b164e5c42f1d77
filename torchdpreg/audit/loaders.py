"""Datasets, streams, and loaders that repeat, drop or wrap their rows."""

import io
import math
import random
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch.utils.data import (
    DataLoader,
    Dataset,
    IterableDataset,
    TensorDataset,
    WeightedRandomSampler,
    default_collate,
)
from tqdm import tqdm

from torchdpreg.audit.outputs import seeded_generators
from torchdpreg.audit.subjects import EPSILON, LINEAR, quick
from torchdpreg.audit.trial import Check, Trial
from torchdpreg.data.synthetic import SyntheticRows
from torchdpreg.estimators.logistic import PrivateLogisticRegression

Items = list[tuple[Any, Any]]

# It divides the rows, so that without one of them `drop_last` would lose a whole batch.
BATCH = 50
# What a refusal of a loader says.
_REFUSAL = "(?i)loader"


class Listed(Dataset[Any]):
    """A dataset that hands out its items as they are, or through a `transform`."""

    def __init__(self, items: Items, transform: Callable[[Any], Any] = lambda x: x) -> None:
        self.items, self.transform = items, transform

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, index: int) -> Any:
        x, y = self.items[index]
        return self.transform(x), y


class Streamed(IterableDataset[Any]):
    """A stream that knows nothing of workers or ranks."""

    def __init__(self, items: Any) -> None:
        self.items = items

    def __iter__(self) -> Iterator[Any]:
        return (self.items[i] for i in range(len(self.items)))


class _Wrapper:
    """A user's own wrapper, which the library cannot know."""

    def __init__(self, loader: DataLoader[Any]) -> None:
        self.loader = loader

    def __iter__(self) -> Iterator[Any]:
        return iter(self.loader)


def datasets() -> tuple[TensorDataset, TensorDataset]:
    """Some rows, and the same without the first."""
    x, y = map(torch.from_numpy, LINEAR.data())
    return TensorDataset(x, y), TensorDataset(x[1:], y[1:])


def _dropping(rows: TensorDataset) -> DataLoader[Any]:
    return DataLoader(rows, BATCH, shuffle=True, drop_last=True)


def _weighted(rows: TensorDataset) -> DataLoader[Any]:
    sampler = WeightedRandomSampler([1.0] * len(rows), 3 * len(rows))
    return DataLoader(rows, BATCH, sampler=sampler)


def _centred_by_collation(rows: TensorDataset) -> DataLoader[Any]:
    def collate(items: Items) -> Any:
        x, y = default_collate(items)
        return x - x.mean(dim=0) / 2, y

    return DataLoader(rows, BATCH, collate_fn=collate)


def _in_tqdm(loader: DataLoader[Any]) -> Any:
    return tqdm(loader, file=io.StringIO())


def _in_fabric(loader: DataLoader[Any]) -> Any:
    from lightning.fabric import Fabric

    return Fabric(accelerator="cpu", devices=1).setup_dataloaders(loader)


def _loaders(build: Callable[[TensorDataset], Any], refusal: str | None, trial: Trial) -> None:
    trial.neighbours(lambda rows: quick().fit(build(rows)), *datasets(), refusal=refusal)


def _wrapped(wrap: Callable[[DataLoader[Any]], Any], trial: Trial) -> None:
    for build in (_dropping, _weighted):
        _loaders(lambda rows, build=build: wrap(build(rows)), _REFUSAL, trial)  # type: ignore[misc]


def _one_shot(trial: Trial) -> None:
    def fit(rows: TensorDataset) -> Any:
        return quick().fit(iter([rows[:BATCH], rows[BATCH:]]), cache=trial.folder, ranks="local")

    trial.neighbours(fit, *datasets())


def _labels(classes: list[Any], convert: Callable[[Any], Any], trial: Trial) -> None:
    """One odd label must not change the type that the rest of its batch is read in."""

    def fit(items: Items) -> Any:
        model = PrivateLogisticRegression(epsilon=EPSILON, classes=classes, seed=0)
        return model.fit(Listed([(x, y and convert(y)) for x, y in items]))

    items = [(row, classes[int(score > 0)]) for row, score in zip(*LINEAR.data(), strict=True)]
    trial.neighbours(fit, items, [(items[0][0], math.nan), *items], [*items, (items[0][0], None)])


def _unreadable_row(trial: Trial) -> None:
    def fit(items: Items) -> Any:
        return quick().fit(Listed(items, lambda x: [float(x)]))

    items: Items = [(str(value), 0) for value in LINEAR.data()[1][: 4 * BATCH]]
    trial.neighbours(fit, items, [("twelve", 0), *items], [*items, (None, 0)])


def _rows_as_lists(trial: Trial) -> None:
    rows: Any = LINEAR.data()[0][: 4 * BATCH].tolist()
    trial.neighbours(lambda items: quick().fit(DataLoader(items, 8 * BATCH)), rows, rows[1:])


def _random_transform(trial: Trial) -> None:
    """If others can know the draws, then one row more shifts those of all the rows after it."""

    def draws() -> list[tuple[float, ...]]:
        seen: list[tuple[float, ...]] = []

        def transform(x: Any) -> Any:
            seen.append(
                (float(torch.rand((), dtype=torch.float64)), np.random.rand(), random.random())
            )
            return x

        with seeded_generators():
            quick(seed=None).fit(Listed(items, transform))
        return seen

    items = list(zip(*LINEAR.data(), strict=True))
    sources = zip(
        ("torch", "NumPy", "Python"),
        zip(*draws(), strict=True),
        zip(*draws(), strict=True),
        strict=True,
    )
    trial.found(
        f"rows are read under a {name} generator that the caller's seed gives away"
        for name, one, other in sources
        if set(one) & set(other)
    )
    # The draws change no value here, but the generators' states would count the rows.
    transform = lambda x: x + 0 * (float(torch.rand(())) + np.random.rand() + random.random())  # noqa: E731
    trial.neighbours(lambda rows: quick().fit(Listed(rows, transform)), items, items[1:])


def _synthetic(trial: Trial) -> None:
    trial.neighbours(lambda rows: quick().fit(SyntheticRows(rows, 3)), 8192, 8193)


CHECKS = (
    Check("a shuffled loader with drop_last", partial(_loaders, _dropping, None)),
    Check("a loader with a weighted sampler", partial(_loaders, _weighted, _REFUSAL)),
    Check("a collate_fn that mixes rows", partial(_loaders, _centred_by_collation, None)),
    Check("loaders in tqdm", partial(_wrapped, _in_tqdm)),
    Check("loaders in Fabric", partial(_wrapped, _in_fabric), ("lightning",)),
    Check("loaders in a user's wrapper", partial(_wrapped, _Wrapper)),
    Check(
        "a stream with two workers",
        partial(_loaders, lambda rows: DataLoader(Streamed(rows), BATCH, num_workers=2), None),
    ),
    Check("an iterator, cached on disk", _one_shot),
    Check("synthetic rows", _synthetic),
    Check(
        "a Dataset with large class codes", partial(_labels, [2**24 + 1, 2**24 + 3], torch.tensor)
    ),
    Check("a Dataset with text labels", partial(_labels, ["no", "yes"], lambda y: y)),
    Check("a Dataset that raises on one row", _unreadable_row),
    Check("a Dataset of lists", _rows_as_lists),
    Check("a Dataset with a random transform", _random_transform),
)
