"""From a table or files, and the names of their columns, to what a feed takes."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchdpreg.data.columns.containers import columns_of, is_table, take_columns
from torchdpreg.data.schema import Levels, Schema, find_columns
from torchdpreg.data.spool import Cache

Column = str | int


@dataclass(frozen=True)
class Columns:
    """The columns that a user named. Each is checked here, but looked for later."""

    features: Sequence[Column] | None = None
    exclude: Sequence[Column] | None = None
    names: Sequence[str] | None = None
    person: Column | None = None

    def __post_init__(self) -> None:
        for option in ("features", "exclude", "names"):
            value = getattr(self, option)
            if value is not None and (isinstance(value, str) or not hasattr(value, "__len__")):
                raise TypeError(f"{option} must be a list of column names.")
        if not isinstance(self.person, str | int | None):
            raise TypeError("person must be the name of the column that holds each person's id.")

    def including(self, name: object) -> "Columns":
        """A choice under which X also keeps the column `name`, if that is a name."""
        if not isinstance(name, str):
            return self
        features = None if self.features is None else [*self.features, name]
        exclude = None if self.exclude is None else [c for c in self.exclude if c != name]
        return replace(self, features=features, exclude=exclude)


def are_paths(x: Any) -> bool:
    """Whether `x` names a file, folder or pattern, or is a list of them."""
    items = x if isinstance(x, list | tuple) and x else [x]
    return all(isinstance(item, str | os.PathLike) for item in items)


def open_table(
    x: Any,
    y: Any,
    target: str | None,
    columns: Columns,
    levels: Levels | None,
    cache: Cache | None,
    dialect: dict[str, str | None],
) -> tuple[Any, Any]:
    """A feed's (X, y), for an estimator whose `target` is a "number", a "label" or None."""
    if not are_paths(x):
        if any(dialect.values()):
            raise ValueError("encoding, delimiter and decimal are for text files.")
        return _split_table(x, y, columns, labelled=target == "label")
    if target is None and y is not None:
        raise TypeError("This estimator has no target. Call fit(path, features=[...]).")
    if target is not None and not _names_columns(y, labelled=False):
        raise TypeError(
            "Name the target's column, as in fit(path, 'price') or "
            "RegressionDataModule.from_files(path, 'price')."
        )
    return _file_rows(x, y, columns, levels, cache, dialect), None


def _names_columns(y: Any, labelled: bool) -> bool:
    """Whether `y` names the targets. For a classifier, a list of strings is the labels."""
    if isinstance(y, list | tuple) and y and not labelled:
        return all(isinstance(item, str) for item in y)
    return isinstance(y, str | int) and not isinstance(y, bool)


def _file_rows(
    paths: Any,
    target: Any,
    columns: Columns,
    levels: Levels | None,
    cache: Cache | None,
    dialect: dict[str, str | None],
) -> Any:
    """The rows of some files, whose headers and dialects are checked."""
    # Arrow is slow to import.
    from torchdpreg.data.formats.delimited import TextOptions
    from torchdpreg.data.formats.files import FileRows

    features, exclude, names = (
        None if given is None else list(given)
        for given in (columns.features, columns.exclude, columns.names)
    )
    return FileRows(
        paths,
        target,
        features,
        levels,
        TextOptions(**dialect),
        True if cache is None else cache,
        names=names,
        exclude=exclude,
        person=columns.person,
    )


def file_features(paths: Any, schema: Schema, names: Sequence[str] | None) -> Tensor:
    """A fitted model's features of each row of some files."""
    from torchdpreg.data.formats.files import list_files, read_columns

    if schema.names is None:
        raise ValueError("This model's columns have no names, so it cannot pick them from a file.")
    # With no column to read, any one still gives the number of rows.
    wanted, levels = schema.needed_names or schema.names[:1], schema.levels_by_name
    tables = (t for path in list_files(paths) for t in read_columns(path, wanted, levels, names))
    empty = torch.zeros(0, schema.width, dtype=torch.float64, device="cpu")
    return torch.cat([empty, *map(schema.features, tables)])


def _split_table(x: Any, y: Any, columns: Columns, labelled: bool) -> tuple[Any, Any]:
    """The features, with the person's column if there is one, and the targets."""
    named = _names_columns(y, labelled)
    if columns.names is not None:
        raise ValueError("names is for a file with no header. Name a frame's columns in the frame.")
    if not named and columns.features is None and columns.exclude is None:
        return x, y
    if not is_table(x):
        raise TypeError(
            "A target's name, features and exclude pick columns, so X must be a data frame, an "
            f"Arrow table or a path, not {type(x).__name__}."
        )
    names, values = columns_of(x)

    def find(wanted: Sequence[Column] | None) -> list[int]:
        return find_columns([] if wanted is None else [str(name) for name in wanted], names)

    several = isinstance(y, list | tuple)
    targets = find(y if several else [y]) if named else []
    person, excluded = (
        find(None if columns.person is None else [columns.person]),
        find(columns.exclude),
    )
    features = find(columns.features)
    if columns.features is None:
        features = [j for j in range(len(names)) if j not in (*targets, *person)]
    features = [j for j in features if j not in excluded]
    picked = [*features, *targets, *person]
    if not features or len(set(picked)) < len(picked):
        raise ValueError(
            "Name at least one feature, and no column twice as a feature, target or person."
        )
    if named:
        y = take_columns(x, targets) if several else values[targets[0]]
    return take_columns(x, [*features, *person]), y
