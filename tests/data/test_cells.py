"""Numbers and dates as people spell them, each cell on its own."""

from datetime import UTC, date, datetime, time, timedelta

import pyarrow as pa
import pytest

from torchdpreg.data.columns.dates import parse_dates, typed_days
from torchdpreg.data.columns.numbers import parse_numbers, with_points

DAY = (date(2024, 2, 3) - date(1970, 1, 1)).days
NUMBERS = {
    "\uff11\uff12\uff0e\uff15": 12.5,
    "\u0661\u0662": 12,
    " 1,234.5 ": 1234.5,
    "($5)": -5,
    "5.5-": -5.5,
    "5 ₹": 5,
    "12.5%": 0.125,
    "+1E3": 1000,
    " 1e-3": 0.001,
    "Yes": 1,
    **dict.fromkeys(["10²", "1,5", "1e999", "inf", "nan", "0x10", "1_0", "", "2024-02-03", None]),
}
DATES = {
    **dict.fromkeys(["2024-02-03", "2024/2/3", " 2024.02.03", "2024年2月3日", "03feb2024"], DAY),
    **dict.fromkeys(["3 Feb 2024", "03-FEB-24", "Saturday, February 3rd, 2024"], DAY),
    "\uff12\uff10\uff12\uff14/02/03": DAY,
    **dict.fromkeys(["2024-02", "Feb 2024"], DAY - 2),
    **dict.fromkeys(
        ["2024-02-03 18:00", "2024-02-03T18:00:00.000Z", "Feb 3, 2024 6:00 PM"], DAY + 0.75
    ),
    "2024-02-03T13:00:00-05:00": DAY + 0.75,
    "2024-02-03 12:00 am": DAY,
    "06:00": 0.25,
    "31 Dec 69": -1,
    **dict.fromkeys(["2023-02-29", "2024-13-01", "2024-02-03 25:00", "20240203", "2024", "May"]),
    **dict.fromkeys(["1.2.10", "12.5", "10-14", "", None]),
}


@pytest.mark.parametrize(
    ("parse", "expected"),
    [
        (parse_numbers, NUMBERS),
        (lambda cells: parse_dates(cells, True), DATES),
        (lambda cells: parse_dates(cells, False), DATES),
    ],
)
def test_spellings_read_the_same_alone_and_together(parse, expected):
    assert (
        dict(zip(expected, parse(pa.array(expected.keys())).to_pylist(), strict=True)) == expected
    )
    assert {cell: parse(pa.array([cell], pa.string()))[0].as_py() for cell in expected} == expected


def test_the_order_of_day_and_month_is_the_callers():
    cells = pa.array(["03/02/2024", "3.2.2024", "03.02.24", "3-2-24", "13/02/2024", "02/13/2024"])
    assert parse_dates(cells, True).to_pylist() == [*[DAY] * 4, DAY + 10, None]
    assert parse_dates(cells, False).to_pylist() == [*[DAY + 28] * 4, None, DAY + 10]


@pytest.mark.parametrize(
    ("value", "kind", "days"),
    [
        (date(2024, 2, 3), pa.date32(), DAY),
        (date(2024, 2, 3), pa.date64(), DAY),
        (datetime(2024, 2, 3, 6, tzinfo=UTC), pa.timestamp("ns", "Asia/Tokyo"), DAY + 0.25),
        (2**62, pa.timestamp("s"), 2**62 / 86_400),
        (time(6), pa.time32("s"), 0.25),
        (timedelta(hours=36), pa.duration("us"), 1.5),
    ],
)
def test_typed_columns(value, kind, days):
    assert typed_days(pa.array([value, None], kind)).to_pylist() == [
        pytest.approx(days, 1e-15),
        None,
    ]


def test_a_number_that_an_unknown_mark_could_change_is_not_guessed():
    cells = pa.array(["1,5", "1.5", "1,234", "1.234,5", "7", "3.2.2024"])
    assert with_points(cells, None).to_pylist() == ["1.5", "1.5", None, "1234.5", "7", "3.2.2024"]
    assert with_points(cells, ",").to_pylist() == ["1.5", "1.5", "1.234", "1234.5", "7", "3.2.2024"]
