"""The steps of a fit: open the rows, start a session, finish. Lightning takes them one by one."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch

from torchdpreg.algorithms.protocol import Budget, Result, Steps
from torchdpreg.algorithms.transformed import transformed
from torchdpreg.data.design import Features
from torchdpreg.data.feed import Feed
from torchdpreg.data.public.reading import read_public
from torchdpreg.data.public.rows import PublicRows
from torchdpreg.data.schema import Schema
from torchdpreg.errors import FitWarning
from torchdpreg.estimators.report import FitRecord, Report
from torchdpreg.passes.agree import RankMode, agree_on_feed
from torchdpreg.passes.history import FIRST_REVISION, History
from torchdpreg.passes.leader import Leader
from torchdpreg.passes.ranks import Ranks
from torchdpreg.passes.session import Session
from torchdpreg.privacy.accounting import mu_for
from torchdpreg.privacy.gate import Gate, Terms
from torchdpreg.privacy.ledger import DEFAULT_DELTA, PrivacyLedger, check_room
from torchdpreg.privacy.records import Cost
from torchdpreg.rows import Rows

# Memory for a compact copy of whitened rows from a stream, which saves most of the passes.
STREAM_SPARE_BYTES = 2**27
# The part of delta that pays for the threshold on found levels; ten times as much would lower it by
# only 6%. A ledger's fit number n takes that over (1 + n / LEVELS_FITS)^2, so that any number of
# them take about LEVELS_DELTA * LEVELS_FITS in all.
LEVELS_DELTA, LEVELS_FITS = 0.001, 100


@dataclass(frozen=True)
class Job:
    """One fit to make: its checked arguments, the data it takes, and where its result goes."""

    kind: type
    ledger: PrivacyLedger
    epsilon: float
    delta: float
    terms: Terms
    # The other arguments, which a resumed fit must share with its checkpoint.
    settings: dict[str, Any]
    device: torch.device
    feed_options: dict[str, Any]
    extras: tuple[str, ...]
    check_schema: Callable[[Schema], None]
    least_passes: Callable[[Schema | None], int]
    algorithm: Callable[[Budget, Schema, PublicRows | None], Steps[Result]]
    first_algorithm: Callable[[Budget, Schema], Steps[Result]]
    install: Callable[[FitRecord, dict[str, torch.Tensor]], None]
    report: Callable[[], Report]
    public: PublicRows | None = None


def check_ledgers(job: Job, group: Ranks) -> None:
    """Raise on all ranks if any one's ledger has no room for a new fit."""
    group.from_each(lambda: check_room(job.ledger, job.terms.entry(job.kind.__name__)))


def open_feed(job: Job, x: Any, y: Any, group: Ranks, mode: RankMode, **options: Any) -> Feed:
    """Check the data's form. Nothing is spent."""
    if mode not in ("auto", "sharded", "replicated", "local"):
        raise ValueError(f"ranks must be 'auto', 'sharded', 'replicated' or 'local', not {mode!r}.")
    for option, advice in (("sample_weight", ""), ("exposure", " PrivateGLM does.")):
        if options.get(option) is not None and option not in job.extras:
            raise TypeError(f"{job.kind.__name__} takes no {option}.{advice}")
    terms = job.terms
    options |= job.feed_options | {"public_count": terms.neighbours == "replace"}
    options |= {"rank": group.rank, "size": group.size, "split": mode == "replicated"}
    options["pulse"] = group.pulse

    def make() -> Feed:
        feed = Feed(x, y, **options)
        if feed.person is not None and terms.neighbours != "add-remove":
            feed.close()
            raise ValueError(
                "person needs neighbours='add-remove': under 'replace' the number of rows is "
                "public, and would show how many were over the cap."
            )
        return feed

    return agree_on_feed(make, job.check_schema, group, mode, terms.rows_per_person)


def open_public(
    job: Job, public: Any, feed: Feed, group: Ranks, given: Sequence[Any] = ()
) -> PublicRows | None:
    """Rank 0's public rows, if any. The private ones are the `feed`'s, and were `given` so."""
    try:
        if group.differ(public is None):
            raise ValueError("Pass the same public rows on every rank.")
        if public is None:
            return None
        with group.together():  # Every rank reads them, since any rank's may be its private rows.
            if not job.feed_options["survey"]:
                raise TypeError(f"{job.kind.__name__} takes no public rows.")
            rows = read_public(public, feed, given)
        return group.from_leader(lambda: rows)
    except BaseException:
        feed.close()
        raise


def with_public(job: Job, public: PublicRows | None, exact: bool) -> Job:
    """The job with its public rows. A backbone's features are not `exact`, and may round anew."""
    if public is None:
        return job
    facts = {"public_rows": len(public.rows), "public_labels": public.labels}
    facts["public_crc32"] = public.checksum(features=exact)
    sketch = {} if exact else {"public_sketch": public.sketch()}
    return replace(job, public=public, settings=job.settings | facts | sketch)


def start(
    job: Job,
    schema: Schema,
    group: Ranks,
    *,
    exact: bool,
    in_memory: bool = False,
    passes: float = math.inf,
    resume: tuple[str, History] | None = None,
    remember: bool = False,
    keep: Callable[[Callable[[], Leader]], Leader] | None = None,
) -> Session:
    """Reserve the budget, or take up a checkpoint's reservation, and open a session.

    `keep` is given the step that does so on rank 0, to save what it charges.
    """

    def lead() -> Leader:
        terms = _terms_for(job, schema, resume)
        budget = Budget(terms, passes, math.inf if in_memory else STREAM_SPARE_BYTES, exact)
        if resume is not None:
            budget.resume(resume[1].milestone)
        old = resume is not None and resume[1].revision == FIRST_REVISION
        if old:
            algorithm = job.first_algorithm(budget, schema)
        else:
            algorithm = job.algorithm(budget, schema, job.public)
        if schema.levels and (old or not job.feed_options["survey"]):
            algorithm = transformed(Features(schema), algorithm)
        if resume is None:
            gate = Gate.reserve(job.ledger, terms, job.kind.__name__)
            return leader_for(job, algorithm, gate, remember)
        leader = leader_for(job, algorithm, Gate.reopen(job.ledger, terms, resume[0]), remember)
        leader.replay(resume[1])
        return leader

    empty = Rows(
        *(
            torch.zeros(0, n, dtype=torch.float64, device="cpu")
            for n in (schema.width, schema.targets + schema.exposed)
        )
    )
    return Session(partial(keep, lead) if keep else lead, job.ledger, empty, job.device, group)


def finish(
    job: Job,
    schema: Schema,
    session: Session,
    stacklevel: int = 3,
    reading: dict[str, Any] | None = None,
) -> None:
    """Install a finished session's result, with the feed's settings for `reading` rows."""
    result = session.result
    if result is None:
        raise RuntimeError("The fit has not finished. This is a bug.")
    settings: dict[str, Any] = job.settings | result.settings | (reading or {})
    schema = settings.pop("schema", schema)
    names = schema.feature_names
    record = FitRecord(
        entry_id=session.entry.id,
        epsilon=job.epsilon,
        delta=job.delta,
        schema=schema,
        settings=settings,
        left_out=tuple((names[j], reason) for j, reason in sorted(result.left_out.items())),
        notes=(*result.warnings, *result.notes),
    )
    job.install(record, result.tensors)
    for message in result.warnings:
        warnings.warn(message, FitWarning, stacklevel=stacklevel)


def _terms_for(job: Job, schema: Schema, resume: tuple[str, History] | None) -> Terms:
    """The terms of a fit of such data, with a part of delta set aside if it may find levels."""
    if not schema.is_open:
        return job.terms
    # The ledger is read at its cap's delta, or at the default, and must have some left there.
    cap = job.ledger.cap
    most = LEVELS_DELTA * min(job.delta, cap[1] if cap else DEFAULT_DELTA)
    mu = mu_for(job.epsilon, job.delta - most)
    taken = {entry.id: entry.reserved.delta for entry in job.ledger.entries if entry.reserved.delta}
    delta = most / (1 + len(taken) / LEVELS_FITS) ** 2
    if resume is not None:
        # Older checkpoints lack it, and a fit that was resumed may have reserved it several times.
        delta = resume[1].delta or taken.get(resume[0], delta)
    return replace(job.terms, cost=Cost(mu=mu, delta=min(delta, most)))


def leader_for(job: Job, algorithm: Steps[Result], gate: Gate, remember: bool) -> Leader:
    """The leader of a fit. The audit puts a recording one here."""
    return Leader(algorithm, gate, remember)
