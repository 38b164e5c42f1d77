"""Running one command, and reporting its errors and warnings."""

import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from torchdpreg.cli.arguments import FLAGS, make_parser
from torchdpreg.errors import BudgetExceededError
from torchdpreg.options import options_of


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command. The exit status is 0, 1 if the audit found a fault, or 2 on an error."""
    arguments = make_parser().parse_args(argv)
    # Outside the block below, so that what a library says as it loads is not taken for ours.
    home = "audit.command" if arguments.command == "audit" else f"cli.{arguments.command}"
    run = getattr(import_module(f"torchdpreg.{home}"), arguments.command)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        try:
            status: int = run(main if arguments.command == "audit" else arguments) or 0
        except (ValueError, TypeError, OSError, BudgetExceededError) as error:
            _say("error", error)
            status = 2
    for warning in caught:
        _say("warning", warning.message)
    return status


def _say(kind: str, problem: BaseException | str) -> None:
    from torchdpreg.estimators.report import printable  # It imports torch.

    options = () if isinstance(problem, str) else options_of(problem)
    flags = ", ".join(FLAGS.get(name, f"--{name.replace('_', '-')}") for name in options)
    hint = f" (On the command line: {flags})" if flags else ""
    print(f"torchdpreg: {kind}: {printable(str(problem))}{hint}", file=sys.stderr)
