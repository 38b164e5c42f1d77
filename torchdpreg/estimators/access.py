"""What the rest of the package may read of an estimator, beyond its public members."""

from typing import Any

from torch import Tensor

from torchdpreg.data.schema import Schema
from torchdpreg.estimators.base import Estimator
from torchdpreg.estimators.linear_model import LinearModel
from torchdpreg.estimators.plot import Picture
from torchdpreg.estimators.regression import Regression


def is_fitted(model: Estimator) -> bool:
    """Whether the model holds a fit."""
    return model._record is not None


def settings_of(model: Estimator) -> dict[str, Any]:
    """The arguments that a resumed fit must share with its checkpoint."""
    return model._settings()


def least_passes(model: Estimator, schema: Schema | None = None) -> int:
    """The fewest passes with which a fit of such data, or else of plain numbers, can finish."""
    return model._LEAST_PASSES if schema is None else model._least_passes(schema)


def metrics_of(model: Estimator, x: Any, y: Any) -> dict[str, Tensor]:
    """Each row's score on held-out data, by the metric's name. It is not private."""
    return model._metrics(x, y)


def schema_of(model: Estimator) -> Schema:
    """The columns that the model was fitted on, and how it reads them."""
    return model._fitted().schema


def picture_of(model: Estimator) -> Picture | None:
    """What `plot` would draw, if the model has a plot."""
    return model._picture() if isinstance(model, Regression) else None


def outputs_of(model: LinearModel, data: Any, clamp: bool = False) -> Tensor:
    """What the module gives for a tensor, array, frame or file, with `predict`'s warnings."""
    return model._outputs(data, clamp=clamp)
