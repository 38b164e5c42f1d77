"""One check of the audit: how it is declared, and what it works with."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from torchdpreg.audit.record import Part, Recording, record
from torchdpreg.audit.replay import check_fit, compare, moves

Command = Callable[[Sequence[str]], int]


@dataclass
class Evidence:
    """What the fits of one or more checks asked for, and how hard their neighbours pressed."""

    # The smallest release of each class of statistic, which is the cheapest to repeat.
    examples: dict[type, Part] = field(default_factory=dict)
    # The farthest that a neighbour moved each, over its sensitivity.
    reach: dict[type, float] = field(default_factory=dict)
    # A sparse release for each statistic and set of terms, since thresholds depend on them all.
    sparse: dict[tuple[Any, ...], Part] = field(default_factory=dict)
    # The classes of the estimators, transforms and views that were used.
    used: set[type] = field(default_factory=set)

    def add_fit(self, recording: Recording) -> None:
        """Take note of a fit."""
        if recording.job is not None:
            self.used.add(recording.job.kind)
        for step in recording.steps:
            self.used.update(map(type, step.request.view.chain() if step.request.view else ()))
            self.used.add(type(getattr(step.request, "transform", None)))
        for part in recording.parts():
            if isinstance(part.exact, Counter):
                delta_share = getattr(part.statistic, "delta_share", None)
                key = (part.name, part.terms, part.floor, part.keys_per_row, delta_share)
                self.sparse.setdefault(key, part)
            known = self.examples.setdefault(type(part.statistic), part)
            if part.statistic.size < known.statistic.size:
                self.examples[type(part.statistic)] = part

    def add_move(self, part: Part, moved: float) -> None:
        """Take note of how far a neighbour moved a sum."""
        kind = type(part.statistic)
        self.reach[kind] = max(self.reach.get(kind, 0.0), moved / part.sensitivity)


@dataclass
class Trial:
    """A check's empty folder, the command line to audit, and the check's findings."""

    folder: Path
    command: Command
    evidence: Evidence
    # False on every rank but the first, which alone sees the sums.
    leads: bool = True
    tried: int = 0
    violations: list[str] = field(default_factory=list)

    def found(self, violations: Iterable[str]) -> None:
        """Count one more test, with what it found."""
        self.tried += 1
        self.violations += [found for found in violations if found not in self.violations]

    def neighbours(
        self, fit: Callable[[Any], Any], data: Any, *others: Any, refusal: str | None = None
    ) -> Recording:
        """Record `fit(data)` once, and replay it on each of the `others`.

        With `refusal`, a pattern, the fit may instead be refused before any spend, if the message
        matches it and is the same for every neighbour.
        """
        first = record(partial(fit, data))
        refused = (
            refusal is not None
            and first.job is None
            and isinstance(first.error, ValueError | TypeError)
            and re.search(refusal, str(first.error))
        )
        if not refused and (self.leads or first.error is not None):
            self.violations += check_fit(first)
        self.evidence.add_fit(first)
        pressed = False
        for other in others:
            second = record(partial(fit, other), replaying=first)
            self.found(compare(first, second))
            for part, moved in moves(first, second):
                self.evidence.add_move(part, moved)
                pressed |= moved > 0
        if first.steps and not pressed:
            self.violations.append("no neighbour moved any sum, so the check shows nothing")
        return first


@dataclass(frozen=True)
class Check:
    """A named part of the audit, and the optional libraries that it `needs`."""

    name: str
    run: Callable[[Trial], object]
    needs: tuple[str, ...] = ()
