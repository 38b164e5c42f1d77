"""The public description of a fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from torchdpreg.privacy.gate import Released
from torchdpreg.rows import Rows


@dataclass(frozen=True)
class Problem:
    """What the algorithms are told: arguments, widths and values already released."""

    features: int
    targets: int
    # Columns, features first, that are known to hold only 0 and 1.
    indicators: frozenset[int] = frozenset()
    # The number of classes, if the one target is a label.
    classes: int = 0
    fit_intercept: bool = True
    ridge: float = 0.0
    # The released share of ones of those indicators for which it is known.
    rates: Mapping[int, float] = field(default_factory=dict)
    # For each feature that is one of a column's levels, the first such feature.
    owners: Mapping[int, int] = field(default_factory=dict)
    # For each feature that holds the codes of levels, which are looked up: each level's released
    # share of the rows. The first is the reference, and the last takes the rows of no other.
    levels: Mapping[int, Sequence[float]] = field(default_factory=dict)
    # Whether a missing feature is taken to be its column's centre, and the row is kept.
    keep_missing: bool = False
    # Whether each column gets a curve, which is flat beyond its range.
    curves: bool = False
    # Whether the table has a column of vectors.
    vectors: bool = False
    # A `RowCount` of these rows, if one has been released.
    counts: Released | None = None
    # A weight for each class, or the rule that finds them.
    class_weight: Literal["balanced"] | tuple[float, ...] | None = None
    # Whether there are sample weights, and the released mean of the rows' masses.
    weighted: bool = False
    mass: float = 1.0
    # The part of the total weight that lay over the cap, as far as it was seen.
    lost_weight: float = 0.0
    # Public rows, with NaN for the cells and labels that they lack.
    public: Rows | None = None
    # With a log link, the power of the mean that the variance follows, and whether y has each
    # row's exposure after the target.
    power: float | None = None
    exposed: bool = False
    # The quantile, if one is fitted in place of the mean.
    quantile: float | None = None
    # If its slopes are those of a nearer `quantile`: the one that the intercept is moved out to.
    far_quantile: float | None = None

    @property
    def is_least_squares(self) -> bool:
        """Whether the loss is that of a linear regression."""
        return not self.classes and self.power is None and self.quantile is None
