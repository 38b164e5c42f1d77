"""The one gate: the only place where a sum over private rows becomes a public value."""

import json
import math
import uuid
from collections import Counter
from dataclasses import dataclass
from typing import Any, Protocol, TypeGuard, runtime_checkable

import numpy as np
from scipy.special import ndtri

from torchdpreg.errors import StateError
from torchdpreg.privacy.ledger import PrivacyLedger
from torchdpreg.privacy.noise import GAUSSIAN, LAPLACE, Bits, add_noise, grid_for, random_bits
from torchdpreg.privacy.records import Cost, Entry, Release

# Counts in bins, keyed by (column, number or text), of which only the occupied ones are listed.
SparseCounts = Counter[tuple[int, Any]]
Sum = np.ndarray | SparseCounts

# Shares are floats, so theirs may sum a hair past one; each is shaded by more than that hair.
_SHARE_TOLERANCE = 1e-12
_SHADE = 1 - 1e-11


class Bounded(Protocol):
    """What the gate needs to know of a statistic."""

    @property
    def mechanism(self) -> str:
        """One of "gaussian", "laplace" and "threshold" (Laplace noise on sparse counts)."""

    def sensitivity(self, neighbours: str) -> float:
        """How far one row can move the sum: in L2 for Gaussian noise, otherwise in L1."""


@runtime_checkable
class Thresholded(Bounded, Protocol):
    """Gaussian counts of texts, which are shown only past a threshold."""

    @property
    def floor(self) -> int:
        """The least exact count that gets a noisy one."""

    @property
    def keys_per_row(self) -> int:
        """The most counts that one row adds 1 to."""

    @property
    def delta_share(self) -> float:
        """The part of the fit's delta that pays for the threshold."""


def is_thresholded(statistic: object) -> TypeGuard[Thresholded]:
    """`isinstance(statistic, Thresholded)`, which takes as long as a small release does."""
    return hasattr(statistic, "floor") and hasattr(statistic, "keys_per_row")


@dataclass(frozen=True)
class Terms:
    """The public terms of one fit: what it may spend, and on whose behalf."""

    cost: Cost
    neighbours: str
    rows_per_person: int = 1
    seed: int | None = None

    def entry(self, label: str) -> Entry:
        """A new reservation on these terms."""
        unit = (self.neighbours, self.rows_per_person)
        return Entry(uuid.uuid4().hex, label, *unit, self.cost, seeded=self.seed is not None)

    def cost_of(self, statistic: Bounded, share: float) -> Cost:
        """The cost of a `share` of mu squared, or for Laplace noise of the Laplace epsilon."""
        share *= _SHADE
        if statistic.mechanism == "gaussian":
            delta = self.cost.delta * statistic.delta_share if is_thresholded(statistic) else 0.0
            return Cost(mu=self.cost.mu * math.sqrt(share), delta=delta)
        delta = self.cost.delta * share if statistic.mechanism == "threshold" else 0.0
        return Cost(epsilon=self.cost.epsilon * share, delta=delta)

    def sensitivity(self, statistic: Bounded) -> float:
        """How far one person can move the statistic."""
        return self.rows_per_person * statistic.sensitivity(self.neighbours)

    def noise_scale(self, statistic: Bounded, share: float) -> float:
        """The Gaussian standard deviation, or Laplace scale, that `share` pays for."""
        cost = self.cost_of(statistic, share)
        return self.sensitivity(statistic) / (cost.mu or cost.epsilon)


@dataclass(frozen=True)
class Released:
    """A public value, and the scale of the noise in each of its entries.

    Sparse counts come out as rows of (column, bin, noisy count), and levels for `read_levels`.
    """

    value: np.ndarray
    noise: float


class Gate:
    """Charges one fit's releases to a ledger, and adds their noise."""

    def __init__(self, ledger: PrivacyLedger, terms: Terms, entry_id: str) -> None:
        self.ledger, self.terms, self.entry_id = ledger, terms, entry_id
        self._used = {"gaussian": 0.0, "laplace": 0.0}
        self._count = 0
        self._delta_used = 0.0

    @classmethod
    def reserve(cls, ledger: PrivacyLedger, terms: Terms, label: str) -> "Gate":
        """Reserve a whole fit's budget. A ledger that cannot pay raises, and is unchanged."""
        entry = terms.entry(label)
        ledger._reserve(entry)
        return cls(ledger, terms, entry.id)

    @classmethod
    def reopen(cls, ledger: PrivacyLedger, terms: Terms, entry_id: str) -> "Gate":
        """Take up the reservation of a fit that was interrupted."""
        entry = next((entry for entry in ledger.entries if entry.id == entry_id), None)
        unit = (terms.neighbours, terms.rows_per_person, terms.seed is not None)
        if entry is None or (entry.neighbours, entry.rows_per_person, entry.seeded) != unit:
            raise StateError(
                "The checkpoint is of a fit with another neighbours, rows_per_person or seed. "
                "Resume with the same arguments."
            )
        return cls(ledger, terms, entry_id)

    def count(self, statistic: Bounded, share: float) -> None:
        """Take a share out of the fit's total: for a new release, or one from a checkpoint."""
        pool = "gaussian" if statistic.mechanism == "gaussian" else "laplace"
        if not 0 < share <= 1 + _SHARE_TOLERANCE - self._used[pool]:
            raise RuntimeError("A release asked for more than its fit reserved. This is a bug.")
        if is_thresholded(statistic):
            reserved = self.terms.cost.delta and not self.terms.cost.epsilon
            if not (reserved and 0 < statistic.delta_share <= 1 - self._delta_used):
                raise RuntimeError("No delta is reserved for this threshold. This is a bug.")
            self._delta_used += statistic.delta_share
        self._used[pool] += share
        self._count += 1

    def resume(self) -> None:
        """Reserve what the rest of the fit needs, on top of all that other runs released."""
        whole = self.terms.cost
        gaussian, laplace = (max(1 - used, 0.0) * _SHADE for used in self._used.values())
        # The levels' delta is reserved already. Should they be released again, it is charged then.
        delta = whole.delta * laplace if whole.epsilon else 0.0
        needed = Cost(whole.mu * math.sqrt(gaussian), whole.epsilon * laplace, delta)
        self.ledger._extend(self.entry_id, needed)

    def release(self, stage: str, statistic: Bounded, share: float, exact: Sum) -> Released:
        """Charge the ledger, return `exact` with noise, and erase `exact`."""
        try:
            self.count(statistic, share)
            scale = self.terms.noise_scale(statistic, share)
            cost = self.terms.cost_of(statistic, share)
            sensitivity = self.terms.sensitivity(statistic)
            name, mechanism = type(statistic).__name__, statistic.mechanism
            record = Release(
                uuid.uuid4().hex[:16], stage, name, mechanism, sensitivity, scale, cost
            )
            self.ledger._charge(self.entry_id, record)
            bits = random_bits(self.terms.seed, f"release {self._count}")
            if isinstance(exact, Counter) and is_thresholded(statistic):
                return Released(self._common_levels(exact, statistic, record, bits), scale)
            if isinstance(exact, Counter):
                return Released(self._stable_bins(exact, record, bits), scale)
            law = GAUSSIAN if mechanism == "gaussian" else LAPLACE
            return Released(add_noise(exact, scale, law, bits), scale)
        finally:
            if isinstance(exact, Counter):
                exact.clear()
            else:
                exact.fill(0.0)

    def _stable_bins(self, counts: SparseCounts, record: Release, bits: Bits) -> np.ndarray:
        keys = sorted(counts)
        exact = np.array([counts[key] for key in keys], dtype=np.float64)
        noisy = add_noise(exact, record.noise_scale, LAPLACE, bits)
        table = np.column_stack([np.array(keys, dtype=np.float64).reshape(-1, 2), noisy])
        stable: np.ndarray = table[noisy > threshold_for(record, self.terms.rows_per_person)]
        return stable

    def _common_levels(
        self, counts: SparseCounts, statistic: Thresholded, record: Release, bits: Bits
    ) -> np.ndarray:
        """The bytes of a JSON list of (column, text, noisy count), in the order of the texts."""
        keys = sorted(key for key, count in counts.items() if count >= statistic.floor)
        exact = np.array([counts[key] for key in keys], dtype=np.float64)
        noisy = add_noise(exact, record.noise_scale, GAUSSIAN, bits)
        threshold = level_threshold(record, statistic, self.terms)
        shown = [
            (*key, count)
            for key, count in zip(keys, noisy.tolist(), strict=True)
            if count > threshold
        ]
        return np.frombuffer(bytearray(json.dumps(shown, ensure_ascii=False), "utf-8"), np.uint8)


def read_levels(released: np.ndarray) -> list[tuple[int, str, float]]:
    """The column, text and noisy count of each level in a release."""
    return [(column, text, count) for column, text, count in json.loads(released.tobytes())]


def level_threshold(record: Release, statistic: Thresholded, terms: Terms) -> float:
    """The noisy count that a level must pass to be shown.

    On the counts that reach the floor in both of two neighbouring data sets, the release is a
    Gaussian mechanism. One person lifts at most `rows_per_person * keys_per_row` others to the
    floor, each to under `floor + rows_per_person`, and the chance that any of those shows is held
    under delta. So on either data set the release is, with chance 1 - delta, that Gaussian
    mechanism: its mu composes as usual, and its delta adds. The grid's rounding adds one cell.

    The argument holds for any floor, columns and noise that earlier releases chose. So a fit may
    count twice, if the two deltas sum to no more than the one that it reserved.
    """
    return _threshold(record.noise_scale, record.cost.delta, statistic, terms.rows_per_person)


def planned_threshold(statistic: Thresholded, share: float, terms: Terms) -> float:
    """The `level_threshold` that a release for this `share` would have."""
    noise, delta = terms.noise_scale(statistic, share), terms.cost_of(statistic, share).delta
    return _threshold(noise, delta, statistic, terms.rows_per_person)


def _threshold(noise: float, delta: float, statistic: Thresholded, people: int) -> float:
    deviations = -float(ndtri(delta / (people * statistic.keys_per_row)))
    return statistic.floor - 1 + people + grid_for(noise) + noise * deviations


def threshold_for(record: Release, rows_per_person: int) -> float:
    """The noisy count that a bin of a sparse histogram must pass to be shown.

    One person fills at most `sensitivity` bins alone, each with at most `rows_per_person` rows.
    The chance that any of them shows is held under delta / (1 + exp(epsilon)), which pays for
    that event on both of two neighbouring data sets. The grid's rounding adds one cell.
    """
    odds = math.log(record.sensitivity / record.cost.delta) + np.logaddexp(0, record.cost.epsilon)
    return rows_per_person + grid_for(record.noise_scale) + record.noise_scale * float(odds)
