"""The arguments that all estimators share, and what each kind of estimator must declare."""

import os
from abc import abstractmethod
from collections.abc import Callable, Sequence
from contextlib import closing
from numbers import Integral
from typing import Any, ClassVar, Self

from torchdpreg.algorithms.protocol import Budget, Result, Steps
from torchdpreg.algorithms.survey.findings import OPEN_PASSES
from torchdpreg.data.columns.names import Column
from torchdpreg.data.columns.readings import Level
from torchdpreg.data.declared import Declared, Levels, NaValues
from torchdpreg.data.formats.dialect import TextOptions
from torchdpreg.data.inputs import Columns, are_paths, open_table
from torchdpreg.data.public.rows import PublicRows
from torchdpreg.data.schema import MAX_FEATURES, Schema
from torchdpreg.data.spool import Cache
from torchdpreg.estimators import driving, plain_fit
from torchdpreg.estimators.driving import Job
from torchdpreg.estimators.interop import ScikitHooks
from torchdpreg.estimators.released import Released
from torchdpreg.estimators.report import Report
from torchdpreg.estimators.spend_log import check_writer
from torchdpreg.passes.agree import RankMode
from torchdpreg.passes.ranks import Ranks
from torchdpreg.privacy.accounting import check_delta, check_epsilon, mu_for
from torchdpreg.privacy.gate import Terms
from torchdpreg.privacy.ledger import PrivacyLedger
from torchdpreg.privacy.records import NEIGHBOURS, Cost


class Estimator(Released, ScikitHooks):
    """Holds the arguments of a fit. A subclass names its algorithm and the data that it takes."""

    _SUPERVISED: ClassVar[bool] = True
    # Whether a fit finds out what its text columns hold. Otherwise they must be declared.
    _SURVEYS: ClassVar[bool] = False
    # Which of `sample_weight` and `exposure` a fit takes.
    _EXTRAS: ClassVar[tuple[str, ...]] = ()
    # The fewest passes over the data with which a fit can finish.
    _LEAST_PASSES: ClassVar[int] = 12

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
        super().__init__(ledger)
        self.epsilon, self.delta = epsilon, delta
        self.neighbours, self.rows_per_person, self.seed = neighbours, rows_per_person, seed
        self._terms()

    def fit(
        self,
        X: Any,
        y: Any = None,
        *,
        sample_weight: Any = None,
        exposure: Any = None,
        public: Any = None,
        features: Sequence[Column] | None = None,
        exclude: Sequence[Column] | None = None,
        person: Column | None = None,
        levels: Levels | None = None,
        categorical: Sequence[Column] | None = None,
        na_values: NaValues | None = None,
        day_first: bool | None = None,
        names: Sequence[str] | None = None,
        encoding: str | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        backbone: Callable[..., Any] | None = None,
        cache: Cache | None = None,
        ranks: RankMode = "auto",
        writer: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> Self:
        """Spend (epsilon, delta) on the data. Fitting again spends again.

        Text, dates and missing cells need no preparing; see docs/tables.md. Rows with no target,
        or with an unknown label, contribute nothing.

        Args:
            X: a tensor, array or data frame (rows, features) in raw units; a file, folder or
                pattern, or a list of them; or, without `y`, anything that yields the same
                `(X, y)` batches each time it is iterated. For a backbone, also a list or column of
                texts, or a dict of tensors such as a tokeniser's output.
            y: the targets or labels, or the name of their column in X.
            sample_weight: for the regressions, a weight for each row, or the name of their
                column. They are private, and need no bound; see docs/weights.md.
            exposure: for `PrivateGLM`, what each row's mean is in proportion to, such as the time
                at risk. It is given as weights are, and is as private; see docs/counts.md.
            public: rows that anyone may see, which make a small budget go further: whatever X may
                be, or a pair (X, y). They may lack labels and columns. No guarantee covers them;
                see docs/public.md.
            features, exclude: the columns to use, by default all others; and those to leave out.
            person: the column of people's ids. At most `rows_per_person` rows of each are used.
            levels: the public levels of text columns, by name. The first is the reference. Other
                text columns' levels are found privately.
            categorical: columns of codes, whose values are levels even if they are numbers.
            na_values: values that mark a gap, by column or as one list for all. They replace the
                usual marks, so that NA can be a level.
            day_first: whether 01/02/2024 is in February, if the dates themselves do not show it.
            names: the columns of a file that has no header.
            encoding, delimiter, decimal: a text file's dialect, where it cannot be detected.
            backbone: a frozen module or function to run on X first; see docs/head.md.
            cache: where to keep the rows after one pass: True for memory, a folder, or False.
                By default a backbone's features and a table's parsed text are; see docs/files.md.
            ranks: under torch.distributed, whether each rank has its own rows ("sharded"), all
                of them ("replicated"), or fits alone ("local"). "auto" is "sharded", but refuses
                ranks whose first rows are identical.
            writer: a TensorBoard `SummaryWriter` that is told of each release.
            checkpoint: a file that is saved after each release. The same call again goes on from
                it within the same budget, or returns the fit that it finished; see docs/jobs.md.
        """
        group = Ranks(local=ranks == "local")
        frozen = backbone is not None
        with group.together(), plain_fit.opened(checkpoint, self, group) as saved:
            check_writer(writer)
            taken = [name for name in (y, person) if isinstance(name, str)]
            if isinstance(exposure, str) and exposure in taken:
                raise ValueError("exposure needs a column of its own, not the target or person.")
            columns = Columns(features, exclude, names).including(exposure, sample_weight)
            given = Declared.of(levels, categorical, na_values, person, day_first)
            target = None if not self._SUPERVISED else "label" if self._classes() else "number"
            dialect = TextOptions(encoding, delimiter, decimal)
            x, targets, declared = open_table(X, y, target, columns, given, cache, dialect, frozen)
            options: dict[str, Any] = {"declared": declared, "backbone": backbone}
            options |= {"sample_weight": sample_weight, "exposure": exposure}
            options["cache"] = None if are_paths(X) and not frozen else cache  # A reader caches.
            job = job_of(self)
            if saved is None or saved.found is None:  # Otherwise the fit is paid for.
                driving.check_ledgers(job, group)
            with closing(driving.open_feed(job, x, targets, group, ranks, **options)) as feed:
                examples = driving.open_public(job, public, feed, group, given=(X, y))
                job = driving.with_public(job, examples, exact=not frozen)
                plain_fit.fit(job, feed, group, writer=writer, checkpoint=saved)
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
    def _algorithm(
        self, budget: Budget, schema: Schema, public: PublicRows | None
    ) -> Steps[Result]:
        """The fit, as a generator of requests."""

    def _first_algorithm(self, budget: Budget, schema: Schema) -> Steps[Result]:
        """The fit as the first release made it, which finishes its checkpoints."""
        return self._algorithm(budget, schema, None)

    def _classes(self) -> tuple[Level, ...] | None:
        return None

    def _least_target(self) -> float | None:
        """The value under which a target makes its row unusable, if there is one."""
        return None

    def _settings(self) -> dict[str, Any]:
        """The arguments that later calls on the fitted model depend on."""
        return {}

    def _cost(self, epsilon: float, delta: float) -> Cost:
        return Cost(mu=mu_for(epsilon, delta))

    def _check_schema(self, schema: Schema) -> None:
        """Raise if this estimator cannot fit data of this form."""
        if schema.width > MAX_FEATURES:
            raise ValueError(
                f"{type(self).__name__} takes at most {MAX_FEATURES:,} features, and each level "
                f"but a column's first is one, which makes {schema.width:,}. Declare fewer levels, "
                "or leave that column out. Only the default regressions take more."
            )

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

    def _least_passes(self, schema: Schema | None) -> int:
        """The fewest passes with which a fit of such data, or else of plain numbers, can finish."""
        return self._LEAST_PASSES + OPEN_PASSES * (schema is not None and schema.is_open)


def job_of(model: Estimator) -> Job:
    """The fit that the model's arguments now describe."""
    takes = {"supervised": model._SUPERVISED, "survey": model._SURVEYS, "classes": model._classes()}
    return Job(
        kind=type(model),
        ledger=model.ledger,
        terms=model._terms(),
        epsilon=float(model.epsilon),
        delta=float(model.delta),
        settings=model._settings(),
        device=model._anchor.device,
        feed_options=takes | {"least_target": model._least_target()},
        extras=model._EXTRAS,
        check_schema=model._check_schema,
        least_passes=model._least_passes,
        algorithm=model._algorithm,
        first_algorithm=model._first_algorithm,
        install=model._install,
        report=model.report,
    )
