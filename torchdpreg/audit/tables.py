"""Tables as they are: undeclared text, missing cells, dates and people."""

import datetime
import json
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet

from torchdpreg.algorithms.survey.levels import SHORTLIST
from torchdpreg.algorithms.survey.remainder import LONG_LIST
from torchdpreg.audit.files import fit_by_command, lines_of, written
from torchdpreg.audit.frames import Records, converted, with_first
from torchdpreg.audit.outputs import shows
from torchdpreg.audit.record import record
from torchdpreg.audit.subjects import EPSILON, LINEAR, ROWS, quick
from torchdpreg.audit.trial import Check, Trial
from torchdpreg.data.columns.containers import LIBRARIES
from torchdpreg.estimators.logistic import PrivateLogisticRegression

# A level that many have, which must be found; and one person's, which must never show.
COMMON, SECRET = "Bergen", "Zzyzx"
# The rows that are used of each person, and the rows of the person who has many.
CAP, MANY = 3, 200
# The secret does show with chance under this, so it is too small to raise a false alarm.
DELTA = 1e-13
new = LINEAR.make("add-remove", delta=DELTA)

_TYPES = {"dose": pa.float64(), "visit": pa.date32(), "y": pa.float64()}
_USED = ["town", "age", "y"]
_FIRST_DAY = datetime.date(2024, 1, 1)
# Each cell is unlike all the others of its column.
_STRANGER = {"id": SECRET, "town": SECRET, "age": SECRET, "born": "12/31/1999", "smokes": SECRET}
_BLANK = dict.fromkeys(("id", "town", "age", "born", "smokes", "dose", "visit"))


def records(rows: int = ROWS) -> Records:
    """Ids, levels, numbers and dates as text, typed numbers and dates, and some gaps."""
    random = np.random.default_rng(0)
    return [
        {
            "id": f"p{i}",
            "town": (COMMON, "Oslo", "Омск")[i % 3],
            "age": "NA" if i % 5 == 1 else str(round(40 + 9 * a)),
            "born": f"{1 + i % 28:02}/{1 + i % 12:02}/{1950 + i % 50}",
            "smokes": ("yes", "no")[i % 7 < 4],
            "dose": None if i % 4 == 1 else b,
            "visit": _FIRST_DAY + datetime.timedelta(i % 365),
            "y": round(a - b + i % 3 + error, 3),
        }
        for i, (a, b, error) in enumerate(random.normal(size=(rows, 3)).round(3).tolist())
    ]


def table_of(rows: Records) -> Any:
    """The rows as an Arrow table, whose dtypes do not follow the values."""
    return pa.Table.from_pylist(rows, pa.schema([(k, _TYPES.get(k, pa.string())) for k in rows[0]]))


def with_one_person(rows: Records) -> Records:
    """`rows`, and among them the many rows of one person, who alone has `SECRET` as a town."""
    rows = list(rows)
    for i in range(MANY):
        rows.insert(3 * i, rows[3 * i] | {"id": SECRET, "town": SECRET, "y": 9 + i / MANY})
    return rows


def table_neighbours(trial: Trial, fit: Callable[[Records], Any], *others: Records) -> None:
    """Replay `fit` on the `others`. Then search a fit of the first with its own releases."""
    first = trial.neighbours(fit, records(), *others)
    if not shows(first.outputs, COMMON):
        trial.violations.append("a common level was not found, so the check shows nothing")
    own = record(partial(fit, others[0]))
    trial.found(f"one person's level is in the {name}" for name in shows(own.outputs, SECRET))


def strangers() -> list[Records]:
    """The records after one that is unlike all others, and after one that is blank."""
    return with_first(records(), _STRANGER | {"visit": datetime.date(1, 1, 1)}, _BLANK)


def _frames(library: str, trial: Trial) -> None:
    def fit(rows: Records) -> Any:
        return new(missing="keep").fit(converted(library, table_of(rows)), "y")

    table_neighbours(trial, fit, *strangers())


def _categories(trial: Trial) -> None:
    """pandas makes a list of categories from the values, and an object column holds anything."""

    def fit(rows: Records) -> Any:
        frame = converted("pandas", table_of([row | {"age": None} for row in rows]))
        frame["age"] = type(frame["age"])([row["age"] for row in rows], dtype=object)
        return quick(delta=DELTA).fit(frame.astype({"town": "category"}), features=["town", "age"])

    odd = ({"town": SECRET, "age": 1.5}, {"town": None, "age": "\ud800"}, {"age": _FIRST_DAY})
    table_neighbours(trial, fit, *with_first(records(), *odd))


def _csv(trial: Trial) -> None:
    table_neighbours(trial, _by_command(trial, "--missing", "keep"), *strangers())


def _people_in_csv(trial: Trial) -> None:
    fit = _by_command(trial, "--person", "id", "--rows-per-person", str(CAP), "--json")
    table_neighbours(trial, fit, with_one_person(records()))


def _by_command(trial: Trial, *more: str) -> Callable[[Records], Any]:
    arguments = ("--target", "y", "--delta", str(DELTA), *more)
    fit = written(trial.folder / "rows.csv", lambda path: fit_by_command(trial, path, *arguments))
    return lambda rows: fit(",".join(rows[0]).encode() + b"\n" + lines_of(rows))


def _every_option(trial: Trial) -> None:
    options: Any = {"encoding": "utf-8", "delimiter": ",", "decimal": ".", "day_first": True}

    def fit(path: Any) -> Any:
        model = new(missing="drop")
        return model.fit(path, "y", exclude=["id"], names=list(records(1)[0]), **options)

    fit_text = written(trial.folder / "rows.csv", fit)
    table_neighbours(trial, lambda rows: fit_text(lines_of(rows)), strangers()[0])


def _codes_and_units(trial: Trial) -> None:
    """One person has a unit, a code and a spelling of their own, in features and in the target."""

    def cells(i: int, row: dict[str, Any]) -> dict[str, Any]:
        texts = {"power": f"{60 + i % 50} bhp", "band": f"{i % 9}0-{i % 9}4", "y": f"{row['y']} kg"}
        codes = {"zip": ("02134", "10001")[i % 2], "kids": ("0", "1", "2+")[i % 3]}
        return (
            {"town": row["town"], "region": i % 3, "age": (40 + i % 20, 999)[i % 9 == 0]}
            | codes
            | texts
        )

    def fit(path: Any) -> Any:
        return new(missing="keep").fit(path, "y", categorical=["region"], na_values={"age": [999]})

    rows = [cells(i, row) for i, row in enumerate(records())]
    odd = dict.fromkeys(("power", "band", "y", "zip", "kids", "region", "age"), f"7 {SECRET}")
    others = with_first(
        rows, odd | {"town": SECRET}, {"region": 1.0, "zip": "007", "y": "1e300 kg"}
    )
    fit_text = written(trial.folder / "rows.csv", fit)
    header = ",".join(rows[0]).encode() + b"\n"
    first = trial.neighbours(fit_text, *(header + lines_of(each) for each in (rows, *others)))
    if not shows(first.outputs, "bhp"):
        trial.violations.append("a common unit was not found, so the check shows nothing")
    own = record(partial(fit_text, header + lines_of(others[0])))
    found = shows(own.outputs, SECRET) + shows(own.outputs, SECRET.lower())
    trial.found(f"one person's unit is in the {name}" for name in found)


def _json_lines(trial: Trial) -> None:
    """The first record has a key, and an order of keys, of its own; or it is no JSON at all."""
    fit = written(trial.folder / "rows.jsonl", lambda path: new(missing="keep").fit(path, "y"))
    body = "".join(json.dumps(row, default=str) + "\n" for row in records())
    odd = (json.dumps({SECRET: 1, "y": 10**400, "town": [SECRET]}), "[" * 10**5, '{"y": "')
    trial.neighbours(fit, body.encode(), *(f"{line}\n{body}".encode() for line in odd))


def _feather(trial: Trial) -> None:
    def fit(rows: Records) -> Any:
        table = table_of(rows)
        table = table.set_column(1, "town", table["town"].dictionary_encode())
        pyarrow.feather.write_feather(table, trial.folder / "rows.feather", chunksize=250)
        return new(missing="keep").fit(trial.folder / "rows.feather", "y")

    table_neighbours(trial, fit, *strangers())


def _classifier(trial: Trial) -> None:
    def fit(rows: Records) -> Any:
        model = PrivateLogisticRegression(
            epsilon=EPSILON, delta=DELTA, classes=["no", "yes"], missing="keep", seed=0
        )
        return model.fit(table_of(rows), "smokes", features=["town", "dose", "y"])

    table_neighbours(trial, fit, *with_first(records(), {"town": SECRET}))


def _scikit_learn(trial: Trial) -> None:
    from torchdpreg.sklearn import PrivateClassifier

    def fit(rows: Records) -> Any:
        model = PrivateClassifier(epsilon=EPSILON, delta=DELTA, classes=["yes", "no"], seed=0)
        cells = np.array([[row["town"], row["y"], row["smokes"]] for row in rows], dtype=object)
        return vars(model.fit(cells[:, :2], cells[:, 2]))

    table_neighbours(trial, fit, *with_first(records(), {"town": SECRET}, {"smokes": SECRET}))


def _gaussian(trial: Trial) -> None:
    def fit(rows: Records) -> Any:
        return quick(delta=DELTA).fit(table_of(rows), features=_USED)

    table_neighbours(trial, fit, *strangers())


def _replaced(trial: Trial) -> None:
    def fit(rows: Records) -> Any:
        return new(neighbours="replace", missing="keep").fit(table_of(rows), "y")

    first, *rest = records()
    table_neighbours(
        trial, fit, [first | _STRANGER, *rest], [first | _BLANK | {"town": "Oslo"}, *rest]
    )


def _half_incomplete(trial: Trial) -> None:
    """Under missing="auto", one row tips the exact count of incomplete rows over a half."""
    x, y = LINEAR.data()
    x[::2, 0], x[::4, 3] = math.nan, math.nan
    trial.neighbours(
        lambda rows: new().fit(x[rows], y[rows]), *(slice(None), slice(1, None), slice(-1))
    )


def _date_order(trial: Trial) -> None:
    """Only one row shows that the day comes first."""

    def fit(rows: Records) -> Any:
        return quick(delta=DELTA).fit(table_of(rows), features=["born", "age"])

    rows = [row | {"born": f"0{1 + i % 9}/11/1980"} for i, row in enumerate(records())]
    trial.neighbours(fit, rows, *with_first(rows, {"born": "31/01/1980"}))


def _people(trial: Trial) -> None:
    def fit(rows: Records) -> Any:
        return new(rows_per_person=CAP).fit(table_of(rows), "y", person="id")

    no_id = [*[records()[0] | {"id": None, "town": SECRET}] * MANY, *records()]
    table_neighbours(trial, fit, with_one_person(records())[::-1], no_id)


def _people_in_files(trial: Trial) -> None:
    def fit(rows: Records) -> Any:
        for part in range(2):
            pyarrow.parquet.write_table(table_of(rows[part::2]), trial.folder / f"{part}.parquet")
        return quick(delta=DELTA, rows_per_person=CAP).fit(
            trial.folder, features=_USED, person="id"
        )

    table_neighbours(trial, fit, with_one_person(records()))


def _many_rows_declared(trial: Trial) -> None:
    """With hardly any noise, only the threshold's own allowance for a person's rows hides them."""

    def fit(rows: Records) -> Any:
        model = new(epsilon=1e6, rows_per_person=MANY // 2)
        return model.fit(table_of(rows), "y", features=["town"])

    table_neighbours(trial, fit, [*[records()[0] | {"town": SECRET}] * (MANY // 2), *records()])


def _many_ids(trial: Trial) -> None:
    """More texts than are remembered, so the list of them depends on the order. No count may."""
    rungs = [f"n{count}" for count in range(1, 13)]
    texts = [f"p{i}" for i in range(6 * SHORTLIST)] + [t for t in rungs for _ in range(int(t[1:]))]
    texts = [texts[i] for i in np.random.default_rng(0).permutation(len(texts))] + [COMMON] * ROWS

    def fit(cells: list[str]) -> Any:
        table = pa.table({"text": cells, "y": [float(len(cell)) for cell in cells]})
        return quick(delta=DELTA).fit(table)

    # One row lifts a text to the floor; another makes two texts tie for a place on the list.
    trial.neighbours(fit, texts, [*texts, "n6"][::-1], sorted([*texts, "n11"]))


def _second_count(trial: Trial) -> None:
    """Levels too rare for the first count, among more ids than even the second one's list holds."""
    shops = [f"{COMMON} {k}" for k in range(40)]
    texts = [f"p{i}" for i in range(LONG_LIST + 5000)] + shops * 220
    texts += [f"n{count}" for count in range(2, 25) for _ in range(count)]
    texts = [texts[i] for i in np.random.default_rng(0).permutation(len(texts))]

    def fit(cells: list[str]) -> Any:
        table, y = pa.table({"text": cells}), np.array([float(len(cell)) for cell in cells])
        starts = range(0, len(y), 5000)  # The list of one batch would not depend on its order.
        return new(epsilon=8.0).fit([(table[i : i + 5000], y[i : i + 5000]) for i in starts])

    # One row lifts an id to the floor; another is in a level that is found.
    first = trial.neighbours(fit, texts, [*texts, "p0"][::-1], sorted([*texts, shops[0]]))
    if sum(part.floor > 0 for part in first.parts()) != 2 or not shows(first.outputs, COMMON):
        trial.violations.append("no second count found a level, so the check shows nothing")
    own = record(partial(fit, [SECRET, *texts]))
    trial.found(f"one person's level is in the {name}" for name in shows(own.outputs, SECRET))


CHECKS = (
    *(Check(f"an undeclared {name} table", partial(_frames, name), (name,)) for name in LIBRARIES),
    Check("pandas categories and objects", _categories, ("pandas",)),
    Check("an undeclared CSV file, and its export", _csv),
    Check("an undeclared CSV file, with every option", _every_option),
    Check("codes, units and ranges", _codes_and_units),
    Check("JSON Lines", _json_lines),
    Check("Feather files", _feather),
    Check("an undeclared table, for a classifier", _classifier),
    Check("an array of objects, for scikit-learn", _scikit_learn, ("sklearn", "pandas")),
    Check("an undeclared table, for a Gaussian", _gaussian),
    Check("an undeclared table (replace)", _replaced),
    Check("half the rows incomplete", _half_incomplete),
    Check("dates in an unknown order", _date_order),
    Check("a person with many rows", _people),
    Check("a person in a CSV file, and its export", _people_in_csv),
    Check("a person in two files", _people_in_files),
    Check("a level in all of one person's rows", _many_rows_declared),
    Check("more ids than are remembered", _many_ids),
    Check("levels that need a second count", _second_count),
)
