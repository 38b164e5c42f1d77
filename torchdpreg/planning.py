"""What to expect of a private linear regression, before any data is touched."""

import math
import textwrap
from dataclasses import dataclass
from numbers import Integral

from scipy.optimize import brentq

from torchdpreg.privacy.accounting import as_number, check_delta, check_epsilon, mu_for

# The excess error from privacy, over the residual variance, is about
# COST * signal^GROWTH * weights / signal^2, where signal = rows * mu / sqrt(weights): a stronger
# signal buys a wider clip radius. Both are fitted to simulated fits; see docs/benchmarks.md.
COST, GROWTH, GREATEST_COST = 1.6, 0.5, 38.0
# Under about this signal the columns cannot be found.
LEAST_SIGNAL = 22.0
# The share of the non-private R squared that `rows_needed` is for.
GOAL = 0.99

ASSUMPTIONS = (
    "Assumes linear regression, add-remove neighbours, one row a person, and roughly bell-shaped "
    "columns and errors. Heavy tails, rare indicators or rare classes can need several times "
    "the rows."
)


@dataclass(frozen=True, repr=False)
class Plan:
    """The typical outcome of a fit, in the median."""

    rows: int
    features: int
    epsilon: float
    delta: float
    r2: float
    # The private fit's test R squared, over the non-private fit's.
    r2_share: float
    # The coefficients' Mahalanobis error, over OLS's. Intervals are wider by about as much.
    error_ratio: float
    # The rows at which `r2_share` reaches 0.99.
    rows_needed: int
    assumptions: str = ASSUMPTIONS

    def __str__(self) -> str:
        return "\n".join(
            [
                f"{self.rows:,} rows, {self.features:,} features, epsilon {self.epsilon:g}, delta "
                f"{self.delta:g}, non-private R-squared {self.r2:g}",
                f"  Share of the non-private R-squared  {self.r2_share:.3f}",
                f"  Coefficient error, over OLS's       {self.error_ratio:.2f}",
                f"  Rows needed for a share of {GOAL}     {self.rows_needed:,}",
                textwrap.fill(self.assumptions, 100),
            ]
        )

    __repr__ = __str__


def plan(rows: int, features: int, epsilon: float, *, delta: float = 1e-6, r2: float = 0.5) -> Plan:
    """The accuracy to expect from `PrivateLinearRegression`, and the rows needed. It uses no data.

    Args:
        rows, features: the table's size; `rows` should be a public guess, not the exact count.
        r2: a guess at the non-private fit's R squared.
    """
    for name, value in (("rows", rows), ("features", features)):
        if isinstance(value, bool) or not isinstance(value, Integral) or not 1 <= value <= 10**15:
            raise ValueError(f"{name} must be a whole number from 1 to 10^15, not {value!r}.")
    if not 1e-9 < as_number("r2", r2) < 1:
        raise ValueError(f"r2 must be between 0 and 1, not {r2!r}.")
    mu, weights = mu_for(check_epsilon(epsilon), check_delta(delta)), features + 1
    explained = r2 / (1 - r2)

    def excess(count: float) -> float:
        signal = count * mu / math.sqrt(weights)
        noise = min(COST * signal**GROWTH, GREATEST_COST) * weights / signal**2
        found = 1 / (1 + min(LEAST_SIGNAL / signal, 1e9) ** 6)
        # Shrinkage keeps the error under what predicting a constant would cost.
        return found * noise / (1 + noise / explained) + (1 - found) * explained

    needed = brentq(lambda t: excess(math.exp(t)) / explained - (1 - GOAL), -30, 90)
    return Plan(
        int(rows),
        int(features),
        float(epsilon),
        float(delta),
        float(r2),
        r2_share=max(1 - excess(rows) / explained, 0.0),
        error_ratio=math.sqrt(1 + excess(rows) * rows / weights),
        rows_needed=max(int(float(f"{math.exp(needed):.2g}")), weights + 1),
    )
