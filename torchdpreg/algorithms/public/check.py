"""One cheap release that shows in which columns the public rows can stand in for the private."""

import math
from typing import NamedTuple

import numpy as np

from torchdpreg.algorithms.protocol import Budget, Steps, clamp
from torchdpreg.algorithms.survey.kinds import DETECTION_Z
from torchdpreg.statistics.strays import Strays
from torchdpreg.statistics.views import View

# The passes that public rows may need: four checks, and the moments within their ranges.
PUBLIC_PASSES = 5
# A check aims for noise of this part of the rows, within these shares. It also takes up to the
# greater of what the solver would not miss, so that more budget shows rarer differences.
NOISE, SHARES = 0.1, (0.01, 0.04)
# With more noise than this even another unit would pass. Such a budget has no better use.
MOST_NOISE = 0.16
# The public rows are wrong, and not just few, if this part of the rows stray beyond the usual.
GROSS = 0.25

WRONG_LABELS = (
    "A fit to the public labels does not predict the private ones, so it was not relied on. Check "
    "that each label is with its own row, and means what the private ones do."
)


class Verdict(NamedTuple):
    """By column: whether the public rows serve, or are plainly wrong; and the part that strays.

    A column that is neither has something that the budget can see and the public rows did not.
    """

    trusted: np.ndarray
    wrong: np.ndarray
    parts: np.ndarray
    noise: float


def check(
    budget: Budget,
    view: View | None,
    statistic: Strays,
    rows: float,
    features: int,
    usual: np.ndarray,
    exposed: np.ndarray,
) -> Steps[Verdict]:
    """Count the strays. The `usual` part of the rows stray by chance; in other units, `exposed`."""
    aimed = (NOISE * rows * budget.mu) ** -2
    share = clamp(max(aimed, budget.unmissed(rows, features)), *SHARES)
    share = max(share, min(aimed * (NOISE / MOST_NOISE) ** 2, budget.left / 4))
    released = yield from budget.one("public", view, statistic, share)
    parts, noise = released.value / rows, released.noise / rows
    # A row with k strays added sqrt(k) in all, which tells by how much the counts fall short.
    crowding = max(parts.sum() - 2 * noise * math.sqrt(len(parts)), 1.0)
    parts, noise = parts * crowding, noise * crowding
    margin, excess = DETECTION_Z * noise, parts - usual
    together = excess.sum() > max(margin * math.sqrt(len(parts)), GROSS)
    doubted = together or (excess > max(margin, GROSS)).any()
    # Once some column is wrong, each other must show that it is not. So must a likely one.
    proved = (exposed > 2 * margin) & (parts < exposed / 4)
    trusted = (parts < margin) & (proved | ~(doubted | (usual > 2 * GROSS)))
    return Verdict(trusted, doubted & ~trusted & ~proved, parts, noise)
