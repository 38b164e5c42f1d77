"""Running `torchdpreg audit` in this process, where a planted fault reaches it."""

import contextlib
import io
from unittest.mock import patch

from torchdpreg.audit import suite
from torchdpreg.audit.trial import Evidence
from torchdpreg.cli import main


def run_command():
    with contextlib.redirect_stdout(io.StringIO()) as text:
        return main(["audit"]), text.getvalue()


def run_alone(check):
    """The command with one check, or the one of this name, and no repeated releases."""
    if isinstance(check, str):
        [check] = [known for known in suite.CHECKS if known.name == check]
    with patch.object(suite, "run", lambda main, _: [suite.run_check(check, main, Evidence())]):
        return run_command()
