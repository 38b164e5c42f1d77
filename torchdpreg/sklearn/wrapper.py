"""What the scikit-learn estimators share."""

import os
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
from sklearn import exceptions
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from torch import nn

from torchdpreg import errors
from torchdpreg.data.columns.containers import as_table, is_table, library_of
from torchdpreg.data.columns.convert import to_vectors
from torchdpreg.data.columns.names import Column
from torchdpreg.data.columns.vectors import matrix_of
from torchdpreg.data.declared import Levels, NaValues
from torchdpreg.data.inputs import are_paths
from torchdpreg.data.public.forms import as_pair
from torchdpreg.data.public.sameness import Holders
from torchdpreg.data.reader import without_lone_column
from torchdpreg.data.spool import Cache
from torchdpreg.data.widths import is_vector_target
from torchdpreg.estimators.regression import Regression
from torchdpreg.estimators.released import record_of
from torchdpreg.estimators.report import Report
from torchdpreg.estimators.summary import Summary
from torchdpreg.passes.agree import RankMode
from torchdpreg.privacy.ledger import PrivacyLedger, is_stray_copy
from torchdpreg.sklearn.convert import array_like, as_features, as_numpy, named


class NotFittedError(exceptions.NotFittedError, errors.NotFittedError):  # type: ignore[misc]
    """Caught as scikit-learn's error or as ours."""


class Wrapper(BaseEstimator):  # type: ignore[misc]
    """Holds the arguments of a torch estimator, and makes a new one for each fit."""

    ledger: PrivacyLedger | None
    seed: int | None

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        exposure: Any = None,
        public: Any = None,
        features: Sequence[Column] | None = None,
        exclude: Sequence[Column] | None = None,
        person: Column | None = None,
        levels: Levels | None = None,
        categorical: Sequence[Column] | None = None,
        na_values: NaValues | None = None,
        day_first: bool | None = None,
        names: Sequence[str] | None = None,
        encoding: str | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        backbone: Callable[..., Any] | None = None,
        cache: Cache | None = None,
        ranks: RankMode = "auto",
        writer: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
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
            public = as_features(examples) if isinstance(examples, np.ndarray) else examples, labels
        X, y = as_features(X), y if are_paths(X) else self._targets(array_like(y))
        column = tuple(getattr(y, "shape", ()))[1:] == (1,)
        if column and not self.__sklearn_tags__().target_tags.multi_output:
            warnings.warn(
                "A column-vector y was passed when a 1d array was expected. Pass shape (rows,).",
                exceptions.DataConversionWarning,
                stacklevel=2,
            )
        model = self._unfitted(self.get_params(deep=False) | {"ledger": self.ledger_})
        model.fit(
            X, y, sample_weight=array_like(sample_weight), exposure=array_like(exposure),
            public=public, features=features, exclude=exclude, person=person, levels=levels,
            categorical=categorical, na_values=na_values, day_first=day_first, names=names,
            encoding=encoding, delimiter=delimiter, decimal=decimal, backbone=backbone,
            cache=cache, ranks=ranks, writer=writer, checkpoint=checkpoint,
        )  # fmt: skip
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
        return as_numpy(self._model().conf_int(level))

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
        tags.input_tags.categorical = True
        tags.non_deterministic = self.seed is None
        return tags

    def _unfitted(self, arguments: dict[str, Any]) -> Regression:
        raise NotImplementedError

    def _targets(self, y: Any) -> Any:
        return y

    def _adopt(self, model: Regression, x: Any) -> None:
        schema = record_of(model).schema
        self.model_, self.n_features_in_ = model, schema.inputs
        self.coef_, self.intercept_ = as_numpy(model.coef_), as_numpy(model.intercept_)[()]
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
        y, schema = named(x, y, rows), record_of(self.model_).schema
        return matrix_of(to_vectors(y), schema.targets) if is_vector_target(schema, y) else y

    def _inputs(self, x: Any) -> Any:
        """`x` as the fitted model takes it, if it has the form that scikit-learn demands."""
        schema = record_of(self._model()).schema
        x = as_features(as_table(x), schema.names)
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
