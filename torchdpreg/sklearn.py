"""The two regressions as scikit-learn estimators. See docs/sklearn.md."""

import warnings
from collections.abc import Iterable, Sequence, Sized
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchdpreg import errors
from torchdpreg.data.arrays import from_list, is_sparse, split_columns
from torchdpreg.data.columns.containers import as_column, as_table, columns_of, is_table, library_of
from torchdpreg.data.columns.convert import holds, to_arrow, to_vectors
from torchdpreg.data.columns.features import numbers_of, values_of
from torchdpreg.data.columns.names import Column, find_columns
from torchdpreg.data.columns.readings import NUMBERS, Level
from torchdpreg.data.columns.vectors import matrix_of
from torchdpreg.data.declared import Levels, NaValues, check_levels
from torchdpreg.data.inputs import are_paths
from torchdpreg.data.labels import by_name
from torchdpreg.data.public.forms import as_pair
from torchdpreg.data.public.sameness import Holders
from torchdpreg.data.reader import label_positions, without_lone_column
from torchdpreg.data.widths import is_vector_target
from torchdpreg.estimators.class_weight import ClassWeight
from torchdpreg.estimators.linear import PrivateLinearRegression
from torchdpreg.estimators.linear_model import outputs_of
from torchdpreg.estimators.logistic import PrivateLogisticRegression
from torchdpreg.estimators.regression import Regression
from torchdpreg.estimators.released import record_of
from torchdpreg.estimators.report import Report
from torchdpreg.estimators.summary import Summary
from torchdpreg.privacy.ledger import PrivacyLedger, is_stray_copy

try:
    from sklearn import exceptions
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.metrics import r2_score
    from sklearn.utils import Tags
except ImportError as error:
    raise ImportError(
        "torchdpreg.sklearn needs scikit-learn 1.6 or later: pip install 'torchdpreg[sklearn]'."
    ) from error

__all__ = ["PrivateClassifier", "PrivateRegressor"]


class NotFittedError(exceptions.NotFittedError, errors.NotFittedError):  # type: ignore[misc]
    """Caught as scikit-learn's error or as ours."""


class _Wrapper(BaseEstimator):  # type: ignore[misc]
    """Holds the arguments of a torch estimator, and makes a new one for each fit."""

    ledger: PrivacyLedger | None
    seed: int | None

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        public: Any = None,
        features: Sequence[Column] | None = None,
        exclude: Sequence[Column] | None = None,
        person: Column | None = None,
        levels: Levels | None = None,
        categorical: Sequence[Column] | None = None,
        na_values: NaValues | None = None,
        **options: Any,
    ) -> Self:
        """Spend (epsilon, delta) on the data. The arguments are those of the torch estimators."""
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None. Give "
                "the targets, or the name of their column."
            )
        if isinstance(self.ledger, PrivacyLedger) and is_stray_copy(self.ledger):
            raise errors.BudgetExceededError(
                "This ledger is a copy of one that another process keeps in memory, as under "
                "n_jobs, so the fit would go uncounted. Make it with PrivacyLedger(..., path=...): "
                "all processes then charge one file."
            )
        if public is not None:  # Here, since converting X would hide that it is the same.
            examples, labels = as_pair(public)
            Holders(X, y).refuse(examples, labels)
            public = _features(examples) if isinstance(examples, np.ndarray) else examples, labels
        X, y = _features(X), y if are_paths(X) else self._targets(_array_like(y))
        model = self._unfitted(self.get_params(deep=False) | {"ledger": self.ledger_})
        options |= {"categorical": categorical, "na_values": na_values, "public": public}
        options["sample_weight"] = _array_like(sample_weight)
        model.fit(X, y, features=features, exclude=exclude, person=person, levels=levels, **options)
        self._adopt(model, X)
        return self

    @property
    def ledger_(self) -> PrivacyLedger:
        """The ledger that fits are charged to: `ledger`, or else one shared with all clones."""
        if self.ledger is not None:
            return self.ledger
        default: PrivacyLedger = self.__dict__.setdefault("_default_ledger", PrivacyLedger())
        return default

    def report(self) -> Report:
        """The guarantee, the spend by stage, and what was left out. Print it."""
        return self._model().report()

    def summary(self, level: float = 0.95) -> Summary:
        """A table of the intercept and coefficients, with errors and intervals. Print it."""
        return self._model().summary(level)

    def conf_int(self, level: float = 0.95) -> np.ndarray:
        """Confidence intervals (features, 2), or (targets, features, 2)."""
        return _numpy(self._model().conf_int(level))

    def plot(self, level: float = 0.95, *, columns: Sequence[str] | None = None) -> Any:
        """A matplotlib figure of the curves, or of the coefficients."""
        return self._model().plot(level, columns=columns)

    def to_module(self, **options: Any) -> nn.Module:
        """The fitted encoder and a frozen linear layer, as one torch module."""
        return self._model().to_module(**options)

    def __sklearn_clone__(self) -> Self:
        twin: Self = super().__sklearn_clone__()
        # A clone copies its arguments, and a copy of a ledger would start a second count.
        twin.ledger = self.ledger
        if self.ledger is None:
            twin._default_ledger = self.ledger_
        return twin

    def __sklearn_is_fitted__(self) -> bool:
        return "model_" in vars(self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = tags.input_tags.string = True
        tags.non_deterministic = self.seed is None
        return tags

    def _unfitted(self, arguments: dict[str, Any]) -> Regression:
        raise NotImplementedError

    def _targets(self, y: Any) -> Any:
        return y

    def _adopt(self, model: Regression, x: Any) -> None:
        schema = record_of(model).schema
        self.model_, self.n_features_in_ = model, schema.inputs
        self.coef_, self.intercept_ = _numpy(model.coef_), _numpy(model.intercept_)[()]
        self.__dict__.pop("feature_names_in_", None)
        labels = getattr(x, "columns", ()) if library_of(x) == "pandas" else ()
        numbered = not all(isinstance(label, str) for label in labels)
        if schema.names is not None and not numbered:
            self.feature_names_in_ = np.array(schema.names, dtype=object)

    def _model(self) -> Regression:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        return self.model_

    def _scored(self, x: Any, y: Any, rows: int) -> Any:
        """The targets or labels to score with."""
        y, schema = _named(x, y, rows), record_of(self.model_).schema
        return matrix_of(to_vectors(y), schema.targets) if is_vector_target(schema, y) else y

    def _inputs(self, x: Any) -> Any:
        """`x` as the fitted model takes it, if it has the form that scikit-learn demands."""
        schema = record_of(self._model()).schema
        x = _features(as_table(x), schema.names)
        x = without_lone_column(schema, x)
        if are_paths(x) or (is_table(x) and (schema.names is not None or schema.vectors)):
            return x
        shape = np.shape(x)
        if len(shape) != 2:
            raise ValueError(
                "X must have shape (rows, features). Reshape your data: X[None] is one row, and "
                "X[:, None] is one feature."
            )
        if shape[1] != (width := schema.width if schema.vectors else schema.inputs):
            raise ValueError(
                f"X has {shape[1]} features, but {type(self).__name__} is expecting "
                f"{width} features as input."
            )
        return x


class PrivateRegressor(RegressorMixin, _Wrapper):  # type: ignore[misc]
    """`PrivateLinearRegression` for scikit-learn, with the same arguments and NumPy out.

    Every fit is charged to `ledger_`, which clones share.

    Attributes:
        coef_, intercept_: as scikit-learn's, with a coefficient for each encoded feature.
        n_features_in_, feature_names_in_: the columns that were fitted, before encoding.
        model_: the fitted `PrivateLinearRegression`.
    """

    def __init__(
        self,
        *,
        epsilon: float,
        delta: float = 1e-6,
        fit_intercept: bool = True,
        ridge: float = 0.0,
        missing: str = "auto",
        curves: bool = False,
        neighbours: str = "add-remove",
        rows_per_person: int = 1,
        ledger: PrivacyLedger | None = None,
        seed: int | None = None,
    ) -> None:
        self.epsilon, self.delta = epsilon, delta
        self.fit_intercept, self.ridge, self.missing = fit_intercept, ridge, missing
        self.curves = curves
        self.neighbours, self.rows_per_person = neighbours, rows_per_person
        self.ledger, self.seed = ledger, seed

    def predict(self, X: Any, *, clamp: bool = False) -> np.ndarray:
        """Predictions shaped like y. It spends nothing."""
        return _numpy(self._model().predict(self._inputs(X), clamp=clamp))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R squared over the rows that have a target and a prediction. It is NOT private."""
        predicted = self.predict(X)
        predicted = predicted.reshape(len(predicted), -1)
        readings = dict(record_of(self.model_).schema.target_readings)
        columns = map(to_arrow, split_columns(self._scored(X, y, len(predicted))))
        targets = np.stack(
            [values_of(c, readings.get(k, NUMBERS)) for k, c in enumerate(columns)], 1
        )
        weights = _weights(X, sample_weight, len(predicted))
        kept = np.isfinite(targets + predicted).all(axis=1)
        return float(r2_score(targets[kept], predicted[kept], sample_weight=weights[kept]))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        # The tag is about a few hundred rows, which are too few at an everyday epsilon.
        tags.regressor_tags.poor_score = tags.target_tags.multi_output = True
        return tags

    def _unfitted(self, arguments: dict[str, Any]) -> Regression:
        return PrivateLinearRegression(**arguments)


class PrivateClassifier(ClassifierMixin, _Wrapper):  # type: ignore[misc]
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
        logits = _numpy(self._logits(X, clamp))
        return logits[:, 0] if logits.shape[1] == 1 else logits

    def predict_proba(self, X: Any, *, clamp: bool = False) -> np.ndarray:
        """Probabilities (rows, classes), in the order of `classes_`; or (rows, labels)."""
        return np.asarray(np.exp(self.predict_log_proba(X, clamp=clamp)))

    def predict_log_proba(self, X: Any, *, clamp: bool = False) -> np.ndarray:
        """The logarithm of `predict_proba`, which does not underflow."""
        logits = self._logits(X, clamp).double()
        if record_of(self.model_).schema.targets > 1:
            return _numpy(nn.functional.logsigmoid(logits))
        if logits.shape[1] == 1:
            return _numpy(nn.functional.logsigmoid(torch.cat([-logits, logits], dim=1)))
        return _numpy(logits.log_softmax(dim=1))

    def predict(self, X: Any, *, clamp: bool = False) -> np.ndarray:
        """The likeliest class of each row. It spends nothing."""
        return _numpy(self._model().predict(self._inputs(X), clamp=clamp))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The share of rows whose labels are all right; a missing one is not. It is NOT private."""
        predicted, classes = self.predict(X), check_levels("classes", self.classes)
        y = self._scored(X, y, len(predicted))
        same = label_positions(by_name(y, classes), classes) == label_positions(predicted, classes)
        hits = same.reshape(len(predicted), -1).all(dim=1).numpy()
        return float(np.average(hits, weights=_weights(X, sample_weight, len(hits))))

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
        if _holds_text(by_name(y, classes)) == (not isinstance(classes[0], str)):
            raise TypeError(
                "One of y and classes is text, and the other numbers. Classes are never read "
                "from the labels: declare them as y has them, as in classes=['no', 'yes']."
            )
        if tuple(getattr(y, "shape", ()))[1:] == (1,):
            warnings.warn(
                "A column-vector y was passed when a 1d array was expected. Pass shape (rows,).",
                exceptions.DataConversionWarning,
                stacklevel=3,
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


def _numpy(values: Tensor | np.ndarray) -> np.ndarray:
    """A copy, so that writing to it cannot change the model."""
    return values.numpy(force=True).copy() if isinstance(values, Tensor) else values


def _array_like(data: Any) -> Any:
    """An object that only offers `__array__`, as an array. Anything else is returned as it is."""
    data = as_column(data)
    known = isinstance(data, Tensor | np.ndarray) or library_of(data) or is_sparse(data)
    data = np.asarray(data) if hasattr(data, "__array__") and not known else data
    if isinstance(data, np.ndarray) and data.dtype.kind == "c":
        raise ValueError("Complex data not supported. Convert it to real numbers.")
    return data


def _features(x: Any, names: Sequence[str] | None = None) -> Any:
    """`x`, with an array of objects or text as a frame, whose columns a fit can survey."""
    x = _array_like(x)
    if not (isinstance(x, np.ndarray) and x.dtype.kind in "OUT" and x.ndim == 2):
        return x
    import pandas  # Nothing else holds columns of objects.

    columns = names if names is not None and len(names) == x.shape[1] else None
    return pandas.DataFrame(x, columns=columns, dtype=object)


def _holds_text(y: Any) -> bool | None:
    """Whether the dtype of `y` says that it is text or numbers. None if it leaves that open."""
    if not (isinstance(y, np.ndarray) or library_of(y)) or is_table(y):
        return None
    return {"text": True, "numbers": False}.get(holds(y.reshape(-1) if not library_of(y) else y))


def _named(x: Any, given: Any, rows: int) -> Any:
    """Values to score with, which may be named as a column of `x`."""
    if isinstance(given, str):
        if not is_table(x := as_table(x)):
            raise TypeError("To score by a column's name, X must be a data frame.")
        names, columns = columns_of(x)
        given = columns[find_columns([given], names)[0]]
    if len(given := _array_like(given)) != rows:
        raise ValueError("X, y and sample_weight must have the same number of rows.")
    return given


def _weights(x: Any, given: Any, rows: int) -> np.ndarray:
    """Weights to score with. As in a fit, a row with a bad one counts for nothing."""
    column = np.ones(rows) if given is None else split_columns(_named(x, given, rows))[0]
    weights = numbers_of(to_arrow(column))
    return np.where(np.isfinite(weights) & (weights > 0), weights, 0.0)
