"""What the rest of the package may read of a fitted estimator, beyond its public members."""

from typing import Any

from torch import Tensor

from torchdpreg.data.schema import Schema
from torchdpreg.estimators.base import Estimator
from torchdpreg.estimators.linear_model import LinearModel
from torchdpreg.estimators.plot import Picture
from torchdpreg.estimators.regression import Regression


def schema_of(model: Estimator) -> Schema:
    """The columns that the model was fitted on, and how it reads them."""
    return model._fitted().schema


def picture_of(model: Estimator) -> Picture | None:
    """What `plot` would draw, if the model has a plot."""
    return model._picture() if isinstance(model, Regression) else None


def outputs_of(model: LinearModel, data: Any) -> Tensor:
    """What the module gives for a tensor, array, frame or file, with `predict`'s warnings."""
    return model._outputs(data)
