"""Files, fitted by the command line and from Python."""

import gzip
import json
import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.parquet
from safetensors import safe_open

from torchdpreg import paper
from torchdpreg.audit.frames import (
    LEVELS,
    Records,
    frame_of,
    new,
    odd_vectors,
    records,
    vector_records,
    with_first,
)
from torchdpreg.audit.subjects import EPSILON, quick
from torchdpreg.audit.trial import Check, Trial
from torchdpreg.data.declared import Declared
from torchdpreg.data.formats.files import FileRows

FEATURES = ["age", "dose", "town"]
_COLUMNS = ["--target", "y", "--features", *FEATURES, "--levels", "town", *LEVELS["town"]]
_HEADER = b"age,dose,town,note,y\n"
# Well-formed records that once changed, or could change, how the others are read.
_HOSTILE_RECORDS = (
    b'"1,5",1e999,Aachen,"two\nlines, and a ""quote""",-3\n',
    b"52,0.5,Oslo,caf\xe9 \xff,1\n",
    b"unknown,,,,\n",
    b"1,2\n",
)


def lines_of(rows: Records, delimiter: str = ",") -> bytes:
    """The rows as delimited text, with no header."""
    cells = (("" if cell is None else str(cell) for cell in row.values()) for row in rows)
    return "".join(delimiter.join(line) + "\n" for line in cells).encode()


def fit_by_command(trial: Trial, path: Path, *arguments: str) -> dict[str, Any]:
    """Run `torchdpreg fit`, and read the export that it leaves."""
    export = trial.folder / "model.safetensors"
    export.unlink(missing_ok=True)
    terms = ["--epsilon", str(EPSILON), "--seed", "0", "--output", str(export)]
    if status := trial.command(["fit", str(path), *terms, *arguments]):
        raise ValueError(f"The command exited with status {status}.")
    with safe_open(export, "pt") as saved:  # Its metadata is written in no fixed order.
        tensors = {name: saved.get_tensor(name) for name in sorted(saved.keys())}
        return {"export": (tensors, sorted(saved.metadata().items()))}


def written(path: Path, fit: Callable[[Path], Any]) -> Callable[[bytes], Any]:
    """A fit of a file's bytes. Every neighbour has the same path, which messages may name."""

    def write_and_fit(content: bytes) -> Any:
        path.write_bytes(gzip.compress(content) if path.suffix == ".gz" else content)
        return fit(path)

    return write_and_fit


def _csv(name: str, arguments: Sequence[str], hostile: Sequence[bytes], trial: Trial) -> None:
    fit = written(trial.folder / name, lambda path: fit_by_command(trial, path, *arguments))
    body = lines_of(records())
    others = [_HEADER + record + body for record in hostile]
    trial.neighbours(fit, _HEADER + body, *others)


def _late_bad_byte(trial: Trial) -> None:
    """Past the records that the dialect is judged on."""
    fit = written(trial.folder / "rows.csv", lambda path: _from_python(path, cache=False))
    text = _HEADER + lines_of(records()) * 5
    trial.neighbours(fit, text, text + _HOSTILE_RECORDS[1])


def _stray_comma(trial: Trial) -> None:
    """With three decimals each, these numbers could be thousands if one comma decided it."""
    fit = written(trial.folder / "rows.csv", lambda path: new().fit(FileRows(path, "y")))
    body = "".join(f"{5 + row['dose']:.3f},{5 + row['y'] / 3:.3f}\n" for row in records()).encode()
    trial.neighbours(fit, b"x,y\n" + body, b'x,y\n"1,5",2\n' + body)


def _dialect(delimiter: str, decimal: str, encoding: str, trial: Trial) -> None:
    def text(rows: Records) -> bytes:
        lines = (_HEADER.replace(b",", delimiter.encode()) + lines_of(rows, delimiter)).decode()
        return lines.replace(".", decimal).encode(encoding)

    rows = records()
    others = with_first(rows, {"note": 'a"b,c|d'}, {"age": "y", "dose": "1,234.5", "y": "age"})
    trial.neighbours(written(trial.folder / "rows.txt", _from_python), *map(text, [rows, *others]))


def _from_python(path: Path, **options: Any) -> Any:
    return quick().fit(FileRows(path, None, [*FEATURES, "y"], Declared.of(LEVELS), **options))


def _no_header(trial: Trial) -> None:
    fit = written(trial.folder / "rows.csv", lambda path: new().fit(FileRows(path, "1")))
    body = lines_of([{k: row[k] for k in ("age", "dose", "y")} for row in records()])
    trial.neighbours(fit, b"52,61800,1\n" + body, b"37,0.25,1\n" + body, refusal="names=")


def _names_given(trial: Trial) -> None:
    names = ["--names", *_HEADER.decode().strip().split(","), *_COLUMNS]
    fit = written(trial.folder / "rows.csv", lambda path: fit_by_command(trial, path, *names))
    body = lines_of(records())
    trial.neighbours(fit, body, b"age,dose,Oslo,ok,1\n" + body, _HOSTILE_RECORDS[0] + body)


def _blank_cells(trial: Trial) -> None:
    """The paper's estimators publish the number of rows, so no value may change it."""
    make = partial(paper.PrivLearnLinear, epsilon=EPSILON, kappa=100, seed=0)
    fit = written(trial.folder / "rows.csv", lambda path: make().fit(FileRows(path, "y", ["dose"])))
    body = lines_of(records())
    first, *others = (b"52,0.5,Oslo,ok,1\n", b"52,,Oslo,ok,\n", b",,,,\n", b"1,2\n")
    trial.neighbours(fit, _HEADER + first + body, *(_HEADER + line + body for line in others))


def _parquet(trial: Trial) -> None:
    def fit(rows: Records) -> Any:
        path = trial.folder / "rows.parquet"
        pyarrow.parquet.write_table(frame_of("pyarrow", rows), path, row_group_size=250)
        return fit_by_command(trial, path, *_COLUMNS)

    rows = records()
    trial.neighbours(fit, rows, *with_first(rows, {"town": "Aachen"}, {"age": None, "y": math.inf}))


def _vectors(name: str, trial: Trial) -> None:
    def fit(rows: Records) -> Any:
        path = trial.folder / name
        if path.suffix == ".jsonl":
            path.write_text("\n".join(map(json.dumps, rows)))
        else:
            pyarrow.parquet.write_table(pyarrow.Table.from_pylist(rows), path, row_group_size=250)
        return quick().fit(path, features=["e"])

    trial.neighbours(fit, vector_records(), *odd_vectors())


def _npy(trial: Trial) -> None:
    def fit(table: np.ndarray) -> Any:
        np.save(trial.folder / "rows.npy", table)
        return new().fit(FileRows(trial.folder / "rows.npy", 2))

    table = np.array([[row[name] for name in ("age", "dose", "y")] for row in records()])
    trial.neighbours(fit, table, np.r_[[[math.nan, 1e300, 0]], table])


CHECKS = (
    Check("CSV files", partial(_csv, "rows.csv", _COLUMNS, _HOSTILE_RECORDS)),
    Check(
        "gzipped CSV files, printed as JSON",
        partial(_csv, "rows.csv.gz", [*_COLUMNS, "--json"], _HOSTILE_RECORDS[:1]),
    ),
    Check("semicolons, decimal commas and UTF-16", partial(_dialect, ";", ",", "utf-16")),
    Check("a table aligned with spaces", partial(_dialect, "   ", ".", "utf-8")),
    Check("a stray decimal comma", _stray_comma),
    Check("a CSV file with names given", _names_given),
    Check("a bad byte late in a CSV file", _late_bad_byte),
    Check("a CSV file with no header", _no_header),
    Check("blank cells under a public row count", _blank_cells),
    Check("Parquet files", _parquet),
    Check("vectors in Parquet", partial(_vectors, "rows.parquet")),
    Check("vectors in JSON Lines", partial(_vectors, "rows.jsonl")),
    Check(".npy files", _npy),
)
