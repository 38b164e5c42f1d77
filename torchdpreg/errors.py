"""The exceptions and warnings that callers may want to catch."""


class BudgetExceededError(RuntimeError):
    """A ledger's cap cannot pay for what was asked. Nothing was charged for it."""


class StateError(ValueError):
    """A stored ledger, state dict or checkpoint is damaged, foreign or from a newer release."""


class NotFittedError(RuntimeError):
    """The estimator has no coefficients yet."""


class LostRankError(RuntimeError):
    """Another process of a fit stopped without giving a cause, as one that is killed does."""


class FitWarning(UserWarning):
    """Released values suggest that the fit is poorer than its user would expect."""
