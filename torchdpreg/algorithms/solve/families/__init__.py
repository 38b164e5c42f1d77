"""The families: each is a loss, the bound on its gradient, its curvature and its best constant."""

from torchdpreg.algorithms.prepare import Prepared
from torchdpreg.algorithms.solve.families.base import Clip, Family
from torchdpreg.algorithms.solve.families.classes import Binary, Labels, Softmax
from torchdpreg.algorithms.solve.families.quantile import Quantile
from torchdpreg.algorithms.solve.families.squares import Squares
from torchdpreg.algorithms.solve.families.tweedie import Tweedie

__all__ = ["Clip", "Family", "family_of"]


def family_of(prepared: Prepared, snr: float) -> Family:
    """The family that the problem asks for."""
    problem = prepared.problem
    if problem.power is not None:
        return Tweedie(prepared, snr, problem.power)
    if problem.quantile is not None:
        return Quantile(prepared, snr, problem.quantile)
    if not problem.classes:
        return Squares(prepared, snr)
    if problem.targets > 1:
        return Labels(prepared, problem.targets, snr)
    if problem.classes == 2:
        return Binary(prepared, 1, snr)
    return Softmax(prepared, problem.classes, snr)
