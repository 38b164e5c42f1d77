"""Wide rows whose columns share one unit, as pixels and embeddings do."""

from dataclasses import replace

import numpy as np

from torchdpreg.algorithms.column import SCALES, SPARSE, Column
from torchdpreg.algorithms.count import Source

# Columns share a unit if this part of them have scales within this factor of the median.
MOST, FACTOR = 0.8, 3.0
# A column that was seen to reach this far may hold just zeros and ones.
INDICATOR_REACH = (0.5, 1.5)


def alike_columns(source: Source, columns: dict[int, Column]) -> dict[int, Column]:
    """The columns that need no pass of their own to refine them: none, unless most are alike.

    A sparse one that seems far smaller than the rest has most likely shown only its small values.
    It gets the shared scale, or its large values would fill a row and then decide a prediction.
    """
    if not source.is_dear(len(columns)):
        return {}
    usual = float(np.median([column.scale for column in columns.values()]))
    alike = {j: c for j, c in columns.items() if usual / FACTOR <= c.scale <= usual * FACTOR}
    if len(alike) < MOST * len(columns):
        return {}
    low, high = INDICATOR_REACH
    return alike | {
        j: replace(column, reach=SCALES * usual)
        for j, column in columns.items()
        if column.rarity < SPARSE
        and column.scale < usual / FACTOR
        and not low < column.reach < high
    }
