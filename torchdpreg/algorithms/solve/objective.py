"""What the descent minimises: a family's loss on some modes, with the caller's ridge and origin."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdpreg.algorithms.protocol import Budget
from torchdpreg.algorithms.solve.basis import Basis
from torchdpreg.algorithms.solve.families import Family
from torchdpreg.algorithms.solve.geometry import Geometry, projected, ridge_per_row
from torchdpreg.algorithms.solve.pooling import PublicWeights
from torchdpreg.algorithms.solve.prior import Posterior, posterior
from torchdpreg.algorithms.solve.state import Estimates, State
from torchdpreg.statistics.frame import Frame

# Levels can tell many classes apart in a way that Gaussian rows cannot, by which some class would
# seem to have no rows. So each keeps this part of its curvature at the best constant.
LEAST_CURVATURE = 0.5


class Objective:
    """Weights are (outputs, modes + 1), with the intercept last."""

    def __init__(self, basis: Basis, family: Family, public: PublicWeights | None = None) -> None:
        self.public = public
        self.basis, self.family, self.census = basis, family, basis.prepared.census
        # A bound on the least curvature, over the expected one.
        self.convexity = 0.0 if basis.looked_up else basis.prepared.shape.least * family.convexity
        self._ridge = ridge_per_row(basis.prepared)
        # The modes at x = 0, if the fit must pass through it.
        self._origin = origin = Geometry(basis.prepared, basis.base).origin
        if origin is not None:
            references = basis.levels.is_reference / basis.levels.spreads
            self._origin = torch.cat([origin[:-1] / basis.spreads, references, origin[-1:]])
            self._origin -= basis.means

    def view(self, budget: Budget, state: State, everything: bool, reused: bool = True) -> Frame:
        """The frame with the `state`'s gains, over all the rows or over the sample."""
        everything |= self.census.sample is self.census.everything
        view = self.basis.view(budget, state.gains, everything, reused)
        return view.named(f"modes {state.framed} {everything}")

    def in_frame(self, state: State, weights: Tensor) -> Tensor:
        """Unpivoted `weights`, as those of the frame's coordinates."""
        weights, levels, span = weights.clone(), self.basis.levels, self.basis.spans[1]
        weights[:, span] = levels.effects(weights[:, span]) * levels.spreads
        return weights / state.gains

    def posterior(self, state: State) -> Posterior:
        """What the estimates so far say of the weights."""
        return self._posterior(state, self.estimates(state))

    def estimates(self, state: State) -> Estimates:
        """The descent's own, pooled with the public rows' if there are any."""
        if self.public is None:
            return state.estimates
        own = state.estimates
        return self.public.pooled(own, self._posterior(state, own), self._size(state))

    def refutes_public(self, state: State) -> bool:
        """Whether the descent's own estimates show that the public labels are wrong."""
        if self.public is None:
            return False
        own = state.estimates
        return self.public.refuted(own, self._posterior(state, own), self._size(state))

    def _size(self, state: State) -> float:
        return self.family.prior_size / math.sqrt(state.concentration)

    def _posterior(self, state: State, estimates: Estimates) -> Posterior:
        return posterior(self.basis, estimates, self._size(state), self.family.intercept_error)

    def standard(self, state: State, weights: Tensor) -> Tensor:
        """Weights that would give the same scores on uncorrelated modes, as a family takes them."""
        root = math.sqrt(state.concentration)
        return state.unpivoted(weights) * self.basis.by_kind(root, 1.0, root, 1.0)

    def curvature(self, state: State, weights: Tensor) -> Tensor:
        """The expected curvature along each weight, the ridge included."""
        loss = self.family.curvature(self.standard(state, weights), state.clip)
        if len(self.basis.levels) and self.basis.prepared.problem.classes > 2:
            loss = loss.maximum(self.family.curvature(state.centre, state.clip) * LEAST_CURVATURE)
        along = pad(weights.new_full((len(self.basis),), state.concentration), (0, 1), value=1.0)
        return loss * along + self.stiffness(state)

    def penalty(self, state: State, weights: Tensor) -> Tensor:
        """The ridge's gradient."""
        gradient, levels = self.stiffness(state) * weights, self.basis.spans[1]
        if self._ridge:
            contrasts = self.basis.levels.ridge(weights[:, levels])
            gradient[:, levels] = contrasts * self._ridge / state.clip.units.square()
        return gradient

    def tangent(self, gradient: Tensor, hessian: Tensor) -> Tensor:
        """The `gradient` less the part that would move a fit with no intercept off the origin."""
        origin = self._origin
        return gradient if origin is None else projected(gradient, origin / hessian, origin, 0.0)

    def feasible(self, weights: Tensor, freedom: Tensor) -> Tensor:
        """The `weights`, each moved by its `freedom`, so that a missing intercept is zero."""
        origin, frame = self._origin, self.basis.base
        if origin is None:
            return weights
        return projected(
            weights, origin, origin * freedom, frame.target_centre / frame.target_scale
        )

    def stiffness(self, state: State) -> Tensor:
        """The ridge's curvature along each weight."""
        along, (lines, levels, _) = self.basis.by_kind(0.0, 0.0, 0.0, 0.0), self.basis.spans
        along[lines] = self.basis.penalty
        if self._ridge:
            along[levels] = self._ridge * self.basis.levels.stiffness()
        return along / state.clip.units.square()
