"""Telling a file's format by its first bytes, so that none is mistaken for text."""

import re
from pathlib import Path

# Formats that are not read: how each starts, and the endings of its name.
_FOREIGN = {
    "a Stata file": (rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01", (".dta",)),
    "an SPSS file": (rb"\$FL[23]@", (".sav", ".zsav")),
    "a SAS file": (rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}", (".sas7bdat", ".xpt")),
    "an R data file": (rb"RD[XA][23]\n|X\n\0\0\0[\x02\x03]", (".rds", ".rda", ".rdata")),
    "a workbook, or a zip file inside another": (rb"PK\x03\x04|\xd0\xcf\x11\xe0", ()),
    "an HDF5 file": (rb"\x89HDF\r\n", ()),
    "a MATLAB file": (rb"MATLAB \d\.\d MAT-file", ()),
    "an SQLite database": (rb"SQLite format 3\0", ()),
    "a PDF file": (rb"%PDF-\d", ()),
    "a pickle": (rb"\x80[\x02-\x05]", (".pkl", ".pickle")),
    "compressed, and not with gzip or zip": (
        rb"BZh\d1AY&SY|\xfd7zXZ\0|\x28\xb5\x2f\xfd|7z\xbc\xaf",
        (),
    ),
    "a compressed Parquet, Feather or .npy file": (rb"PAR1\x15|\x93NUMPY|ARROW1\0\0", ()),
}
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19\x1b]")


def is_parquet(path: Path, head: bytes) -> bool:
    """Whether a file is Parquet, and not text whose first cell starts as Parquet does."""
    return path.suffix.lower() == ".parquet" or bool(re.match(rb"PAR1(?![\w,;|\t.-])", head))


def is_numpy(path: Path, head: bytes) -> bool:
    """Whether a file is a NumPy array."""
    return path.suffix.lower() == ".npy" or head.startswith(b"\x93NUMPY")


def is_feather(path: Path, head: bytes) -> bool:
    """Whether a file is Feather, which is Arrow's own format."""
    return path.suffix.lower() in (".feather", ".arrow", ".ipc") or head.startswith(b"ARROW1\0\0")


def is_json_lines(path: Path, head: bytes) -> bool:
    """Whether a text file is meant as JSON. `head` is after any compression."""
    named = {".json", ".jsonl", ".ndjson"} & {ending.lower() for ending in path.suffixes[-2:]}
    return bool(named or re.match(rb'(\xef\xbb\xbf)?[\s\[]*\{\s*"[^"\n]*"\s*:', head))


def refuse_foreign(path: Path, head: bytes) -> None:
    """Refuse, by name, a known format that is not read. `head` is after any compression."""
    ending = Path(path.name.lower().removesuffix(".gz")).suffix
    for kind, (start, endings) in _FOREIGN.items():
        if ending in endings or re.match(start, head):
            raise ValueError(f"{path} is {kind}. Save it as CSV or Parquet, or pass a data frame.")


def has_controls(line: str) -> bool:
    """Whether a line holds characters that no text does."""
    return bool(_CONTROL.search(line))
