"""From whatever a user passes to `fit`, to blocks of rows that can be passed over many times."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor, nn
from torch.utils.data import DataLoader

from torchdpreg.data.arrays import is_sparse
from torchdpreg.data.columns.containers import (
    is_from_text_file,
    is_table,
    library_of,
    names_of,
    take_columns,
)
from torchdpreg.data.columns.names import find_columns
from torchdpreg.data.columns.parallel import in_threads
from torchdpreg.data.columns.readings import Level
from torchdpreg.data.declared import Declared
from torchdpreg.data.extras import Extras, with_extras
from torchdpreg.data.formats.files import FileRows
from torchdpreg.data.labels import NamedLabels, by_name
from torchdpreg.data.loading.backbone import checked_backbone, embed_rows
from torchdpreg.data.loading.batches import CollateAlone, Pair, only_entry, pooled
from torchdpreg.data.loading.forms import batches_of, targets_beside
from torchdpreg.data.loading.probe import probe_backbone, takes_text
from torchdpreg.data.loading.secrecy import SecretDraws, generators_of, new_key
from torchdpreg.data.loading.source import Source
from torchdpreg.data.loading.texts import texts_of
from torchdpreg.data.loading.tokens import (
    are_texts,
    first_rows,
    trial_form,
    varies,
    without_padding,
)
from torchdpreg.data.loading.wrappers import unwrap
from torchdpreg.data.reader import blank_row, read_rows, schema_of
from torchdpreg.data.schema import Schema
from torchdpreg.data.shards import InMemory, Shardable
from torchdpreg.data.spool import BlockFile, Cache, Spool
from torchdpreg.rows import Rows


class Feed:
    """One rank's rows. `describe` looks at their form; after `start` each iteration is a pass."""

    def __init__(
        self,
        x: Any,
        y: Any,
        *,
        supervised: bool,
        classes: Sequence[Level] | None,
        survey: bool = False,
        public_count: bool = False,
        declared: Declared | None = None,
        least_target: float | None = None,
        exposure: Any = None,
        sample_weight: Any = None,
        backbone: Any = None,
        cache: Cache | None = None,
        rank: int = 0,
        size: int = 1,
        split: bool = False,
        pulse: Callable[[], None] | None = None,
    ) -> None:
        self.backbone = None if backbone is None else checked_backbone(backbone)
        if not isinstance(cache, bool | str | os.PathLike | None):
            raise TypeError("cache must be True (in memory), False or a folder.")
        self._supervised, self.classes = supervised, classes
        self.extras, self.least_target = Extras(exposure, sample_weight), least_target
        if y is None:
            self.extras.check_stream()
        self._draws = SecretDraws([] if backbone is None else generators_of(backbone), new_key())
        with self._draws.active():
            self._text = self.backbone is not None and takes_text(self.backbone, x)
        self._unpads = False
        # What a fitted model must know of how its rows were read.
        self.settings: dict[str, Any] = {}
        self.target_names: tuple[str, ...] = ()
        data = batches_of(
            x,
            y,
            supervised=supervised,
            labelled=classes is not None,
            extras=self.extras,
            backbone=backbone is not None,
            text=self._text,
            declared=declared,
        )
        shared = split or (data is x and isinstance(data, Shardable))
        if (reader := _reader_in(data)) is not None:
            reader = reader.with_empty_rows() if public_count else reader
            person = (declared or Declared()).over(reader.declared).person
            # A backbone and the choice of people's rows both start from plain strings.
            data, shared = reader.for_fit(backbone is None and person is None, pulse), True
        collate = CollateAlone(supervised, labelled=classes is not None, text=self._text)
        self.source = Source(data, collate, rank, size, shared)
        dataset = self.source.dataset
        # The pairs (X, y) of each pass.
        self.batches: Iterable[Pair] = NamedLabels(self.source, classes, dataset)
        given = dataset if isinstance(dataset, Shardable) else Shardable
        self.declared, self._survey = (declared or Declared()).over(given.declared), survey
        if isinstance(exposure, str):
            marks = list(self.declared.marks_of(exposure) or ())
            self.settings |= {"exposure_column": exposure, "exposure_na_values": marks}
        # The column of people's ids. Whoever starts the feed must cap `batches` by it.
        self.person = self.declared.person
        # Whether the rows are a table that can be read afresh under a settled schema.
        self._is_ours = isinstance(dataset, InMemory | FileRows) and backbone is None
        self._cuts = isinstance(data, InMemory) and data is not x and is_table(data.x)
        self._may_pack, self._has_text = self._is_ours and cache is None, False
        cache = backbone is not None if cache is None else cache
        if self.source.reads_once and (cache is False or self.person is not None):
            raise self._one_shot()
        self.folder = None if isinstance(cache, bool) else cache
        self._spool: Spool | None = None
        self._packed: Spool | None = None
        if cache is not False:
            self._spool = Spool(None if cache is True else BlockFile(cache, spare=False))
        self.in_memory = cache is True or (isinstance(data, InMemory) and not is_sparse(x))
        self._last_pass: int | None = None

    def describe(self) -> Schema | None:
        """The form of the first batch, or None if there is none."""
        first = self.source.first()
        if first is None:
            return None
        x, y = first
        if is_table(x):
            self.declared = self.declared.checked([*names_of(x), *names_of(y)])
        if self.person is not None:
            x = self._without_person(x)
        x, y, _ = self.extras.detach(x, y, self.declared)
        self.target_names = self.declared.targets or tuple(names_of(y))
        if self.backbone is None:
            x = only_entry(x)
        else:
            x, y = self._probed(self.backbone, x), targets_beside(x, y)
        y = by_name(y, self.classes, self.source.dataset)
        schema = schema_of(x, y, self.declared, self.classes, self._from_the_start(first))
        self._has_text = is_from_text_file(x) or schema.is_open or bool(schema.levels)
        if not self._survey:
            if schema.open_columns and not is_from_text_file(x):
                raise _undeclared_text(schema.column_names[schema.open_columns[0]])
            schema = schema.unsurveyed()
        if self.backbone is None:
            read_rows(schema, x, y, self.classes)
        if (self._spool is None or self.person is not None) and not self.source.restarts():
            raise self._one_shot()
        extras = self.extras
        return replace(schema, person=self.person, weighted=extras.weighted, exposed=extras.exposed)

    @property
    def text_column(self) -> str | None:
        """The column that the backbone reads, if it reads a table."""
        return self.settings.get("text_column")

    @property
    def exposure_column(self) -> str | None:
        """The column that holds the exposures, if they are not an array."""
        return self.settings.get("exposure_column")

    def _probed(self, backbone: nn.Module, x: Any) -> Tensor:
        """The features of made-up rows like `x`. From here on, X is text in all batches or none."""
        if is_table(x):
            if self.declared.levels or self.declared.names or self.declared.na_values:
                raise ValueError(
                    "levels, categorical and na_values do not apply to a backbone's input. Leave "
                    "them out."
                )
            self._text = self._text or takes_text(backbone, x)
            self.settings["text_column"] = names_of(x)[0]
            texts_of(x)  # It raises if the table is not one column of text.
        elif self._text or varies(x):
            rows = first_rows(self.source.ahead())
            self._text = self._text and are_texts(rows)
            if not self._text and varies(x):
                with self._draws.active():
                    x, self._unpads = trial_form(backbone, rows)
        with self._draws.active():
            return probe_backbone(backbone, x, self._text)

    def _from_the_start(self, first: Pair) -> Iterable[Pair]:
        """The batches by which columns of vectors are judged. They are read only if asked for."""
        dataset = self.source.dataset
        if isinstance(dataset, Shardable):
            yield from dataset.shard(0, 1)  # The same rows on every rank.
        elif any(map(library_of, first)):
            yield from self.source if self._reads_again else self.source.ahead()

    @property
    def _reads_again(self) -> bool:
        listed = isinstance(self.source.dataset, list | tuple)
        return self._spool is None or listed or not self.source.is_stream

    def _without_person(self, x: Any) -> Any:
        if not is_table(x):
            raise TypeError("person names a column, so X must be a data frame or an Arrow table.")
        names = names_of(x)
        (found,) = find_columns([str(self.person)], names)
        self.person = names[found]
        return take_columns(x, [j for j in range(len(names)) if j != found])

    def _one_shot(self) -> TypeError:
        cache = ", or add cache=True (in memory) or cache=<folder>" * (self.person is None)
        return TypeError(
            "A fit passes over the data several times, and this can be read only once. Pass a "
            f"list, a DataLoader or another object that starts again each time{cache}."
        )

    def start(self, schema: Schema) -> None:
        """Use the schema that all ranks agreed on."""
        if self._cuts and self._is_ours:
            self.source.close()
            self.source.dataset.widen_batches(schema.packed_width)
        self.schema = schema
        if self._may_pack and self._has_text:
            self._spool, self._packed = None, self._packed_copy()
        self._read_as(schema)

    def settle(self, schema: Schema | None) -> None:
        """Between passes, take up what a survey has found. It only saves time."""
        if schema is None or schema.is_open or not self.schema.is_open:
            return
        if self._spool is None or self._is_ours:
            self._read_as(schema)

    def _read_as(self, schema: Schema) -> None:
        self.schema = schema
        if self._spool is not None:
            self._spool.clear()
        elif not schema.is_open:
            self._spool = self._packed

    def _packed_copy(self) -> Spool | None:
        """Where to keep packed rows, so that text is read no more: with the rows they come from."""
        rows = self.source.dataset
        if isinstance(rows, InMemory):  # Packed, vectors could take twice the memory that they do.
            return None if self.schema.vectors else Spool(None)
        return None if rows.cache is False else Spool(BlockFile(rows.folder), optional=True)

    def fingerprint(self, key: int) -> str | None:
        """A digest of this rank's first raw rows, read under a `key` that all ranks share."""
        return self.source.digest(key, self._reads_again)

    def rows(self, pair: Pair) -> Rows:
        """One batch as rows, through the backbone if there is one."""
        x, y = pair
        if x is None:
            return blank_row(self.schema)
        x, y, extras = self.extras.detach(x, y, self.declared)
        return with_extras(self._rows(x, y), self.least_target, **extras)

    def _rows(self, x: Any, y: Any) -> Rows:
        if self.backbone is None:
            x = only_entry(x)
        else:
            y = targets_beside(x, y)
            if self._text:
                x = texts_of(x, tensors=False)
            elif self._unpads:
                x = without_padding(x)
            with self._draws.active():
                x = embed_rows(self.backbone, x, self.schema.width)
        rows = read_rows(self.schema, x, y, self.classes)
        return Rows(joinable(rows.x), joinable(rows.y), cells=rows.cells)

    def raw(self) -> Iterator[Pair]:
        """The pairs of one pass. (None, None) stands for one row that has no X or no y."""
        pool = self.backbone is not None and self.source.collates
        return pooled(self.batches) if pool else iter(self.batches)

    def __iter__(self) -> Iterator[Rows]:
        if self._spool is None:
            return self._checked(self._fresh())
        if self._spool.complete:
            return iter(self._spool)
        return self._spool.fill(self._fresh())

    def rewind(self) -> bool:
        """After a pass that broke off, whether the next will hold every row once again."""
        if self._spool is not None and self._spool.complete:
            return True
        self.source.close()
        return not self.source.reads_once and self.source.restarts()

    def _fresh(self) -> Iterator[Rows]:
        """Threads read text files' cells alone, since other kinds are read with warnings off."""
        rows = self.source.dataset
        text = self._is_ours and isinstance(rows, FileRows) and rows.are_text
        if text and not self.schema.vectors:
            return in_threads(self.rows, self.raw())
        return map(self.rows, self.raw())

    def _checked(self, blocks: Iterator[Rows]) -> Iterator[Rows]:
        """A stream that ran dry after one pass would give a model of pure noise, so it raises."""
        count = 0
        for rows in blocks:
            count += 1
            yield rows
        if count == 0 and self._last_pass and self.source.is_stream:
            raise self._one_shot()
        self._last_pass = count

    def close(self) -> None:
        """Drop the cache, and remove its file."""
        self.source.close()
        for spool in filter(None, (self._spool, self._packed)):
            spool.close()

    def __reduce__(self) -> str:
        raise TypeError("A fit in progress holds private rows, and cannot be copied or pickled.")


def joinable(values: Tensor) -> Tensor:
    """`values` in a dtype that no other batch's can round, when the two are concatenated."""
    exact = values.is_floating_point() or values.element_size() == 1
    return values if exact else values.cpu().double()


def _undeclared_text(name: str) -> TypeError:
    return TypeError(
        f"Column {name!r} is not numeric. If it is text, declare its levels, as in "
        f"levels={{{name!r}: [...]}}: this estimator does not look for them in the rows. "
        "Otherwise convert it to numbers or leave it out."
    )


def _reader_in(data: Any) -> FileRows | None:
    """The reader of files that `data` is, or that it loads from."""
    data = unwrap(data)[0]
    rows = data.dataset if isinstance(data, DataLoader) else data
    return rows if isinstance(rows, FileRows) else None
