"""A classifier's `class_weight`, checked."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np

from torchdpreg.data.columns.convert import to_arrow
from torchdpreg.data.columns.levels import positions_in
from torchdpreg.data.columns.readings import Level
from torchdpreg.privacy.accounting import as_number

ClassWeight = Literal["balanced"] | Mapping[Any, float] | None
# Wider than any use, and narrow enough that no product with a sample weight overflows.
_LARGEST = 1e30


def by_position(
    given: ClassWeight, classes: Sequence[Level]
) -> Literal["balanced"] | tuple[float, ...] | None:
    """None, "balanced", or a weight for each class in order. A class that is not named has 1."""
    if given is None or (isinstance(given, str) and given == "balanced"):
        return given
    if not isinstance(given, Mapping):
        raise ValueError("class_weight must be None, 'balanced', or a dict of class to weight.")
    weights = [1.0] * len(classes)
    positions = positions_in(classes, to_arrow(np.fromiter(given, dtype=object, count=len(given))))
    for (label, weight), position in zip(given.items(), positions, strict=True):
        if math.isnan(position):
            raise ValueError(f"class_weight names {label!r}, which is not among the classes.")
        weights[int(position)] = as_number("A class's weight", weight)
    if not all(1 / _LARGEST <= weight <= _LARGEST for weight in weights):
        raise ValueError(
            "Each class_weight must be from 1e-30 to 1e30. To ignore a class, leave it out of "
            "classes."
        )
    return tuple(weights)
