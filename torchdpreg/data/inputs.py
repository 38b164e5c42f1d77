"""From a table or files, and the names of their columns, to what a fit or a model reads."""

import glob
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from torch import Tensor

from torchdpreg.data.columns.containers import (
    as_table,
    columns_of,
    is_table,
    library_of,
    names_of,
    take_columns,
)
from torchdpreg.data.columns.names import Column, check_names, find_columns, present
from torchdpreg.data.declared import Declared
from torchdpreg.data.formats.dialect import TextOptions
from torchdpreg.data.formats.files import FileRows, list_files, open_file
from torchdpreg.data.formats.selection import Selection
from torchdpreg.data.loading.texts import TEXT_KEY
from torchdpreg.data.reader import read_features
from torchdpreg.data.schema import Schema
from torchdpreg.data.spool import Cache


@dataclass(frozen=True)
class Columns:
    """The columns that a user chose. Each list is checked here, but looked for later."""

    features: Sequence[Column] | None = None
    exclude: Sequence[Column] | None = None
    names: Sequence[str] | None = None

    def __post_init__(self) -> None:
        for option, value in vars(self).items():
            object.__setattr__(self, option, check_names(option, value))

    def including(self, *given: object) -> "Columns":
        """A choice under which X also keeps the columns that any of the `given` name."""
        names = list(dict.fromkeys(name for name in given if isinstance(name, str)))
        features = None if self.features is None else [*self.features, *names]
        exclude = None if self.exclude is None else [c for c in self.exclude if c not in names]
        return replace(self, features=features, exclude=exclude)


def are_paths(x: Any) -> bool:
    """Whether `x` names a file, folder or pattern, or is a list of them."""
    items = x if isinstance(x, list | tuple) and x else [x]
    return all(isinstance(item, str | os.PathLike) for item in items)


def are_files(x: Any, y: Any, columns: Columns, backbone: bool) -> bool:
    """Whether a fit's X names files. For a backbone, a list is texts unless columns are named."""
    named = isinstance(y, str | int) or columns != Columns()
    return (named or not (backbone and isinstance(x, list | tuple))) and are_paths(x)


def open_table(
    x: Any,
    y: Any,
    target: str | None,
    columns: Columns,
    declared: Declared,
    cache: Cache | None,
    options: TextOptions,
    backbone: bool = False,
) -> tuple[Any, Any, Declared | None]:
    """A feed's X, y and declarations, for a `target` that is a "number", a "label" or None."""
    if not are_files(x, y, columns, backbone):
        check_no_file_options(columns.names, options)
        return _split_table(x, y, columns, declared, by_length=backbone or target == "label")
    if target is None and y is not None:
        raise TypeError("This estimator has no target. Call fit(path, features=[...]).")
    if target is not None and not names_columns(y):
        raise TypeError(
            "Strings as X are paths. Name the target's column, as in fit(path, 'price') or "
            "RegressionDataModule.from_files(path, 'price'). Texts need a backbone, as in "
            "fit(texts, labels, backbone=sentence_transformer)."
        )
    chosen: dict[str, Any] = vars(columns)
    cache = True if cache is None else cache
    return FileRows(x, y, options=options, cache=cache, declared=declared, **chosen), None, None


def check_no_file_options(names: Any, options: TextOptions) -> None:
    """Refuse, for rows in memory, the keywords that say how to read a file."""
    if options != TextOptions():
        raise ValueError("encoding, delimiter and decimal are for text files.")
    if names is not None:
        raise ValueError("names is for a file with no header. Name a frame's columns in the frame.")


def features_from(x: Any, schema: Schema, read: Callable[[Any], Tensor] | None = None) -> Tensor:
    """The features of rows in memory, or of one row that is a pandas Series labelled by column."""
    read = read or partial(read_features, schema)
    if schema.names is None or library_of(x) != "pandas" or x.ndim != 1 or not hasattr(x, "index"):
        return read(as_table(x))
    labelled = set(schema.names) <= set(map(str, x.index))
    labelled |= x.index.dtype.kind not in "iu" and not schema.vectors
    return read(x.to_frame().T)[0] if labelled else read(x)


def file_tables(
    paths: Any,
    schema: Schema,
    names: Sequence[str] | None,
    options: TextOptions,
    extra: str | None = None,
) -> Iterator[Any]:
    """The columns of some files that a fitted model reads, and an `extra` one: a row a record."""
    if schema.names is None:
        raise ValueError(
            "Strings as X are paths, and this model's columns have no names by which to pick them "
            "from a file. If they are texts, pass the backbone= that the model was fitted with."
        )
    # With no column to read, any one still gives the number of rows.
    wanted = tuple(schema.needed_names or schema.names[:1])
    wanted += (extra,) if extra is not None and not present([extra], wanted) else ()
    declared = Declared(categorical=tuple(schema.levels_by_name), found=True)
    selection = Selection((), wanted, declared, check_names("names", names), fitted=True)
    selection = replace(selection, vectors=tuple(schema.names[j] for j in schema.vectors))
    for path in list_files(paths):
        yield from open_file(path, selection, options).tables(0, 1)


def are_text_files(x: Any, column: str | None) -> bool:
    """Whether X names files of texts to predict from. `column` is set if the fit read a table."""
    if isinstance(x, list | tuple) and are_paths(x) and any(isinstance(item, str) for item in x):
        return column is not None and all(map(os.path.isfile, x))
    return are_paths(x)


def text_tables(
    paths: Any, column: str | None, names: Sequence[str] | None, options: TextOptions
) -> Iterator[Any]:
    """The texts of some files for a backbone: the fit's `column`, or else the one called text."""
    if isinstance(paths, str) and not os.path.exists(paths) and not glob.glob(paths):
        raise FileNotFoundError(
            "One string as X is a path, and there is no such file. Pass one text as [text]."
        )
    return file_tables(paths, Schema(1, (column or TEXT_KEY,)), names, options)


def names_columns(y: Any) -> bool:
    """Whether `y` has the form of the targets' names."""
    if isinstance(y, list | tuple) and y:
        return all(isinstance(item, str) for item in y)
    return isinstance(y, str | int) and not isinstance(y, bool)


def names_targets(y: Any, x: Any, by_length: bool) -> bool:
    """Whether `y` names columns of `x`.

    With `by_length`, a list with a string for each row holds the rows' own values.
    """
    if not (names_columns(y) and by_length and isinstance(y, list | tuple)):
        return names_columns(y)
    return is_table(x := as_table(x)) and len(y) != len(x) and set(y) <= set(names_of(x))


def _split_table(
    x: Any, y: Any, columns: Columns, declared: Declared, by_length: bool
) -> tuple[Any, Any, Declared]:
    """The features, with the person's column if there is one, and the targets."""
    several, named = isinstance(y, list | tuple), names_targets(y, x, by_length)
    if not named and columns.features is None and columns.exclude is None:
        return x, y, declared
    x = as_table(x)
    if not is_table(x):
        raise TypeError(
            "A target's name, features and exclude pick columns, so X must be a data frame, an "
            f"Arrow table or a path, not {type(x).__name__}."
        )
    names, values = columns_of(x)

    def find(wanted: Sequence[Column] | None, quote: bool = True) -> list[int]:
        return find_columns([str(name) for name in wanted or ()], names, quote)

    targets = find(y if several else [y], quote=not several) if named else []
    person = find(None if declared.person is None else [declared.person])
    features, excluded = find(columns.features), find(columns.exclude)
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
    declared = declared.checked(
        names if named else [*names, *names_of(y)], [names[j] for j in targets]
    )
    return take_columns(x, [*features, *person]), y, declared
