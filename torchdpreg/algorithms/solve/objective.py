"""What the descent minimises: a family's loss on some modes, with the caller's ridge and origin."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdpreg.algorithms.protocol import Budget
from torchdpreg.algorithms.solve.basis import Basis
from torchdpreg.algorithms.solve.families import Family
from torchdpreg.algorithms.solve.geometry import Geometry
from torchdpreg.algorithms.solve.prior import Posterior, posterior
from torchdpreg.algorithms.solve.state import State
from torchdpreg.statistics.frame import Frame


class Objective:
    """Weights are (outputs, modes + 1), with the intercept last."""

    def __init__(self, basis: Basis, family: Family) -> None:
        self.basis, self.family, self.census = basis, family, basis.prepared.census
        self.most_gains = pad(basis.most_gains, (0, 1), value=1.0)
        self._geometry = Geometry(basis.prepared, basis.frame(basis.most_gains))
        # A bound on the least curvature, over the expected one.
        self.convexity = 0.0 if basis.bends else basis.prepared.shape.least * family.convexity

    def view(self, budget: Budget, state: State, everything: bool) -> Frame:
        """The frame with the `state`'s gains, over all the rows or over the sample."""
        everything |= self.census.sample is self.census.everything
        view = self.basis.view(budget, state.gains[:-1], everything)
        return view.named(f"modes {state.framed} {everything}")

    def posterior(self, state: State) -> Posterior:
        """What the estimates so far say of the weights."""
        size = self.family.size / math.sqrt(state.concentration)
        return posterior(self.basis, state.estimates, size, self.family.intercept_error)

    def standard(self, state: State, weights: Tensor) -> Tensor:
        """Weights that would give the same scores on uncorrelated modes, as a family takes them."""
        plain = state.unpivoted(weights)
        return torch.cat([plain[:, :-1] * math.sqrt(state.concentration), plain[:, -1:]], dim=1)

    def curvature(self, state: State, weights: Tensor) -> Tensor:
        """The expected curvature along each weight, the ridge included."""
        loss = self.family.curvature(self.standard(state, weights), state.clip)
        along = pad(torch.full_like(self.basis.spreads, state.concentration), (0, 1), value=1.0)
        return loss * along + self.penalty(state)

    def penalty(self, state: State) -> Tensor:
        """The ridge's curvature along each weight."""
        return pad(self.basis.penalty, (0, 1)) / state.clip.units.square()

    def tangent(self, gradient: Tensor, hessian: Tensor) -> Tensor:
        """The `gradient` less the part that would move a fit with no intercept off the origin."""
        if self._geometry.origin is None:
            return gradient
        origin = self._geometry.origin / self.most_gains
        push = origin / hessian
        return gradient - origin * ((gradient * push).sum(dim=1) / (push @ origin))[:, None]

    def feasible(self, weights: Tensor, freedom: Tensor) -> Tensor:
        """The `weights`, each moved by its `freedom`, so that a missing intercept is zero."""
        if (origin := self._geometry.origin) is None:
            return weights
        gains = self.most_gains
        return self._geometry.feasible(weights / gains, origin * freedom / gains.square()) * gains
