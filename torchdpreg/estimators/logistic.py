"""Private logistic regression."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Unpack

import numpy as np
import torch
from torch import Tensor

from torchdpreg.algorithms.problem import Problem
from torchdpreg.data.columns.readings import Level
from torchdpreg.data.declared import DEFAULT_CLASSES, check_levels
from torchdpreg.data.schema import MAX_OUTPUTS, Schema
from torchdpreg.estimators.class_weight import ClassWeight, by_position
from torchdpreg.estimators.curves import curve_shapes
from torchdpreg.estimators.linear_model import (
    OPTIONAL_BUFFERS,
    PredictOptions,
    linear_shapes,
    outputs_of,
)
from torchdpreg.estimators.regression import Regression
from torchdpreg.estimators.report import FitRecord
from torchdpreg.privacy.ledger import PrivacyLedger


class PrivateLogisticRegression(Regression):
    """Logistic regression with (epsilon, delta)-differential privacy, and no bounds on the data.

    The fit minimises `sum(cross-entropy) + ridge / 2 * sum(coef^2)`, so `ridge` is scikit-learn's
    `1 / C`. Calling the module gives logits: one for two classes, else one for each class.
    A y of shape (rows, labels) holds several labels a row, each of two classes and with one logit.

    Args:
        classes: the public labels: integers, booleans or strings. Rows with others are unusable.
            They are never read from the data, since a rare label would show. A Hugging Face
            `ClassLabel` stands for its integers, and its `names` for the same labels by name.
        class_weight: "balanced", for equal total weights by released counts; or a weight by class.
        The others are as for `PrivateLinearRegression`.

    Attributes:
        coef_: (1, features) for two classes, else (classes, features) or (labels, features).
        intercept_: (1,), (classes,) or (labels,).
        accuracy_, log_loss_: private estimates on the training rows, or NaN if none was afforded.
    """

    _BUFFERS = (
        *("coef_", "intercept_", "unshrunk_", "stderr_", "rows_", "mean_", "scale_"),
        *("caveats_", "accuracy_", "accuracy_stderr_", "log_loss_", "log_loss_stderr_"),
        *OPTIONAL_BUFFERS,
    )
    _SCORES: ClassVar[dict[str, str]] = {"accuracy_": "Accuracy", "log_loss_": "Log loss"}
    accuracy_: Tensor | None
    log_loss_: Tensor | None
    # For a module that was saved whole before there was a choice.
    class_weight: ClassWeight = None

    def __init__(
        self,
        *,
        epsilon: float,
        delta: float = 1e-6,
        classes: Iterable[Level] = DEFAULT_CLASSES,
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
        super().__init__(
            epsilon=epsilon,
            delta=delta,
            fit_intercept=fit_intercept,
            ridge=ridge,
            missing=missing,
            curves=curves,
            neighbours=neighbours,
            rows_per_person=rows_per_person,
            ledger=ledger,
            seed=seed,
        )
        self.classes = _checked(classes)
        weights = by_position(class_weight, self.classes)
        if isinstance(weights, tuple):  # With plain keys, which a checkpoint can hold.
            class_weight = dict(zip(self.classes, weights, strict=True))
        self.class_weight = class_weight

    @property
    def classes_(self) -> tuple[Level, ...]:
        """The fitted model's classes, in the order of `predict_proba`'s columns."""
        return tuple(self._fitted().settings["classes"])

    def predict_proba(self, X: Any, **options: Unpack[PredictOptions]) -> Tensor:
        """Probabilities (..., classes); or with several labels, each one's of the second class."""
        logits = outputs_of(self, X, **options)
        return logits.sigmoid() if self._fitted().schema.targets > 1 else probabilities_of(logits)

    def predict(self, X: Any, **options: Unpack[PredictOptions]) -> Tensor | np.ndarray:
        """The likeliest class of each row or label: a tensor, or for strings an array."""
        logits, several = outputs_of(self, X, **options), self._fitted().schema.targets > 1
        return labels_of(logits[..., None] if several else logits, self.classes_)

    def _check_schema(self, schema: Schema) -> None:
        super()._check_schema(schema)
        refused = {
            "more than two classes": len(self._classes()) > 2,
            "curves": self.curves,
            "class_weight": self.class_weight is not None,
        }
        if schema.targets > 1 and any(refused.values()):
            raise ValueError(
                f"y has {schema.targets} labels a row, and such a fit cannot have "
                f"{' or '.join(what for what, given in refused.items() if given)}. Leave that "
                "out, or pass one label for each row."
            )

    def _classes(self) -> tuple[Level, ...]:
        return _checked(self.classes)

    def _settings(self) -> dict[str, Any]:
        settings = super()._settings() | {"classes": list(self._classes())}
        weights = by_position(self.class_weight, self._classes())
        if weights is not None:
            settings["class_weight"] = weights if isinstance(weights, str) else list(weights)
        return settings

    def _problem(self, schema: Schema) -> Problem:
        weights = by_position(self.class_weight, self._classes())
        return replace(super()._problem(schema), class_weight=weights)

    def _install(self, record: FitRecord, tensors: dict[str, Tensor]) -> None:
        super()._install(record, tensors)
        self.classes = self.classes_

    def _shapes(self, record: FitRecord) -> dict[str, tuple[int, ...]]:
        classes = len(record.settings["classes"])
        if record.settings.get("curves"):
            outputs = (classes if classes > 2 else 1,)
            return linear_shapes(record.schema, outputs) | curve_shapes(record, outputs)
        if (logits := classes if classes > 2 else record.schema.targets) > 1:
            return linear_shapes(record.schema, (logits,))
        table = (1, record.schema.width + 1)
        return linear_shapes(record.schema, (1,)) | {"unshrunk_": table, "stderr_": table}


def probabilities_of(logits: Tensor) -> Tensor:
    """Each class's probability, from one logit for two classes or one for each of more."""
    if logits.shape[-1] == 1:
        return torch.cat([-logits, logits], dim=-1).sigmoid()
    return logits.softmax(dim=-1)


def labels_of(logits: Tensor, classes: Sequence[Level]) -> Tensor | np.ndarray:
    """The class that each row's logits favour."""
    best = (logits[..., 0] > 0).long() if logits.shape[-1] == 1 else logits.argmax(dim=-1)
    if isinstance(classes[0], str):
        return np.asarray(np.array(classes)[best.cpu().numpy()])
    return torch.as_tensor(np.array(classes), device=best.device)[best]


def _checked(classes: Any) -> tuple[Level, ...]:
    count = len(classes) if hasattr(classes, "__len__") else getattr(classes, "num_classes", 0)
    if count > MAX_OUTPUTS:
        raise ValueError(f"A fit takes at most {MAX_OUTPUTS:,} classes. Merge the rare ones.")
    return check_levels("classes", classes)
