"""`torchdpreg check`: exact facts about a file, for the eyes of its holder alone."""

from argparse import Namespace
from collections import Counter

import numpy as np

from torchdpreg.cli.inputs import declared_levels, text_options
from torchdpreg.data.encoding.tables import is_numeric, positions_of, values_of
from torchdpreg.data.encoding.values import tidy
from torchdpreg.data.formats.files import list_files, open_file
from torchdpreg.data.formats.selection import Selection
from torchdpreg.data.schema import check_declared
from torchdpreg.estimators.report import printable

BANNER = (
    "NOT PRIVATE: these are exact facts about the rows. Do not share them, or tune a fit by them."
)


def check(arguments: Namespace) -> None:
    """Print how each file is read, and what in it is unusable."""
    levels = check_declared(declared_levels(arguments))
    selection = Selection.of(
        arguments.target, arguments.features, levels, arguments.names, arguments.exclude
    )
    known = {tidy(name): values for name, values in levels.items()}
    print(BANNER)
    for path in list_files(arguments.files):
        file = open_file(path, selection, text_options(arguments))
        numbers = getattr(file, "guessed_numbers", ())
        empty = file.empty(numbers)
        text = [n for n in file.wanted if tidy(n) not in known and not is_numeric(empty[n])]
        bad: Counter[str] = Counter()
        rows = unusable = 0
        for table in file.tables(0, 1, numbers):
            faults = np.zeros(len(table), dtype=bool)
            for name in file.wanted.keys() - text:
                declared = known.get(tidy(name))
                missing = ~np.isfinite(
                    positions_of(table[name], declared) if declared else values_of(table[name])
                )
                bad[name] += int(missing.sum())
                faults |= missing
            rows, unusable = rows + len(table), unusable + int(faults.sum())
        print(
            f"\n{printable(str(path))}: {file.describe()}\n"
            f"{rows:,} rows, {unusable:,} of them unusable"
        )
        pad = max(len(printable(name)) for name in file.wanted)
        for name in file.wanted:
            kind = f"{len(known[tidy(name)])} levels" if tidy(name) in known else "numbers"
            state = (
                "text: declare it with --levels, or leave it out"
                if name in text
                else f"{kind}, {bad[name]:,} unusable"
            )
            print(f"  {printable(name):<{pad}}  {state}")
