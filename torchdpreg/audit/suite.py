"""The whole audit: every check of neighbours, then the noise of each statistic that they met."""

import importlib
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import torch

from torchdpreg.audit import (
    backbones,
    checkpoints,
    dtypes,
    files,
    frames,
    levels,
    loaders,
    processes,
    public,
    subjects,
    tables,
    trainers,
    weights,
)
from torchdpreg.audit.noise import check_repeated
from torchdpreg.audit.record import Part
from torchdpreg.audit.thresholds import check_threshold
from torchdpreg.audit.trial import Check, Command, Evidence, Trial

CHECKS = tuple(
    check
    for group in (
        *(subjects, frames, files, tables, levels, dtypes, weights, public),
        *(loaders, backbones, trainers, checkpoints, processes),
    )
    for check in group.CHECKS
)


@dataclass(frozen=True)
class Outcome:
    """What a check found; or the `missing` library that it was skipped for."""

    name: str
    tried: int = 0
    violations: tuple[str, ...] = ()
    missing: str | None = None


def run(command: Command, evidence: Evidence) -> Iterator[Outcome]:
    """Run every check, and add what its fits asked for to `evidence`."""
    for check in CHECKS:
        yield run_check(check, command, evidence)
    for part in list(evidence.examples.values()):
        yield run_check(
            Check(f"the noise of {part.name}", partial(_noise, part)), command, evidence
        )
    for name in dict.fromkeys(part.name for part in evidence.sparse.values()):
        check = Check(f"the threshold of {name}", partial(_thresholds, name))
        yield run_check(check, command, evidence)


def run_check(check: Check, command: Command, evidence: Evidence) -> Outcome:
    """Run one check in a temporary folder. One that breaks has not passed."""
    for library in check.needs:
        try:
            importlib.import_module(library)
        except ImportError:
            return Outcome(check.name, missing=library)
    with _one_thread(), tempfile.TemporaryDirectory() as folder:
        trial = Trial(Path(folder), command, evidence)
        try:
            check.run(trial)
        except Exception as error:
            trial.violations.append(f"the check broke: {type(error).__name__}: {error}")
    return Outcome(check.name, trial.tried, tuple(trial.violations))


@contextmanager
def _one_thread() -> Iterator[None]:
    """The fits are tiny, and on a busy machine their threads would mostly wait for each other."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def _noise(part: Part, trial: Trial) -> None:
    trial.found(check_repeated(part))


def _thresholds(name: str, trial: Trial) -> None:
    for part in trial.evidence.sparse.values():
        if part.name == name:
            trial.found(check_threshold(part))
