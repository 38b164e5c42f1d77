"""Before any spend, the ranks check their data together, so that none is left waiting."""

from collections.abc import Callable

from torchdpreg.data.feed import Feed
from torchdpreg.data.schema import Schema
from torchdpreg.passes.ranks import Ranks


def agree_on_feed(
    make: Callable[[], Feed], check: Callable[[Schema], None], ranks: Ranks, compare: bool
) -> Feed:
    """Open each rank's feed, and start them all on one schema. If one rank raises, all do."""
    feeds: list[Feed] = []

    def describe() -> tuple[Schema | None, bool]:
        feeds.append(make())
        return feeds[0].describe(), feeds[0].disjoint

    try:
        described = ranks.from_each(describe)
        schemas = {schema for schema, _ in described if schema is not None}
        if not schemas:
            raise ValueError(
                "The data gave no batch, so its columns are unknown. If it is a generator that "
                "was already read, make it again; to fit no rows, pass one empty batch."
            )
        if len(schemas) > 1:
            raise ValueError("The ranks' data differ in their columns or dtypes. Make them agree.")
        schema = schemas.pop()
        check(schema)
        feeds[0].start(schema)
        if compare and not all(disjoint for _, disjoint in described):
            digests = [digest for digest in ranks.from_each(feeds[0].fingerprint) if digest]
            if len(set(digests)) < len(digests):
                raise ValueError(
                    "Two ranks start with the same rows, which would each count twice. If every "
                    "rank holds all the data, pass ranks='replicated'; if the shards are truly "
                    "distinct, pass ranks='sharded'."
                )
    except BaseException:
        for feed in feeds:
            feed.close()
        raise
    return feeds[0]
