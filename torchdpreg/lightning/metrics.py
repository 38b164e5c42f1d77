"""What `validate` and `test` log. None of it is private."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from torchdpreg.data.extras import numbers_in, with_extras
from torchdpreg.data.labels import by_name
from torchdpreg.data.reader import read_rows
from torchdpreg.estimators.base import Estimator
from torchdpreg.estimators.glm import least_target
from torchdpreg.estimators.linear_model import LinearModel, packed_form
from torchdpreg.estimators.logistic import PrivateLogisticRegression, probabilities_of
from torchdpreg.estimators.released import record_of
from torchdpreg.paper import PrivLearnBinary
from torchdpreg.rows import Rows
from torchdpreg.statistics.losses import TweedieLoss
from torchdpreg.statistics.views import Usable


def exposures_in(model: Estimator, x: Any, column: str | None) -> np.ndarray | None:
    """A batch's exposures, if the fit had any: from the `column`, or else from the fit's own."""
    record = record_of(model)
    if not record.schema.exposed:
        return None
    if (column := column or record.settings.get("exposure_column")) is None:
        raise ValueError("This model was fitted with exposures. Name their column with exposure=.")
    return numbers_in(x, "exposure", column, record.settings.get("exposure_na_values"))[1]


def metrics_of(
    model: Estimator, x: Any, y: Any, exposures: np.ndarray | None = None
) -> dict[str, Tensor]:
    """Each row's score on held-out data, by the metric's name."""
    if not isinstance(model, LinearModel):
        return {"log_likelihood": model(x)}
    classes = model.classes_ if isinstance(model, PrivateLogisticRegression) else None
    y = y if classes is None else by_name(y, classes)
    schema, predict = record_of(model).schema, packed_form(model)
    rows = read_rows(schema, x, y, classes).widened(model.coef_.device)
    if isinstance(model, PrivLearnBinary):
        rows = Usable().apply(rows)
        return {"accuracy": ((predict(rows.x) > 0) == (rows.y > 0))[:, 0].double()}
    outputs, settings = predict(rows.x), record_of(model).settings
    if "power" in settings:
        return {"deviance": _deviances(outputs, rows.y, settings["power"], exposures)}
    if "quantile" in settings:
        over = (rows.y - outputs)[:, 0]
        return {"pinball": over * settings["quantile"] - over.clamp(max=0)}
    if classes is None:
        return {"mse": (outputs - rows.y).square().mean(dim=1)}
    usable = outputs.isfinite().all(dim=1) & rows.y.isfinite().all(dim=1)
    labels = rows.y[usable].long()
    chances = probabilities_of(outputs[usable].unflatten(1, (labels.shape[1], -1)))
    given = chances.gather(2, labels[..., None])[..., 0]
    return {
        "log_loss": -given.clamp(min=1e-300).log().mean(dim=1),
        "accuracy": (chances.argmax(dim=2) == labels).double().mean(dim=1),
    }


def _deviances(logs: Tensor, y: Tensor, power: float, exposures: np.ndarray | None) -> Tensor:
    """NaN for the rows that a fit could not use."""
    rows = with_extras(Rows(logs.cpu(), y), least_target(power), exposures)
    deviances = TweedieLoss(rows.x.new_ones(1, 1), power).deviances(rows)[0]
    usable = rows.x.isfinite().all(dim=1) & rows.y.isfinite().all(dim=1)
    return deviances.masked_fill(~usable, math.nan).to(logs.device)
