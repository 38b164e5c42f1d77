"""The levels that are looked up, as modes: each is (indicator - rate) / spread.

All levels of a column have one, the reference too, so weights of zero are the column's mean. Adding
the same to all of a column's effects changes no score.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import torch
from torch import Tensor

from torchdpreg.algorithms.prepare import Prepared
from torchdpreg.algorithms.protocol import vector
from torchdpreg.statistics.lookups import AtLevels
from torchdpreg.statistics.views import View

# A level's count may be off by this many rows over mu. Steps allow for at least that many, lest
# they overshoot its effect.
COUNT_ERROR = 3.0


@dataclass(frozen=True)
class Levels:
    """All the columns' levels, end to end. Tensors by level have that axis last."""

    columns: list[int]
    sizes: list[int]
    rates: Tensor
    spreads: Tensor
    # The factor on an estimate's variance, for a level with fewer rows than steps allow for.
    doubts: Tensor

    @staticmethod
    def of(prepared: Prepared, mu: float) -> "Levels":
        """The prepared levels, under a budget of this `mu`."""
        rates = {j: vector(each) for j, each in prepared.levels.items()}
        every, sizes = torch.cat([vector([]), *rates.values()]), list(map(len, rates.values()))
        errors = torch.full_like(every, COUNT_ERROR / (prepared.census.everything.length * mu))
        # A last level's rows are what the others' counts left, with all their noise.
        last, sure = [end - 1 for end in accumulate(sizes)], every.clone()
        errors[last] *= vector(sizes).sqrt()
        sure[last] -= errors[last]
        variances = every.maximum(errors.clamp(max=1.0))
        doubts = (sure / variances).clamp(min=0.01) ** -2
        return Levels(list(rates), sizes, every, variances.sqrt(), doubts)

    def __len__(self) -> int:
        return len(self.rates)

    @cached_property
    def owners(self) -> Tensor:
        """The number of each level's column."""
        return torch.repeat_interleave(torch.tensor(self.sizes, dtype=torch.int64))

    @cached_property
    def is_reference(self) -> Tensor:
        """Whether each level is its column's first."""
        return self.owners.diff(prepend=self.owners[:1] - 1) > 0

    def view(self, parent: View | None) -> View | None:
        """The `parent`'s rows with their places among the levels."""
        if not self.columns:
            return parent
        return AtLevels(parent=parent, columns=torch.tensor(self.columns), sizes=tuple(self.sizes))

    def totals(self, values: Tensor) -> Tensor:
        """For each level, the sum of the `values` of all levels of its column."""
        sums = values.new_zeros(*values.shape[:-1], len(self.sizes))
        return sums.index_add_(-1, self.owners, values)[..., self.owners]

    def references(self, values: Tensor) -> Tensor:
        """For each level, its reference's value."""
        return values[..., self.is_reference][..., self.owners]

    def effects(self, weights: Tensor) -> Tensor:
        """What each level adds to its rows' scores, for these `weights` of the modes."""
        effects = weights / self.spreads
        return effects - self.totals(effects * self.rates)

    def contrasts(self, effects: Tensor) -> Tensor:
        """Each level's effect less its reference's."""
        return effects - self.references(effects)

    def ridge(self, weights: Tensor) -> Tensor:
        """The gradient, at these `weights` of the modes, of half the contrasts' squares."""
        contrasts = self.contrasts(weights / self.spreads)
        return (contrasts - self.totals(contrasts) * self.is_reference) / self.spreads

    def stiffness(self) -> Tensor:
        """The curvature of that along each mode."""
        others = self.totals(torch.ones_like(self.rates)) - 1
        return torch.where(self.is_reference, others, 1.0) / self.spreads.square()
