"""What to expect of a private regression, before any data is touched. It must not import torch."""

import math
import textwrap
from dataclasses import dataclass
from numbers import Integral

from scipy.optimize import brentq

from torchdpreg.privacy.accounting import as_number, check_delta, check_epsilon, mu_for

# All constants are fitted to measured fits; docs/benchmarks.md checks them.
# Privacy adds cost * weights / signal^2 to the loss, where signal = rows * mu / sqrt(weights).
# For least squares a stronger signal buys a wider clip radius: the cost is COST * sqrt(signal).
COST, GREATEST_COST, LOGISTIC_COST = 1.6, 38.0, 1.7
# Under about this signal the model falls back to a constant.
LEAST_SIGNAL = 17.0
# Intervals allow for this many times the privacy noise's variance, as the curvature is noisy too.
CAUTION = 2.2
# As in `describe.inference`, errors are measured up to this many weights, and once rows * mu
# passes both LEAST_POWER and MEASURABLE * weights^1.5 / sqrt(the curvature's share).
MOST_WEIGHTS, LEAST_POWER, MEASURABLE = 512, 70.0, 0.85
AFFORDED, SHARES = 3000.0, (0.02, 0.12)
# A real table acts as if its signal were multiplied by something between these: for the share of
# least squares and of a classifier, and for the intervals' width.
LUCK, LOGISTIC_LUCK, WIDTH_LUCK = (0.2, 1.5), (0.5, 3.0), (0.15, 1.5)
# The share of the non-private R squared that `rows_needed` is for.
GOAL = 0.99
# The guesses at R squared, and at McFadden's for a classifier.
USUAL_R2, USUAL_LOGISTIC_R2 = 0.5, 0.2

ASSUMPTIONS = (
    "Assumes add-remove neighbours, one row a person, and roughly bell-shaped columns and errors. "
    "The ranges hold most real tables; heavy tails, rare indicators and nearly collinear columns "
    "lie towards the worse end."
)


@dataclass(frozen=True, repr=False)
class Plan:
    """The typical outcome of a fit, in the median. A range's ends are in ascending order."""

    rows: int
    features: int
    epsilon: float
    delta: float
    r2: float
    # The private fit's test R squared, over the non-private fit's.
    r2_share: float
    # The coefficients' Mahalanobis error, over the non-private fit's.
    error_ratio: float
    # The rows at which `r2_share` reaches 0.99.
    rows_needed: int
    assumptions: str = ASSUMPTIONS
    # The rarer class's part of the rows, for logistic regression.
    rate: float | None = None
    r2_share_range: tuple[float, float] | None = None
    rows_needed_range: tuple[int, int] | None = None
    # The intervals' width over the non-private ones', or None if they would be infinite.
    width_ratio: float | None = None
    width_ratio_range: tuple[float, float] | None = None
    # Half a 95% interval for the effect of one standard deviation of a column that is unrelated to
    # the others: in the target's standard deviations, or in logits.
    margin: float | None = None
    # The least rows with which intervals are finite, or None if there are too many features.
    rows_for_intervals: int | None = None

    def __str__(self) -> str:
        kind = "R-squared" if self.rate is None else "McFadden R-squared"
        unit = "deviations of y" if self.rate is None else "logits"
        share = _ranged(self.r2_share, self.r2_share_range, ".3f")
        facts = {
            "Share of the non-private R-squared": share,
            "Coefficient error, over non-private": f"{self.error_ratio:.2f}",
            f"Rows needed for a share of {GOAL}": _ranged(self.rows_needed, self.rows_needed_range),
        }
        if self.width_ratio is not None:
            width = _ranged(self.width_ratio, self.width_ratio_range, ".1f")
            facts["Interval width, over non-private"] = width
            facts["95% interval, per deviation of x"] = f"+/- {self.margin:.2g} {unit}"
        elif self.rows_for_intervals is None:
            facts["Intervals"] = f"infinite with over {MOST_WEIGHTS - 1} features"
        else:
            facts["Intervals"] = f"infinite under about {self.rows_for_intervals:,} rows"
        return "\n".join(
            [
                f"{self.rows:,} rows, {self.features:,} features, epsilon {self.epsilon:g}, delta "
                f"{self.delta:g}, non-private {kind} {self.r2:g}"
                + ("" if self.rate is None else f", class rate {self.rate:g}"),
                *(f"  {name:<37}{value}" for name, value in facts.items()),
                textwrap.fill(self.assumptions, 100),
            ]
        )

    __repr__ = __str__


def _ranged(value: float, ends: tuple[float, float] | None, form: str = ",") -> str:
    return f"{value:{form}}" + (f"  ({ends[0]:{form}} to {ends[1]:{form}})" if ends else "")


@dataclass(frozen=True)
class _Model:
    """A fit's losses, in units in which sampling adds weights / rows."""

    weights: int
    mu: float
    # What the features take off a constant's loss.
    explained: float
    # For a classifier, the mean of p (1 - p).
    information: float | None

    def noise(self, rows: float) -> float:
        """The loss that privacy noise adds before any shrinkage."""
        signal = rows * self.mu / math.sqrt(self.weights)
        cost = min(COST * math.sqrt(signal), GREATEST_COST)
        if self.information is not None:
            cost = LOGISTIC_COST / self.information
        return cost * self.weights / signal**2

    def share(self, rows: float) -> float:
        """The part of the explained loss that is kept. Shrinkage keeps it above zero."""
        signal = rows * self.mu / math.sqrt(self.weights) * 4 * (self.information or 0.25)
        found = 1 / (1 + min(LEAST_SIGNAL / signal, 1e9) ** 6)
        return found / (1 + self.noise(rows) / self.explained)

    def width(self, rows: float, luck: float = 1.0) -> float:
        """The intervals' width over the non-private ones'."""
        return math.sqrt(1 + CAUTION * self.noise(rows) / luck**2 * rows / self.weights)

    def rows_needed(self, luck: float = 1.0) -> int:
        """The rows at which the share reaches the goal."""
        needed = math.exp(brentq(lambda t: self.share(math.exp(t)) - GOAL, -30, 90))
        return max(_rounded(needed / luck), self.weights + 1)


def _rounded(rows: float) -> int:
    return int(float(f"{rows:.2g}"))


def plan(
    rows: int,
    features: int,
    epsilon: float,
    *,
    delta: float = 1e-6,
    r2: float | None = None,
    rate: float | None = None,
) -> Plan:
    """The accuracy and the intervals to expect from a fit, and the rows needed. It uses no data.

    Args:
        rows, features: the table's size; `rows` should be a public guess, not the exact count.
        r2: a guess at the non-private fit's R squared, by default 0.5; or with `rate`, at
            McFadden's, by default 0.2.
        rate: for logistic regression of two classes, a guess at one class's part of the rows.
    """
    for name, value in (("rows", rows), ("features", features)):
        if isinstance(value, bool) or not isinstance(value, Integral) or not 1 <= value <= 10**15:
            raise ValueError(f"{name} must be a whole number from 1 to 10^15, not {value!r}.")
    if r2 is None:
        r2 = USUAL_R2 if rate is None else USUAL_LOGISTIC_R2
    for name, part in {"r2": r2, "rate": rate}.items():
        if part is not None and not 1e-9 < as_number(name, part) < 1:
            raise ValueError(f"{name} must be between 0 and 1, not {part!r}.")
    rows, features, r2 = int(rows), int(features), float(r2)
    mu, weights = mu_for(check_epsilon(epsilon), check_delta(delta)), features + 1
    model, variance = _Model(weights, mu, r2 / (1 - r2), None), 1 - r2
    if rate is not None:
        rate = float(rate)
        entropy = -rate * math.log(rate) - (1 - rate) * math.log1p(-rate)
        information = rate * (1 - rate) * (1 - r2)
        model, variance = _Model(weights, mu, 2 * r2 * entropy, information), 1 / information

    worst, best = LUCK if rate is None else LOGISTIC_LUCK
    least = _rows_for_intervals(weights, mu)
    finite, width = least is not None and rows >= least, model.width(rows)
    widths = model.width(rows, WIDTH_LUCK[1]), model.width(rows, WIDTH_LUCK[0])
    return Plan(
        rows,
        features,
        float(epsilon),
        float(delta),
        r2,
        r2_share=model.share(rows),
        error_ratio=math.sqrt(1 + (1 - model.share(rows)) * model.explained * rows / weights),
        rows_needed=model.rows_needed(),
        rate=rate,
        r2_share_range=(model.share(rows * worst), model.share(rows * best)),
        rows_needed_range=(model.rows_needed(best), model.rows_needed(worst)),
        width_ratio=width if finite else None,
        width_ratio_range=widths if finite else None,
        margin=1.96 * width * math.sqrt(variance / rows) if finite else None,
        rows_for_intervals=least,
    )


def _rows_for_intervals(weights: int, mu: float) -> int | None:
    """Where `describe.inference` starts to measure errors, for columns of unit variance."""
    if weights > MOST_WEIGHTS:
        return None
    # The curvature's noise level falls as the root of its share, which grows with the power.
    powers = [MEASURABLE * weights**1.5 / math.sqrt(share) for share in SHARES]
    growing = (MEASURABLE**2 * AFFORDED * weights**3.5) ** (1 / 3)
    return _rounded(max(min(powers[0], max(growing, powers[1])), LEAST_POWER) / mu)
