"""The envelope around everything stored: a format name, a version and a checksum, as JSON."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torchdpreg.durable import write_atomically as write_atomically
from torchdpreg.errors import StateError

VERSIONS = {"ledger": 1, "estimator": 7, "checkpoint": 6, "export": 6}


def _checksum(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def seal(kind: str, content: dict[str, Any]) -> str:
    """Wrap `content` as the current version of the format `kind`."""
    envelope = {"format": f"torchdpreg.{kind}", "version": VERSIONS[kind]}
    return json.dumps({**envelope, "sha256": _checksum(content), "content": content})


@contextmanager
def unsealed(kind: str, text: str | bytes, origin: str) -> Iterator[dict[str, Any]]:
    """Yield what `seal` wrapped. Any fault in it, or in parsing it, becomes a `StateError`."""
    try:
        envelope = json.loads(text)
        if envelope["format"] != f"torchdpreg.{kind}":
            raise ValueError(f"it is not a torchdpreg {kind}")
        if envelope["version"] > VERSIONS[kind]:
            raise StateError(
                f"{origin} has format version {envelope['version']}, and this release reads up "
                f"to version {VERSIONS[kind]}. Upgrade torchdpreg."
            )
        if envelope["version"] < 1 or envelope["sha256"] != _checksum(envelope["content"]):
            raise ValueError("its checksum does not match")
        yield envelope["content"]
    except StateError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise StateError(
            f"{origin} is damaged ({type(error).__name__}: {error}). Restore it from a copy."
        ) from error
