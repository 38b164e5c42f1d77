"""The paper's five algorithms, as generators of requests."""

import math

import torch
from scipy.integrate import quad
from scipy.optimize import brentq
from torch import Tensor

from torchdpreg.algorithms.protocol import Budget, Result, Steps, vector
from torchdpreg.algorithms.survey.count import ROW_LIMIT
from torchdpreg.paper.covariance import Covariance, Differences, learn_covariance, precondition
from torchdpreg.paper.errors import NoEstimateError
from torchdpreg.paper.mean import learn_mean
from torchdpreg.statistics.pairs import (
    BoundedProducts,
    Joint,
    NegativeLabels,
    Pairs,
    SignedProducts,
)

# Sub-gaussian vectors are truncated as Gaussians of this many times their variance would be.
SUB_GAUSSIAN_TAILS = 2.0
# The covariance of x enters the estimate directly; that of y x only preconditions a mean.
COVARIANCE_SHARE = 0.7
LABEL_SHARE = 0.01
# A matrix counts as singular under this ratio of eigenvalues.
SINGULAR = 1e-12
# The largest logistic signal that is told apart from separable labels.
STEEPEST = 100.0


def pair_up(budget: Budget, joint: Joint) -> Steps[Pairs]:
    """The paired differences of the `joint` rows."""
    rows = int((yield from budget.ask("count", None))[0].value[0])
    if rows < 4:
        raise NoEstimateError("The paper's algorithms need at least four rows, to make two pairs.")
    if rows > ROW_LIMIT:
        raise ValueError(f"A fit takes at most {ROW_LIMIT:,} rows. Fit on a part of them.")
    return Pairs(parent=joint, rows=rows, keep=True)


def learn_moments(budget: Budget, width: int, kappa: float, tails: float) -> Steps[Result]:
    """LearnGaussian-HD; with `tails` above one, LearnSubGaussian-HD."""
    joint = Joint()
    pairs = yield from pair_up(budget, joint)
    data = Differences(pairs, 0, width, tails=tails)
    covariance = yield from learn_covariance(budget, data, 1.0, kappa, 1.0)
    mean = yield from learn_mean(budget, joint, pairs.rows, 0, covariance.known, tails, 1.0)
    return Result({"rows_": vector(pairs.rows), "mean_": mean, "covariance_": covariance.matrix()})


def learn_lse(
    budget: Budget, width: int, kappa: float, label_bound: float, product_kappa: float | None
) -> Steps[Result]:
    """Algorithm 1: (Sigma + mu mu^T)^-1 times the mean of y x."""
    joint = BoundedProducts(label_bound=label_bound)
    pairs = yield from pair_up(budget, joint)
    covariance = yield from learn_covariance(
        budget, Differences(pairs, 0, width), 1.0, kappa, COVARIANCE_SHARE
    )
    mean = yield from learn_mean(budget, joint, pairs.rows, 0, covariance.known, 1.0, 0.5)
    # Cov(y x / c) <= E[x x^T], whose largest eigenvalue is at most kappa + |mu|^2.
    bound = (
        kappa + float(mean.square().sum())
        if product_kappa is None
        else product_kappa / label_bound**2
    )
    products = yield from _mean_of_products(budget, joint, pairs, width, min(bound, 1e30), 0.5)
    return _result(pairs, solve(covariance, mean, products * label_bound), mean, covariance)


def learn_binary(budget: Budget, width: int, kappa: float, logistic: bool) -> Steps[Result]:
    """Algorithm 1 with mu = 0, which estimates k beta."""
    joint = SignedProducts()
    pairs = yield from pair_up(budget, joint)
    zeros, minus_ones = (yield from budget.one("count", None, NegativeLabels(), LABEL_SHARE)).value
    covariance = yield from learn_covariance(
        budget, Differences(pairs, 0, width), 1.0, kappa, COVARIANCE_SHARE
    )
    products = yield from _mean_of_products(budget, joint, pairs, width, kappa, 1.0)
    mean = torch.zeros_like(products)
    coef = solve(covariance, mean, products)
    factor = logistic_factor(math.sqrt(max(float(coef @ products), 0.0))) if logistic else 1.0
    result = _result(pairs, coef / factor, mean, covariance)
    result.tensors["direction_"] = torch.nn.functional.normalize(coef, dim=0, eps=1e-300)
    result.settings["classes"] = [0 if zeros > minus_ones else -1, 1]
    return result


def learn_linear(
    budget: Budget, width: int, kappa: float, joint_bounds: tuple[float, float]
) -> Steps[Result]:
    """Algorithm 2: Sigma^-1 from one half of the rows, times Sigma beta from the other half."""
    pairs = yield from pair_up(budget, Joint())
    joint = yield from learn_covariance(
        budget, Differences(pairs, 0, width + 1, half=0), *joint_bounds, 0.6
    )
    covariance = yield from learn_covariance(
        budget, Differences(pairs, 0, width, half=1), 1.0, kappa, 0.4
    )
    block = joint.matrix()
    mean = torch.zeros(width, dtype=torch.float64)
    result = _result(pairs, solve(covariance, mean, block[:-1, -1]), mean, covariance)
    explained = block[-1, :-1] @ torch.linalg.pinv(block[:-1, :-1], hermitian=True) @ block[:-1, -1]
    result.tensors |= {
        "joint_covariance_": block,
        "noise_variance_": (block[-1, -1] - explained).clamp(min=0),
    }
    return result


def solve(covariance: Covariance, mean: Tensor, right: Tensor) -> Tensor:
    """(Sigma + mu mu^T)^-1 `right`, or the paper's failure output."""
    matrix = covariance.known.matrix
    centre = matrix @ mean
    # Shortening the mean changes no null space, and keeps a far mean from looking singular.
    short = centre / max(1.0, float(centre.norm()))
    values = torch.linalg.eigvalsh(covariance.preconditioned + short.outer(short))
    solution, failed = torch.linalg.solve_ex(
        covariance.preconditioned + centre.outer(centre), matrix @ right
    )
    if values[0] <= SINGULAR * values[-1] or failed or not solution.isfinite().all():
        raise NoEstimateError(
            "The released second moment is not invertible. More rows, a larger epsilon, or "
            "features scaled so that I <= covariance <= kappa I would help."
        )
    coef: Tensor = matrix.T @ solution
    return coef


def stein_factor(signal: float) -> float:
    """k = 2 E f'(signal Z) for the logistic f and a standard normal Z."""
    unit = max(signal, 1.0)  # The narrower of the two bells sets the variable of integration.

    def integrand(t: float) -> float:
        return math.exp(-((t / unit) ** 2) / 2) / (2 + 2 * math.cosh(t * signal / unit))

    return float(4 * quad(integrand, 0, 40)[0] / (unit * math.sqrt(2 * math.pi)))


def logistic_factor(scaled_signal: float) -> float:
    """k, from the released |k beta| in the norm of Sigma. That is s k(s), which rises with s."""
    if scaled_signal >= STEEPEST * stein_factor(STEEPEST):
        return scaled_signal / STEEPEST
    return stein_factor(brentq(lambda s: s * stein_factor(s) - scaled_signal, 0.0, STEEPEST))


def _mean_of_products(
    budget: Budget, joint: Joint, pairs: Pairs, width: int, bound: float, share: float
) -> Steps[Tensor]:
    """The mean half of LearnSubGaussian-HD, on y x."""
    data = Differences(pairs, width, width, tails=SUB_GAUSSIAN_TAILS)
    known = yield from precondition(budget, data, 1.0, max(bound, 1.0), budget.left)
    return (yield from learn_mean(budget, joint, pairs.rows, width, known, data.tails, share))


def _result(pairs: Pairs, coef: Tensor, mean: Tensor, covariance: Covariance) -> Result:
    matrix = covariance.matrix()
    return Result(
        {
            "rows_": vector(pairs.rows),
            "coef_": coef,
            "intercept_": vector(0.0),
            "mean_": mean,
            "scale_": matrix.diagonal().clamp(min=0).sqrt(),
            "covariance_": matrix,
        }
    )
