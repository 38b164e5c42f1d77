"""Why an interval is infinite. Fitted models store the numbers, so none may change."""

from enum import IntEnum


class Caveat(IntEnum):
    """The reason for an infinite end."""

    NONE = 0
    LEFT_OUT = 1
    COLLINEAR = 2
    UNRESOLVED = 3
    NO_BUDGET = 4
    TOO_WIDE = 5
    NO_TARGET = 6
    OPEN_ABOVE = 7
    OPEN_BELOW = 8
    # The model was stored before reasons were.
    UNKNOWN = 9


_MORE = "More rows, fewer columns or a larger epsilon would help"
_SEPARATED = (
    "As far as this budget can tell, the rows with this column's rarer value could all have one "
    "label, so the effect has no {} limit. Merge that value with another, or use more rows."
)
EXPLANATIONS = {
    Caveat.NONE: "",
    Caveat.LEFT_OUT: "Left out of the fit; report() says why. If it is rare, merge it with another "
    "value, or use more rows or a larger epsilon.",
    Caveat.COLLINEAR: "Collinear with other columns, so only their joint effect is known. Leave "
    "one of them out.",
    Caveat.UNRESOLVED: "Too rare, or too nearly collinear with other columns, for this budget. "
    f"{_MORE}.",
    Caveat.NO_BUDGET: f"The budget was too small to measure errors. {_MORE}; torchdpreg.plan "
    "tells how many rows are needed.",
    Caveat.TOO_WIDE: "Errors are not measured for so many features or targets. Fit fewer.",
    Caveat.NO_TARGET: "The target is constant, or has too few rows for this budget to find.",
    Caveat.OPEN_ABOVE: _SEPARATED.format("upper"),
    Caveat.OPEN_BELOW: _SEPARATED.format("lower"),
    Caveat.UNKNOWN: f"Not resolved by this budget. {_MORE}.",
}
