"""Text files' batches for code other than a fit, which makes no survey and expects numbers."""

from functools import cached_property
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from torchdpreg.data.columns.containers import is_from_text_file, is_table
from torchdpreg.data.columns.convert import to_arrow
from torchdpreg.data.columns.numbers import is_missing, parse_numbers
from torchdpreg.data.formats.dialect import SAMPLE_RECORDS
from torchdpreg.data.formats.files import FileRows, TextFile


class AsNumbers:
    """A `collate_fn` that parses the columns whose first records are mostly numbers.

    A fit reads the files itself, and so never depends on this guess.
    """

    def __init__(self, rows: FileRows) -> None:
        self._rows = rows

    def __call__(self, batch: tuple[Any, Any]) -> tuple[Any, Any]:
        x, y = batch
        if not is_from_text_file(x):
            return batch
        if is_table(y):
            y = self._table(y)
        elif y is not None and self._rows.selection.targets[0] in self._numbers:
            y = pa.chunked_array([parse_numbers(to_arrow(y))])
        return self._table(x), y

    def _table(self, table: Any) -> Any:
        columns = {
            name: parse_numbers(to_arrow(cells)) if name in self._numbers else cells
            for name, cells in zip(table.column_names, table.columns, strict=True)
        }
        return pa.table(columns, metadata=table.schema.metadata)

    @cached_property
    def _numbers(self) -> set[str]:
        files = [file for file in self._rows.files if isinstance(file, TextFile)]
        tables = (table for file in files for table in file.tables(0, 1) if len(table))
        sample = next(tables, files[0].empty() if files else pa.table({}))[:SAMPLE_RECORDS]
        free = (name for name in sample.column_names if not self._rows.selection.is_verbatim(name))
        return {name for name in free if _holds_numbers(to_arrow(sample[name]))}


def _holds_numbers(cells: Any) -> bool:
    """Whether most cells are numbers; or, if they are yes and no, whether all are."""
    if not pa.types.is_string(cells.type):
        return False
    cells = cells.filter(pc.invert(is_missing(cells)))
    mostly = 2 * parse_numbers(cells, truth=False).null_count < len(cells)
    return bool(mostly or not parse_numbers(cells).null_count)
