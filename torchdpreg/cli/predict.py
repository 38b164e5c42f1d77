"""`torchdpreg predict`: a saved model's predictions for each row of a file, streamed to a CSV."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv
from torch import Tensor

from torchdpreg.cli.export import load
from torchdpreg.cli.inputs import text_options
from torchdpreg.cli.outputs import check_output, inert, replacing
from torchdpreg.data.exposures import exposures_of
from torchdpreg.data.formats.files import list_files
from torchdpreg.data.inputs import file_tables
from torchdpreg.estimators.cautions import Cautions
from torchdpreg.estimators.glm import means_of
from torchdpreg.estimators.logistic import probabilities_of
from torchdpreg.estimators.lookup import Lookup

# Entries and outputs made at a time: a short row can have thousands of classes.
_BATCH_ENTRIES = 2**21


def predict(arguments: Namespace) -> None:
    """Write a header, then for each row its number, any probabilities, and the prediction."""
    model, paths = load(Path(arguments.model)), list_files(arguments.files)
    output = check_output(arguments, [arguments.model, *paths])
    schema = _lines(model.classes, model.bias.expand(0, -1), 0).schema
    ranges, exposure, dialect = model.ranges, arguments.exposure, text_options(arguments)
    if exposure is not None and not model.log_link:
        raise ValueError("--exposure is for a model that was fitted with --family. Leave it out.")
    if arguments.clamp and ranges is None and model.encoder.segments is None:
        raise ValueError(
            f"{arguments.model} was saved by an earlier release, without the ranges that --clamp "
            "needs. Predict without it."
        )
    straight = not arguments.clamp and model.encoder.segments is None
    fills, width = model.encoder.fill is not None, model.encoder.schema.width
    used = model.weight[:, :width].any(dim=0)
    cautions = Cautions(model.encoder.schema, fills, ranges if straight else None, used)
    model.encoder.ranges = ranges if arguments.clamp else None
    lookup = Lookup(model.encoder, model.weight, model.bias, model.bounds)
    rows, size = 0, max(_BATCH_ENTRIES // (model.encoder.schema.packed_width + len(model.bias)), 1)
    tables = file_tables(paths, model.encoder.schema, arguments.names, dialect, exposure)
    with replacing(output) as file, pyarrow.csv.CSVWriter(file, schema) as writer:
        for table in tables:
            for start in range(0, len(table), size):
                outputs = lookup(cautions.read_table(part := table.slice(start, size)))
                if model.log_link:
                    exposures = exposures_of(part, exposure, len(part), model.exposure_na_values)
                    outputs = means_of(outputs, exposures)
                writer.write_table(_lines(model.classes, outputs, rows))
                rows += len(outputs)
    cautions.warn(stacklevel=1)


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
