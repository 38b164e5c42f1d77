"""Opening a text file, whatever its compression, encoding and line ends."""

import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from torchdpreg.data.formats.signatures import refuse_foreign
from torchdpreg.options import about

# What is told the share of a file that has been read.
Progress = Callable[[float], None]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Bytes on which an encoding with no mark is judged.
_HEAD = 2**18
_FALLBACK = "torchdpreg-windows-1252"


def _as_windows_1252(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_FALLBACK, _as_windows_1252)


class _WatchedFile(io.FileIO):
    """A file that tells of its progress, in the bytes that are stored."""

    def __init__(self, path: Path, progress: Progress | None) -> None:
        super().__init__(path)
        self._progress, self._read, self._size = progress, 0, max(path.stat().st_size, 1)

    def readinto(self, buffer: Any) -> int | None:
        count = super().readinto(buffer)
        self._read += count or 0
        if self._progress is not None:
            self._progress(self._read / self._size)
        return count


@contextmanager
def _open_bytes(path: Path, progress: Progress | None = None) -> Iterator[Any]:
    with io.BufferedReader(_WatchedFile(path, progress)) as stored, _unpacked(stored, path) as file:
        yield file


def _unpacked(file: Any, path: Path) -> Any:
    magic = file.peek(4)[:4]
    if magic != b"PK\x03\x04":
        return gzip.open(file) if magic.startswith(b"\x1f\x8b") else file
    with zipfile.ZipFile(file) as archive:
        # macOS adds a hidden twin of each file.
        members = [m for m in archive.infolist() if not m.is_dir() and not _is_hidden(m.filename)]
        if len(members) != 1:
            raise ValueError(
                f"{path} is a workbook, or a zip file that does not hold exactly one file. Unpack "
                "it, or save it as CSV or Parquet."
            )
        try:
            return archive.open(members[0])
        except RuntimeError:
            raise ValueError(
                f"{path} has a password, or a compression that Python lacks. Unpack it first."
            ) from None


def _is_hidden(member: str) -> bool:
    return any(part.startswith((".", "__MACOSX")) for part in member.removeprefix("./").split("/"))


@contextmanager
def _readable(path: Path) -> Iterator[None]:
    try:
        yield
    except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile, zipfile.BadZipFile):
        message = (
            f"{path} is a damaged or truncated gzip file, zip file or workbook. Make it again."
        )
        raise ValueError(message) from None
    except UnicodeError:
        # Such an error carries the file's bytes, so it is not chained.
        message = f"{path} is not in that encoding. Pass the right one as encoding=."
        raise about(ValueError(message), "encoding") from None


def head_of(path: Path) -> bytes:
    """The file's first bytes, after any compression."""
    with _readable(path), _open_bytes(path) as file:
        return bytes(file.read(_HEAD))


def detect_encoding(path: Path, given: str | None) -> str:
    """The encoding that the file marks or the user gives. It is "utf-8" if neither does."""
    head = head_of(path)
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    refuse_foreign(path, head)
    if given is not None:
        try:
            "".encode(given)
        except LookupError:
            message = f"encoding={given!r} is unknown. Try 'cp1252' or 'utf-16-le'."
            raise about(ValueError(message), "encoding") from None
        return given
    # Most line ends must show it, or one record full of NULs would change how all are read.
    ends = head.replace(b"\r", b"\n")
    if 2 * max(ends.count(b"\n\0"), ends.count(b"\0\n")) > ends.count(b"\n"):
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return "utf-8"


def detect_newline(path: Path, encoding: str) -> str | None:
    """The `newline` of `open`: None for an old Mac file, whose lines end in a carriage return.

    In any other file that character must end no line. Writers such as pandas leave it unquoted,
    so one cell could become any number of records.
    """
    with open_text(path, encoding, "\n") as text:
        head = re.sub(r"(?<!\r)\r++\n", "\n", text.read(_HEAD))
    first_line = head.partition("\n")[0]
    return None if "\r" in first_line and head.count("\r") > head.count("\n") else "\n"


@contextmanager
def open_text(
    path: Path,
    encoding: str,
    newline: str | None,
    fallback: bool = True,
    progress: Progress | None = None,
) -> Iterator[IO[str]]:
    """The file's text. With `fallback`, bytes that are not UTF-8 are read as Windows-1252."""
    errors = _FALLBACK if fallback and encoding == "utf-8" else "replace"
    with (
        _readable(path),
        _open_bytes(path, progress) as file,
        io.TextIOWrapper(file, encoding, errors, newline) as text,
    ):
        yield text


def pieces(text: IO[str], size: int) -> Iterator[str]:
    """The rest of the text, at most `size` characters at a time, without carriage returns."""
    while piece := text.read(size):
        yield piece.replace("\r", "")
