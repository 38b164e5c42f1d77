"""The file of `fit(checkpoint=...)`, which is kept in step with the ledger.

If a crash could fall between a charge and the checkpoint that holds its release, the release would
have to be paid for twice. So the next checkpoint is first written under a hidden name; then the
ledger is charged; then it takes the file's place; and only then is the release used. The next run
takes up a hidden file that is whole, and charges for it. A torn one was neither charged nor used.
"""

import io
import os
import zipfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import torch
from filelock import FileLock, Timeout
from torch import Tensor

from torchdpreg.durable import can_be_written, put_in_place, write_new
from torchdpreg.errors import StateError
from torchdpreg.estimators import state
from torchdpreg.estimators.checkpoint import KEY, Progress, pack, unpack
from torchdpreg.estimators.released import Released
from torchdpreg.privacy.ledger import in_one_write

T = TypeVar("T")

# Where a Trainer's checkpoint has the estimator's state dict.
_STATE, _PREFIX = "state_dict", "estimator."
# Seconds to wait for the lock. A killed fit's loader workers hold it until they notice, within 5.
PATIENCE = 8.0


class CheckpointFile:
    """The checkpoint of a model's fit. Only rank 0 opens it."""

    def __init__(self, path: str | os.PathLike[str], model: Released) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be a file's path, not {type(path).__name__}.")
        self.path, self._model = Path(path).expanduser().resolve(), model
        self._next = self.path.with_name(f".{self.path.name}.next")
        self._lock = FileLock(self.path.with_name(f".{self.path.name}.lock"), timeout=PATIENCE)
        # What the file held. Whatever else a Trainer put in it is kept.
        self._content: dict[str, Any] = {_STATE: {}}

    def open(self) -> tuple[Progress, state.Stored] | None:
        """Keep other fits out, and read the fit that is there, if one is."""
        path = self.path
        if (path.exists() and not path.is_file()) or not can_be_written(path):
            raise ValueError(
                f"checkpoint must name a file in a folder that can be written to: {path}"
            )
        try:
            self._lock.acquire()
        except Timeout:
            raise StateError(
                f"Another fit is using the checkpoint {path}. Let it end, or name another file."
            ) from None
        if self._next.exists():
            if (content := _loaded(self._next)) is not None:
                return self._read(content, self._next)
            self._next.unlink()
        if not path.exists():
            return None
        if (content := _loaded(path)) is None:
            raise StateError(
                f"{path} is damaged, or is not a torchdpreg checkpoint. Restore it from a copy. "
                "Or name another file, which starts a new fit and spends again."
            )
        return self._read(content, path)

    def close(self) -> None:
        """Let other fits in."""
        if self._lock.is_locked:
            with suppress(OSError):
                os.unlink(self._lock.lock_file)
            self._lock.release()

    def take_up(self) -> None:
        """Go on from what was read, which the ledger must know of by now."""
        if self._next.exists():
            put_in_place(self._next, self.path)

    def saving(self, step: Callable[[], T], progress: Callable[[T], Progress]) -> T:
        """Charge the ledger for a `step` and save the `progress` that it made, or do neither."""
        kind, ledger = self._model._kind(), self._model.ledger

        def staged() -> T:
            result = step()
            self._stage(progress(result), {state.KEY: state.pack(kind, None, ledger, {})})
            return result

        result = in_one_write(ledger, staged)
        put_in_place(self._next, self.path)
        return result

    def save_result(self, progress: Progress) -> None:
        """Save the fitted model."""
        self._stage(progress, self._model.state_dict())
        put_in_place(self._next, self.path)

    def _stage(self, progress: Progress, own: dict[str, Tensor]) -> None:
        others = {k: v for k, v in self._content[_STATE].items() if not k.startswith(_PREFIX)}
        tensors = others | {_PREFIX + name: value for name, value in own.items()}
        torch.save(self._content | {_STATE: tensors, KEY: pack(progress)}, data := io.BytesIO())
        write_new(self._next, data.getvalue())

    def _read(self, content: dict[str, Any], path: Path) -> tuple[Progress, state.Stored]:
        try:
            progress, stored = unpack(content[KEY]), self._model._unpacked(content[_STATE], _PREFIX)
        except StateError as error:
            raise StateError(f"{path} cannot be resumed. {error}") from None
        if progress is None:
            raise StateError(
                f"{path} is a Trainer's checkpoint with no fit in progress. Open it with "
                "PrivateFit.load_from_checkpoint, or name another file."
            )
        self._content = content
        return progress, stored


def is_finished(path: Path) -> bool:
    """Whether `path` is the checkpoint of a finished fit."""
    content = _loaded(path) if path.is_file() else None
    progress = content and unpack(content[KEY])
    return isinstance(progress, Progress) and progress.finished


def _loaded(path: Path) -> dict[str, Any] | None:
    """A whole checkpoint, or None. It runs no code, and quotes nothing of what may be a table."""
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            return None
        data = io.BytesIO(b"PK" + file.read())
    try:
        if zipfile.ZipFile(data).testzip() is not None:
            return None
        data.seek(0)
        content = torch.load(data, map_location="cpu", weights_only=True)
        whole = KEY in content and _PREFIX + state.KEY in content[_STATE]
    except MemoryError:
        raise
    except Exception:
        return None
    return dict(content) if whole else None
