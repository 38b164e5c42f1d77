"""What the rest of the package may read of a fitted estimator, beyond its public members."""

from typing import Any

from torch import Tensor

from torchdpreg.data.schema import Schema
from torchdpreg.estimators.base import Estimator
from torchdpreg.estimators.linear_model import LinearModel


def schema_of(model: Estimator) -> Schema:
    """The columns that the model was fitted on, and how it reads them."""
    return model._fitted().schema


def outputs_of(model: LinearModel, data: Any) -> Tensor:
    """What the module gives for a tensor, array, frame or file, with `predict`'s warnings."""
    return model._outputs(data)
