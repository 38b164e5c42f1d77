"""Leaving out an embedding's dead units, whose slopes no export could hold. It spends nothing."""

from torchdpreg.algorithms.locate.column import FAINT, Column
from torchdpreg.algorithms.protocol import Result, vector

# A faint column stays if its effect is this many times what a tenth of the vector's columns pass.
# One that is just another of them all but never is, and costs little to lose.
STANDS_OUT = 2.5


def drop_faint(result: Result, columns: list[Column], fit_intercept: bool) -> None:
    """Hold each faint column at its centre, unless it matters."""
    faint = [j for j, column in enumerate(columns) if column.faint and not column.problem]
    if not faint:
        return
    coef, mean = result.tensors["coef_"].clone(), result.tensors["mean_"]
    effects = (coef * vector([column.deviation for column in columns])).norm(dim=0)
    usual = effects[[j for j, column in enumerate(columns) if column.span]].quantile(0.9)
    dropped = [j for j in faint if effects[j] <= STANDS_OUT * usual]
    held = coef[:, dropped] @ mean[dropped] * fit_intercept
    coef[:, dropped] = 0.0
    result.tensors |= {"coef_": coef, "intercept_": result.tensors["intercept_"] + held}
    result.left_out |= dict.fromkeys(dropped, FAINT)
