"""Hugging Face's `ClassLabel`: integer labels whose type names them. `datasets` is not imported.

Those names are often made from the values, so they only ever spell the cells that they came with.
"""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa
from torch.utils.data import ChainDataset, ConcatDataset

from torchdpreg.data.columns.names import TARGET_KEYS


class _Named(pa.ExtensionType):  # type: ignore[misc]
    """Keeps a column's names with it when it leaves its table. It reads as plain integers."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = tuple(names)
        super().__init__(pa.int64(), "torchdpreg.class_label")

    def __arrow_ext_serialize__(self) -> bytes:
        return json.dumps(self.names).encode()

    @classmethod
    def __arrow_ext_deserialize__(cls, storage: Any, serialized: bytes) -> "_Named":
        return cls(json.loads(serialized))


def is_class_label(value: object) -> bool:
    """Whether `value` is a `ClassLabel` feature."""
    return any(cls.__name__ == "ClassLabel" for cls in type(value).__mro__)


def with_names(table: Any, metadata: Mapping[bytes, bytes] | None) -> Any:
    """An Arrow table, in which each column that Hugging Face's `metadata` names keeps its names."""
    try:
        features = json.loads((metadata or {})[b"huggingface"])["info"]["features"].items()
        named = {k: _Named(v["names"]) for k, v in features if "names" in v and "_type" in v}
    except (LookupError, ValueError, TypeError, AttributeError):
        return table
    for j, field in enumerate(table.schema):
        if field.name in named and field.type == pa.int64():
            table = table.set_column(j, field.name, named[field.name].wrap_array(table[j]))
    return table


def names_in(source: Any) -> Sequence[str] | None:
    """The names of a column's `ClassLabel`, or of the one that a loader's batches have lost."""
    while not hasattr(source, "features") and hasattr(source, "dataset"):  # As in a Subset.
        source = source.dataset
    if isinstance(source, ConcatDataset | ChainDataset):
        if any(names_in(part) is not None for part in source.datasets):
            raise TypeError(
                "Each part of this dataset may number its ClassLabel in its own way. Join them "
                "with datasets.concatenate_datasets, or pass the ClassLabel itself as classes."
            )
        return None
    features = getattr(source, "features", None)
    features = features if isinstance(features, Mapping) else {}
    kinds: list[Any] = [getattr(source, "type", None), *map(features.get, TARGET_KEYS)]
    return next((k.names for k in kinds if isinstance(k, _Named) or is_class_label(k)), None)
