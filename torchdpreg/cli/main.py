"""Running one command, and reporting its errors and warnings."""

import sys
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module

from torchdpreg.cli.arguments import FLAGS, make_parser
from torchdpreg.errors import BudgetExceededError, LostRankError
from torchdpreg.options import options_of


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command. The exit status is 0, 1 if the audit found a fault, or 2 on an error."""
    arguments = make_parser().parse_args(argv)
    # Outside the block below, so that what a library says as it loads is not taken for ours.
    home = "audit.command" if arguments.command == "audit" else f"cli.{arguments.command}"
    run = getattr(import_module(f"torchdpreg.{home}"), arguments.command)
    if arguments.command != "fit":
        return _reported(partial(run, main if arguments.command == "audit" else arguments))
    from torchdpreg.cli.cluster import joined  # It imports torch.

    try:
        with joined() as group:
            status = _reported(partial(run, arguments), quiet=group.rank > 0)
            # torchrun kills every rank when one fails, so none exits before the first has spoken.
            return group.from_leader(lambda: status)
    except (LostRankError, ValueError) as error:
        _say("error", error)
        return 2


def _reported(run: Callable[[], int | None], quiet: bool = False) -> int:
    problems: list[tuple[str, BaseException | str]] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        try:
            status = run() or 0
        except (ValueError, TypeError, OSError, BudgetExceededError) as error:
            problems, status = [("error", error)], 2
    for problem in [] if quiet else [*problems, *(("warning", w.message) for w in caught)]:
        _say(*problem)
    return status


def _say(kind: str, problem: BaseException | str) -> None:
    from torchdpreg.estimators.report import printable  # It imports torch.

    options = () if isinstance(problem, str) else options_of(problem)
    flags = ", ".join(FLAGS.get(name, f"--{name.replace('_', '-')}") for name in options)
    hint = f" (On the command line: {flags})" if flags else ""
    text = " ".join([str(problem), *getattr(problem, "__notes__", ())])
    print(f"torchdpreg: {kind}: {printable(text)}{hint}", file=sys.stderr, flush=True)
