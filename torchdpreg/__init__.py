"""Differentially private regression for PyTorch, with no bounds on the data and no tuning."""

from importlib import import_module
from typing import TYPE_CHECKING

from torchdpreg.errors import BudgetExceededError, FitWarning, NotFittedError, StateError

__version__ = "0.3.0"
__all__ = [
    "BudgetExceededError",
    "FitWarning",
    "NotFittedError",
    "PrivacyLedger",
    "PrivateGLM",
    "PrivateGaussian",
    "PrivateLinearRegression",
    "PrivateLogisticRegression",
    "PrivateQuantileRegression",
    "StateError",
    "plan",
]

# Imported on first use, since torch takes seconds and `--help` and `plan` do not need it.
_HOMES = {
    "PrivacyLedger": "privacy.ledger",
    "PrivateGLM": "estimators.glm",
    "PrivateGaussian": "estimators.gaussian",
    "PrivateLinearRegression": "estimators.linear",
    "PrivateLogisticRegression": "estimators.logistic",
    "PrivateQuantileRegression": "estimators.quantile",
    "plan": "planning",
}

if TYPE_CHECKING:
    from torchdpreg.estimators.gaussian import PrivateGaussian
    from torchdpreg.estimators.glm import PrivateGLM
    from torchdpreg.estimators.linear import PrivateLinearRegression
    from torchdpreg.estimators.logistic import PrivateLogisticRegression
    from torchdpreg.estimators.quantile import PrivateQuantileRegression
    from torchdpreg.planning import plan
    from torchdpreg.privacy.ledger import PrivacyLedger
else:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
