"""The file that `fit --output` writes and `predict` reads: safetensors, with JSON metadata."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from torchdpreg.data.columns.names import tidy
from torchdpreg.data.encoder import Encoder
from torchdpreg.errors import StateError
from torchdpreg.estimators.glm import POWERS
from torchdpreg.estimators.regression import Regression
from torchdpreg.storage import VERSIONS

_FORMAT = "torchdpreg.export"
_GUARANTEE = ("epsilon", "delta", "neighbours", "rows_per_person", "private")
_DAMAGE = (
    safetensors.SafetensorError,
    ValueError,
    LookupError,
    TypeError,
    AttributeError,
    RuntimeError,
    ArithmeticError,
)


@dataclass(frozen=True)
class Export:
    """A saved model. `weight` has a column for each of the encoder's outputs."""

    encoder: Encoder
    weight: Tensor
    bias: Tensor
    classes: Sequence[str] | None
    # The least and the greatest output (2,), if they are bounded.
    bounds: Tensor | None = None
    # Each feature's released range (2, features).
    ranges: Tensor | None = None
    # Whether the outputs are the logarithms of means, as a GLM's are.
    log_link: bool = False
    exposure_na_values: Sequence[str] | None = None


def encoding_of(model: Regression) -> dict[str, Any]:
    """All but the coefficients that it takes to predict from a table."""
    encoder, weight, _ = _parts(model)
    bounds = getattr(model, "target_range_", None)
    return {
        "levels": encoder.levels,
        "encoding": encoder.to_json(),
        # Kept out of `weight`, so that it still loads into an nn.Linear of the features.
        "missing_weight": weight[:, weight.shape[1] - len(encoder.flagged) :].tolist(),
        "bounds": None if bounds is None else bounds.reshape(2).tolist(),
        "ranges": [model.get_buffer(end).tolist() for end in ("low_", "high_")],
    }


def _parts(model: Regression) -> tuple[Encoder, Tensor, Tensor]:
    module = model.to_module(dtype=torch.float64)
    layer = cast(nn.Linear, module.linear)
    return cast(Encoder, module.encoder), layer.weight.data, layer.bias.data


def dump(model: Regression, facts: Mapping[str, Any]) -> bytes:
    """`weight` and `bias` in float64. Each metadata value but the format's name is JSON."""
    guarantee = {key: facts["report"][key] for key in _GUARANTEE}
    content = {"version": VERSIONS["export"], **guarantee, **facts}
    metadata = {"format": _FORMAT} | {key: json.dumps(value) for key, value in content.items()}
    encoder, weight, bias = _parts(model)
    weight = weight[:, : weight.shape[1] - len(encoder.flagged)].contiguous()
    return safetensors.torch.save({"weight": weight, "bias": bias}, metadata)


def holds_model(path: Path, model: Regression) -> bool:
    """Whether `path` is an export with this model's coefficients."""
    try:
        return load(path).weight.equal(_parts(model)[1])
    except StateError:
        return False


def load(path: Path) -> Export:
    """An export of this or any earlier version. It runs no code from the file."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no model at {path}.")
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            weight, bias = (file.get_tensor(name).double() for name in ("weight", "bias"))
        if metadata.pop("format", None) != _FORMAT:
            raise ValueError("it has no torchdpreg metadata")
        facts = {key: json.loads(value) for key, value in metadata.items()}
        if facts["version"] > VERSIONS["export"]:
            raise StateError(
                f"{path} has format version {facts['version']}, and this release reads up to "
                f"version {VERSIONS['export']}. Upgrade torchdpreg."
            )
        return _checked(facts, weight, bias)
    except StateError:
        raise
    except _DAMAGE as error:
        raise StateError(
            f"{path} is damaged, or is not a model that `torchdpreg fit --output` wrote "
            f"({type(error).__name__}: {error}). The model comes first, and then the rows."
        ) from error


def _checked(facts: dict[str, Any], weight: Tensor, bias: Tensor) -> Export:
    if facts["version"] == 1:
        encoder = _first_encoder(facts["features"], facts["levels"])
    else:
        encoder = Encoder.from_json(facts["encoding"])
        weight = torch.cat([weight, weight.new_tensor(facts["missing_weight"])], dim=1)
    classes = facts["classes"] and [str(label) for label in facts["classes"]]
    outputs = len(classes) if classes and len(classes) != 2 else 1
    if weight.shape != (outputs, len(encoder.feature_names)) or bias.shape != (outputs,):
        raise ValueError("its weights do not match its features and classes")
    # Versions 1 and 2 have no bounds, and no segments in their encoding.
    bounds = weight.new_tensor(facts["bounds"]) if facts.get("bounds") else None
    if bounds is not None and not (bounds.shape == (2,) and bounds[0] <= bounds[1]):
        raise ValueError("its bounds are no range")
    ranges = weight.new_tensor(facts["ranges"]) if facts["version"] > 3 else None
    if ranges is not None and ranges.shape != (2, encoder.schema.width):
        raise ValueError("it does not have one range for each feature")
    family = facts.get("family")
    if family is not None and (classes or family not in POWERS):
        raise ValueError("its family is unknown")
    marks = [str(mark) for mark in facts.get("exposure_na_values") or ()]
    return Export(encoder, weight, bias, classes, bounds, ranges, family is not None, marks)


def _first_encoder(features: Sequence[str], levels: Mapping[str, Sequence[str]]) -> Encoder:
    """Version 1 lists features such as `cut=Ideal`, and not the columns that they come from."""
    declared = {tidy(name): values for name, values in levels.items()}
    names, used, start = [], {}, 0
    while start < len(features):
        name, width = features[start], 1
        for key, values in declared.items():
            column = features[start].removesuffix(f"={values[1]}")
            expected = [f"{column}={value}" for value in values[1:]]
            if tidy(column) == key and features[start : start + len(expected)] == expected:
                name, width, used[column] = column, len(expected), values
        names.append(name)
        start += width
    return Encoder.of(names, used)
