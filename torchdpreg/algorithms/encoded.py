"""Requests about a table's rows in some encoding."""

from dataclasses import dataclass
from typing import Any, TypeVar

from torchdpreg.algorithms.protocol import Request, Steps
from torchdpreg.data.encodings import Encoding

T = TypeVar("T")


@dataclass(frozen=True, eq=False, kw_only=True)
class EncodedRequest(Request):
    """A request whose views start from the encoded rows."""

    encoding: Encoding


def encoded(encoding: Encoding, steps: Steps[T]) -> Steps[T]:
    """`steps`, with each of its requests made of the rows in `encoding`."""
    answers: Any = None
    while True:
        try:
            request = steps.send(answers)
        except StopIteration as end:
            return end.value  # type: ignore[no-any-return]
        answers = yield EncodedRequest(**vars(request), encoding=encoding)
