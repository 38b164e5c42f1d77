"""Private least squares: clipped gradient descent whose radius follows the residuals."""

import math

import torch
from torch import Tensor

from torchdpreg.algorithms.describe.inference import describe
from torchdpreg.algorithms.describe.optimum import Optimum
from torchdpreg.algorithms.locate.column import CONSTANT
from torchdpreg.algorithms.prepare import prepare
from torchdpreg.algorithms.problem import Problem
from torchdpreg.algorithms.protocol import Budget, Result, Steps, clamp, vector
from torchdpreg.algorithms.shape.profile import Profile
from torchdpreg.algorithms.shape.shape import Shape
from torchdpreg.algorithms.shape.spectrum import noise_energy
from torchdpreg.algorithms.shrink import add_fallback_advice, shrink
from torchdpreg.algorithms.solve.geometry import Geometry
from torchdpreg.algorithms.solver import Solver
from torchdpreg.algorithms.typos import allow_for_typos
from torchdpreg.statistics.gradients import Gradient, ResidualSquares
from torchdpreg.statistics.losses import SquaredLoss

# The radius leaves this many times sqrt(weights) / mu rows outside: about what the noise hides.
OUTSIDE = 0.6
# When the signal is weak it also leaves out (WEAK / signal)^2 of the rows: noise then costs more
# than any bias.
WEAK = 22.0
# Rows are weighted down beyond this many times the squared length that the whitening looked at.
LEVERAGE = 2.0
# The first radius, in typical gradient lengths, is this times the cube root of the signal.
FIRST_RADIUS = 0.22
# Noise deviations by which a gradient's squared length is lowered before it is believed.
SURE = 2.0
# Residuals this small, beside the target's spread, are rounding.
LEAST_RADIUS = 1e-13


class _LeastSquares(Solver):
    SIZE = 1.0

    def outside(self) -> float:
        """The number of rows to leave clipped."""
        signal = self.signal(self.state.shape)
        return self.rows * (OUTSIDE / signal + min((WEAK / signal) ** 2, 0.5))

    def loss(self, weights: Tensor) -> SquaredLoss:
        return SquaredLoss(weights, self.state.units, LEVERAGE * self.state.shape.reach)

    def first_radius(self, shape: Shape) -> float:
        typical = math.sqrt(self.prepared.problem.targets * shape.mean_square)
        return typical * clamp(FIRST_RADIUS * self.signal(shape) ** (1 / 3), 0.5, 3.0)

    def gradient(self, weights: Tensor) -> Gradient:
        return Gradient(self.state.radius, self.loss(weights))

    def curvature(self) -> float:
        return 1.0

    def concentration(self, gradient: Tensor, noise: float) -> float:
        """Along a direction of curvature h, a target of variance one has a squared gradient of h
        at most. An embedding's signal often lies in its widest directions, where small weights
        fit it in a short time, and a longer descent only gathers noise."""
        energy = float(gradient.square().sum()) - noise_energy(noise, gradient.numel(), SURE)
        return max(energy / len(gradient), 1.0)

    def adapt(self, profile: Profile, rows: float, share: float) -> Steps[bool]:
        state = self.state
        mean_square = profile.mean_square(rows) * state.radius**2
        # The noisier the profile, the less of the change that it suggests is made.
        power = 1 / (1 + (8 * profile.noise[0] / rows) ** 2)
        change = float(profile.rescaling(self.outside(), rows) ** power)
        if not self.searching and change < 4 and self.outside() > 1:
            change = math.sqrt(change)
        state.radius = max(state.radius * change, LEAST_RADIUS)
        if self.searching and len(state.units) > 1:
            change = min(change, (yield from self._balance(mean_square, rows, share / 3)))
        return 0.6 < change < 3.9 or state.radius == LEAST_RADIUS

    def _balance(self, mean_square: float, rows: float, share: float) -> Steps[float]:
        """Even out the targets' residuals, so that a noisy target does not drown an exact one.

        Returns the least factor that a target's units were given.
        """
        state = self.state
        cap = max(3 * mean_square / (len(state.units) * state.shape.mean_square), LEAST_RADIUS**2)
        statistic = ResidualSquares(self.loss(state.descent.weights), cap)
        if self.budget.terms.noise_scale(statistic, share) > rows / 20:
            return 1.0
        released = yield from self.budget.one("solve", self.view(False), statistic, share)
        squares = vector(released.value).clamp(min=0) + 2 * released.noise
        factors = (squares / squares.mean()).sqrt()
        state.units = (state.units * factors).clamp(min=LEAST_RADIUS)
        return float(factors.min())

    def optimum(self) -> tuple[Optimum, float]:
        """The end of the descent, and the part of its slopes that shrinking kept."""
        state, descent = self.state, self.state.descent
        geometry = Geometry(self.prepared, state.shape.frame)
        efficiency = 1 - min(state.clipped, 0.4)
        noise = state.units * descent.noise / efficiency
        spread = state.squared / (len(noise) * state.shape.mean_square * self.rows)
        sampling = state.units * math.sqrt(spread) / efficiency
        kept, weights = shrink(
            descent.average, state.shape, noise, sampling, state.duration, self.prepared.is_vector
        )
        if not state.shape.frame.maps:
            # That took the columns to be uncorrelated, and so saw only this part of the signal.
            seen = 1 / state.concentration
            kept, weights = 1 - seen * (1 - kept), descent.average.lerp(weights, seen)
        weights = geometry.settle(allow_for_typos(weights, state.shape, noise, state.typos), 0.0)
        weights[[k for k, target in enumerate(self.prepared.targets) if target.problem]] = 0.0
        return Optimum(
            geometry=geometry,
            view=self.view(everything=False),
            loss=self.loss(descent.average),
            weights=weights,
            units=state.units,
            clip_radius=state.radius,
            probed=state.probed,
            gradient_noise=descent.noise,
            duration=state.duration,
            curvature=torch.block_diag(state.shape.covariance, vector(1.0)) * efficiency,
            tails=state.tails,
        ), kept


def fit_least_squares(budget: Budget, problem: Problem) -> Steps[Result]:
    """Fit one or several targets."""
    prepared = yield from prepare(budget, problem)
    solver = _LeastSquares(budget, prepared)
    state = yield from solver.solve()
    optimum, kept = solver.optimum()
    tensors = yield from describe(budget, prepared, optimum, state.reserve)
    covariance, slopes = prepared.covariance(), tensors["coef_"]
    cross = slopes @ covariance + slopes * (problem.ridge / solver.rows)
    tensors |= {"covariance_": covariance, "cross_covariance_": cross}
    result = prepared.result(tensors, "a target is missing or infinite")
    add_fallback_advice(result, prepared, kept)
    if any(target.problem not in (None, CONSTANT) for target in prepared.targets):
        result.notes.append("A target's scale could not be found, so it is predicted as 0.")
    return result
