"""The command line's arguments. Nothing here imports torch, so `--help` answers at once."""

from argparse import ArgumentParser
from pathlib import Path

from torchdpreg import __version__

# The library's errors name its own arguments. These are their flags.
FLAGS = {
    "levels": "--levels NAME LEVEL LEVEL ...",
    "classes": "--classes LABEL LABEL ...",
    "features": "--features NAME ...",
    "exclude": "--exclude NAME ...",
    "names": "--names NAME ...",
    "day_first": "--day-first or --month-first",
    "cache": "--no-cache, or a larger folder in TMPDIR",
    "path": "--ledger FILE",
}

_FORMATS = "CSV, TSV, aligned text or JSON Lines (also .gz or .zip), Parquet, Feather or .npy"


def make_parser() -> ArgumentParser:
    """The parser. The chosen command's name is in `command`."""
    parser = ArgumentParser(
        prog="torchdpreg",
        description="Differentially private regression, with no bounds and no tuning.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, dest="command", metavar="command")

    def command(name: str, purpose: str) -> ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    _fit(command("fit", "Fit a private regression to files."))
    _predict(command("predict", "Write a saved model's prediction for each row of a file."))
    _check(command("check", "Show the data's holder how files are read. NOT PRIVATE."))
    _plan(command("plan", "Estimate accuracy and the rows needed, with no data."))
    command("audit", "Check every estimator's guarantee on made-up data.")
    return parser


def _fit(sub: ArgumentParser) -> None:
    _columns(sub, needs_target=True)
    _budget(sub)
    sub.add_argument("--output", metavar="FILE", help="save the model here, as safetensors")
    sub.add_argument("--overwrite", action="store_true", help="replace an earlier file")
    sub.add_argument("--ledger", metavar="FILE", help="charge this durable ledger")
    sub.add_argument(
        "--checkpoint", metavar="FILE",
        help="save the fit here as it goes; the same command then goes on within the same budget",
    )  # fmt: skip
    sub.add_argument("--rows-per-person", type=int, default=1, metavar="ROWS")
    sub.add_argument(
        "--missing", choices=["auto", "drop", "keep"], default="auto",
        help="rows with a missing cell; auto drops them unless that would lose over half",
    )  # fmt: skip
    sub.add_argument(
        "--public", nargs="+", type=Path, metavar="FILE",
        help="rows that anyone may see, with some of the columns; no guarantee covers them",
    )  # fmt: skip
    sub.add_argument(
        "--family", choices=["poisson", "gamma", "tweedie"],
        help="for counts, positive amounts, or amounts with zeros: a GLM with a log link",
    )  # fmt: skip
    sub.add_argument("--power", type=float, help="for --family tweedie; by default 1.5")
    sub.add_argument("--quantile", type=float, help="fit this quantile, such as 0.5, not the mean")
    sub.add_argument("--curves", action="store_true", help="a curve for each numeric column")
    sub.add_argument("--plot", metavar="FILE", help="draw the model, as .png, .svg or .pdf")
    sub.add_argument("--ridge", type=float, default=0.0)
    sub.add_argument("--no-intercept", action="store_true")
    sub.add_argument(
        "--no-cache", action="store_true", help="write no parsed copy to the temporary folder"
    )
    sub.add_argument("--seed", type=int, help="for tests only: the fit is then NOT PRIVATE")
    _dialect(sub)


def _predict(sub: ArgumentParser) -> None:
    sub.add_argument("model", metavar="MODEL", help="what `fit --output` saved")
    sub.add_argument("files", nargs="+", type=Path, metavar="FILE", help=_FORMATS)
    sub.add_argument("--output", required=True, metavar="FILE", help="write the CSV here")
    sub.add_argument("--overwrite", action="store_true", help="replace an earlier --output")
    sub.add_argument("--clamp", action="store_true", help="hold each column to its released range")
    sub.add_argument(
        "--exposure", metavar="NAME", help="predict for this column's exposure, not for one unit"
    )
    _dialect(sub)


def _check(sub: ArgumentParser) -> None:
    _columns(sub, needs_target=False)
    _dialect(sub)


def _plan(sub: ArgumentParser) -> None:
    sub.add_argument("--rows", type=int, required=True)
    sub.add_argument("--features", type=int, required=True)
    _budget(sub)
    sub.add_argument("--r2", type=float, help="a guess at the non-private R squared")
    sub.add_argument("--rate", type=float, help="for logistic regression, the rare class's rate")


def _budget(sub: ArgumentParser) -> None:
    sub.add_argument("--epsilon", type=float, required=True)
    sub.add_argument("--delta", type=float, default=1e-6)
    sub.add_argument("--json", action="store_true", help="print JSON")


def _columns(sub: ArgumentParser, needs_target: bool) -> None:
    sub.add_argument("files", nargs="+", type=Path, metavar="FILE", help=_FORMATS)
    sub.add_argument("--target", required=needs_target, help="the column to predict")
    sub.add_argument(
        "--classes", nargs="+", metavar="LABEL", help="the public labels, for logistic regression"
    )
    sub.add_argument(
        "--exposure", metavar="NAME", help="for --family, the column of times at risk or the like"
    )
    sub.add_argument("--features", nargs="+", metavar="NAME", help="by default all other columns")
    sub.add_argument("--exclude", nargs="+", metavar="NAME", help="columns to leave out")
    sub.add_argument(
        "--levels", nargs="+", action="append", default=[], metavar=("NAME", "LEVEL"),
        help="a column and its public levels, the reference first; others' are found privately",
    )  # fmt: skip
    sub.add_argument(
        "--categorical", nargs="+", action="extend", metavar="NAME",
        help="columns of codes, whose values are levels even if they look like numbers",
    )  # fmt: skip
    sub.add_argument(
        "--na-values", nargs="+", action="append", default=[], metavar=("[NAME] VALUE", "VALUE"),
        help="values that mark a gap, in place of NA and the like: in one column, or in all",
    )  # fmt: skip
    sub.add_argument("--person", metavar="NAME", help="the column that says whose row it is")
    order = sub.add_mutually_exclusive_group()
    for flag, first, month in (
        ("--day-first", True, "February"),
        ("--month-first", False, "January"),
    ):
        order.add_argument(
            flag, dest="day_first", action="store_const", const=first,
            help=f"01/02/2024 is in {month}",
        )  # fmt: skip


def _dialect(sub: ArgumentParser) -> None:
    group = sub.add_argument_group("how a file is read, where that cannot be detected")
    group.add_argument(
        "--names", nargs="+", metavar="NAME", help="all the columns of a file with no header"
    )
    group.add_argument("--encoding", help="such as cp1251")
    group.add_argument("--delimiter", type=lambda text: text.replace("\\t", "\t"))
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ','")
