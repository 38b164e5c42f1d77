"""A column of every dtype of every container, with its ordinary, missing and extreme cells."""

import datetime
import importlib
import math
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchdpreg.audit.subjects import ROWS, quick
from torchdpreg.audit.tables import DELTA
from torchdpreg.audit.trial import Check, Trial
from torchdpreg.data.columns.containers import LIBRARIES
from torchdpreg.data.columns.convert import holds

_TICKS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_WORDS, _ODD_WORDS = ("Bern", "Омск", "12.5"), ("", "\0", "\n", "9" * 300, "é" * 10_001, "\ufdd0é")
_FLOATS, _ODD_FLOATS = (1.0, -2.5, 0.125), (math.inf, math.nan, -0.0, 6e4)
# 2023-11-14 at midnight and later, and the last second of 9999.
_SECONDS, _LAST_SECOND = (1_699_920_000, 1_700_000_000, 1_699_920_001), 253_402_300_799
_VECTORS = ([1.0, 2.0], [0.5, -1.0], [0.0, 4.0])
_DATES = tuple(datetime.datetime(2024, 2, day, hour) for day, hour in ((3, 0), (4, 0), (5, 6)))
_OBJECTS: tuple[Any, ...] = (
    *(10**5000, 10**300, "\ud800", b"\xff", [1], {}, 1j, np.zeros(2), np.ma.masked, object),
    *(Decimal("sNaN"), Decimal("1e999999"), datetime.datetime.max, datetime.timedelta.min),
)


@dataclass(frozen=True)
class Case:
    """`make` gives a column of some stored values, where None is missing if the dtype has that."""

    name: str
    make: Callable[[Sequence[Any]], Any]
    ordinary: Sequence[Any]
    extreme: Sequence[Any]


def cases_of(library: str) -> list[Case]:
    """The cases of "numpy" or one of `LIBRARIES`."""
    makers = {"numpy": _numpy, "pyarrow": _arrow, "pandas": _pandas, "polars": _polars}
    return list(makers[library]())


def _limits(dtype: Any) -> tuple[int, int]:
    return int(np.iinfo(dtype).min), int(np.iinfo(dtype).max)


def _arrow() -> Iterator[Case]:
    def typed(kind: Any, ordinary: Sequence[Any], extreme: Sequence[Any], raw: Any = None) -> Case:
        """Times and bad text are given as the integers or bytes that they are stored as."""

        def make(values: Sequence[Any]) -> Any:
            return pa.array(values, kind) if raw is None else pa.array(values, raw).view(kind)

        return Case(str(kind), make, ordinary, extreme)

    yield typed(pa.null(), [None], [None])
    yield typed(pa.bool_(), [True, False], [True])
    for code in "bhiqBHIQ":
        yield typed(pa.from_numpy_dtype(code), (1, 7, 100), _limits(code))
    for kind in (pa.float32(), pa.float64()):
        yield typed(kind, _FLOATS, (*_ODD_FLOATS, 3e38))
    yield Case("half", lambda v: pa.array(v, pa.float32()).cast("float16"), _FLOATS, _ODD_FLOATS)
    for bits, digits in ((32, 9), (64, 18), (128, 38), (256, 76)):
        if make := getattr(pa, f"decimal{bits}", None):
            largest = Decimal("9" * (digits - 3) + ".999")
            yield typed(make(digits, 3), list(map(Decimal, _FLOATS)), [largest])
    for size in ("{}", "large_{}", "{}_view"):
        binary, string = (getattr(pa, size.format(name))() for name in ("binary", "string"))
        ordinary, odd = ([word.encode() for word in words] for words in (_WORDS, _ODD_WORDS))
        yield typed(binary, ordinary, [*odd, b"\xff"])
        yield typed(string, ordinary, [*odd, b"\xff"], binary)
    yield typed(pa.binary(2), [b"ab", b"cd"], [b"\xff\0", b"  "])
    yield typed(pa.date32(), (19_000, 0, -365), _limits("i"), pa.int32())
    yield typed(pa.date64(), (0, 864 * 10**9), _limits("q"), pa.int64())
    for unit, ticks in _TICKS.items():
        odd_ticks = (*_limits("q"), min(_LAST_SECOND * ticks, 2**63 - 1))
        for zone in (None, "Europe/Oslo"):
            moments = [second * ticks for second in _SECONDS]
            yield typed(pa.timestamp(unit, zone), moments, odd_ticks, pa.int64())
        spans = [second * ticks for second in (86_400, 172_800, 129_600, -3600)]
        yield typed(pa.duration(unit), spans, odd_ticks, pa.int64())
        time, code = (pa.time32, "i") if ticks < 10**6 else (pa.time64, "q")
        yield typed(time(unit), (0, 64_800 * ticks), _limits(code), pa.from_numpy_dtype(code))
    for values, odd_values in ((_WORDS, _ODD_WORDS), (_FLOATS, _ODD_FLOATS)):
        plain = partial(pa.array, type=pa.array(values).type)
        for encode in (pc.dictionary_encode, pc.run_end_encode):
            name = f"{encode.__name__} of {type(values[0]).__name__}"
            yield Case(name, partial(_both, plain, encode), values, odd_values)
    if hasattr(pa, "uuid"):
        yield typed(pa.uuid(), [uuid.UUID(int=i).bytes for i in (1, 2)], [b"\xff" * 16])
    for nest in (pa.list_, pa.large_list, pa.list_view, pa.large_list_view):
        yield typed(nest(pa.date32()), [[1], [2]], [[], [2**31 - 1]])
    for nest in (pa.list_, pa.large_list_view):
        yield typed(nest(pa.float32()), _VECTORS, ([1.0] * 3, [], [math.inf, None], [3e38, 0.0]))
    yield typed(pa.list_(pa.int8(), 1), [[1], [2]], [[None]])
    yield typed(pa.struct({"a": pa.date32()}), [{"a": 1}, {"a": 2}], [{"a": 2**31 - 1}])
    yield typed(pa.map_(pa.int8(), pa.int8()), [[(1, 2)], [(3, 4)]], [[]])
    yield typed(pa.month_day_nano_interval(), [(1, 2, 3), (0, 0, 0)], [(2**31 - 1,) * 3])
    for dense in (True, False):
        yield Case(f"union, dense={dense}", partial(_union, dense), (1, 2), [2**31 - 1])


def _both(first: Callable[[Any], Any], second: Callable[[Any], Any], values: Any) -> Any:
    return second(first(values))


def _union(dense: bool, values: Sequence[Any]) -> Any:
    codes, parts = pa.array([0] * len(values), pa.int8()), [pa.array(values, pa.date32())]
    places = pa.array(range(len(values)), pa.int32())
    return (
        pa.UnionArray.from_dense(codes, places, parts)
        if dense
        else pa.UnionArray.from_sparse(codes, parts)
    )


def _numpy() -> Iterator[Case]:
    def make(dtype: Any, filler: Any, values: Sequence[Any]) -> Any:
        stored = (filler if value is None else value for value in values)
        array = np.fromiter(stored, object, len(values)).astype(dtype)
        gaps = [value is None for value in values]
        return np.ma.masked_array(array, gaps) if any(gaps) else array

    def typed(dtype: Any, ordinary: Sequence[Any], extreme: Sequence[Any]) -> Case:
        return Case(f"numpy {dtype}", partial(make, dtype, ordinary[0]), ordinary, extreme)

    yield typed("?", [True, False], [True])
    for code in (*"bhiqBHIQ", ">i4"):
        yield typed(code, (1, 7, 100), _limits(code))
    for code in (*"efdgFDG", ">f8"):
        yield typed(code, _FLOATS, _ODD_FLOATS)
    for unit in ("Y", "D", *_TICKS):
        for code in "Mm":
            yield typed(f"{code}8[{unit}]", (1, 2, 50), (-(2**63) + 1, 2**63 - 1))
    yield typed("U", _WORDS, (*_ODD_WORDS, "\ud800"))
    yield typed("S", [b"ab", b"12.5"], [b"\xff", b""])
    yield typed("V2", [b"ab", b"cd"], [b"\xff\xff"])
    if hasattr(np.dtypes, "StringDType"):
        yield typed("T", _WORDS, _ODD_WORDS)
    durations = [datetime.timedelta(hours=hours) for hours in (12, 24, 36)]
    for name, ordinary in {
        "text": _WORDS,
        "numbers": (1, 2.5),
        "dates": _DATES,
        "durations": durations,
    }.items():
        yield Case(f"objects: {name}", lambda v: np.fromiter(v, object, len(v)), ordinary, _OBJECTS)


def _pandas() -> Iterator[Case]:
    pd = importlib.import_module("pandas")

    def series(case: Case, wrap: Callable[[Any], Any]) -> Case:
        def make(values: Sequence[Any]) -> Any:
            array = wrap(case.make(values))
            return pd.Series(array, dtype=object if array.dtype == object else None)

        return Case(f"pandas {case.name}", make, case.ordinary, case.extreme)

    def typed(dtype: Any, ordinary: Sequence[Any], extreme: Sequence[Any]) -> Case:
        return series(Case(str(dtype), list, ordinary, extreme), partial(pd.array, dtype=dtype))

    def stored(values: Sequence[Any]) -> Any:
        return np.array([-(2**63) if value is None else value for value in values], np.int64)

    for case in _numpy():
        dtype = case.make(case.ordinary).dtype
        if dtype.kind in "biufcO":
            gap = math.nan if dtype.kind in "fc" else case.ordinary[0]
            yield series(case, partial(np.ma.filled, fill_value=gap))
    for case in _arrow():
        if not case.name.startswith(("run_end", "union")):  # pandas cannot hold those.
            yield series(
                Case(f"{case.name}[pyarrow]", case.make, case.ordinary, case.extreme),
                pd.arrays.ArrowExtensionArray,
            )
    for name in ("Int8", "Int16", "Int32", "Int64", "UInt8", "UInt16", "UInt32", "UInt64"):
        yield typed(name, (1, 7, 100), _limits(name.lower()))
    for dtype in ("Float32", "Float64", pd.SparseDtype("float32")):
        yield typed(dtype, _FLOATS, _ODD_FLOATS)
    yield typed(pd.SparseDtype("int64", math.nan), (1, 7, 100), [2**53])
    yield typed("boolean", [True, False], [True])
    yield typed("string[pyarrow]", _WORDS, _ODD_WORDS)
    yield typed("string[python]", _WORDS, (*_ODD_WORDS, "\ud800"))
    yield typed(
        "interval[float64, right]",
        [pd.Interval(0, 18), pd.Interval(0.5, 9)],
        [pd.Interval(-math.inf, 1e300)],
    )
    far = (-(2**63) + 1, 2**63 - 1, _LAST_SECOND, -62_135_596_800)
    times: dict[str, Callable[[Any], Any]] = {
        "datetime64[s]": lambda v: pd.array(v.view("M8[s]")),
        "timedelta64[s]": lambda v: pd.array((v - (v // 10**8 == 16) * _SECONDS[0]).view("m8[s]")),
    }
    for zone in ("Europe/Oslo", "America/New_York"):
        times[zone] = partial(
            lambda z, v: pd.array(v.view("M8[s]")).tz_localize("UTC").tz_convert(z), zone
        )
    timed = [series(Case(name, stored, _SECONDS, far), wrap) for name, wrap in times.items()]
    for frequency in ("Y", "Q", "M", "W", "D", "s"):
        periods = partial(pd.arrays.PeriodArray, dtype=pd.PeriodDtype(frequency))
        timed.append(series(Case(f"period[{frequency}]", stored, (0, 1, 50), far), periods))
    yield from timed
    # Here pandas infers the dtype of the categories from the values.
    for case in timed:
        yield series(
            Case(f"category of {case.name}", case.make, case.ordinary, case.extreme), pd.Categorical
        )
    bins = [pd.Interval(0, 18), pd.Interval(18, 65)]
    for ordinary in ((1, 2, 3), (True, False), _WORDS, _DATES, bins):
        name, odd = (
            f"category of {type(ordinary[0]).__name__}",
            [2.5, 2**70, "x", pd.Interval(0.5, 9)],
        )
        yield series(Case(name, partial(_inferred, pd), ordinary, odd), pd.Categorical)
    cut = partial(pd.cut, bins=[0, 18, 65, 100])
    yield series(Case("cut", partial(np.array, dtype=float), (5, 30, 80), [1e300]), cut)


def _inferred(pd: Any, values: Sequence[Any]) -> Any:
    return pd.Series(list(values), dtype=None if len(values) else object)


def _polars() -> Iterator[Case]:
    pl = importlib.import_module("polars")

    def typed(dtype: Any, ordinary: Sequence[Any], extreme: Sequence[Any]) -> Case:
        return Case(f"polars {dtype}", lambda v: pl.Series(list(v), dtype=dtype), ordinary, extreme)

    def cast(dtype: Any, raw: Any, ordinary: Sequence[Any], extreme: Sequence[Any]) -> Case:
        plain = typed(raw, ordinary, extreme).make
        return Case(f"polars {dtype}", lambda v: plain(v).cast(dtype), ordinary, extreme)

    yield typed(pl.Null, [None], [None])
    yield typed(pl.Boolean, [True, False], [True])
    for bits in (8, 16, 32, 64, 128):
        for name, limits in (
            (f"Int{bits}", (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1)),
            (f"UInt{bits}", [2**bits - 1]),
        ):
            if hasattr(pl, name):
                yield typed(getattr(pl, name), (1, 7, 100), limits)
        if hasattr(pl, f"Float{bits}"):
            yield typed(getattr(pl, f"Float{bits}"), _FLOATS, _ODD_FLOATS)
    yield typed(pl.Decimal(38, 3), list(map(Decimal, _FLOATS)), [Decimal(10**34)])
    for dtype in (pl.String, pl.Categorical, pl.Enum([*_WORDS, *_ODD_WORDS])):
        case = typed(dtype, _WORDS, _ODD_WORDS)
        yield Case(case.name[:20], case.make, case.ordinary, case.extreme)
    yield typed(pl.Binary, [b"ab", b"12.5"], [b"\xff", b""])
    yield typed(pl.Object, (1, 2.5), [value for value in _OBJECTS if not hasattr(value, "ndim")])
    yield cast(pl.Date, pl.Int32, (19_000, 0), _limits("i"))
    yield cast(pl.Time, pl.Int64, (0, 64_800 * 10**9), [86_400 * 10**9 - 1])
    for dtype in (pl.Datetime("ms"), pl.Datetime("ms", "Europe/Oslo"), pl.Duration("ms")):
        yield cast(dtype, pl.Int64, [second * 1000 for second in _SECONDS], _limits("q"))
    for dtype in (pl.List(pl.Int8), pl.Array(pl.Int8, 1)):
        yield typed(dtype, [[1], [2]], [[None]])
    if hasattr(pl, "Map"):
        yield typed(pl.Map(pl.String, pl.Int8), [{"a": 1}, {"a": 2}], [{}])
    if hasattr(pl, "Extension"):
        marked = pl.Extension("marked", pl.Int8)
        yield Case(
            "polars Extension",
            lambda v: pl.Series(list(v), dtype=pl.Int8).ext.to(marked),
            (1, 7),
            [-128],
        )
    yield typed(pl.Struct({"a": pl.Int8}), [{"a": 1}, {"a": 2}], [{"a": None}])


def _every_dtype(library: str, trial: Trial) -> None:
    """One more person, all of whose cells are missing or extreme, changes nobody else's row."""
    cases = [case for case in cases_of(library) if holds(case.make(case.ordinary)) != "nested"]
    cases = [case for case in cases if not case.name.endswith("[pyarrow]")]  # As in Arrow itself.

    def fit(first: Callable[[Case], list[Any]]) -> Any:
        def cells(case: Case) -> list[Any]:
            return first(case) + [case.ordinary[i % len(case.ordinary)] for i in range(ROWS)]

        columns = {case.name: case.make(cells(case)) for case in cases}
        # Most people have several rows, so a change in any cell would change which one is used.
        columns["id"] = np.r_[[-1] * len(first(cases[0])), np.arange(ROWS) // 3]
        table = (
            pa.table(columns)
            if library == "pyarrow"
            else importlib.import_module(library).DataFrame(columns)
        )
        return quick(epsilon=1000.0, delta=DELTA).fit(table, person="id")

    extremes = (partial(lambda i, case: [case.extreme[i % len(case.extreme)]], i) for i in (0, -1))
    trial.neighbours(fit, lambda _: [], lambda _: [None], *extremes)


CHECKS = tuple(
    Check(f"every dtype of {name}, with people", partial(_every_dtype, name), (name,))
    for name in LIBRARIES
)
