"""Before any spend, the ranks check their data together, so that none is left waiting."""

import warnings
from collections.abc import Callable
from itertools import chain, combinations
from typing import Any, Literal

from torchdpreg.data.feed import Feed
from torchdpreg.data.formats.files import FileRows
from torchdpreg.data.loading.secrecy import new_key
from torchdpreg.data.schema import Schema
from torchdpreg.data.widths import TypedVectors
from torchdpreg.passes.people import cap_people
from torchdpreg.passes.ranks import Ranks

RankMode = Literal["auto", "sharded", "replicated", "local"]


def agree_on_feed(
    make: Callable[[], Feed],
    check: Callable[[Schema], None],
    ranks: Ranks,
    mode: RankMode,
    rows_per_person: int = 1,
) -> Feed:
    """Open each rank's feed, and start them all on one schema. If one rank raises, all do."""
    feeds: list[Feed] = []

    def describe() -> tuple[Schema | None, bool, bool]:
        feeds.append(make())
        return feeds[0].describe(), feeds[0].source.disjoint, feeds[0].source.needs_one_order

    try:
        described = ranks.from_each(describe)
        schemas = {schema for schema, _, _ in described if schema is not None}
        if not schemas:
            raise ValueError(
                "The data gave no batch, so its columns are unknown. If it is a generator that "
                "was already read, make it again; to fit no rows, pass one empty batch. A "
                "dataset must be able to read its rows, and a collate_fn must work on a list of "
                "one row."
            )
        if len(schemas) > 1:
            raise ValueError("The ranks' data differ in their columns or dtypes. Make them agree.")
        schema = schemas.pop()
        check(schema)
        feeds[0].start(schema)
        if all(ordered for _, _, ordered in described):
            require_one_order(feeds[0], ranks)
        elif mode == "auto" and not all(disjoint for _, disjoint, _ in described):
            refuse_same_rows(feeds[0], ranks)
        if ranks.size > 1:
            agree_on_files(feeds[0], ranks, own=mode == "sharded")
        cap_rows(feeds[0], rows_per_person, ranks)
    except BaseException:
        for feed in feeds:
            feed.close()
        raise
    return feeds[0]


def cap_rows(feed: Feed, rows_per_person: int, ranks: Ranks) -> None:
    """Keep each person to `rows_per_person` rows on all ranks together, if people are named."""
    if ranks.differ((feed.person is None, rows_per_person)):
        raise ValueError("The ranks differ in person or rows_per_person. Make them agree.")
    if feed.person is not None:
        marks = feed.declared.marks_of(feed.person)
        batches = TypedVectors(feed.batches, feed.schema)
        feed.batches = cap_people(batches, feed.person, rows_per_person, ranks, feed.folder, marks)


def agree_on_files(feed: Feed, ranks: Ranks, own: bool) -> None:
    """Files are shared out by position, so ranks whose lists differ could read one twice.

    Only the paths and `own` decide who reads what. Sizes and first rows can only refuse a fit.
    """
    rows = feed.source.dataset
    listings = ranks.from_each(lambda: rows.listing() if isinstance(rows, FileRows) else [])
    if not any(listings):
        return
    paths = [tuple(path for path, _ in files) for files in listings]
    one_size = len({tuple(size for _, size in files) for files in listings}) == 1
    if len(set(paths)) == 1:
        sound = one_size
    elif own:
        digests = list(filter(None, _fingerprints(feed, ranks))) if all(listings) else []
        sound = len(set().union(*paths)) == sum(map(len, paths))
        sound &= len(set(digests)) == len(digests)
        if listings[ranks.rank]:
            feed.source.take_all()
    else:
        names = [tuple(path.name for path in files) for files in paths]
        pairs: Any = chain(combinations(set(paths), 2), combinations(set(names), 2))
        in_order = all(set(one).isdisjoint(other) for one, other in pairs)
        sound = one_size and in_order and len(set(_fingerprints(feed, ranks))) == 1
    if not sound:
        raise ValueError(
            "The ranks' files differ in their paths, order or size, so some rows could count "
            "twice. Give every rank the same files, and do not change them during a fit. From "
            "Python, ranks that have no file or path in common may pass ranks='sharded'."
        )


def refuse_same_rows(feed: Feed, ranks: Ranks) -> None:
    """Refuse ranks that should each have their own rows, and start with the same ones."""
    digests = [digest for digest in _fingerprints(feed, ranks) if digest]
    if len(set(digests)) < len(digests):
        raise ValueError(
            "Two ranks start with the same rows, which would each count twice. If every "
            "rank holds all the data, pass ranks='replicated'; if the shards are truly "
            "distinct, pass ranks='sharded'."
        )


def require_one_order(feed: Feed, ranks: Ranks) -> None:
    """Ranks that each shuffled or split the data for themselves would take overlapping parts."""
    if len(set(_fingerprints(feed, ranks))) > 1:
        feed.source.leave_to_leader()
        warnings.warn(
            "The ranks should each hold all the rows in one order, and they do not. So that no "
            "row counts twice, only rank 0's are used. Seed any shuffle or split alike on all "
            "ranks; if each has its own rows, pass a plain loader of them and ranks='sharded'.",
            stacklevel=2,
        )


def _fingerprints(feed: Feed, ranks: Ranks) -> list[str | None]:
    key = ranks.from_leader(new_key)
    return ranks.from_each(lambda: feed.fingerprint(key))
