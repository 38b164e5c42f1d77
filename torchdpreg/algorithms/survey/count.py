"""The first stage: how many rows are usable, and how many of them the early stages need."""

import math
from dataclasses import dataclass, replace

from torchdpreg.algorithms.problem import Problem
from torchdpreg.algorithms.protocol import Budget, Steps
from torchdpreg.algorithms.shape.shape import WIDE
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
# It also has this many rows for each level that is looked up.
LEVEL_ROWS = 300
# A sample is not worth its two passes unless it is under this part of the rows.
LARGEST_SAMPLE = 0.3
# Standard deviations by which a count must stand out before the user hears of it.
SIGNIFICANT = 4.5


@dataclass(frozen=True)
class Source:
    """A view, and the released number of rows in it, each counted at their mean `mass`."""

    view: View
    rows: float
    mass: float = 1.0
    # For a sample: all the rows.
    whole: "Source | None" = None

    @property
    def length(self) -> float:
        """The number of rows whatever their weights, which is what takes time and memory."""
        return self.rows / self.mass

    def is_wide_stream(self, columns: int) -> bool:
        """Whether the rows are wide and not kept, so that no stage should make a second round.

        Among so many columns, some always seem to call for one, and each is a pass.
        """
        return columns > WIDE and not self.view.keep


@dataclass(frozen=True)
class Census:
    """All usable rows, a sample of them (which may be all), and the rows that were unusable."""

    everything: Source
    sample: Source
    noise: float
    bad_features: float
    bad_targets: float

    def weighed(self, mass: float) -> "Census":
        """The census for the stages whose statistics weigh rows, at this mean mass."""
        everything, sample = (
            Source(source.view, source.rows * mass, mass)
            for source in (self.everything, self.sample)
        )
        whole = self.sample is self.everything
        return replace(self, everything=everything, sample=everything if whole else sample)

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


def count(budget: Budget, problem: Problem) -> Steps[Census]:
    """Count the rows, and choose the ones that the early stages will read."""
    found = yield from budget.stage("count", _count(budget, problem))
    usable = _usable(problem, found["rows"])
    sample = everything = Source(usable, found["rows"])
    if found["rate"] < 1:
        view = _sample(problem, found["rows"], found["rate"])
        sample = Source(view, found["sampled"], whole=everything)
    return Census(everything, sample, found["noise"], found["bad_features"], found["bad_targets"])


def _usable(problem: Problem, rows: float) -> View:
    keep = fits_in_memory(rows, problem.features + problem.targets)
    return Usable(gaps=problem.keep_missing, keep=keep).named("usable")


def _sample(problem: Problem, rows: float, rate: float) -> View:
    keep = fits_in_memory(rate * rows, problem.features + problem.targets)
    return Sample(parent=_usable(problem, rows), rate=rate, keep=keep).named("sample")


def _count(budget: Budget, problem: Problem) -> Steps[dict[str, float]]:
    released = problem.counts or (yield from budget.one("count", None, RowCount(), COUNT_SHARE))
    usable, bad_features, bad_targets = released.value.tolist()
    noise, width = released.noise, problem.features + problem.targets
    if problem.keep_missing and not problem.counts:
        usable, bad_features, noise = usable + bad_features, 0.0, noise * math.sqrt(2)
    if usable < 3 * SIGNIFICANT * noise:  # In a small table that error is far more than a tenth.
        again = yield from budget.one("count", None, RowCount(), 3 * COUNT_SHARE)
        usable += (float(again.value[: 1 + problem.keep_missing].sum()) - usable) * 3 / 4
    if usable - SIGNIFICANT * noise > ROW_LIMIT:
        raise ValueError(f"A fit takes at most {ROW_LIMIT:,} rows. Fit on a part of them.")
    rows = max(usable, noise, 1.0)
    found = {"rows": rows, "noise": noise, "bad_features": bad_features, "bad_targets": bad_targets}
    least = max(SAMPLE_ROWS, LEVEL_ROWS * sum(map(len, problem.levels.values())))
    rate = max(least, SAMPLE_POWER * width**1.5 / budget.mu) / rows / problem.mass
    if rate < LARGEST_SAMPLE and not fits_in_memory(rows, width) and budget.exact:
        view = _sample(problem, rows, rate)
        check = yield from budget.one("count", view, RowCount(), COUNT_SHARE / 4)
        sampled = float(check.value[: 1 + problem.keep_missing].sum())
        # Equal rows are all in or all out, which shows as a count far from the expected one.
        if abs(sampled - rate * rows) < SIGNIFICANT * math.sqrt(rate * rows + 2 * check.noise**2):
            return found | {"rate": rate, "sampled": sampled}
    return found | {"rate": 1.0}
