"""Tensors, datasets, files and synthetic rows as a LightningDataModule."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader, Dataset

from torchdpreg.data.arrays import from_list
from torchdpreg.data.columns.names import Column
from torchdpreg.data.declared import Declared, Levels, NaValues
from torchdpreg.data.formats.dialect import TextOptions
from torchdpreg.data.formats.files import FileRows, Paths
from torchdpreg.data.formats.typed import AsNumbers
from torchdpreg.data.loading.reach import is_a
from torchdpreg.data.shards import InMemory, Shardable
from torchdpreg.data.spool import Cache
from torchdpreg.data.synthetic import SyntheticRows
from torchdpreg.lightning.fit import PrivateFit


def _unchanged(batch: Any) -> Any:
    return batch


def _sliceable(data: Any, name: str) -> Any:
    """A list or a Hugging Face column as an array. No cell is converted yet."""
    listed = isinstance(data, list | tuple) or is_a(data, "datasets", "Column")
    return from_list(list(data), name, numeric=False) if listed else data


def _loader(rows: Shardable, collate: Callable[[Any], Any] = _unchanged) -> DataLoader[Any]:
    return DataLoader(rows, batch_size=None, collate_fn=collate)


class RegressionDataModule(LightningDataModule):
    """Rows that appear once a pass, across workers and ranks. Make one with a class method.

    `validation` and `test` are held-out rows, given as the training rows are. Metrics on them are
    not private. A plain `estimator.fit` takes a data module too.
    """

    def __init__(
        self,
        train: DataLoader[Any],
        validation: DataLoader[Any] | None = None,
        test: DataLoader[Any] | None = None,
    ) -> None:
        super().__init__()
        self._train, self._validation, self._test = train, validation, test

    # These name their class, and not `Self`, since only then can LightningCLI call them from YAML.

    @classmethod
    def from_tensors(
        cls,
        X: Any,
        y: Any = None,
        *,
        levels: Levels | None = None,
        batch_size: int | None = None,
        validation: tuple[Any, Any] | None = None,
        test: tuple[Any, Any] | None = None,
    ) -> "RegressionDataModule":
        """Tensors, arrays, frames or texts. Every rank passes all rows, and takes its share."""
        if batch_size is not None and (not isinstance(batch_size, int) or batch_size < 1):
            raise ValueError(f"batch_size must be a whole number above 0, not {batch_size!r}.")

        def loader(pair: tuple[Any, Any]) -> DataLoader[Any]:
            x, y = map(_sliceable, pair, "Xy")
            return _loader(InMemory(x, y, batch_size, levels))

        return cls(
            loader((X, y)), *(None if pair is None else loader(pair) for pair in (validation, test))
        )

    @classmethod
    def from_dataset(
        cls,
        dataset: Dataset[Any],
        *,
        batch_size: int = 1024,
        num_workers: int = 0,
        validation: Dataset[Any] | None = None,
        test: Dataset[Any] | None = None,
    ) -> "RegressionDataModule":
        """A dataset of (x, y) rows.

        Ranks share a map-style dataset by index. An iterable one is read without workers, and on
        several ranks must give each its own rows.
        """

        def loader(rows: Dataset[Any]) -> DataLoader[Any]:
            return DataLoader(rows, batch_size, num_workers=num_workers)

        return cls(
            loader(dataset),
            *(None if rows is None else loader(rows) for rows in (validation, test)),
        )

    @classmethod
    def from_files(
        cls,
        paths: Paths,
        target: Column | Sequence[Column] | None,
        *,
        features: Sequence[Column] | None = None,
        exclude: Sequence[Column] | None = None,
        names: Sequence[Column] | None = None,
        person: Column | None = None,
        levels: Levels | None = None,
        categorical: Sequence[Column] | None = None,
        na_values: NaValues | None = None,
        day_first: bool | None = None,
        encoding: str | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        cache: Cache = True,
        validation: Paths | None = None,
        test: Paths | None = None,
    ) -> "RegressionDataModule":
        """Text, Parquet, Feather or .npy files, streamed. See docs/files.md.

        Args:
            paths: a file, folder or pattern, or a list of them.
            target: the target's column, several of them, or None to fit a Gaussian.
            features: the features' columns; by default all the others.
            exclude: columns to leave out, such as an id.
            names: a name for every column, for files with no header.
            person: the column of people's ids. At most `rows_per_person` rows of each are used.
            levels: the public levels of text columns. Other text columns' are found privately.
            categorical, na_values: columns of codes, and values that mark a gap, as for `fit`.
            day_first: whether 01/02/2024 is in February, if the dates themselves do not show it.
            encoding, delimiter, decimal: a text file's dialect, where it cannot be detected.
            cache: parse text once, into a nameless, owner-only file in the temporary folder (True)
                or in the folder given; or parse it on every pass (False).
        """
        options = TextOptions(encoding, delimiter, decimal)
        shared: dict[str, Any] = {"options": options, "cache": cache, "names": names}
        declared = Declared.of(levels, categorical, na_values, person, day_first)
        train = FileRows(paths, target, features, declared, exclude=exclude, **shared)
        shared["declared"] = replace(declared, person=None, found=True)
        collate = AsNumbers(train)
        held_out = (
            None
            if more is None
            else _loader(FileRows(more, target, train.selection.features, **shared), collate)
            for more in (validation, test)
        )
        return cls(_loader(train, collate), *held_out)

    @classmethod
    def synthetic(
        cls,
        rows: int,
        features: int,
        *,
        setting: str = "linear",
        mean: float | Sequence[float] = 0.0,
        condition: float = 1.0,
        signal: float = 3.0,
        tails: float | None = None,
        seed: int = 0,
    ) -> "RegressionDataModule":
        """Made-up rows, generated on the fly. `dataset` has their `coef`, `mean` and `covariance`.

        Args:
            setting: "linear" (Gaussian errors), "least-squares" (labels in [-1, 1]) or "binary".
            mean, condition: the features' mean, and their covariance's condition number.
            signal: the deviation of `coef . x`; the errors' is 1.
            tails: degrees of freedom, above 2, for Student's t features in place of Gaussian ones.
            seed: of the rows. It has nothing to do with the privacy noise.
        """
        return cls(
            _loader(SyntheticRows(rows, features, setting, mean, condition, signal, tails, seed))
        )

    @property
    def dataset(self) -> Any:
        """The training rows."""
        return self._train.dataset

    def train_dataloader(self) -> DataLoader[Any]:
        return self._train

    def val_dataloader(self) -> Any:
        if self._validation is None and self.trainer is not None and self.trainer.state.fn == "fit":
            # Lightning has no quiet way to be told that there are none.
            warnings.filterwarnings("ignore", "Total length of `list` across ranks is zero")
            return []
        return self._held_out(self._validation)

    def test_dataloader(self) -> DataLoader[Any]:
        return self._held_out(self._test)

    def predict_dataloader(self) -> Any:
        loader, trainer = self._train if self._test is None else self._test, self.trainer
        if trainer is None or trainer.world_size == 1 or not isinstance(loader.dataset, Shardable):
            return self._as_needed(loader)
        # Lightning shares out only what has indices.
        return loader.dataset.shard(trainer.global_rank, trainer.world_size)

    def _held_out(self, loader: DataLoader[Any] | None) -> DataLoader[Any]:
        if loader is None:
            warnings.warn(
                "No held-out rows were given, so these metrics are of the private training rows. "
                "They are NOT PRIVATE.",
                stacklevel=2,
            )
        return self._as_needed(self._train if loader is None else loader)

    def _as_needed(self, loader: DataLoader[Any]) -> DataLoader[Any]:
        """For a `PrivateFit`, a file's cells stay text: its model knows what each column holds."""
        trainer = self.trainer
        running = trainer is not None and trainer.state.status == "running"
        ours = running and isinstance(getattr(trainer, "lightning_module", None), PrivateFit)
        if ours and isinstance(loader.collate_fn, AsNumbers):
            return DataLoader(loader.dataset, batch_size=None, collate_fn=_unchanged)
        return loader
