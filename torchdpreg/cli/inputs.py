"""The file arguments that the commands share."""

from argparse import Namespace

from torchdpreg.data.formats.delimited import TextOptions
from torchdpreg.data.formats.files import FileRows


def declared_levels(arguments: Namespace) -> dict[str, list[str]]:
    """The levels by column. Classes are the target's levels, which keeps its cells as text."""
    levels = {name: values for name, *values in arguments.levels}
    if arguments.classes and arguments.target:
        levels[arguments.target] = arguments.classes
    return levels


def text_options(arguments: Namespace) -> TextOptions:
    """What the user said of the dialect."""
    return TextOptions(arguments.encoding, arguments.delimiter, arguments.decimal)


def open_rows(arguments: Namespace, cache: bool) -> FileRows:
    """The rows that the arguments name."""
    levels, options = declared_levels(arguments), text_options(arguments)
    return FileRows(
        arguments.files, arguments.target, arguments.features, levels, options, cache,
        names=arguments.names, exclude=arguments.exclude,
        person=arguments.person, day_first=arguments.day_first,
    )  # fmt: skip
