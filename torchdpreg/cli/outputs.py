"""Writing the files that commands make, with no harm to other files or to those who open them."""

import os
import re
import tempfile
from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from torchdpreg.durable import can_be_written

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
# A formula's first character, wherever a spreadsheet in some locale would start a cell.
_FORMULA = re.compile(r"""(^|[,;\t\r\n])(?=[\s"]*[=+\-@\uff1d\uff0b\uff0d\uff20])|^(?=[\t\r])""")


def check_output(
    arguments: Namespace,
    inputs: Iterable[str | Path | None],
    flag: str = "output",
    may_exist: bool = False,
) -> Path:
    """The path after `--flag`, if it can be written and would replace nothing by accident."""
    output = Path(getattr(arguments, flag)).resolve()
    if not can_be_written(output):
        raise ValueError(f"--{flag} must name a file in a folder that can be written to: {output}")
    if output in (Path(path).resolve() for path in inputs if path):
        raise ValueError(f"--{flag} names an input or another flag's file. Choose another.")
    if output.exists() and not output.is_file():
        raise ValueError(f"--{flag} must name an ordinary file, and {output} is not one.")
    if output.exists() and not (arguments.overwrite or may_exist):
        raise exists_error(output, flag)
    return output


def exists_error(path: Path, flag: str) -> ValueError:
    """The refusal to replace a file."""
    return ValueError(f"{path} exists. Choose another --{flag}, or add --overwrite.")


def inert(text: str) -> str:
    """Text that no spreadsheet takes for a formula: an apostrophe goes before what would be one."""
    return text if _NUMBER.fullmatch(text) else _FORMULA.sub(r"\1'", text)


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """An owner-only file that becomes `path` once it is whole, so that a failure leaves no part."""
    descriptor, temporary = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
    try:
        with os.fdopen(descriptor, "wb") as file:
            yield file
        os.replace(temporary, path)
    finally:
        Path(temporary).unlink(missing_ok=True)
