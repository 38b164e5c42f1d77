"""The file arguments that the commands share."""

from argparse import Namespace

from torchdpreg.data.columns.names import tidy
from torchdpreg.data.declared import Declared
from torchdpreg.data.formats.dialect import TextOptions
from torchdpreg.data.formats.files import FileRows, list_files, open_file
from torchdpreg.data.formats.selection import Selection
from torchdpreg.data.inputs import Columns


def declarations(arguments: Namespace) -> Declared:
    """What the flags say of the columns. Classes are the target's levels, so it stays text."""
    levels = {name: values for name, *values in arguments.levels}
    if arguments.classes and arguments.target:
        levels[arguments.target] = arguments.classes
    declared = Declared.of(
        levels, arguments.categorical, None, arguments.person, arguments.day_first
    )
    if not arguments.na_values:
        return declared
    selection = selection_of(arguments, declared)
    file = open_file(list_files(arguments.files)[0], selection, text_options(arguments))
    columns, na_values = set(map(tidy, file.names)) - {""}, dict[str | None, list[str]]()
    for first, *rest in arguments.na_values:
        name, marks = (first, rest) if tidy(first) in columns else (None, [first, *rest])
        na_values.setdefault(name, []).extend(marks)
    return Declared.of(na_values=na_values).over(declared)


def selection_of(arguments: Namespace, declared: Declared) -> Selection:
    """The columns that the flags choose."""
    columns = _columns(arguments)
    return Selection.of(
        arguments.target, columns.features, declared, columns.names, columns.exclude
    )


def _columns(arguments: Namespace) -> Columns:
    chosen = Columns(arguments.features, arguments.exclude, arguments.names)
    return chosen.including(arguments.exposure)


def text_options(arguments: Namespace) -> TextOptions:
    """What the user said of the dialect."""
    return TextOptions(arguments.encoding, arguments.delimiter, arguments.decimal)


def open_rows(arguments: Namespace, cache: bool) -> FileRows:
    """The rows that the arguments name."""
    columns = _columns(arguments)
    return FileRows(
        arguments.files, arguments.target, columns.features,
        declarations(arguments), text_options(arguments), cache,
        names=columns.names, exclude=columns.exclude,
    )  # fmt: skip
