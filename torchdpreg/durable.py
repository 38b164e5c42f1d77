"""Replacing a file so that neither a crash nor a power cut leaves a part of it."""

import os
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

# Windows refuses to replace a file that is open, as it briefly is to a virus scanner or an
# indexer. These are the seconds to wait before each new try.
_WAITS = (0.01, 0.05, 0.25, 1.0, 3.0) if sys.platform == "win32" else ()
_BINARY: int = getattr(os, "O_BINARY", 0)


def can_be_written(path: Path) -> bool:
    """Whether `path` is no folder, and lies in one that can be written to."""
    return not path.is_dir() and path.parent.is_dir() and os.access(path.parent, os.W_OK)


def write_atomically(path: Path, data: bytes) -> None:
    """Replace `path` so that a crash leaves the old or the new content, and never a part."""
    descriptor, temporary = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
    try:
        _fill(descriptor, data)
        put_in_place(Path(temporary), path)
    finally:
        Path(temporary).unlink(missing_ok=True)


def write_new(path: Path, data: bytes) -> None:
    """Make an owner-only file that outlasts a power cut. Only a kill can leave a part of it."""
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL | _BINARY, 0o600)
    try:
        _fill(descriptor, data)
        _sync_folder(path)
    except BaseException:
        path.unlink()
        raise


def put_in_place(source: Path, target: Path) -> None:
    """Rename `source` over `target`, whose permissions it takes."""
    if target.exists():
        os.chmod(source, target.stat().st_mode)
    _rename(source, target)
    _sync_folder(target)


def _fill(descriptor: int, data: bytes) -> None:
    with os.fdopen(descriptor, "wb") as file:
        file.write(data)
        file.flush()
        _sync(file.fileno())


def _sync_folder(path: Path) -> None:
    if os.name == "posix":  # Windows cannot open a folder this way.
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            _sync(folder)
        finally:
            os.close(folder)


def _sync(descriptor: int) -> None:
    if sys.platform != "win32":
        import fcntl

        # On macOS, fsync reaches only the drive's cache. Some file systems refuse the full form.
        if (full_sync := getattr(fcntl, "F_FULLFSYNC", None)) is not None:
            with suppress(OSError):
                fcntl.fcntl(descriptor, full_sync)
                return
    os.fsync(descriptor)


def _rename(source: Path, target: Path) -> None:
    for wait in _WAITS:
        with suppress(PermissionError):
            os.replace(source, target)
            return
        time.sleep(wait)
    os.replace(source, target)
