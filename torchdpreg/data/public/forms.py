"""Whatever a fit takes, as batches of public rows that may lack columns and labels."""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import pyarrow as pa
from torch.utils.data import DataLoader

from torchdpreg.data.arrays import dense, split_columns
from torchdpreg.data.columns.containers import as_table, is_table, names_of, take_columns
from torchdpreg.data.columns.convert import to_arrow
from torchdpreg.data.columns.names import TARGET_KEYS, find_columns, present
from torchdpreg.data.feed import Feed
from torchdpreg.data.formats.dialect import TextOptions
from torchdpreg.data.formats.files import File, FileRows, list_files, open_file
from torchdpreg.data.formats.selection import Selection
from torchdpreg.data.inputs import are_paths, names_columns, names_targets
from torchdpreg.data.labels import by_name
from torchdpreg.data.loading.batches import CollateAlone, Pair, inputs_and_target
from torchdpreg.data.loading.forms import batches_of
from torchdpreg.data.loading.probe import takes_text
from torchdpreg.data.loading.source import Source
from torchdpreg.data.loading.texts import TEXT_KEY
from torchdpreg.data.loading.wrappers import unwrap
from torchdpreg.data.public.sameness import Holders
from torchdpreg.data.shards import Shardable


def as_pair(public: Any) -> Pair:
    """X and y. A tuple of two is always those."""
    return public if isinstance(public, tuple) and len(public) == 2 else (public, None)


def pairs_of(public: Any, feed: Feed, given: Iterable[Any]) -> Iterator[Pair]:
    """The batches (X, y), with None for no y. `given` is what the private rows were passed as."""
    x, y = as_pair(public)
    if isinstance(y, str | os.PathLike) and are_paths(x) and os.path.isfile(y):
        raise TypeError("A tuple of two is X and y. Pass several files as a list.")
    if y is not None and not feed.schema.targets:
        raise TypeError("This estimator has no target. Pass the rows alone.")
    private = Holders(*given, feed.source.dataset)
    private.refuse(x, y)
    if are_paths(x) if feed.backbone is None else _are_text_files(x):
        for path in list_files(x):
            private.refuse(path)
            for table in _opened(path, y, feed).tables(0, 1):
                yield _split(table, y, feed)
        return
    if y is None and feed.backbone is not None and _are_labelled_texts(x, feed):
        x, y = map(list, zip(*x, strict=True))
    if y is not None or feed.schema.names or feed.text_column:
        x = as_table(x)
    if isinstance(x, Mapping) and present(feed.schema.names or (), list(map(str, x))):
        x = _padded(x)
    if is_table(x):
        x, y = _split(x, y, feed)
    elif isinstance(x, Mapping) and y is None and feed.schema.targets:
        x, y = inputs_and_target(x)
    text = feed.backbone is not None and takes_text(feed.backbone, x)
    forms: dict[str, Any] = {
        "labelled": feed.classes is not None,
        "backbone": feed.backbone is not None,
    }
    data = unwrap(batches_of(x, y, supervised=y is not None, text=text, **forms))[0]
    private.refuse(data)  # A data module shows its rows only now.
    dataset = data.dataset if isinstance(data, DataLoader) else data
    for x, y in _batches(data, CollateAlone(True, feed.classes is not None, text=text)):
        x, y = _split(x, None, feed) if y is None and is_table(x) else (x, y)
        if x is not None:
            yield dense(x), by_name(y, feed.classes, dataset) if feed.schema.targets else None


def _batches(data: Any, collate: CollateAlone) -> Iterable[Pair]:
    if not isinstance(data, DataLoader | Shardable):
        return ((each, None) if _are_texts(each) else inputs_and_target(each) for each in data)
    with suppress(TypeError):  # The rows have no targets.
        source = Source(data, collate, 0, 1, shared=False)
        source.first()
        return source
    return Source(data, replace(collate, supervised=False), 0, 1, shared=False)


def _padded(columns: Mapping[Any, Any]) -> Any:
    """A dict of columns as a table. In a codebook their lengths differ."""
    cells = [to_arrow(split_columns(each)[0]) for each in columns.values()]
    rows = max(map(len, cells))
    padded = [pa.concat_arrays([own, pa.nulls(rows - len(own), own.type)]) for own in cells]
    return pa.table(padded, list(map(str, columns)))


def _are_text_files(x: Any) -> bool:
    """A list of strings is texts for a backbone, unless one is a file with a suffix."""
    if not are_paths(x) or not isinstance(x, list | tuple):
        return are_paths(x)
    return any(os.path.splitext(item)[1] and os.path.isfile(item) for item in x)


def _are_labelled_texts(x: Any, feed: Feed) -> bool:
    """Whether `x` is a list of (text, class)."""
    pairs = isinstance(x, list) and all(_are_texts(each) and len(each) == 2 for each in x)
    return pairs and any(label in (feed.classes or ()) for _, label in x)


def _are_texts(batch: Any) -> bool:
    return isinstance(batch, list | tuple) and all(isinstance(cell, str) for cell in batch)


def _split(table: Any, y: Any, feed: Feed) -> Pair:
    """A table's features and targets. With no `y`, those are the columns named as the fit's are."""
    names = names_of(table)
    if y is not None and not names_targets(y, table, by_length=feed.classes is not None):
        return table, y
    if not (wanted := _target_names(y, feed) if y is not None else _held_targets(names, feed)):
        return table, None
    targets = find_columns(wanted, names)
    others = [j for j in range(len(names)) if j not in targets]
    return take_columns(table, others), take_columns(table, targets)


def _target_names(y: Any, feed: Feed) -> list[str]:
    """What the targets' columns may be called."""
    if y is not None:
        return list(map(str, y if isinstance(y, list | tuple) else [y]))
    names = feed.target_names or TARGET_KEYS * (feed.schema.targets > 0)
    return [name for name in names if name not in (feed.schema.names or ())]


def _held_targets(names: list[str], feed: Feed) -> list[str]:
    held = present(_target_names(None, feed), names)
    if feed.target_names:
        return held if len(held) == len(feed.target_names) else []
    return held[:1]


def _opened(path: Path, y: Any, feed: Feed) -> File:
    """A file's reader for those of the fit's columns that it has, in the private files' dialect."""
    if y is not None and not names_columns(y):
        raise TypeError("Strings as X are paths, so y must be the name of the target's column.")
    schema, private = feed.schema, feed.source.dataset
    features = (feed.text_column or TEXT_KEY,) if feed.backbone is not None else schema.names
    if features is None:
        raise ValueError(
            "The private columns have no names, so a file's cannot be matched to them."
        )
    targets = _target_names(y, feed)
    verbatim = (*feed.declared.categorical, *targets * (feed.classes is not None))
    declared = replace(feed.declared, categorical=verbatim, person=None, found=True)
    exposure = [] if feed.exposure_column is None else [feed.exposure_column]
    wanted = tuple(dict.fromkeys([*features, *targets, *exposure]))
    selection = Selection((), wanted, declared, optional=True)
    selection = replace(
        selection, vectors=tuple(features[j] for j in schema.vectors if schema.names)
    )
    if not isinstance(private, FileRows):
        return open_file(path, selection, TextOptions())
    # It may have a header though the private files have none, and a dialect of its own.
    for options in (private.options, TextOptions()):
        with suppress(ValueError):
            return open_file(path, selection, options)
    return open_file(path, replace(selection, names=private.selection.names), private.options)
