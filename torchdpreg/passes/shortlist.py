"""Counting levels in flat memory: one pass lists the texts that may be common, a later one counts.

The list is a Misra-Gries summary. It depends on the rows' order, but no release depends on it: it
holds every text with more rows than its `error`, and is used only if the gate would ignore all
texts with that few. Like an un-noised sum, it never leaves the job.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchdpreg.passes.ranks import Ranks
from torchdpreg.rows import Rows

# Texts wait until there are this many lists' worth, so that most chunks need no merge.
_WAITING = 4


class _Summary:
    """At most `size` texts of one column, after `merge`, and lower bounds on their counts."""

    def __init__(self, size: int) -> None:
        self._size = size
        self.texts = [pa.array([], pa.string())]
        self.counts: list[np.ndarray] = [np.zeros(0)]
        self.error = 0

    def add(self, cells: Any) -> None:
        texts, counts = cells.drop_null().value_counts().flatten()
        self.texts.append(texts)
        self.counts.append(counts.to_numpy())
        if sum(len(texts) + 1 for texts in self.texts) > _WAITING * self._size:
            self.merge()

    def merge(self) -> Any:
        encoded = pa.concat_arrays(self.texts).dictionary_encode()
        counts = np.bincount(encoded.indices.to_numpy(), np.concatenate(self.counts))
        # Taking this much from over `size` counts keeps the error under rows / size.
        cut = int(np.sort(counts)[-self._size - 1]) if len(counts) > self._size else 0
        kept = np.flatnonzero(counts > cut)
        self.texts, self.counts = [encoded.dictionary.take(kept)], [counts[kept] - cut]
        self.error += cut
        return self.texts[0]


class Shortlist:
    """The texts of each column that may be common, on all ranks together."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._summaries: dict[str, _Summary] = {}
        self._texts: dict[str, Any] = {}
        self._errors: dict[str, int] = {}

    def add(self, rows: Rows) -> None:
        """Take the next rows of the listing pass."""
        for name in rows.cells.column_names:
            self._summaries.setdefault(name, _Summary(self._size)).add(rows.cells[name])

    def finish(self, ranks: Ranks) -> None:
        """Join the ranks' lists. A text on none of them has at most the sum of their errors."""
        parts = ranks.from_each(
            lambda: {name: (each.merge(), each.error) for name, each in self._summaries.items()}
        )
        self._summaries = {}
        for name in {name for part in parts for name in part}:
            texts, errors = zip(*(part[name] for part in parts if name in part), strict=True)
            self._texts[name], self._errors[name] = pa.concat_arrays(texts), sum(errors)

    def narrow(self, rows: Rows, floor: int) -> Rows:
        """`rows` without the cells whose text is sure to have fewer than `floor` rows."""
        columns = {
            name: pc.if_else(pc.is_in(cells, self._texts[name]), cells, None)
            if 0 < self._errors.get(name, 0) < floor
            else cells
            for name, cells in zip(rows.cells.column_names, rows.cells.columns, strict=True)
        }
        return replace(rows, cells=pa.table(columns))

    def __reduce__(self) -> str:
        raise TypeError("A list of private texts cannot be copied or pickled.")
