"""A fit that makes all its passes in one call, with or without a checkpoint."""

import logging
import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from torchdpreg.data.feed import Feed
from torchdpreg.estimators import driving
from torchdpreg.estimators.checkpoint import Progress
from torchdpreg.estimators.checkpoint_file import CheckpointFile
from torchdpreg.estimators.driving import Job
from torchdpreg.estimators.released import Released
from torchdpreg.estimators.resuming import call_of, check_same_fit, check_same_ledger
from torchdpreg.estimators.spend_log import SpendLog
from torchdpreg.estimators.state import Stored
from torchdpreg.passes.history import History
from torchdpreg.passes.leader import Leader
from torchdpreg.passes.ranks import Ranks
from torchdpreg.privacy.ledger import absorb, has_file


@dataclass(frozen=True)
class Checkpoint:
    """Rank 0's file as all ranks know it, with what it held: a fit that is paid for, or None."""

    file: CheckpointFile
    model: Released
    found: tuple[Progress, Stored] | None


@contextmanager
def opened(
    path: str | os.PathLike[str] | None, model: Released, group: Ranks
) -> Iterator[Checkpoint | None]:
    """The checkpoint at `path`, if there is a path."""
    if group.differ(path is None):
        raise ValueError("Pass checkpoint on every rank, or on none. Only rank 0 opens it.")
    if path is None:
        yield None
        return
    file = CheckpointFile(path, model)
    try:
        yield Checkpoint(file, model, group.from_leader(file.open))
    finally:
        file.close()


def fit(
    job: Job, feed: Feed, group: Ranks, *, writer: Any, checkpoint: Checkpoint | None = None
) -> None:
    """Make the passes that are still to be made, and install the result."""
    progress = Progress("", None, feed.schema, job.settings, History(), feed.in_memory)
    resume, keep = None, None
    if checkpoint is not None:
        progress = _taken_up(checkpoint, progress, job, feed, group)
        resume = (progress.entry_id, progress.history) if checkpoint.found else None
        keep = partial(_kept_in, checkpoint.file, progress)

    def spend_log(entry_id: str) -> SpendLog | None:
        logs = writer is not None and group.rank == 0
        return SpendLog.to_writer(writer, job.ledger, entry_id, job.delta) if logs else None

    if progress.finished:
        log = spend_log(progress.entry_id)
    else:
        session = driving.start(
            job,
            feed.schema,
            group,
            exact=feed.backbone is None,
            in_memory=progress.in_memory,
            passes=progress.passes or math.inf,
            resume=resume,
            remember=keep is not None,
            keep=keep,
        )
        log = spend_log(session.entry.id)

        def after_release() -> None:
            feed.settle(session.schema)
            if log is not None:
                log.update()

        if resume and session.result is None:  # The checkpoint may hold the last release.
            feed.settle(session.schema)
        # With a checkpoint nothing is lost by stopping, and a new run opens its files afresh.
        session.run(feed, after_release, feed.rewind if checkpoint is None else None)
        feed.close()
        driving.finish(job, feed.schema, session, 4, feed.settings)  # Warns at the user's call.
        if checkpoint is not None and group.rank == 0:
            done = replace(progress, entry_id=session.entry.id, history=History(), finished=True)
            checkpoint.file.save_result(done)
    if log is not None:
        log.update(job.report())


def _taken_up(
    checkpoint: Checkpoint, new: Progress, job: Job, feed: Feed, group: Ranks
) -> Progress:
    """Where the fit stands. The ledger learns what it spent, and a finished one is installed."""
    call = group.from_leader(lambda: call_of(checkpoint.model, job, feed))
    as_called = partial(replace, call=call, ledger_has_file=has_file(job.ledger))
    if checkpoint.found is None:
        return as_called(new)
    saved, stored = checkpoint.found
    with group.together():  # So that no rank's ledger learns of a fit that another refuses.
        check_same_fit(saved, job, feed, call)
        if group.rank == 0:
            check_same_ledger(saved, stored.entries, job.ledger)
    absorb(job.ledger, stored.entries, stored.cap)
    group.from_leader(checkpoint.file.take_up)
    if saved.finished and stored.record is not None:
        job.install(stored.record, stored.tensors)
        if group.rank == 0:
            logging.getLogger("torchdpreg").warning(
                "The checkpoint holds a finished fit, so no row was used and nothing was spent. A "
                "fit of other rows needs another checkpoint."
            )
    return as_called(saved)


def _kept_in(file: CheckpointFile, progress: Progress, lead: Callable[[], Leader]) -> Leader:
    """A leader whose reservation, and then each of whose releases, is saved as it is charged."""

    def so_far(leader: Leader) -> Progress:
        return replace(progress, entry_id=leader.gate.entry_id, history=leader.history or History())

    leader = file.saving(lead, so_far)
    leader.saving = lambda release: file.saving(release, lambda _: so_far(leader))
    return leader
