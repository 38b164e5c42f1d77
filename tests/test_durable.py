"""Other systems' ways with files, as their documentation gives them."""

import os
from pathlib import Path

import pytest

from torchdpreg import durable


@pytest.mark.parametrize("supported", [True, False])
def test_macos_gets_a_full_sync_of_the_file_and_its_folder(supported, monkeypatch):
    fcntl, calls = pytest.importorskip("fcntl"), []

    def control(descriptor, command):
        if not supported:
            raise OSError
        calls.append(command)

    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", control)
    monkeypatch.setattr(os, "fsync", lambda descriptor: calls.append("fsync"))
    durable.write_atomically(Path("file"), b"new")
    assert calls == [51 if supported else "fsync"] * 2 and Path("file").read_bytes() == b"new"


def test_windows_waits_for_a_file_that_is_open_but_not_for_ever(monkeypatch):
    replace, refusals = os.replace, [PermissionError] * 5

    def busy(source, target):
        if refusals:
            raise refusals.pop()
        replace(source, target)

    Path("file").write_bytes(b"old")
    monkeypatch.setattr(durable, "_WAITS", (0, 0))
    monkeypatch.setattr(os, "replace", busy)
    with pytest.raises(PermissionError):
        durable.write_atomically(Path("file"), b"new")
    assert Path("file").read_bytes() == b"old"
    durable.write_atomically(Path("file"), b"new")
    assert Path("file").read_bytes() == b"new" and os.listdir() == ["file"]
