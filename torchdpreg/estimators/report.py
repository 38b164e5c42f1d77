"""What a fit remembers besides its buffers, and the report that is made from it."""

import textwrap
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

from torchdpreg.data.columns.readings import Level, Reading
from torchdpreg.data.schema import Schema
from torchdpreg.privacy.ledger import PrivacyLedger
from torchdpreg.privacy.records import Entry

# Columns that the report names for each reason, before it just counts them.
_MOST_NAMED = 12


@dataclass(frozen=True)
class FitRecord:
    """The public facts of one fit."""

    entry_id: str
    epsilon: float
    delta: float
    schema: Schema
    settings: dict[str, Any]
    left_out: tuple[tuple[str, str], ...]
    notes: tuple[str, ...]

    @property
    def text_column(self) -> str | None:
        """The column that the fit's backbone read, if it read a table."""
        return self.settings.get("text_column")


def printable(text: str) -> str:
    """A user's text with its control characters escaped, so that it cannot forge a line."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def shares_by_stage(entry: Entry, releases: int | None = None) -> dict[str, float]:
    """The share of the entry's mu squared that each stage took, in its first `releases`."""
    shares: dict[str, float] = {}
    for release in entry.releases[:releases]:
        if release.cost.mu:
            shares[release.stage] = (
                shares.get(release.stage, 0.0) + (release.cost.mu / entry.cost.mu) ** 2
            )
    return shares


def encoding_of(schema: Schema) -> dict[str, str]:
    """How each column is read, in words, but for those that are typed as numbers."""
    words = {j: "declared levels" for j, _ in schema.levels}
    words |= {j: _in_words(reading) + _marks(reading) for j, reading in schema.readings}
    return {schema.column_names[j]: words[j] for j in sorted(words)}


def _in_words(reading: Reading) -> str:
    if reading.kind == "levels":
        return f"found levels, and any other {'as (other)' if reading.other else 'as the first'}"
    if reading.kind in ("days", "dates"):
        order = {None: "", True: ", day first", False: ", month first"}[reading.day_first]
        return f"dates or times, in days{order * (reading.kind == 'dates')}"
    if reading.width:
        return f"vectors of {reading.width:,} numbers"
    if reading.unit:
        return f"numbers in {reading.unit!r}"
    return {"yes/no": "yes or no, as 1 or 0", "unread": "not read"}.get(reading.kind, "numbers")


def _marks(reading: Reading) -> str:
    return f"; missing if {_some(reading.na_values)}" if reading.na_values else ""


def _some(names: Sequence[object]) -> str:
    more = f" and {len(names) - _MOST_NAMED:,} more" * (len(names) > _MOST_NAMED)
    return ", ".join(printable(str(name)) for name in names[:_MOST_NAMED]) + more


@dataclass(frozen=True, repr=False)
class Report:
    """A fit's guarantee and findings. All of it is public or released."""

    estimator: str
    private: bool
    epsilon: float
    delta: float
    mu: float
    neighbours: str
    rows_per_person: int
    rows: float
    releases: int
    spend: dict[str, float]
    laplace_epsilon: float
    ledger_epsilon: float
    ledger_fits: int
    ledger_private: bool
    left_out: dict[str, str]
    notes: list[str]
    # How each column that was not typed as numbers is read, and the levels of those that hold text.
    encoding: dict[str, str] = field(default_factory=dict)
    levels: dict[str, list[Level]] = field(default_factory=dict)
    # The column of ids by which `rows_per_person` was enforced.
    person: str | None = None
    # The rows of `public=`, which the guarantee does not cover, and those of them with a label.
    public_rows: int = 0
    public_labels: int = 0

    @staticmethod
    def of(estimator: str, record: FitRecord, ledger: PrivacyLedger, rows: float) -> "Report":
        """The report of the fit that `record` describes."""
        entries = {entry.id: entry for entry in ledger.entries}
        if record.entry_id not in entries:
            raise ValueError("This model's ledger was replaced, and does not hold its fit.")
        entry = entries[record.entry_id]
        spent = entry.cost.as_epsilon(record.delta)
        return Report(
            estimator=estimator,
            private=not entry.seeded,
            # A fit that was resumed after further releases has cost more than was asked.
            epsilon=max(record.epsilon, spent),
            delta=record.delta,
            mu=entry.cost.mu,
            neighbours=entry.neighbours,
            rows_per_person=entry.rows_per_person,
            rows=rows,
            releases=len(entry.releases),
            spend=shares_by_stage(entry),
            laplace_epsilon=entry.cost.epsilon,
            ledger_epsilon=ledger.epsilon(record.delta),
            ledger_fits=len(entries),
            ledger_private=ledger.is_private,
            left_out=dict(record.left_out),
            notes=list(record.notes),
            person=record.schema.person,
            public_rows=record.settings.get("public_rows", 0),
            public_labels=record.settings.get("public_labels", 0),
            encoding=encoding_of(record.schema),
            levels={name: list(each) for name, each in record.schema.levels_by_name.items()},
        )

    def to_dict(self) -> dict[str, Any]:
        """The report as plain containers."""
        return asdict(self)

    def __str__(self) -> str:
        verb = "adding or removing" if self.neighbours == "add-remove" else "replacing"
        unit = (
            "one row"
            if self.rows_per_person == 1
            else f"one person, who has at most {self.rows_per_person} rows"
        )
        if self.person is not None:
            unit = (
                f"one person in {printable(self.person)}, of whose rows at most "
                f"{self.rows_per_person} were used"
            )
        spend = [f"{stage} {share:.1%}" for stage, share in self.spend.items()]
        if self.laplace_epsilon:
            spend.append(f"and epsilon {self.laplace_epsilon:.3g} on Laplace noise")
        counted = "usable, by a noisy count" if self.neighbours == "add-remove" else "in all"
        seeded = "" if self.ledger_private else " (NOT PRIVATE: it holds a seeded fit)"
        lines = [
            (
                "Guarantee",
                f"epsilon {self.epsilon:.6g}, delta {self.delta:g} (Gaussian mu {self.mu:.4g})",
            ),
            ("Protects", f"{verb} {unit} ({self.neighbours})"),
            ("Rows", f"about {self.rows:,.0f} {counted}"),
            ("Spend", f"{', '.join(spend)}; {self.releases} releases"),
            (
                "Ledger",
                f"epsilon {self.ledger_epsilon:.4g} in all, over {self.ledger_fits} fit(s){seeded}",
            ),
        ]
        if not self.private:
            lines.insert(
                0, ("NOT PRIVATE", "seed= makes the noise predictable; use it in tests only")
            )
        if self.public_rows:
            used = f"rows used: {self.public_rows:,}, with a label: {self.public_labels:,}"
            lines.append(("Public", f"{used}; the guarantee does not cover them"))
        lines += self._encoding_lines()
        for reason in dict.fromkeys(self.left_out.values()):
            names = [name for name, why in self.left_out.items() if why == reason]
            lines.append(("Left out", f"{_some(names)}: {reason}"))
        lines += [("Note", note) for note in self.notes]
        wrapped = (
            textwrap.fill(
                text,
                100,
                initial_indent=f"  {title:<12}",
                subsequent_indent=" " * 14,
                break_on_hyphens=False,
            )
            for title, text in lines
        )
        return "\n".join([self.estimator, *wrapped])

    __repr__ = __str__

    def _encoding_lines(self) -> list[tuple[str, str]]:
        lines = []
        for how in dict.fromkeys(self.encoding.values()):
            names = [name for name, words in self.encoding.items() if words == how]
            if how not in ("numbers", "not read"):
                lines.append(("Read", f"{_some(names)}: {how}"))
        shown = list(self.levels.items())[:_MOST_NAMED]
        lines += [("Levels", f"{printable(name)}: {_some(levels)}") for name, levels in shown]
        if len(self.levels) > _MOST_NAMED:
            lines.append(("Levels", f"of {len(self.levels) - _MOST_NAMED} more are in .levels"))
        return lines
