"""Logistic regression, for scikit-learn."""

from collections.abc import Iterable, Sized
from typing import Any

import numpy as np
import torch
from sklearn.base import ClassifierMixin
from sklearn.utils import Tags
from torch import Tensor, nn

from torchdpreg.data.arrays import from_list
from torchdpreg.data.columns.readings import Level
from torchdpreg.data.declared import check_levels
from torchdpreg.data.labels import by_name
from torchdpreg.data.reader import label_positions
from torchdpreg.estimators.class_weight import ClassWeight
from torchdpreg.estimators.linear_model import outputs_of
from torchdpreg.estimators.logistic import PrivateLogisticRegression
from torchdpreg.estimators.regression import Regression
from torchdpreg.estimators.released import record_of
from torchdpreg.privacy.ledger import PrivacyLedger
from torchdpreg.sklearn.convert import (
    as_numpy,
    holds_text,
    weights_of,
)
from torchdpreg.sklearn.wrapper import Wrapper


class PrivateClassifier(ClassifierMixin, Wrapper):  # type: ignore[misc]
    """`PrivateLogisticRegression` for scikit-learn, with the same arguments and NumPy out.

    `classes` are declared, and never read from the labels, since a rare one would show.

    Attributes:
        classes_: the declared classes, sorted as scikit-learn's metrics expect.
        The others are as for `PrivateRegressor`.
    """

    def __init__(
        self,
        *,
        epsilon: float,
        delta: float = 1e-6,
        classes: Iterable[Level] = (0, 1),
        class_weight: ClassWeight = None,
        fit_intercept: bool = True,
        ridge: float = 0.0,
        missing: str = "auto",
        curves: bool = False,
        neighbours: str = "add-remove",
        rows_per_person: int = 1,
        ledger: PrivacyLedger | None = None,
        seed: int | None = None,
    ) -> None:
        self.epsilon, self.delta, self.classes = epsilon, delta, classes
        self.class_weight = class_weight
        self.fit_intercept, self.ridge, self.missing = fit_intercept, ridge, missing
        self.curves = curves
        self.neighbours, self.rows_per_person = neighbours, rows_per_person
        self.ledger, self.seed = ledger, seed

    def decision_function(self, X: Any, *, clamp: bool = False) -> np.ndarray:
        """Logits: (rows,) for two classes, else (rows, classes) or (rows, labels)."""
        logits = as_numpy(self._logits(X, clamp))
        return logits[:, 0] if logits.shape[1] == 1 else logits

    def predict_proba(self, X: Any, *, clamp: bool = False) -> np.ndarray:
        """Probabilities (rows, classes), in the order of `classes_`; or (rows, labels)."""
        return np.asarray(np.exp(self.predict_log_proba(X, clamp=clamp)))

    def predict_log_proba(self, X: Any, *, clamp: bool = False) -> np.ndarray:
        """The logarithm of `predict_proba`, which does not underflow."""
        logits = self._logits(X, clamp).double()
        if record_of(self.model_).schema.targets > 1:
            return as_numpy(nn.functional.logsigmoid(logits))
        if logits.shape[1] == 1:
            return as_numpy(nn.functional.logsigmoid(torch.cat([-logits, logits], dim=1)))
        return as_numpy(logits.log_softmax(dim=1))

    def predict(self, X: Any, *, clamp: bool = False) -> np.ndarray:
        """The likeliest class of each row. It spends nothing."""
        return as_numpy(self._model().predict(self._inputs(X), clamp=clamp))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The share of rows whose labels are all right; a missing one is not. It is NOT private."""
        predicted, classes = self.predict(X), check_levels("classes", self.classes)
        y = self._scored(X, y, len(predicted))
        same = label_positions(by_name(y, classes), classes) == label_positions(predicted, classes)
        hits = same.reshape(len(predicted), -1).all(dim=1).numpy()
        return float(np.average(hits, weights=weights_of(X, sample_weight, len(hits))))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.poor_score = True
        classes = getattr(self.classes, "names", self.classes)
        tags.classifier_tags.multi_class = isinstance(classes, Sized) and len(classes) > 2
        plain = not (tags.classifier_tags.multi_class or self.curves) and self.class_weight is None
        tags.classifier_tags.multi_label = plain
        return tags

    def _logits(self, x: Any, clamp: bool) -> Tensor:
        return outputs_of(self._model(), self._inputs(x), clamp=clamp)

    def _unfitted(self, arguments: dict[str, Any]) -> Regression:
        arguments["classes"] = sorted(check_levels("classes", self.classes))
        return PrivateLogisticRegression(**arguments)

    def _targets(self, y: Any) -> Any:
        # Metrics could not compare the predictions with such labels, once the budget was spent.
        classes = check_levels("classes", self.classes)
        if holds_text(by_name(y, classes)) == (not isinstance(classes[0], str)):
            raise TypeError(
                "One of y and classes is text, and the other numbers. Classes are never read "
                "from the labels: declare them as y has them, as in classes=['no', 'yes']."
            )
        if isinstance(y, list | tuple) and isinstance(classes[0], str):
            # An integer counts the classes as they were declared, and the model's are sorted.
            positions = label_positions(y, classes).nan_to_num(-1).long().numpy()
            shape = from_list(y, "y", numeric=False).shape
            return np.array([*classes, None], object)[positions].reshape(shape)
        return y

    def _adopt(self, model: Regression, x: Any) -> None:
        super()._adopt(model, x)
        self.classes_ = np.array(model.classes_)
