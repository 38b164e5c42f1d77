"""Rank 0's part of a fit: run the algorithm, and answer it through the gate."""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from torchdpreg.algorithms.protocol import Request, Result, Steps
from torchdpreg.errors import StateError
from torchdpreg.passes.history import Charge, History
from torchdpreg.privacy.gate import Bounded, Gate, Released, Sum, is_thresholded

_ANOTHER_FIT = (
    "The checkpoint's releases do not belong to this fit. Resume with the same estimator "
    "arguments, columns and any max_epochs, or start a new fit."
)


class Leader:
    """Steps an algorithm. `next` is its open request, or at the end its result."""

    def __init__(self, algorithm: Steps[Result], gate: Gate, remember: bool = False) -> None:
        self.gate = gate
        self.history = (
            History(gate.terms.cost.mu, delta=gate.terms.cost.delta) if remember else None
        )
        # Runs the step that makes a request's releases. They are then in `history`, and unused.
        self.saving: Callable[[Callable[[], list[Released]]], list[Released]] = operator.call
        self._algorithm = algorithm
        self.next: Request | Result = next(algorithm)

    def answer(self, request: Request, sums: Sequence[Sum], rows: int) -> None:
        """Release the sums of the open request. `rows` is read only if it asks for the count."""
        self._send(self.saving(lambda: self._noted(request, self.release(request, sums, rows))))

    def release(self, request: Request, sums: Sequence[Sum], rows: int) -> list[Released]:
        """The answers, from the gate. The audit records and replays them here."""
        if request.parts:
            parts = zip(request.parts, sums, strict=True)
            return [self.gate.release(request.stage, *part, total) for part, total in parts]
        if self.gate.terms.neighbours != "replace":
            raise RuntimeError("The number of rows is private under add-remove. This is a bug.")
        return [Released(np.array([rows], dtype=np.float64), 0.0)]

    def replay(self, history: History) -> None:
        """Go on from the `history`'s milestone, where the algorithm must have started.

        It is brought to where the checkpoint left it, and what is still to come is paid for.
        """
        if history.mu is not None and not math.isclose(history.mu, self.gate.terms.cost.mu):
            raise StateError(_ANOTHER_FIT)
        for charge in history.before:
            self.gate.count(charge, charge.share)
        if self.history is not None:
            self.history = replace(
                self.history,
                revision=history.revision,
                milestone=history.milestone,
                before=history.before,
            )
        for answers in history.answers:
            if not isinstance(self.next, Request) or not self._matches(self.next, answers):
                raise StateError(_ANOTHER_FIT)
            for statistic, share in self.next.parts:
                self.gate.count(statistic, share)
            self._send(self._noted(self.next, answers))
        self.gate.resume()

    def _matches(self, request: Request, answers: list[Released]) -> bool:
        if len(answers) != max(len(request.parts), 1):
            return False
        return all(
            math.isclose(answer.noise, self.gate.terms.noise_scale(statistic, share), rel_tol=1e-6)
            and (_is_sparse(statistic) or answer.value.size == statistic.size)
            for (statistic, share), answer in zip(request.parts, answers, strict=False)
        )

    def _noted(self, request: Request, answers: list[Released]) -> list[Released]:
        if self.history is not None:
            charges = [Charge(statistic.mechanism, share) for statistic, share in request.parts]
            self.history = self.history.then(charges, answers)
        return answers

    def _send(self, answers: list[Released]) -> None:
        try:
            self.next = self._algorithm.send(answers)
        except StopIteration as end:
            self.next = end.value
            return
        if self.history is not None and self.next.milestone is not None:
            self.history = self.history.at(self.next.milestone)


def _is_sparse(statistic: Bounded) -> bool:
    return statistic.mechanism == "threshold" or is_thresholded(statistic)
