"""Differentially private regression for PyTorch, with no bounds on the data and no tuning."""

from torchdpreg.errors import BudgetExceededError, FitWarning, NotFittedError, StateError
from torchdpreg.estimators.gaussian import PrivateGaussian
from torchdpreg.estimators.linear import PrivateLinearRegression
from torchdpreg.estimators.logistic import PrivateLogisticRegression
from torchdpreg.planning import plan
from torchdpreg.privacy.ledger import PrivacyLedger

__version__ = "0.1.0"
__all__ = [
    "BudgetExceededError",
    "FitWarning",
    "NotFittedError",
    "PrivacyLedger",
    "PrivateGaussian",
    "PrivateLinearRegression",
    "PrivateLogisticRegression",
    "StateError",
    "plan",
]
