"""`torchdpreg predict`: a saved model's predictions for each row of a file, streamed to a CSV."""

import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv
import torch
from torch import Tensor

from torchdpreg.cli.export import Export, load
from torchdpreg.cli.inputs import text_options
from torchdpreg.cli.outputs import check_output, inert, replacing
from torchdpreg.data.columns.levels import listed
from torchdpreg.data.formats.files import list_files, read_columns
from torchdpreg.estimators.logistic import probabilities_of

# Features encoded at a time: a short text cell can stand for thousands of them.
_BATCH_ENTRIES = 2**21


def predict(arguments: Namespace) -> None:
    """Write a header, then for each row its number, any probabilities, and the prediction."""
    model, paths = load(Path(arguments.model)), list_files(arguments.files)
    output = check_output(arguments, [arguments.model, *paths])
    schema = _lines(model.classes, model.bias.expand(0, -1), 0).schema
    rows = unknown = 0
    gaps = torch.zeros(model.encoder.schema.width, dtype=torch.bool)
    with replacing(output) as file, pyarrow.csv.CSVWriter(file, schema) as writer:
        for table in _tables(model, paths, arguments):
            features = model.encoder.schema.features(table).double()
            lines = _lines(model.classes, model.outputs(model.encoder(features)), rows)
            writer.write_table(lines)
            gaps |= ~features.isfinite().all(dim=0)
            rows, unknown = rows + len(lines), unknown + lines["prediction"].null_count
    if unknown:
        columns = model.encoder.schema.columns_of(gaps.nonzero()[:, 0].tolist())
        cause = (
            f"a missing value or an unknown level in {listed(columns)}" if columns else "overflow"
        )
        warnings.warn(
            f"{unknown:,} of {rows:,} rows have no prediction, because of {cause}. A model fitted "
            "with --missing keep predicts on rows with gaps.",
            stacklevel=1,
        )


def _tables(model: Export, paths: Sequence[Path], arguments: Namespace) -> Iterator[Any]:
    encoder, size = model.encoder, max(_BATCH_ENTRIES // model.weight.shape[1], 1)
    # With no column to read, any one still gives the number of rows.
    wanted = encoder.names or encoder.schema.column_names[:1]
    for path in paths:
        options = text_options(arguments)
        for table in read_columns(path, wanted, encoder.levels, arguments.names, options):
            yield from (table.slice(start, size) for start in range(0, len(table), size))


def _lines(classes: Sequence[str] | None, outputs: Tensor, before: int) -> Any:
    """The lines of some rows. One with no finite output has empty cells."""
    unknown = (~outputs.isfinite().all(dim=1)).numpy()
    columns = {"row": pa.array(np.arange(before + 1, before + 1 + len(outputs)))}
    if not classes:
        return pa.table(columns | {"prediction": pa.array(outputs[:, 0].numpy(), mask=unknown)})
    chances = probabilities_of(outputs)
    for label, chance in zip(classes, chances.T.contiguous().numpy(), strict=True):
        columns[inert(f"P({label})")] = pa.array(chance, mask=unknown)
    best = pa.array(chances.argmax(dim=1).numpy(), mask=unknown)
    return pa.table(columns | {"prediction": pa.array(map(inert, classes)).take(best)})
