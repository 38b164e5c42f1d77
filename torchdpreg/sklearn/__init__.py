"""The regressions as scikit-learn estimators. See docs/sklearn.md."""

try:
    from sklearn.utils import Tags  # noqa: F401
except ImportError as error:
    raise ImportError(
        "torchdpreg.sklearn needs scikit-learn 1.6 or later: pip install 'torchdpreg[sklearn]'."
    ) from error

from torchdpreg.sklearn.classifier import PrivateClassifier
from torchdpreg.sklearn.regressors import (
    PrivateGLMRegressor,
    PrivateQuantileRegressor,
    PrivateRegressor,
)
from torchdpreg.sklearn.wrapper import NotFittedError as NotFittedError

__all__ = [
    "PrivateClassifier",
    "PrivateGLMRegressor",
    "PrivateQuantileRegressor",
    "PrivateRegressor",
]
