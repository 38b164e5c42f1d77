"""What all estimators share: arguments, the way a fit starts and ends, and the buffers."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, ClassVar, Literal, Self

import torch
from torch import Tensor, nn

from torchdpreg.algorithms.protocol import Budget, Result, Steps
from torchdpreg.algorithms.survey import OPEN_PASSES
from torchdpreg.data.encoding.values import Level
from torchdpreg.data.feed import Feed
from torchdpreg.data.schema import FLOATS, Levels, Schema
from torchdpreg.data.sources import Column, Columns, are_paths, open_table
from torchdpreg.data.spool import Cache
from torchdpreg.errors import FitWarning, NotFittedError
from torchdpreg.estimators import state
from torchdpreg.estimators.interop import ScikitHooks
from torchdpreg.estimators.monitor import SpendLog, check_writer
from torchdpreg.estimators.report import FitRecord, Report
from torchdpreg.passes.agree import agree_on_feed
from torchdpreg.passes.devices import CPU, float64_place, has_float64, onto
from torchdpreg.passes.history import FIRST_REVISION, History
from torchdpreg.passes.leader import Leader
from torchdpreg.passes.ranks import Ranks
from torchdpreg.passes.session import Session
from torchdpreg.privacy.accounting import check_delta, check_epsilon, mu_for
from torchdpreg.privacy.gate import Gate, Terms
from torchdpreg.privacy.ledger import DEFAULT_DELTA, PrivacyLedger
from torchdpreg.privacy.records import NEIGHBOURS, Cost
from torchdpreg.rows import Rows

RankMode = Literal["auto", "sharded", "replicated", "local"]

# Memory for a compact copy of wide rows that come from a stream, which saves most of the passes.
STREAM_SPARE_BYTES = 2**27
# The part of delta that pays for the threshold on found levels. It adds up over a ledger's fits,
# so it is small; ten times as much would lower the threshold by only 6%.
LEVELS_DELTA = 0.001


class Estimator(nn.Module, ScikitHooks, ABC):
    """A module whose buffers are all released values, in float64 whatever it is cast to."""

    # The names of the buffers, which are None until a fit sets them.
    _BUFFERS: ClassVar[tuple[str, ...]]
    _SUPERVISED: ClassVar[bool] = True
    # Whether a fit finds out what its text columns hold. Otherwise they must be declared.
    _SURVEYS: ClassVar[bool] = False
    # Whether a fit takes sample weights.
    _WEIGHS: ClassVar[bool] = False
    # The fewest passes over the data with which a fit can finish.
    _LEAST_PASSES: ClassVar[int] = 12
    _anchor: Tensor
    # The audit puts a recording leader here.
    _leader: Callable[[Steps[Result], Gate, bool], Leader] = staticmethod(Leader)

    def __init__(
        self,
        *,
        epsilon: float,
        delta: float = 1e-6,
        neighbours: str = "add-remove",
        rows_per_person: int = 1,
        ledger: PrivacyLedger | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__()
        self.epsilon, self.delta = epsilon, delta
        self.neighbours, self.rows_per_person, self.seed = neighbours, rows_per_person, seed
        self._terms()
        if not isinstance(ledger, PrivacyLedger | None):
            raise TypeError(f"ledger must be a PrivacyLedger, not {type(ledger).__name__}.")
        self.ledger = PrivacyLedger() if ledger is None else ledger
        self.ledger._shared = ledger is not None
        self._record: FitRecord | None = None
        for name in self._BUFFERS:
            self.register_buffer(name, None)
        # Holds nothing; it follows `.to()`, and so remembers the device and the dtype to export.
        self.register_buffer("_anchor", torch.empty(0), persistent=False)

    def fit(
        self,
        X: Any,
        y: Any = None,
        *,
        sample_weight: Any = None,
        features: Sequence[Column] | None = None,
        exclude: Sequence[Column] | None = None,
        person: Column | None = None,
        levels: Levels | None = None,
        day_first: bool | None = None,
        names: Sequence[str] | None = None,
        encoding: str | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        backbone: nn.Module | None = None,
        cache: Cache | None = None,
        ranks: RankMode = "auto",
        writer: Any = None,
    ) -> Self:
        """Spend (epsilon, delta) on the data. Fitting again spends again.

        Text, dates and missing cells need no preparing; see docs/tables.md. Rows with no target,
        or with an unknown label, contribute nothing.

        Args:
            X: a tensor, array or data frame (rows, features) in raw units; a file, folder or
                pattern, or a list of them; or, without `y`, anything that yields the same
                `(X, y)` batches each time it is iterated.
            y: the targets or labels, or the name of their column in X.
            sample_weight: for the two regressions, a weight for each row, or the name of their
                column. They are private, and need no bound; see docs/weights.md.
            features, exclude: the columns to use, by default all others; and those to leave out.
            person: the column of people's ids. At most `rows_per_person` rows of each are used.
            levels: the public levels of text columns, by name. The first is the reference. Other
                text columns' levels are found privately.
            day_first: whether 01/02/2024 is in February, if the dates themselves do not show it.
            names: the columns of a file that has no header.
            encoding, delimiter, decimal: a text file's dialect, where it cannot be detected.
            backbone: a frozen module to run on X first.
            cache: where to keep the rows after one pass: True for memory, a folder, or False.
                By default only a backbone's features are kept, in memory.
            ranks: under torch.distributed, whether each rank has its own rows ("sharded"), all
                of them ("replicated"), or fits alone ("local"). "auto" is "sharded", but refuses
                ranks whose first rows are identical.
            writer: a TensorBoard `SummaryWriter` that is told of each release.
        """
        check_writer(writer)
        group = Ranks(local=ranks == "local")
        options: dict[str, Any] = {"levels": levels, "cache": cache, "person": person}
        dialect = {"encoding": encoding, "delimiter": delimiter, "decimal": decimal}
        opened: list[tuple[Any, Any]] = []

        def open_data() -> None:
            columns = Columns(features, exclude, names, person).including(sample_weight)
            target = None if not self._SUPERVISED else "label" if self._classes() else "number"
            opened.append(open_table(X, y, target, columns, levels, cache, dialect))

        group.from_each(open_data)  # If one rank raises, all do.
        if are_paths(X):  # The files' reader has taken these.
            options = {}
        options["sample_weight"] = sample_weight
        feed = self._feed(
            *opened[0], group, ranks, backbone=backbone, day_first=day_first, **options
        )
        try:
            spare = math.inf if feed.in_memory else STREAM_SPARE_BYTES
            session = self._start(feed.schema, group, exact=backbone is None, spare_bytes=spare)
            log = None
            if writer is not None and group.rank == 0:
                log = SpendLog.to_writer(writer, self.ledger, session.entry.id, self.delta)

            def after_release() -> None:
                feed.settle(session.schema)
                if log is not None:
                    log.update()

            session.run(feed, after_release)
        finally:
            feed.close()
        self._finish(feed.schema, session)
        if log is not None:
            log.update(self.report())
        return self

    def report(self) -> Report:
        """The guarantee, the spend by stage, and what was left out. Print it."""
        return Report.of(type(self).__name__, self._fitted(), self.ledger, self._rows())

    @property
    def feature_names_(self) -> list[str]:
        """The name of each feature. Unnamed columns are x0, x1 and so on."""
        return self._fitted().schema.feature_names

    def extra_repr(self) -> str:
        width = f"features={self._record.schema.width}, " if self._record else ""
        return f"{width}epsilon={self.epsilon:g}, delta={self.delta:g}"

    @abstractmethod
    def _algorithm(self, budget: Budget, schema: Schema) -> Steps[Result]:
        """The fit, as a generator of requests."""

    def _first_algorithm(self, budget: Budget, schema: Schema) -> Steps[Result]:
        """The fit as the first release made it, which finishes its checkpoints."""
        return self._algorithm(budget, schema)

    @abstractmethod
    def _shapes(self, record: FitRecord) -> dict[str, tuple[int, ...]]:
        """The shape of each buffer that a fit with this record sets."""

    def _optional_shapes(self, record: FitRecord) -> dict[str, tuple[int, ...]]:
        """The shape of each buffer that only some fits set, and that older states lack."""
        return {}

    @abstractmethod
    def _metrics(self, x: Any, y: Any) -> dict[str, Tensor]:
        """Each row's score on held-out data, by the metric's name. It is not private."""

    def _classes(self) -> tuple[Level, ...] | None:
        return None

    def _settings(self) -> dict[str, Any]:
        """The arguments that later calls on the fitted model depend on."""
        return {}

    def _cost(self, epsilon: float, delta: float) -> Cost:
        return Cost(mu=mu_for(epsilon, delta))

    def _check_schema(self, schema: Schema) -> None:
        """Raise if this estimator cannot fit data of this form."""

    def _terms(self) -> Terms:
        """Check the arguments, which users may have changed since construction."""
        if self.neighbours not in NEIGHBOURS:
            raise ValueError(f"neighbours must be one of {NEIGHBOURS}, not {self.neighbours!r}.")
        people, seed = self.rows_per_person, self.seed
        if isinstance(people, bool) or not isinstance(people, Integral) or not 1 <= people <= 10**6:
            raise ValueError(
                f"rows_per_person must be a whole number from 1 to 10^6, not {people!r}."
            )
        if isinstance(seed, bool) or not isinstance(seed, Integral | None):
            raise TypeError("seed must be None, or for tests an integer.")
        cost = self._cost(check_epsilon(self.epsilon), check_delta(self.delta))
        return Terms(cost, self.neighbours, int(people), None if seed is None else int(seed))

    def _terms_for(self, schema: Schema) -> Terms:
        """The terms of a fit of such data, with a part of delta set aside if it finds levels."""
        terms = self._terms()
        if not schema.open_columns:
            return terms
        # The ledger is read at its cap's delta, or at the default, and must have some left there.
        cap = self.ledger.cap
        delta = LEVELS_DELTA * min(float(self.delta), cap[1] if cap else DEFAULT_DELTA)
        mu = mu_for(float(self.epsilon), float(self.delta) - delta)
        return replace(terms, cost=Cost(mu=mu, delta=delta))

    def _least_passes(self, schema: Schema) -> int:
        return self._LEAST_PASSES + OPEN_PASSES * bool(schema.open_columns)

    def _feed(
        self, x: Any, y: Any, group: Ranks, mode: RankMode, new: bool = True, **options: Any
    ) -> Feed:
        """Check the ledger's room for a `new` fit, then the data's form. Nothing is spent."""
        if mode not in ("auto", "sharded", "replicated", "local"):
            raise ValueError(
                f"ranks must be 'auto', 'sharded', 'replicated' or 'local', not {mode!r}."
            )
        if options.get("sample_weight") is not None and not self._WEIGHS:
            raise TypeError(f"{type(self).__name__} takes no sample_weight.")
        terms = self._terms()
        if new:
            group.from_each(lambda: self.ledger._check_room(terms.entry(type(self).__name__)))
        options |= {"supervised": self._SUPERVISED, "classes": self._classes()}
        options |= {"survey": self._SURVEYS, "public_count": terms.neighbours == "replace"}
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

        return agree_on_feed(make, self._check_schema, group, mode == "auto", terms.rows_per_person)

    def _start(
        self,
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
            terms = self._terms_for(schema)
            budget = Budget(terms, passes, spare_bytes, exact)
            if resume is not None:
                budget.resume(resume[1].milestone)
            old = resume is not None and resume[1].revision == FIRST_REVISION
            algorithm = (self._first_algorithm if old else self._algorithm)(budget, schema)
            if resume is None:
                gate = Gate.reserve(self.ledger, terms, type(self).__name__)
                return self._leader(algorithm, gate, remember)
            leader = self._leader(algorithm, Gate.reopen(self.ledger, terms, resume[0]), remember)
            leader.replay(resume[1])
            return leader

        empty = Rows(
            *(
                torch.zeros(0, n, dtype=torch.float64, device="cpu")
                for n in (schema.width, schema.targets)
            )
        )
        return Session(lead, self.ledger, empty, self._anchor.device, group)

    def _finish(self, schema: Schema, session: Session) -> None:
        """Take on a finished session's result."""
        result = session.result
        if result is None:
            raise RuntimeError("The fit has not finished. This is a bug.")
        settings: dict[str, Any] = self._settings() | result.settings
        schema = settings.pop("schema", schema)
        names = schema.feature_names
        record = FitRecord(
            entry_id=session.entry.id,
            epsilon=float(self.epsilon),
            delta=float(self.delta),
            schema=schema,
            settings=settings,
            left_out=tuple((names[j], reason) for j, reason in sorted(result.left_out.items())),
            notes=(*result.warnings, *result.notes),
        )
        optional = self._optional_shapes(record).items()
        shapes = self._shapes(record) | {k: shape for k, shape in optional if k in result.tensors}
        self._install(record, {name: result.tensors[name].reshape(shapes[name]) for name in shapes})
        for message in result.warnings:
            warnings.warn(message, FitWarning, stacklevel=3)

    def _install(self, record: FitRecord, tensors: dict[str, Tensor]) -> None:
        # Tensors made in inference mode could not be used in a later backward pass.
        with torch.inference_mode(False):
            if self._anchor.is_meta:  # A module made on the meta device follows what is loaded.
                self._anchor = torch.empty(0, device=next(iter(tensors.values())).device)
            for name in self._BUFFERS:
                tensor = tensors.get(name)
                if tensor is not None:
                    tensor = (
                        tensor.detach().to(self._home).to(torch.float64, copy=True).contiguous()
                    )
                setattr(self, name, tensor)
            self._anchor = onto(
                torch.empty(0, dtype=FLOATS[record.schema.dtype], device=CPU), self._anchor.device
            )
        self._record = record

    @property
    def _home(self) -> torch.device:
        """Where the buffers are: on the module's device, or the CPU if that has no float64."""
        return float64_place(self._anchor.device)

    def _fitted(self) -> FitRecord:
        if self._record is None:
            raise NotFittedError(
                f"This {type(self).__name__} is not fitted. Call fit, or load a fitted state_dict."
            )
        return self._record

    def _rows(self) -> float:
        return float(self.get_buffer("rows_"))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow a change of device, but keep float64: a coefficient of 1e-9 is 0 in half."""

        target = fn(self._anchor.float().clone()).device

        def keeping_precision(tensor: Tensor) -> Tensor:
            if not has_float64(target):
                return fn(tensor.float()) if tensor is self._anchor else tensor.cpu()
            moved = fn(tensor)
            return (
                moved
                if tensor is self._anchor or moved.dtype == tensor.dtype
                else tensor.to(moved.device)
            )

        super()._apply(keeping_precision, recurse)  # type: ignore[no-untyped-call]
        return self

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        record = self._record
        if record is not None:
            record = replace(record, schema=replace(record.schema, dtype=str(self._anchor.dtype)))
        buffers = {
            name: buffer for name in self._BUFFERS if (buffer := getattr(self, name)) is not None
        }
        destination[prefix + state.KEY] = state.pack(self._kind(), record, self.ledger, buffers)

    def _load_from_state_dict(
        self,
        state_dict: Any,
        prefix: str,
        local_metadata: Any,
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        own = {
            key[len(prefix) :]: value for key, value in state_dict.items() if key.startswith(prefix)
        }
        unexpected_keys += [prefix + key for key in own if key not in (*self._BUFFERS, state.KEY)]
        if state.KEY not in own:
            missing_keys.append(prefix + state.KEY)
            return
        stored = state.unpack(self._kind(), own, self._shapes, self._optional_shapes)
        self.ledger._absorb(stored.entries, stored.cap)
        if stored.record is not None:
            self._install(stored.record, stored.tensors)
            return
        self._record = None
        for name in self._BUFFERS:
            setattr(self, name, None)

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        """A module that an earlier release saved whole lacks the newer buffers."""
        super().__setstate__(pickled)  # type: ignore[no-untyped-call]
        for name in self._BUFFERS:
            self._buffers.setdefault(name, None)

    @classmethod
    def _kind(cls) -> str:
        """The library class that a state belongs to, so that users' subclasses can load it."""
        return next(c.__name__ for c in cls.__mro__ if c.__module__.startswith("torchdpreg."))
