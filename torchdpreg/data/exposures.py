"""The exposures of rows that a fitted model is to predict."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdpreg.data.columns.containers import as_table
from torchdpreg.data.extras import as_vector, numbers_in
from torchdpreg.data.formats.dialect import TextOptions
from torchdpreg.data.inputs import are_paths, file_tables
from torchdpreg.data.schema import Schema


def exposures_of(
    x: Any,
    given: Any,
    rows: int,
    marks: Sequence[str] | None,
    names: Sequence[str] | None = None,
    options: TextOptions | None = None,
) -> Tensor | None:
    """A number for each of the `rows` of `x`, from the name of their column or from an array.

    In a column, the `marks` are gaps.
    """
    if given is None:
        return None
    if not isinstance(given, str):
        values = as_vector("exposure", given, x)
    else:
        files, options = are_paths(x), options or TextOptions()
        tables = file_tables(x, Schema(1, (given,)), names, options) if files else [as_table(x)]
        parts = [numbers_in(table, "exposure", given, marks)[1] for table in tables]
        values = np.concatenate([np.zeros(0), *parts])
    if len(values) != rows:
        raise ValueError("exposure must have one number for each row of X.")
    return torch.tensor(values, dtype=torch.float64, device="cpu")
