"""Errors that carry the arguments which would settle them, for front ends that spell those anew."""

from typing import TypeVar

_Error = TypeVar("_Error", bound=BaseException)


def about(error: _Error, *options: str) -> _Error:
    """`error`, marked with the keyword arguments that its message advises."""
    vars(error)["options"] = options
    return error


def options_of(error: BaseException) -> tuple[str, ...]:
    """The arguments that `about` marked an error with."""
    return tuple(vars(error).get("options", ()))
