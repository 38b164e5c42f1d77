"""An estimator's state dict: its buffers, and one byte tensor of JSON with the ledger.

Bytes survive `.half()`, `weights_only=True` and safetensors, and loading them runs no code.
"""

import zlib
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor

from torchdpreg.data.schema import Schema
from torchdpreg.errors import StateError
from torchdpreg.estimators.report import FitRecord
from torchdpreg.privacy.ledger import Cap, PrivacyLedger, ledger_text, parse_ledger
from torchdpreg.privacy.records import Entry
from torchdpreg.storage import seal, unsealed

KEY = "_extra_state"
Shapes = Callable[[FitRecord], dict[str, tuple[int, ...]]]


@dataclass(frozen=True)
class Stored:
    """A state dict that has passed every check."""

    record: FitRecord | None
    tensors: dict[str, Tensor]
    cap: Cap | None
    entries: list[Entry]


def checksum(tensor: Tensor) -> int:
    """A checksum of a tensor's values as little-endian float64."""
    values = tensor.detach().to("cpu", torch.float64).contiguous().numpy()
    return zlib.crc32(values.astype("<f8", copy=False).reshape(-1).data)


def pack(
    kind: str, record: FitRecord | None, ledger: PrivacyLedger, buffers: Mapping[str, Tensor]
) -> Tensor:
    """All of an estimator's state that is not a buffer."""
    content = {
        "estimator": kind,
        "fit": record and asdict(record),
        "ledger": ledger_text(ledger),
        "crc32": {name: checksum(buffer) for name, buffer in buffers.items()},
    }
    return torch.frombuffer(bytearray(seal("estimator", content).encode()), dtype=torch.uint8)


def unpack(kind: str, state: Mapping[str, Any], shapes_of: Shapes, optional_of: Shapes) -> Stored:
    """Check a state dict whole, before anything is changed.

    Each version only adds to the last: 2 the optional buffers and the schema's readings, 3 curves,
    4 units, `na_values` and the targets' readings, 5 vectors and several labels a row, 6
    columns whose levels were looked up, and the covariance without them, and 7 exposures.
    """
    packed, origin = state[KEY], "The state dict"
    if not isinstance(packed, Tensor) or packed.dtype != torch.uint8:
        raise StateError(f"{origin} is damaged: {KEY} must stay a uint8 tensor. Save it again.")
    with unsealed("estimator", packed.cpu().numpy().tobytes(), origin) as content:
        if content["estimator"] != kind:
            raise StateError(
                f"{origin} is of a {content['estimator']}; load it into one, not a {kind}."
            )
        record = content["fit"] and _record(content["fit"])
        shapes = shapes_of(record) if record else {}
        optional = optional_of(record) if record else {}
        shapes |= {name: shape for name, shape in optional.items() if name in content["crc32"]}
        for name, shape in shapes.items():
            tensor = state.get(name)
            if not isinstance(tensor, Tensor) or tensor.shape != shape:
                raise ValueError(f"{name} is missing, or its shape is not {shape}")
            if checksum(tensor) != content["crc32"][name]:
                raise ValueError(f"{name} was changed or cast; to store less, use to_linear()")
        cap, entries = parse_ledger(content["ledger"], f"{origin}'s ledger")
        if record and record.entry_id not in {entry.id for entry in entries}:
            raise ValueError("its ledger does not hold its fit")
        return Stored(record, {name: state[name] for name in shapes}, cap, entries)


def _record(data: dict[str, Any]) -> FitRecord:
    plain: dict[str, Any] = {
        "schema": Schema.from_json(data["schema"]),
        "left_out": tuple((name, reason) for name, reason in data["left_out"]),
        "notes": tuple(data["notes"]),
    }
    return FitRecord(**data | plain)
