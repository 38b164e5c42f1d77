"""Hugging Face's `ClassLabel`: integer labels whose type names them. `datasets` is not imported.

Those names are often made from the values, so they only ever say which integer a declared class is.
"""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa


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


def as_stored(classes: Any, y: Any, dataset: Any = None) -> Any:
    """Classes as `y` holds them: integers, if they are among the names of its `ClassLabel`.

    A loader's batches have lost that type, so it is also looked for in the loader's `dataset`.
    """
    while not hasattr(dataset, "features") and hasattr(dataset, "dataset"):  # As in a Subset.
        dataset = dataset.dataset
    features = getattr(dataset, "features", None)
    features = features if isinstance(features, Mapping) else {}
    kinds: list[Any] = [getattr(y, "type", None), *map(features.get, ("labels", "label", "y"))]
    names = next((k.names for k in kinds if isinstance(k, _Named) or is_class_label(k)), ())
    codes = {name: code for code, name in enumerate(names)}
    named = classes and all(isinstance(c, str) and c in codes for c in classes)
    return tuple(codes[c] for c in classes) if named else classes
