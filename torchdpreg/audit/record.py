"""Recording a fit: its requests, its un-noised sums, and all that it lets out."""

import copy
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from torchdpreg.algorithms.protocol import Request, Result, Steps
from torchdpreg.estimators.base import Estimator
from torchdpreg.passes.leader import Leader
from torchdpreg.privacy.gate import Gate, Released, Sum


@dataclass
class Step:
    """One request, its exact sums, and the values that the gate gave for them."""

    request: Request
    sums: list[Sum]
    released: list[Released] = field(default_factory=list)


@dataclass
class Recording:
    """A whole fit. It holds un-noised sums, so make one only of data that is not private."""

    estimator: Estimator
    steps: list[Step] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    error: str | None = None


def record(
    estimator: Estimator, data: Sequence[Any], replaying: Recording | None = None
) -> Recording:
    """Fit `estimator` on `data`. When `replaying`, the algorithm is given that fit's releases."""
    recording = Recording(estimator)

    class Recorder(Leader):
        def answer(self, request: Request, sums: Sequence[Sum], rows: int) -> None:
            recording.steps.append(Step(request, copy.deepcopy(list(sums))))
            super().answer(request, sums, rows)

        def _send(self, answers: list[Released]) -> None:
            recording.steps[-1].released = copy.deepcopy(answers)
            if replaying is not None:
                answers = copy.deepcopy(replaying.steps[len(recording.steps) - 1].released)
            super()._send(answers)

    def lead(algorithm: Steps[Result], gate: Gate, remember: bool) -> Leader:
        return Recorder(algorithm, gate, remember)

    estimator._leader = lead
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            estimator.fit(*data)
        except Exception as error:  # An error is an output like any other.
            recording.error = f"{type(error).__name__}: {error}"
        finally:
            del estimator._leader
    recording.warnings = [str(warning.message) for warning in caught]
    return recording
