"""What `predict` says of rows on which its outputs mean little."""

import warnings

from torch import Tensor

from torchdpreg.data.columns.levels import listed
from torchdpreg.data.schema import Schema
from torchdpreg.errors import FitWarning

# A value is far out once it is this many times the released range beyond that range. Long tails
# reach a little past it as a matter of course.
FAR_RANGES = 3.0
# The line that called predict, which called `_outputs`, which called one of these.
_CALLER = 4


def warn_of_gaps(x: Tensor, schema: Schema) -> None:
    """Name the columns in which a row has no number, and so gets no prediction."""
    gaps = x.isnan().reshape(-1, schema.width).any(dim=0)
    if columns := schema.columns_of(gaps.nonzero()[:, 0].tolist()):
        warnings.warn(
            f"Some rows have a missing value or an unknown level in {listed(columns)}, so their "
            "predictions are NaN and their labels mean nothing. A model fitted with "
            "missing='keep' predicts on such rows.",
            stacklevel=_CALLER,
        )


def warn_of_far_rows(x: Tensor, schema: Schema, low: Tensor, high: Tensor, used: Tensor) -> None:
    """Name the `used` columns in which a row lies far outside the range from `low` to `high`."""
    margin, rows = FAR_RANGES * (high - low), x.reshape(-1, schema.width)
    far = (((rows < low - margin) | (rows > high + margin)) & rows.isfinite()).any(dim=0)
    features = (far & used & (margin > 0)).nonzero()[:, 0].tolist()
    if columns := schema.columns_of(features):
        warnings.warn(
            f"Some rows lie far outside the range that the fit saw in {listed(columns)}. Their "
            "predictions extend a straight line, and may be far off. Check those columns' units.",
            FitWarning,
            stacklevel=_CALLER,
        )
