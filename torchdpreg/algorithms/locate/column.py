"""What is known of one column, and the centre and scale that follow from it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchdpreg.algorithms.locate.density import GAP, Cells

# All of a column's rows that were seen lie within this many of its scales. So clipping
# hides little of any column, and noise in a slope cannot do more harm than the fit can see.
SCALES = 4.0
# A column is sparse when under this part of its rows differ from its commonest value.
SPARSE = 0.1
# A tail is long when the deviation is this many usual distances; an exponential's is two.
LONG_TAIL = 3.5

NOT_FOUND = "too few rows for this budget to find its scale"
LONG_TAILED = "its tail is too long for this budget to see what it does to the target"
FAINT = "over 10,000 times smaller than the columns that share a unit; if it matters, rescale it"
LOOKED_UP = "it holds the codes of levels"
CONSTANT = "constant, or it differs in too few rows for this budget"


@dataclass(frozen=True)
class Column:
    """Where a column lies. With a `problem` it has no usable scale."""

    centre: float = 0.0
    deviation: float = 1.0
    # The farthest from the centre that rows were seen, and the distance from which one is a code.
    reach: float = 0.0
    fence: float = math.inf
    problem: str | None = None
    # For a column that is mostly one value: the part of the rows that hold another.
    rarity: float = 1.0
    # The median distance of its rows from their median, leaving out one repeated value.
    usual: float = math.inf
    has_codes: bool = False
    # The low edge, high edge and count of each cell in which its rows were seen.
    cells: Sequence[Sequence[float]] = ()
    # For a column of a vector, which is known only with the others: how far a value may lie from
    # the centre.
    span: float = 0.0
    # Whether it is so much smaller than a vector beside it that half precision would lose it.
    faint: bool = False
    # Whether the public rows proved to be wrong about it.
    disputed: bool = False
    # Whether its size was not found, and it is taken to hold counts.
    guessed: bool = False

    @property
    def long_tailed(self) -> bool:
        """Whether its deviation is set by a small part of the rows."""
        return not self.problem and self.deviation > LONG_TAIL * self.usual

    @property
    def scale(self) -> float:
        """The unit that a fit measures the column in."""
        return max(self.deviation, self.reach / SCALES) or abs(self.centre) or 1.0


def is_vector(columns: Sequence[Column]) -> bool:
    """Whether most of `columns` are one vector."""
    return 2 * sum(column.span > 0 for column in columns) > len(columns)


def indicator(rate: float) -> Column:
    """A column of zeros and ones, with this share of ones."""
    rate = min(max(rate, 1e-6), 1 - 1e-6)
    deviation, reach = math.sqrt(rate * (1 - rate)), max(rate, 1 - rate)
    return Column(rate, deviation, reach, rarity=1 - reach)


def column_of(cells: Cells, present: float) -> Column:
    """The column whose rows fill `cells`, and which is `present` in that part of the rows."""
    body = cells.without_codes()
    top = body[[body.top]]
    if len(body) == 1:
        return Column(float(top.middles[0]), top.extent / math.sqrt(12), 0.0, problem=CONSTANT)
    centre, deviation = body.mean_and_deviation()
    apart = top.extent < deviation  # Else the fullest cell may hold a spread, not one value.
    return Column(
        centre,
        deviation * math.sqrt(present),
        reach=float(np.abs(body.middles - centre).max()),
        fence=GAP * max(GAP * deviation, body.extent),
        rarity=max(present * (1 - top.mass / body.mass), 1e-9) if apart else 1.0,
        usual=_usual_distance(body),
        has_codes=len(body) < len(cells),
        cells=np.c_[body.low, body.high, body.count].tolist(),
    )


def _usual_distance(cells: Cells) -> float:
    cells = cells[cells.high > cells.low]
    if len(cells) < 4:
        return math.inf
    distances = np.hypot(cells.middles - cells.quantile(0.5), (cells.high - cells.low) / 4)
    order = np.argsort(distances)
    through = np.cumsum(cells.count[order]) - cells.count[order] / 2
    return float(np.interp(cells.mass / 2, through, distances[order]))
