"""The privacy spend as scalars and text, for TensorBoard or any other logger."""

import textwrap
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torchdpreg.estimators.report import Report, shares_by_stage
from torchdpreg.privacy.ledger import PrivacyLedger, epsilon_of
from torchdpreg.privacy.records import total


class SpendLog:
    """Tells a logger of each release of one fit once.

    The step is the release's number in the ledger: a batch counter would give away the row count.
    Epsilon includes the ledger's other fits, and a finished fit counts its whole reservation.
    """

    def __init__(
        self,
        ledger: PrivacyLedger,
        entry_id: str,
        delta: float,
        log_scalars: Callable[[dict[str, float], int], None],
        log_text: Callable[[str, str, int], None],
    ) -> None:
        self._ledger, self.entry_id, self._delta = ledger, entry_id, delta
        self._log_scalars, self._log_text = log_scalars, log_text
        self._logged = 0

    @staticmethod
    def to_writer(writer: Any, ledger: PrivacyLedger, entry_id: str, delta: float) -> "SpendLog":
        """A log to a TensorBoard `SummaryWriter`."""

        def log_scalars(scalars: dict[str, float], step: int) -> None:
            for tag, value in scalars.items():
                writer.add_scalar(tag, value, step)

        def log_text(tag: str, text: str, step: int) -> None:
            writer.add_text(tag, text, step)
            writer.flush()

        return SpendLog(ledger, entry_id, delta, log_scalars, log_text)

    def update(self, report: Report | None = None) -> None:
        """Log the new releases; and with the `report` of the finished fit, the end."""
        others = {entry.id: entry for entry in self._ledger.entries}
        entry = others.pop(self.entry_id)
        offset = sum(len(other.releases) + 1 for other in others.values())
        last = len(entry.releases) + (report is not None)
        for number in range(self._logged + 1, last + 1):
            released = total(release.cost for release in entry.releases[:number])
            cost = released if number <= len(entry.releases) else entry.cost
            so_far = [*others.values(), replace(entry, reserved=cost, releases=())]
            scalars = {
                "privacy/epsilon": epsilon_of(so_far, self._delta),
                "privacy/delta": self._delta,
                "privacy/mu": total(item.cost for item in so_far).mu,
                "privacy/budget_left": max(1 - (cost.mu / entry.cost.mu) ** 2, 0.0),
            }
            shares = shares_by_stage(entry, number).items()
            self._log_scalars(
                scalars | {f"privacy/spend/{k}": v for k, v in shares}, offset + number
            )
        self._logged = last
        if report is not None:
            # An indented block is code to Markdown, so column names stay plain text.
            self._log_text("privacy/report", textwrap.indent(str(report), "    "), offset + last)


def check_writer(writer: Any) -> None:
    """Refuse, before any spend, a writer that could not take the log."""
    if writer is not None and not all(
        hasattr(writer, n) for n in ("add_scalar", "add_text", "flush")
    ):
        raise TypeError(f"writer must be a SummaryWriter, not {type(writer).__name__}.")
