"""Requests about a table's rows in some transform."""

from dataclasses import dataclass
from typing import Any, TypeVar

from torchdpreg.algorithms.protocol import Request, Steps
from torchdpreg.data.transforms import Transform

T = TypeVar("T")


@dataclass(frozen=True, eq=False, kw_only=True)
class TransformedRequest(Request):
    """A request whose views start from the transformed rows."""

    transform: Transform


def transformed(transform: Transform, steps: Steps[T]) -> Steps[T]:
    """`steps`, with each of its requests made of the rows in `transform`."""
    answers: Any = None
    while True:
        try:
            request = steps.send(answers)
        except StopIteration as end:
            return end.value  # type: ignore[no-any-return]
        answers = yield TransformedRequest(**vars(request), transform=transform)
