"""The steps of a fit: open the rows, start a session, finish. Lightning takes them one by one."""

import math
import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import torch

from torchdpreg.algorithms.protocol import Budget, Result, Steps
from torchdpreg.data.feed import Feed
from torchdpreg.data.schema import Schema
from torchdpreg.errors import FitWarning
from torchdpreg.estimators.report import FitRecord
from torchdpreg.estimators.spend_log import SpendLog
from torchdpreg.passes.agree import agree_on_feed
from torchdpreg.passes.history import FIRST_REVISION, History
from torchdpreg.passes.leader import Leader
from torchdpreg.passes.ranks import Ranks
from torchdpreg.passes.session import Session
from torchdpreg.privacy.accounting import mu_for
from torchdpreg.privacy.gate import Gate, Terms
from torchdpreg.privacy.ledger import DEFAULT_DELTA, check_room
from torchdpreg.privacy.records import Cost
from torchdpreg.rows import Rows

if TYPE_CHECKING:
    from torchdpreg.estimators.base import Estimator

RankMode = Literal["auto", "sharded", "replicated", "local"]

# Memory for a compact copy of wide rows that come from a stream, which saves most of the passes.
STREAM_SPARE_BYTES = 2**27
# The part of delta that pays for the threshold on found levels; ten times as much would lower it by
# only 6%. A ledger's fit number n takes that over (1 + n / LEVELS_FITS)^2, so that any number of
# them take about LEVELS_DELTA * LEVELS_FITS in all.
LEVELS_DELTA, LEVELS_FITS = 0.001, 100


def fit(model: "Estimator", feed: Feed, group: Ranks, *, exact: bool, writer: Any) -> None:
    """Make all the passes of a fit in one call, and close the feed."""
    try:
        spare = math.inf if feed.in_memory else STREAM_SPARE_BYTES
        session = start(model, feed.schema, group, exact=exact, spare_bytes=spare)
        log = None
        if writer is not None and group.rank == 0:
            log = SpendLog.to_writer(writer, model.ledger, session.entry.id, model.delta)

        def after_release() -> None:
            feed.settle(session.schema)
            if log is not None:
                log.update()

        session.run(feed, after_release)
    finally:
        feed.close()
    finish(model, feed.schema, session, 4, feed.settings)  # Warnings point at the user's call.
    if log is not None:
        log.update(model.report())


def open_feed(
    model: "Estimator",
    x: Any,
    y: Any,
    group: Ranks,
    mode: RankMode,
    new: bool = True,
    **options: Any,
) -> Feed:
    """Check the ledger's room for a `new` fit, then the data's form. Nothing is spent."""
    if mode not in ("auto", "sharded", "replicated", "local"):
        raise ValueError(f"ranks must be 'auto', 'sharded', 'replicated' or 'local', not {mode!r}.")
    if options.get("sample_weight") is not None and not model._WEIGHS:
        raise TypeError(f"{type(model).__name__} takes no sample_weight.")
    terms = model._terms()
    if new:
        group.from_each(lambda: check_room(model.ledger, terms.entry(type(model).__name__)))
    options |= {"supervised": model._SUPERVISED, "classes": model._classes()}
    options |= {"survey": model._SURVEYS, "public_count": terms.neighbours == "replace"}
    options |= {"rank": group.rank, "size": group.size, "split": mode == "replicated"}

    def make() -> Feed:
        feed = Feed(x, y, **options)
        if feed.person is not None and terms.neighbours != "add-remove":
            feed.close()
            raise ValueError(
                "person needs neighbours='add-remove': under 'replace' the number of rows is "
                "public, and would show how many were over the cap."
            )
        return feed

    return agree_on_feed(make, model._check_schema, group, mode == "auto", terms.rows_per_person)


def start(
    model: "Estimator",
    schema: Schema,
    group: Ranks,
    *,
    exact: bool,
    spare_bytes: float = STREAM_SPARE_BYTES,
    passes: float = math.inf,
    resume: tuple[str, History] | None = None,
    remember: bool = False,
) -> Session:
    """Reserve the budget, or take up a checkpoint's reservation, and open a session."""

    def lead() -> Leader:
        terms = _terms_for(model, schema, resume and resume[0])
        budget = Budget(terms, passes, spare_bytes, exact)
        if resume is not None:
            budget.resume(resume[1].milestone)
        old = resume is not None and resume[1].revision == FIRST_REVISION
        algorithm = (model._first_algorithm if old else model._algorithm)(budget, schema)
        if resume is None:
            gate = Gate.reserve(model.ledger, terms, type(model).__name__)
            return leader_for(model, algorithm, gate, remember)
        leader = leader_for(model, algorithm, Gate.reopen(model.ledger, terms, resume[0]), remember)
        leader.replay(resume[1])
        return leader

    empty = Rows(
        *(
            torch.zeros(0, n, dtype=torch.float64, device="cpu")
            for n in (schema.width, schema.targets)
        )
    )
    return Session(lead, model.ledger, empty, model._anchor.device, group)


def finish(
    model: "Estimator",
    schema: Schema,
    session: Session,
    stacklevel: int = 3,
    reading: dict[str, Any] | None = None,
) -> None:
    """Give the model a finished session's result, and the feed's settings for `reading` rows."""
    result = session.result
    if result is None:
        raise RuntimeError("The fit has not finished. This is a bug.")
    settings: dict[str, Any] = model._settings() | result.settings | (reading or {})
    schema = settings.pop("schema", schema)
    names = schema.feature_names
    record = FitRecord(
        entry_id=session.entry.id,
        epsilon=float(model.epsilon),
        delta=float(model.delta),
        schema=schema,
        settings=settings,
        left_out=tuple((names[j], reason) for j, reason in sorted(result.left_out.items())),
        notes=(*result.warnings, *result.notes),
    )
    optional = model._optional_shapes(record).items()
    shapes = model._shapes(record) | {k: shape for k, shape in optional if k in result.tensors}
    model._install(record, {name: result.tensors[name].reshape(shapes[name]) for name in shapes})
    for message in result.warnings:
        warnings.warn(message, FitWarning, stacklevel=stacklevel)


def text_column_of(model: "Estimator") -> str | None:
    """The column that the fit's backbone read, if it read a table."""
    return model._fitted().settings.get("text_column")


def _terms_for(model: "Estimator", schema: Schema, resumed: str | None) -> Terms:
    """The terms of a fit of such data, with a part of delta set aside if it may find levels."""
    terms = model._terms()
    if not schema.is_open:
        return terms
    # The ledger is read at its cap's delta, or at the default, and must have some left there.
    cap = model.ledger.cap
    most = LEVELS_DELTA * min(float(model.delta), cap[1] if cap else DEFAULT_DELTA)
    mu = mu_for(float(model.epsilon), float(model.delta) - most)
    taken = {
        entry.id: entry.reserved.delta for entry in model.ledger.entries if entry.reserved.delta
    }
    delta = taken.get(resumed or "", most / (1 + len(taken) / LEVELS_FITS) ** 2)
    # A fit that was resumed before may have reserved its part several times over.
    return replace(terms, cost=Cost(mu=mu, delta=min(delta, most)))


def leader_for(model: "Estimator", algorithm: Steps[Result], gate: Gate, remember: bool) -> Leader:
    """The leader of a model's fit. The audit puts a recording one here."""
    return Leader(algorithm, gate, remember)
