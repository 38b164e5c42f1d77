"""The ledger: all that has been spent on one set of people."""

import copy
import math
import os
import secrets
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from filelock import FileLock

from torchdpreg.durable import write_atomically
from torchdpreg.errors import BudgetExceededError, StateError
from torchdpreg.privacy.accounting import check_delta, check_epsilon
from torchdpreg.privacy.records import (
    Cost,
    Entry,
    Release,
    entry_from_json,
    entry_to_json,
    total,
)
from torchdpreg.storage import seal, unsealed

T = TypeVar("T")
Cap = tuple[float, float]
Entries = dict[str, Entry]

DEFAULT_DELTA = 1e-6
# Windows cannot replace a file that a reader has open. Elsewhere a reader needs no write access.
_READERS_LOCK = os.name == "nt"
# One lock for all ledgers keeps each of them picklable; it is held for one write at the most.
_THREAD_LOCK = threading.RLock()
if hasattr(os, "register_at_fork"):  # A child must not inherit it from a thread that is gone.
    os.register_at_fork(
        before=_THREAD_LOCK.acquire,
        after_in_parent=_THREAD_LOCK.release,
        after_in_child=_THREAD_LOCK._at_fork_reinit,  # type: ignore[attr-defined]
    )
# With the process id, which a fork changes, this tells one process from all others.
_RUN = uuid.uuid4().hex
# The entries of each ledger in memory that has a cap, or that a user made and has pickled, by its
# id. Its copies in this process all use them.
_BOOKS: dict[str, Entries] = {}


class PrivacyLedger:
    """An itemised record of privacy spend, with an optional cap.

    A fit reserves its whole budget before it reads a row, and nothing is ever refunded.
    `copy.deepcopy` shares a ledger that you made, so a copied model cannot double its cap. A
    capped ledger with no `path` can be charged only in the process that made it.

    Args:
        epsilon, delta: the cap. A fit that would pass it raises `BudgetExceededError`.
        path: a file that keeps the ledger across crashes and processes. It is created if it is
            missing. An existing file brings its own cap.
    """

    # The entries as they will be once `in_one_write` ends. Only its thread can see them.
    _draft: Entries | None = None

    def __init__(
        self,
        *,
        epsilon: float | None = None,
        delta: float | None = None,
        path: str | os.PathLike[str] | None = None,
    ) -> None:
        self._cap: Cap | None = None
        if epsilon is not None:
            self._cap = (
                check_epsilon(epsilon),
                check_delta(DEFAULT_DELTA if delta is None else delta),
            )
        elif delta is not None:
            raise ValueError("delta is part of a cap: give epsilon too, or leave both out.")
        self._entries: Entries = {}
        self._shared = True
        self._id, self._home = secrets.token_hex(16), this_process()
        # Whether it was unpickled, perhaps on a machine that does not have its file.
        self._travelled = False
        self._path = None if path is None else Path(path).expanduser().resolve()
        if self._path is not None:
            self._open(self._path)

    @property
    def cap(self) -> Cap | None:
        """The (epsilon, delta) that this ledger will not pass, if it has one."""
        return self._cap

    @property
    def entries(self) -> tuple[Entry, ...]:
        """One immutable record for each fit, oldest first."""
        with _THREAD_LOCK:
            if self._draft is not None:
                return tuple(self._draft.values())
            if not (self._travelled and self._path is not None and not self._path.exists()):
                with self._file_lock() if _READERS_LOCK else nullcontext():
                    self._read()
            return tuple(self._entries.values())

    @property
    def releases(self) -> tuple[Release, ...]:
        """Every noisy sum released under this ledger, with its sensitivity, noise and cost."""
        return tuple(release for entry in self.entries for release in entry.releases)

    @property
    def mu(self) -> float:
        """The Gaussian-DP part of the spend. Laplace releases and DP-SGD are not in it."""
        return total(entry.cost for entry in self.entries).mu

    @property
    def is_private(self) -> bool:
        """False once any fit has drawn its noise from a `seed`."""
        return not any(entry.seeded for entry in self.entries)

    def epsilon(self, delta: float | None = None) -> float:
        """All that has been spent, as epsilon at `delta` (by default the cap's, or 1e-6)."""
        if delta is None:
            delta = self._cap[1] if self._cap else DEFAULT_DELTA
        return epsilon_of(self.entries, check_delta(delta))

    def record_opacus(self, accountant: Any) -> None:
        """Add the steps in an Opacus accountant's `history` to the total.

        Call it once, after training: each call adds the whole history. The steps must have used
        Poisson sampling, as Opacus does by default. They have already happened, so they are
        recorded even if they pass the cap; `BudgetExceededError` then says so.
        """
        try:
            steps = tuple((float(n), float(q), int(count)) for n, q, count in accountant.history)
        except (AttributeError, TypeError, ValueError) as error:
            raise TypeError(
                "record_opacus takes an Opacus accountant, such as privacy_engine.accountant, "
                "whose history lists (noise_multiplier, sample_rate, steps)."
            ) from error
        if not all(0 <= n < math.inf and 0 < q <= 1 and count > 0 for n, q, count in steps):
            raise ValueError(
                "Each item of the history needs noise_multiplier >= 0, sample_rate in (0, 1] "
                "and at least one step."
            )
        entry = Entry(uuid.uuid4().hex, "DP-SGD (Opacus)", "add-remove", 1, Cost(), sgd=steps)
        with self._editing() as entries:
            entries[entry.id] = entry
            _check_units(entries.values())
            epsilon_of([entry], DEFAULT_DELTA)  # Fails here, not later, without dp-accounting.
        if self._cap and self.epsilon() > self._cap[0]:
            raise BudgetExceededError(
                f"The DP-SGD steps were recorded, and took the ledger to epsilon "
                f"{self.epsilon():.4g}, past its cap of {self._cap[0]:g}."
            )

    def __repr__(self) -> str:
        cap = f", cap={self._cap}" if self._cap else ""
        seeded = "" if self.is_private else ", NOT PRIVATE (seeded)"
        return f"PrivacyLedger(fits={len(self.entries)}, epsilon={self.epsilon():.4g}{cap}{seeded})"

    def __copy__(self) -> "PrivacyLedger":
        return self

    def __deepcopy__(self, memo: dict[int, Any]) -> "PrivacyLedger":
        if self._shared:
            return self
        twin = object.__new__(PrivacyLedger)
        with _THREAD_LOCK:
            vars(twin).update(copy.copy(vars(self)))
        if self._cap is None:
            twin._id = secrets.token_hex(16)
        return twin

    def __getstate__(self) -> dict[str, Any]:
        path = None if self._path is None else str(self._path)
        if self._shared and path is None:
            with _THREAD_LOCK:
                _BOOKS.setdefault(self._id, self._entries)
        state = {"sealed": self._sealed(self.entries), "path": path, "shared": self._shared}
        return state | {"id": self._id, "home": self._home}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._cap, entries = parse_ledger(state["sealed"], "The pickled ledger")
        self._entries = {entry.id: entry for entry in entries}
        self._shared = state["shared"]
        self._path = None if state["path"] is None else Path(state["path"])
        # The first release stored neither of these.
        self._id = state.get("id", secrets.token_hex(16))
        self._home = state.get("home", this_process())
        self._travelled = True

    # The rest is for the gate. Other folders use the functions below the class.

    def _reserve(self, entry: Entry) -> None:
        with self._editing() as entries:
            entries[entry.id] = entry
            self._check(entries)

    def _extend(self, entry_id: str, needed: Cost) -> None:
        """Make room for `needed` beyond all that the entry is known to have released."""
        with self._editing() as entries:
            entry = entries[entry_id]
            reserved = entry.reserved.at_least(entry.released + needed)
            entries[entry_id] = replace(entry, reserved=reserved)
            self._check(entries)

    def _charge(self, entry_id: str, release: Release) -> None:
        with self._editing() as entries:
            entry = replace(entries[entry_id], releases=(*entries[entry_id].releases, release))
            entries[entry_id] = entry
            if entry.cost != entry.reserved:
                self._check(entries)

    def _check(self, entries: Entries) -> None:
        _check_units(entries.values())
        if self._cap is None:
            return
        if is_stray_copy(self):
            raise BudgetExceededError(
                "This capped ledger is a copy of one that another process keeps in memory, so "
                "its cap could be spent once in each. Make it with PrivacyLedger(..., path=...): "
                "all processes then charge one file."
            )
        limit, delta = self._cap
        after = epsilon_of(entries.values(), delta)
        if after > limit:
            raise BudgetExceededError(
                f"This fit would take the ledger from epsilon "
                f"{epsilon_of(self._entries.values(), delta):.4g} to {after:.4g} at delta "
                f"{delta:g}, past its cap of {limit:g}. Ask for a smaller epsilon."
            )

    @contextmanager
    def _editing(self) -> Iterator[Entries]:
        """Yield a copy of the entries, which replaces them, on disk first, if nothing raises."""
        with _THREAD_LOCK:
            if self._draft is not None:
                yield self._draft
                return
            with self._file_lock():
                self._read()
                entries = dict(self._entries)
                yield entries
                if self._path is not None:
                    write_atomically(self._path, self._sealed(entries.values()).encode())
                elif self._cap is not None or self._id in _BOOKS:
                    _BOOKS[self._id] = entries
                self._entries = entries

    @contextmanager
    def _file_lock(self) -> Iterator[None]:
        if self._path is None:
            yield
        else:
            with FileLock(f"{self._path}.lock"):
                yield

    def _open(self, path: Path) -> None:
        if not path.parent.is_dir() or path.is_dir():
            raise ValueError(f"The ledger's path must name a file in an existing folder: {path}")
        with self._file_lock():
            if not path.exists():
                write_atomically(path, self._sealed(()).encode())
            cap, _ = parse_ledger(path.read_bytes(), f"The ledger file {path}")
        if self._cap not in (None, cap):
            raise ValueError(
                f"The ledger file {path} has the cap {cap}, not {self._cap}. A cap cannot be "
                "changed: leave out epsilon and delta to use the stored one."
            )
        self._cap = cap

    def _read(self) -> None:
        if self._path is None:
            book = _BOOKS.get(self._id, self._entries)
            if book is not self._entries:
                entries = dict(book)
                _merge(entries, self._entries.values())
                self._entries = entries
            return
        try:
            stored = self._path.read_bytes()
        except FileNotFoundError as error:
            raise StateError(f"The ledger file {self._path} is gone. Restore it.") from error
        entries = {e.id: e for e in parse_ledger(stored, f"The ledger file {self._path}")[1]}
        _merge(entries, self._entries.values())
        self._entries = entries

    def _sealed(self, entries: Iterable[Entry]) -> str:
        return seal("ledger", {"cap": self._cap, "entries": [entry_to_json(e) for e in entries]})


def given_or_own(ledger: PrivacyLedger | None) -> PrivacyLedger:
    """The user's ledger, which copies of a model share; or a new one, which they do not."""
    if not isinstance(ledger, PrivacyLedger | None):
        raise TypeError(f"ledger must be a PrivacyLedger, not {type(ledger).__name__}.")
    chosen = PrivacyLedger() if ledger is None else ledger
    chosen._shared = ledger is not None
    return chosen


def check_room(ledger: PrivacyLedger, *entries: Entry) -> None:
    """Raise if the ledger could not reserve the `entries`. Nothing is reserved."""
    if ledger._path is not None and not ledger._path.exists():
        ledger._read()
    ledger._check({known.id: known for known in (*entries, *ledger.entries)})


def absorb(ledger: PrivacyLedger, others: Iterable[Entry], cap: Cap | None = None) -> None:
    """Learn of spend that happened elsewhere. It is a fact, so the cap does not apply."""
    with ledger._editing() as entries:
        _merge(entries, others)
        _check_units(entries.values())
    if ledger._cap is None and not ledger._shared:
        ledger._cap, ledger._home = cap, this_process()


def in_one_write(ledger: PrivacyLedger, work: Callable[[], T]) -> T:
    """Record all the charges of `work` at its end, or none if it raises.

    Each is checked against the cap as it is made. What it paid for must not be used until then.
    """
    with ledger._editing() as entries:
        try:
            ledger._draft = entries
            return work()
        finally:
            ledger._draft = None


def last_known(ledger: PrivacyLedger, entry_id: str) -> Entry:
    """An entry as this process last saw it, without reading the ledger's file."""
    return ledger._entries[entry_id]


def ledger_text(ledger: PrivacyLedger) -> str:
    """The cap and entries in the stored form, which `parse_ledger` reads."""
    return ledger._sealed(ledger.entries)


def has_file(ledger: PrivacyLedger) -> bool:
    """Whether the ledger outlives its process."""
    return ledger._path is not None


def this_process() -> str:
    """A name that no other process has, on any machine."""
    return f"{_RUN}-{os.getpid()}"


def is_stray_copy(ledger: PrivacyLedger) -> bool:
    """Whether another process keeps the ledger in memory, and so would not see a charge."""
    return ledger._path is None and ledger._home != this_process()


def parse_ledger(text: str | bytes, origin: str) -> tuple[Cap | None, list[Entry]]:
    """The cap and entries of a stored ledger."""
    with unsealed("ledger", text, origin) as content:
        cap = content["cap"] and (check_epsilon(content["cap"][0]), check_delta(content["cap"][1]))
        return cap, [entry_from_json(item) for item in content["entries"]]


def epsilon_of(entries: Iterable[Entry], delta: float) -> float:
    """Epsilon at `delta` of all the entries together."""
    listed = list(entries)
    sgd = tuple(steps for entry in listed for steps in entry.sgd)
    return total(entry.cost for entry in listed).as_epsilon(delta, sgd)


def _merge(entries: Entries, others: Iterable[Entry]) -> None:
    for other in others:
        entries[other.id] = entries[other.id].merged(other) if other.id in entries else other


def _check_units(entries: Iterable[Entry]) -> None:
    units = {(entry.neighbours, entry.rows_per_person) for entry in entries}
    if len(units) > 1:
        named = " and ".join(f"neighbours={n!r}, rows_per_person={k}" for n, k in sorted(units))
        raise ValueError(
            f"One ledger cannot mix {named}: their epsilons protect different things. Give every "
            "fit the same neighbours and rows_per_person, or use another ledger."
        )
