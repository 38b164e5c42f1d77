"""The first stage: how many rows are usable, and how many of them the early stages need."""

import math
from dataclasses import dataclass

from torchdpreg.algorithms.protocol import Budget, Steps
from torchdpreg.statistics.base import MAX_ROWS
from torchdpreg.statistics.histograms import RowCount
from torchdpreg.statistics.views import Sample, Usable, View

# The count only steers the plan and the step size, so an error of a tenth is harmless.
COUNT_SHARE = 0.01
# Rows that fit in this many bytes are kept in memory, and need no further pass.
KEPT_BYTES = 2**26
# Half the rows that the rounding bound covers, so that the count's noise cannot matter.
ROW_LIMIT = MAX_ROWS // 2
# A sample has at least these rows, and enough for this much `power` to whiten with.
SAMPLE_ROWS, SAMPLE_POWER = 120_000, 90.0
# A sample is not worth its two passes unless it is under this part of the rows.
LARGEST_SAMPLE = 0.3
# Standard deviations by which a count must stand out before the user hears of it.
SIGNIFICANT = 4.5


@dataclass(frozen=True)
class Source:
    """A view, and the released number of rows in it."""

    view: View
    rows: float


@dataclass(frozen=True)
class Census:
    """All usable rows, a sample of them (which may be all), and the rows that were unusable."""

    everything: Source
    sample: Source
    noise: float
    bad_features: float
    bad_targets: float

    def warnings(self, target_problem: str) -> list[str]:
        """What to tell the user about unusable rows."""
        kinds = [
            (
                self.bad_features,
                "a feature is missing, infinite, not a number or of no known level",
            ),
            (self.bad_targets, target_problem),
        ]
        return [
            f"About {count:,.0f} rows (a noisy count) were left out because {reason}."
            for count, reason in kinds
            if count > max(SIGNIFICANT * self.noise, 0.5)
        ]


def fits_in_memory(rows: float, width: int) -> bool:
    """Whether float64 rows of this width are few enough to keep."""
    return rows * width * 8 <= KEPT_BYTES


def count(budget: Budget, width: int) -> Steps[Census]:
    """Count the rows of a table that is `width` columns wide, targets included."""
    released = yield from budget.one("count", None, RowCount(), COUNT_SHARE)
    usable, bad_features, bad_targets = released.value.tolist()
    if usable - SIGNIFICANT * released.noise > ROW_LIMIT:
        raise ValueError(f"A fit takes at most {ROW_LIMIT:,} rows. Fit on a part of them.")
    rows = max(usable, released.noise, 1.0)
    keep = fits_in_memory(rows, width)
    sample = everything = Source(Usable(keep=keep), rows)
    rate = max(SAMPLE_ROWS, SAMPLE_POWER * width**1.5 / budget.mu) / rows
    if rate < LARGEST_SAMPLE and not keep and budget.exact:
        view = Sample(parent=everything.view, rate=rate)
        found = yield from budget.one("count", view, RowCount(), COUNT_SHARE / 4)
        expected = rate * rows
        # Equal rows are all in or all out, which shows as a count far from the expected one.
        if abs(found.value[0] - expected) < 3.5 * math.sqrt(expected + 2 * found.noise**2):
            kept = Sample(parent=view.parent, rate=rate, keep=fits_in_memory(expected, width))
            sample = Source(kept, float(found.value[0]))
    return Census(everything, sample, released.noise, bad_features, bad_targets)
