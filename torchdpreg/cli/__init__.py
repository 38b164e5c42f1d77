"""The `torchdpreg` command."""

from torchdpreg.cli.main import main

__all__ = ["main"]
