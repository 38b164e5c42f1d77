"""Recording a fit: its requests, its un-noised sums, and all that it lets out."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any
from unittest.mock import patch

from torchdpreg.algorithms.protocol import Request, Result, Steps
from torchdpreg.audit.outputs import Outputs, publishable, watching
from torchdpreg.estimators import driving
from torchdpreg.passes.leader import Leader
from torchdpreg.privacy.gate import Gate, Released, Sum, Terms, Thresholded
from torchdpreg.statistics.base import Statistic


@dataclass
class Step:
    """One request, its exact sums, and the values that the gate gave for them."""

    request: Request
    terms: Terms
    sums: list[Sum]
    released: list[Released] = field(default_factory=list)


@dataclass(frozen=True)
class Part:
    """One release."""

    stage: str
    terms: Terms
    statistic: Statistic
    share: float
    exact: Sum
    released: Released

    @property
    def name(self) -> str:
        """The statistic's class."""
        return type(self.statistic).__name__

    @property
    def gaussian(self) -> bool:
        """Whether the noise is Gaussian, and the sensitivity in L2; or else Laplace, and L1."""
        return self.statistic.mechanism == "gaussian"

    @property
    def floor(self) -> int:
        """For counts of texts, the least that the gate takes note of. Otherwise 0."""
        return self.statistic.floor if isinstance(self.statistic, Thresholded) else 0

    @property
    def keys_per_row(self) -> int:
        """The most counts of a sparse sum that one row adds 1 to, which its bound implies."""
        return round(self.statistic.bound ** (2 if self.gaussian else 1))

    @property
    def sensitivity(self) -> float:
        """How far one person can move the sum, worked out here and not by the gate."""
        return self.terms.rows_per_person * self.statistic.sensitivity(self.terms.neighbours)


@dataclass
class Recording:
    """A whole fit. It holds un-noised sums, so make one only of data that is not private."""

    # None until the budget is reserved, and on every rank but the first.
    job: driving.Job | None = None
    steps: list[Step] = field(default_factory=list)
    outputs: Outputs = field(default_factory=dict)
    error: Exception | None = None

    def parts(self) -> Iterator[Part]:
        """Every release, in order."""
        for step in self.steps:
            answered = zip(step.request.parts, step.sums, step.released, strict=False)
            for (statistic, share), exact, released in answered:
                yield Part(step.request.stage, step.terms, statistic, share, exact, released)


def record(fit: Callable[[], Any], replaying: Recording | None = None) -> Recording:
    """Run `fit`, which makes one private fit by any route and returns what its user then holds.

    When `replaying`, the algorithm is given that fit's releases in place of its own.
    """
    recording = Recording()

    class Recorder(Leader):
        def release(self, request: Request, sums: Sequence[Sum], rows: int) -> list[Released]:
            recording.steps.append(Step(request, self.gate.terms, [exact.copy() for exact in sums]))
            answers = super().release(request, sums, rows)
            recording.steps[-1].released = _copies(answers)
            if replaying is None:
                return answers
            return _copies(replaying.steps[len(recording.steps) - 1].released)

    def lead(job: driving.Job, algorithm: Steps[Result], gate: Gate, remember: bool) -> Leader:
        recording.job = job
        return Recorder(algorithm, gate, remember)

    with patch.object(driving, "leader_for", lead), watching(recording.outputs):
        try:
            recording.outputs.update(publishable(fit()))
        except Exception as error:  # An error is an output like any other.
            recording.error = error
            recording.outputs["error"] = f"{type(error).__name__}: {error}"
    return recording


def _copies(answers: list[Released]) -> list[Released]:
    return [Released(answer.value.copy(), answer.noise) for answer in answers]
