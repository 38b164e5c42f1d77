"""In every dtype of every container, a cell reads the same whatever is around it."""

import inspect
import random
import re
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pyarrow.feather
import pyarrow.parquet
import pytest

from torchdpreg.audit.dtypes import cases_of
from torchdpreg.data.columns.containers import LIBRARIES, take_rows
from torchdpreg.data.columns.convert import holds, to_arrow, to_strings, to_vectors
from torchdpreg.data.columns.features import kinds_of, text_of, values_of
from torchdpreg.data.columns.ids import content_of, digests_of
from torchdpreg.data.columns.levels import level_text, positions_in
from torchdpreg.data.columns.readings import NUMBERS, Cell, Reading
from torchdpreg.data.columns.vectors import matrix_of
from torchdpreg.data.formats.files import FileRows

CASES = {library: cases_of(library) for library in ("numpy", *LIBRARIES)}
EVERY = [case for cases in CASES.values() for case in cases]
DAYS = Reading("days")


def name(case):
    return case.name


def read(column):
    """All that a fit can make of each cell: as a feature, a level, an id and a part of a digest."""
    with warnings.catch_warnings(action="error"):
        cells = to_arrow(column)
        text, (present, digests) = text_of(cells), digests_of(cells)
        people = iter(digests.tolist())
        parts = (
            *(values_of(cells, reading) for reading in (NUMBERS, DAYS)),
            positions_in([1, 2.5, 100], cells),
            kinds_of(text),
            matrix_of(to_vectors(column), 2).tolist(),
            content_of([cells], len(cells)),
            level_text(text).to_pylist(),
            [next(people) if is_present else None for is_present in present],
        )
    return list(map(repr, zip(*parts, strict=True)))


@pytest.mark.parametrize("case", EVERY, ids=name)
def test_a_cell_reads_the_same_alone_beside_any_other_and_in_any_chunk(case):
    rng, cells = random.Random(case.name), [*case.ordinary, None, *case.extreme]
    alone = [read(case.make([cell]))[0] for cell in cells]
    # Each odd cell is the only one among ordinary ones, and then all are shuffled together.
    ordinary = list(range(len(case.ordinary)))
    orders = [[*ordinary, odd] for odd in range(len(ordinary), len(cells))]
    for order in (*orders, rng.sample(range(len(cells)), len(cells)) * 2):
        column = case.make([cells[i] for i in order])
        assert read(column) == [alone[i] for i in order]
        assert holds(column) == holds(case.make(case.ordinary))
    cut = rng.randrange(len(order))
    chunks = take_rows(column, 0, cut), take_rows(column, cut, len(order))
    assert read(chunks[0]) + read(chunks[1]) == read(column)
    if isinstance(column, pa.Array):
        assert read(pa.chunked_array(chunks)) == read(column)


@pytest.mark.parametrize("case", EVERY, ids=name)
def test_distinct_ordinary_cells_stay_distinct(case):
    column = case.make(case.ordinary)
    unreadable = case.ordinary == [None] or (holds(column) == "nested" and "numpy" in case.name)
    unreadable |= case.name.endswith("m8[Y]")  # A year is no fixed length of time.
    assert len(set(read(column))) == (1 if unreadable else len(case.ordinary))


@pytest.mark.parametrize("kind", [pa.decimal32(5, 2), pa.decimal64(5, 2)], ids=str)
def test_a_decimal_beyond_its_precision_raises_nothing(kind):
    stored = pa.array([150, 2**30], pa.int32() if kind.bit_width == 32 else pa.int64())
    assert values_of(to_arrow(stored.view(kind)), NUMBERS).tolist() == [1.5, 2**30 / 100]


def test_a_complex_category_changes_no_other():
    assert read(pd.Series(pd.Categorical([1, 1j])))[0] == read(pd.Series(pd.Categorical([1])))[0]


def write_pandas(column, path):
    frame = pd.DataFrame({"a": column, "y": 1})
    frame.to_csv(path, index=False) if path.endswith("csv") else frame.to_parquet(path)


def write_polars(column, path):
    frame = pl.DataFrame({"a": column, "y": [1] * len(column)})
    frame.write_csv(path) if path.endswith("csv") else frame.write_parquet(path)


def write_arrow(column, path):
    writers = {"csv": pa.csv.write_csv, "parquet": pa.parquet.write_table}
    write = writers.get(path[2:], pa.feather.write_feather)
    write(pa.table({"a": column, "y": [1] * len(column)}), path)


# The writer itself loses these. pandas writes bytes as b'...', Arrow and pandas write some
# durations as bare ticks, and polars writes 128-bit integers in a form that Arrow refuses.
LOSSY = r"(binary|uuid).*pyarrow\]-csv|^duration.*-csv|category.*timedelta.*-parquet|Int128-parquet"
TRIPS = [
    pytest.param(case, write, f"a.{ending}", id=f"{case.name}-{ending}")
    for library, write, endings in (
        ("pandas", write_pandas, ("csv", "parquet")),
        ("polars", write_polars, ("csv", "parquet")),
        ("pyarrow", write_arrow, ("csv", "parquet", "feather")),
    )
    for case in CASES[library]
    for ending in endings
    if holds(case.make(case.ordinary)) not in ("nested", "vectors")
    and not re.search(LOSSY, f"{case.name}-{ending}")
]


@pytest.mark.parametrize(("case", "write", "path"), TRIPS)
def test_a_cell_reads_the_same_after_a_trip_through_a_file(case, write, path):
    for cells in (case.ordinary, [*case.ordinary, None], case.ordinary[:1]):
        column = case.make(cells)
        try:
            write(column, path)
        except (NotImplementedError, TypeError, ValueError, pl.exceptions.PolarsError):
            pytest.skip("its library cannot write this dtype so")
        before = to_arrow(column)
        after = pa.concat_arrays([to_arrow(x["a"]) for x, _ in FileRows(path, "y")])
        held = holds(column)
        if held == "objects":
            held = "days" if kinds_of(text_of(before))[0] == Cell.DATE else "text"
        reading = {"numbers": NUMBERS, "days": DAYS}.get(held)
        if reading is None:
            levels = level_text(to_strings(text_of(before))).drop_null().to_pylist()
            reading = Reading("levels", tuple(levels))
        assert np.isfinite(values_of(before, reading)[0]) or cells[0] is None
        np.testing.assert_allclose(values_of(after, reading), values_of(before, reading), 1e-15)


def test_every_dtype_has_a_case():
    def made(library):
        return [case.make(case.ordinary) for case in CASES[library]]

    # Arrow names two more intervals, but has no arrays of them.
    arrow = {v for k, v in vars(pa.lib).items() if k.startswith("Type_")}
    arrow -= {getattr(pa.lib, f"Type_INTERVAL_{k}", None) for k in ("MONTHS", "DAY_TIME")}
    assert arrow - {column.type.id for column in made("pyarrow")} == set()
    numpy = {np.dtype(code).kind + str(np.dtype(code).itemsize) for code in "?bhilqpBHILQPefdgFDG"}
    kinds = {np.dtype(code).kind for code in np.typecodes["All"]}
    dtypes = [column.dtype for column in made("numpy")]
    assert (
        numpy - {d.kind + str(d.itemsize) for d in dtypes}
        == kinds - {d.kind for d in dtypes}
        == set()
    )
    pandas = set(pd.core.dtypes.base._registry.dtypes)
    pandas = {cls for cls in pandas if cls.__module__.startswith("pandas.")}
    assert pandas - {type(column.dtype) for column in made("pandas")} == set()
    polars = {c for c in vars(pl).values() if inspect.isclass(c) and issubclass(c, pl.DataType)}
    polars = {c for c in polars if not c.__subclasses__()} - {pl.Unknown}
    assert polars - {type(column.dtype) for column in made("polars")} == set()
