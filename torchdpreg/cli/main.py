"""The command line's arguments, and its two smallest commands."""

import argparse
import json
import sys
import warnings
from collections.abc import Sequence
from dataclasses import asdict

from torchdpreg import __version__
from torchdpreg.audit.command import audit
from torchdpreg.cli.check import check
from torchdpreg.cli.fit import fit
from torchdpreg.errors import BudgetExceededError
from torchdpreg.estimators.report import printable
from torchdpreg.planning import plan

# The library's errors name its own arguments.
_FLAGS = {
    "levels=": "--levels NAME LEVEL LEVEL ...",
    "features=": "--features NAME ...",
    "names=": "--names NAME ...",
    "encoding=": "--encoding",
    "delimiter=": "--delimiter",
    "decimal=": "--decimal",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command. The exit status is 0, 1 if the audit found a fault, or 2 on an error."""
    arguments = _parser().parse_args(argv)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        try:
            status: int = arguments.run(arguments) or 0
        except (ValueError, TypeError, OSError, BudgetExceededError) as error:
            flags = ", ".join(flag for name, flag in _FLAGS.items() if name in str(error))
            hint = f" (On the command line: {flags})" if flags else ""
            print(f"torchdpreg: error: {printable(str(error))}{hint}", file=sys.stderr)
            status = 2
    for warning in caught:
        print(f"torchdpreg: warning: {printable(str(warning.message))}", file=sys.stderr)
    return status


def _plan(arguments: argparse.Namespace) -> None:
    result = plan(
        arguments.rows,
        arguments.features,
        arguments.epsilon,
        delta=arguments.delta,
        r2=arguments.r2,
    )
    print(json.dumps(asdict(result), indent=2) if arguments.json else result)


def _audit(arguments: argparse.Namespace) -> int:
    return audit(main)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="torchdpreg",
        description="Differentially private regression, with no bounds and no tuning.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="command")

    def command(name: str, run: object, purpose: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        sub.set_defaults(run=run)
        return sub

    fitting = command("fit", fit, "Fit a private linear or logistic model to files.")
    checking = command("check", check, "Show the data's holder how files are read. NOT PRIVATE.")
    planning = command("plan", _plan, "Estimate accuracy and the rows needed, with no data.")
    command("audit", _audit, "Check every estimator's guarantee on made-up data.")

    for sub in (fitting, checking):
        sub.add_argument(
            "files", nargs="+", metavar="FILE", help="CSV, TSV (also .gz), Parquet or .npy"
        )
        sub.add_argument("--target", required=sub is fitting, help="the column to predict")
        sub.add_argument(
            "--features", nargs="+", metavar="NAME", help="by default all other columns"
        )
        sub.add_argument("--exclude", nargs="+", metavar="NAME", help="columns to leave out")
        sub.add_argument(
            "--names", nargs="+", metavar="NAME", help="all the columns of a file with no header"
        )
        sub.add_argument(
            "--levels", nargs="+", action="append", default=[], metavar=("NAME", "LEVEL"),
            help="a text column and its public levels, the reference first; repeat for each column",
        )  # fmt: skip
        sub.add_argument(
            "--classes",
            nargs="+",
            metavar="LABEL",
            help="the public labels, for logistic regression",
        )
        sub.add_argument("--encoding", help="such as cp1251")
        sub.add_argument("--delimiter", type=lambda text: text.replace("\\t", "\t"))
        sub.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ','")
    for sub in (fitting, planning):
        sub.add_argument("--epsilon", type=float, required=True)
        sub.add_argument("--delta", type=float, default=1e-6)
        sub.add_argument("--json", action="store_true", help="print JSON")

    fitting.add_argument("--output", metavar="FILE", help="save the layer here, as safetensors")
    fitting.add_argument("--overwrite", action="store_true", help="replace an earlier --output")
    fitting.add_argument("--ledger", metavar="FILE", help="charge this durable ledger")
    fitting.add_argument("--rows-per-person", type=int, default=1)
    fitting.add_argument("--ridge", type=float, default=0.0)
    fitting.add_argument("--no-intercept", action="store_true")
    fitting.add_argument(
        "--no-cache", action="store_true", help="write no parsed copy to the temporary folder"
    )
    fitting.add_argument("--seed", type=int, help="for tests only: the fit is then NOT PRIVATE")
    planning.add_argument("--rows", type=int, required=True)
    planning.add_argument("--features", type=int, required=True)
    planning.add_argument(
        "--r2", type=float, default=0.5, help="a guess at the non-private R squared"
    )
    return parser
