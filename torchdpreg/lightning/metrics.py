"""What `validate` and `test` log. None of it is private."""

from typing import Any

from torch import Tensor

from torchdpreg.data.labels import by_name
from torchdpreg.data.reader import read_rows
from torchdpreg.estimators.base import Estimator
from torchdpreg.estimators.linear_model import LinearModel, packed_form
from torchdpreg.estimators.logistic import PrivateLogisticRegression, probabilities_of
from torchdpreg.estimators.released import record_of
from torchdpreg.paper import PrivLearnBinary
from torchdpreg.statistics.views import Usable


def metrics_of(model: Estimator, x: Any, y: Any) -> dict[str, Tensor]:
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
    outputs = predict(rows.x)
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
