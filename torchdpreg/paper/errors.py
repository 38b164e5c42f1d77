"""The paper's failure output."""


class NoEstimateError(RuntimeError):
    """The algorithm's output is the paper's failure symbol, as released values alone decided.

    The budget stays spent.
    """
