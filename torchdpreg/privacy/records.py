"""The immutable records in a ledger, how they compose, and their stored form."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from torchdpreg.privacy.accounting import epsilon_for, epsilon_with_sgd

NEIGHBOURS = ("add-remove", "replace")


@dataclass(frozen=True)
class Cost:
    """Gaussian spend as `mu`, beside the `epsilon` of Laplace noise and thresholds' `delta`."""

    mu: float = 0.0
    epsilon: float = 0.0
    delta: float = 0.0

    def __post_init__(self) -> None:
        if not all(0 <= part < math.inf for part in (self.mu, self.epsilon, self.delta)):
            raise ValueError("a privacy cost must be finite and not negative")

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(
            math.hypot(self.mu, other.mu), self.epsilon + other.epsilon, self.delta + other.delta
        )

    def at_least(self, other: "Cost") -> "Cost":
        """The least cost that covers both."""
        return Cost(
            max(self.mu, other.mu), max(self.epsilon, other.epsilon), max(self.delta, other.delta)
        )

    def as_epsilon(self, delta: float, sgd: tuple[tuple[float, float, int], ...] = ()) -> float:
        """Epsilon at `delta`. Thresholds take their delta first, and Laplace noise adds."""
        rest = delta - self.delta
        if rest <= 0:
            return math.inf
        if sgd:
            return self.epsilon + epsilon_with_sgd(self.mu, sgd, rest)
        return self.epsilon + epsilon_for(self.mu, rest)


@dataclass(frozen=True)
class Release:
    """One noisy sum: what it was, how far one person can move it, and what it cost."""

    id: str
    stage: str
    statistic: str
    mechanism: str
    sensitivity: float
    noise_scale: float
    cost: Cost


@dataclass(frozen=True)
class Entry:
    """One fit: its reservation and the releases made under it. Or one run of DP-SGD."""

    id: str
    label: str
    neighbours: str
    rows_per_person: int
    reserved: Cost
    seeded: bool = False
    releases: tuple[Release, ...] = ()
    sgd: tuple[tuple[float, float, int], ...] = ()

    @property
    def released(self) -> Cost:
        """The cost of the releases so far."""
        return total(release.cost for release in self.releases)

    @property
    def cost(self) -> Cost:
        """What the entry counts for. Only a fit resumed twice releases more than it reserved."""
        return self.reserved.at_least(self.released)

    def merged(self, other: "Entry") -> "Entry":
        """All that two copies of one entry know between them."""
        known = {release.id for release in self.releases}
        return replace(
            self,
            reserved=self.reserved.at_least(other.reserved),
            seeded=self.seeded or other.seeded,
            releases=self.releases + tuple(r for r in other.releases if r.id not in known),
        )


def total(costs: Iterable[Cost]) -> Cost:
    """The composition of `costs`."""
    listed = list(costs)
    return Cost(
        math.hypot(*(cost.mu for cost in listed)),
        math.fsum(cost.epsilon for cost in listed),
        math.fsum(cost.delta for cost in listed),
    )


def entry_to_json(entry: Entry) -> dict[str, Any]:
    """An entry as plain containers."""
    releases = [{**vars(release), "cost": dict(vars(release.cost))} for release in entry.releases]
    return {**vars(entry), "reserved": dict(vars(entry.reserved)), "releases": releases}


def entry_from_json(data: dict[str, Any]) -> Entry:
    """The inverse of `entry_to_json`."""
    releases = tuple(Release(**{**item, "cost": Cost(**item["cost"])}) for item in data["releases"])
    sgd = tuple((float(noise), float(rate), int(steps)) for noise, rate, steps in data["sgd"])
    return Entry(**{**data, "reserved": Cost(**data["reserved"]), "releases": releases, "sgd": sgd})
