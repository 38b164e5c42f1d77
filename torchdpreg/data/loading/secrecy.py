"""Running the user's code under random numbers that no one else can know.

Under a known seed, a row's random flip depends on how many rows came before it, so removing one
row changes all later ones. Under a secret seed each row's draws are its own.
"""

import random
import secrets
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch
from torch.utils.data import get_worker_info

from torchdpreg.data.loading.reach import reachable

T = TypeVar("T")

_GENERATORS = (torch.Generator, np.random.BitGenerator, np.random.RandomState, random.Random)
# The state of torch's CPU generator: its size in bytes, and where its Mersenne words are.
_TORCH_STATE_BYTES, _TORCH_WORDS_START, _TORCH_WORDS = 5056, 24, 624


def new_key() -> int:
    """A seed from the operating system."""
    return secrets.randbits(128)


def generators_of(owner: object) -> list[Any]:
    """The global generators of torch, NumPy and `random`, and any that `owner` holds or names."""
    held = [
        found
        for found in reachable(owner)
        if issubclass(type(found), _GENERATORS) and type(found) is not random.SystemRandom
    ]
    devices = torch.cuda.default_generators if torch.cuda.is_initialized() else ()
    return [torch.default_generator, *devices, np.random, random, *held]


class SecretDraws:
    """A set of states for `generators`, which they have only inside `active`."""

    def __init__(self, generators: list[Any], key: int) -> None:
        self._generators, self._key = generators, key
        self._states: list[Any] | None = None
        # The iterator that `read` last opened.
        self.opened: Iterator[Any] | None = None

    @contextmanager
    def active(self) -> Iterator[None]:
        """Go on with the secret streams, and then give the caller's own back."""
        theirs = [_state(generator) for generator in self._generators]
        try:
            if self._states is None:
                _seed_all(self._generators, self._key)
            else:
                self._set(self._states)
            yield
        finally:
            self._states = [_state(generator) for generator in self._generators]
            self._set(theirs)

    def read(self, items: Iterable[T]) -> Iterator[T]:
        """Iterate over `items`, making each under the secret streams."""
        with self.active():
            self.opened = opened = iter(items)
        while True:
            with self.active():
                try:
                    item = next(opened)
                except StopIteration:
                    return
            yield item

    def position(self) -> str:
        """Text that changes whenever a number is drawn."""
        with np.printoptions(threshold=_TORCH_STATE_BYTES):
            return repr([s.numpy() if torch.is_tensor(s) else s for s in self._states or ()])

    def _set(self, states: list[Any]) -> None:
        for generator, state in zip(self._generators, states, strict=True):
            _set_state(generator, state)


@dataclass(frozen=True)
class SecretWorker:
    """A `worker_init_fn` that runs the user's, and then undoes any seeding that it did."""

    theirs: Callable[[int], None] | None

    def __call__(self, worker: int) -> None:
        if self.theirs is not None:
            self.theirs(worker)
        if (info := get_worker_info()) is not None:
            # The loader drew this seed from the secret stream of the main process.
            _seed_all(generators_of(info.dataset), info.seed)


def _state(generator: Any) -> Any:
    if isinstance(generator, torch.Generator):
        return generator.get_state()
    if isinstance(generator, np.random.BitGenerator):
        return generator.state
    if hasattr(generator, "getstate"):
        return generator.getstate()
    return generator.get_state(legacy=False)


def _set_state(generator: Any, state: Any) -> None:
    if isinstance(generator, np.random.BitGenerator):
        generator.state = state
    elif hasattr(generator, "setstate"):
        generator.setstate(state)
    else:
        generator.set_state(state)


def _seed_all(generators: list[Any], key: int) -> None:
    seeds = np.random.SeedSequence(key).spawn(len(generators))
    for generator, seed in zip(generators, seeds, strict=True):
        if isinstance(generator, torch.Generator):
            _seed_torch(generator, seed)
        elif isinstance(generator, np.random.BitGenerator):
            generator.state = type(generator)(seed).state
        elif hasattr(generator, "getstate"):
            generator.seed(seed.generate_state(8).tobytes())
        else:
            kind = getattr(np.random, _state(generator)["bit_generator"])
            generator.set_state({**kind(seed).state, "has_gauss": 0, "gauss": 0.0})


def _seed_torch(generator: torch.Generator, seed: np.random.SeedSequence) -> None:
    generator.manual_seed(int(seed.generate_state(1, np.uint64)[0]) >> 1)
    state = generator.get_state()
    if generator.device.type == "cpu" and len(state) == _TORCH_STATE_BYTES:
        # On the CPU a seed counts for 32 bits, which are few enough to try them all.
        words = seed.generate_state(_TORCH_WORDS).astype(np.uint64).view(np.uint8)
        state.numpy()[_TORCH_WORDS_START : _TORCH_WORDS_START + len(words)] = words
        generator.set_state(state)
