"""What a fit has released so far, in the form that a checkpoint holds."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

from torchdpreg.algorithms.protocol import REPLAYING, REVISION, Milestone
from torchdpreg.privacy.gate import Released

# The revision of the first release's algorithms, which saved no milestones.
FIRST_REVISION = 1


class Charge(NamedTuple):
    """The share that one release took."""

    mechanism: str
    share: float

    def sensitivity(self, neighbours: str) -> float:
        """A past release can be counted, but not made again."""
        raise RuntimeError("A past release has no sensitivity. This is a bug.")


@dataclass(frozen=True)
class History:
    """The last milestone, and the answers to each request since then.

    `before` and `since` are the charges on either side of the milestone, and `mu` is the total
    that they are shares of. The first revision stored neither.
    """

    mu: float | None = None
    revision: int = REVISION
    milestone: Milestone = field(default_factory=Milestone)
    before: tuple[Charge, ...] = ()
    since: tuple[Charge, ...] = ()
    answers: tuple[list[Released], ...] = ()
    # The delta for levels, on which the share of their second count depends.
    delta: float = 0.0

    def at(self, milestone: Milestone) -> "History":
        """The history once a stage has ended."""
        return replace(
            self, milestone=milestone, before=self.before + self.since, since=(), answers=()
        )

    def then(self, charges: list[Charge], answers: list[Released]) -> "History":
        """The history after one more request."""
        copies = [Released(answer.value.copy(), answer.noise) for answer in answers]
        return replace(self, since=(*self.since, *charges), answers=(*self.answers, copies))

    def usable(self, classifier: bool) -> "History":
        """Without the answers to requests that no algorithm here would make. They stay spent."""
        if self.revision in (FIRST_REVISION, REVISION):
            return self
        if classifier and self._holds_softmax_steps():  # They had no milestones among them.
            milestone = replace(self.milestone, state=self.milestone.state | {REPLAYING: True})
            return replace(self, revision=REVISION, milestone=milestone)
        lost = sum(share for mechanism, share in self.since if mechanism == "gaussian")
        milestone = replace(
            self.milestone,
            left=self.milestone.left - lost,
            passes_used=self.milestone.passes_used + len(self.answers) * (not self.milestone.kept),
        )
        return replace(self.at(milestone), revision=REVISION)

    def _holds_softmax_steps(self) -> bool:
        """Whether the answers are gradients of several logits, from before revision 5."""
        state = self.milestone.state
        if self.revision > 4 or "shape" not in state or "descent" in state or not self.answers:
            return False
        return self.answers[0][0].value.size > len(state["shape"]["covariance"]) + 1
