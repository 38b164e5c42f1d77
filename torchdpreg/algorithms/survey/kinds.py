"""How to read an open column, given counts of its kinds of cell and of its common texts."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from torchdpreg.algorithms.survey.count import SIGNIFICANT
from torchdpreg.algorithms.survey.sizes import unselected
from torchdpreg.data.columns.features import kinds_of, numbers_of
from torchdpreg.data.columns.readings import Cell, Kind, Reading
from torchdpreg.data.schema import FEW_LEVELS

# A count is significant above this z-score. A false positive costs a column, or an idle feature.
DETECTION_Z = 3.0
# "Other" gets a feature on less evidence, since without one it is taken for the reference.
OTHER_Z = 2.0
# Numbers with a common word or bound among them, as in 0, 1, 2, 3+, are levels if so few values
# hold this part of them. With more values it is a measure, and the word stands for a gap.
SCALE_VALUES, SCALE_SHARE = 12, 0.8

TOO_EMPTY = "it has too few values for this budget to tell what it holds"
NO_LEVEL = "none of its values is common enough to publish, as with ids and free text"
ONE_LEVEL = "nearly all its rows have one value"
NO_ORDER = "its dates could have the day or the month first"

_NUMERIC = (Cell.NUMBER, Cell.PADDED, Cell.RANGE, Cell.QUANTITY)
_ORDERED = (Cell.DAY_FIRST, Cell.MONTH_FIRST, Cell.EITHER_ORDER)


@dataclass(frozen=True)
class Size:
    """Released counts of the rows that have a target, and of all rows; and the first's noise."""

    rows: float
    noise: float
    all_rows: float


@dataclass(frozen=True)
class KindCounts:
    """How many of a column's cells are each `Cell`, and the noise in each count."""

    counts: np.ndarray
    noise: float

    def seen(self, *kinds: Cell, z: float = DETECTION_Z) -> float:
        """The cells of those of these kinds whose counts are significant."""
        counts = self.counts[list(kinds)]
        return float(counts[counts > z * self.noise].sum())

    @property
    def majority(self) -> str | None:
        """What most cells are, if any stand out. Numbers win a tie."""
        totals = {
            "numbers": self.seen(*_NUMERIC),
            "dates": self.seen(Cell.DATE, *_ORDERED),
            "words": self.seen(Cell.TEXT, Cell.YES_OR_NO),
        }
        return max(totals, key=totals.__getitem__) if any(totals.values()) else None

    @property
    def has_units(self) -> bool:
        """Whether most cells are numbers, and most of those have a unit."""
        return self.majority == "numbers" and 2 * self.seen(Cell.QUANTITY) > self.seen(*_NUMERIC)


@dataclass(frozen=True)
class TextCounts:
    """A column's common texts and units, the noise in each count, and their threshold."""

    levels: dict[str, float]
    units: dict[str, float]
    noise: float
    threshold: float = 0.0

    def unit(self, kinds: KindCounts) -> str | None:
        """The unit that most of the column's quantities have, if there is one."""
        most = (u for u, count in self.units.items() if u and 2 * count > kinds.seen(Cell.QUANTITY))
        return max(most, key=self.units.__getitem__, default=None)


@dataclass
class Column:
    """What was found of one open column, with the share of ones in each feature if it is known."""

    reading: Reading
    rates: list[float] = field(default_factory=list)
    problem: str | None = None


def by_kinds(reading: Reading, kinds: KindCounts) -> Column | None:
    """The column, if its kinds of cell settle it. Otherwise its texts must be counted."""
    if kinds.majority is None:
        return _unread(TOO_EMPTY)
    if kinds.majority == "dates":
        day_first, orders = reading.day_first, [bool(kinds.seen(kind)) for kind in _ORDERED]
        if day_first is None and orders[0] != orders[1]:
            day_first = orders[0]
        if day_first is None and any(orders):
            return _unread(NO_ORDER)
        return Column(replace(reading, kind="dates", day_first=day_first))
    # A false positive here would cost a column of plain numbers a release, so it takes more.
    odd = [Cell.PADDED, Cell.QUANTITY, Cell.TEXT] + [Cell.RANGE] * bool(kinds.seen(Cell.NUMBER))
    if kinds.majority == "words" or kinds.has_units or kinds.seen(*odd, z=SIGNIFICANT):
        return None
    return Column(_as(reading, "numbers"))


def may_hold_levels(kinds: KindCounts | None, texts: TextCounts) -> bool:
    """Whether the column holds words or codes, so that more of its texts would be more levels."""
    if kinds is None or kinds.majority != "numbers":
        return True
    return _has_padding(kinds, texts) or _has_lettered_codes(texts)


def by_texts(
    reading: Reading,
    kinds: KindCounts | None,
    texts: TextCounts,
    size: Size,
    looks_up: bool = False,
) -> Column:
    """The column whose common texts were counted. With no `kinds` it is known to hold levels."""
    if kinds is not None and kinds.majority == "numbers":
        unit = texts.unit(kinds) if kinds.has_units else None
        if (unit or not kinds.has_units) and not _holds_codes(kinds, texts, unit):
            return Column(replace(_as(reading, "numbers"), unit=unit))
    many = looks_up and len(texts.levels) > FEW_LEVELS
    counts = unselected(texts.levels, texts.noise, texts.threshold) if many else texts.levels
    found = sum(counts.values())
    rest, rest_noise = size.rows - found, math.sqrt(size.noise**2 + len(counts) * texts.noise**2)
    # Among many levels the reference is no better a guess for a new one than any other is.
    other = many or rest > OTHER_Z * rest_noise
    if kinds is not None and kinds.majority == "words" and not kinds.seen(Cell.TEXT):
        # As yes or no, other text would cost its rows, so the rest must be none or not text.
        most_text = kinds.counts[Cell.TEXT] + DETECTION_Z * kinds.noise
        text = pa.array(list(counts), pa.string())
        if (rest < DETECTION_Z * rest_noise or rest > 2 * most_text) and all(
            kinds_of(text) == Cell.YES_OR_NO
        ):
            yes = float(numbers_of(text) @ np.array(list(counts.values())))
            return Column(_as(reading, "yes/no"), [yes / found] if 0 < yes < found else [])
    if not counts:
        return _unread(NO_LEVEL)
    if len(counts) == 1 and not other:
        return _unread(ONE_LEVEL)
    reference, rest = _reference(counts, texts.noise), max(rest, rest_noise / 2)
    levels = (reference, *sorted(counts.keys() - {reference}))
    ones = [counts[level] for level in levels[1:]] + [rest] * other
    reading = replace(_as(reading, "levels"), levels=levels, other=other)
    return Column(reading, [n / (found + rest * other) for n in ones])


def _holds_codes(kinds: KindCounts, texts: TextCounts, unit: str | None) -> bool:
    """Whether a column of mostly numbers is better read as levels."""
    text = pa.array(list(texts.levels), pa.string())
    looks, counts = kinds_of(text), np.array(list(texts.levels.values()))
    if _has_padding(kinds, texts):
        return len(counts) > 1
    readable = np.isfinite(numbers_of(text, unit)) & (unit is not None or looks != Cell.RANGE)
    numbers = kinds.seen(Cell.NUMBER) + (texts.units[unit] if unit else 0.0)
    # The commonest value is set aside, since a measure may have one spike, such as zero.
    top = counts[readable].max(initial=0.0)
    repeated, others = counts[readable].sum() - top, numbers - top
    if unit and top and others <= DETECTION_Z * math.sqrt(2) * texts.noise:
        return True  # One value, such as 4WD, shows no unit.
    if _has_lettered_codes(texts):
        return bool(2 * repeated >= others)
    odd = not readable.all()
    if unit:
        unmatched = kinds.seen(Cell.QUANTITY, Cell.TEXT) - texts.units[unit]
        odd |= unmatched > DETECTION_Z * math.hypot(kinds.noise, texts.noise)
    return bool(odd and readable.sum() <= SCALE_VALUES and repeated >= SCALE_SHARE * others)


def _has_padding(kinds: KindCounts, texts: TextCounts) -> bool:
    looks = kinds_of(pa.array(list(texts.levels), pa.string()))
    return bool(kinds.seen(Cell.PADDED, z=SIGNIFICANT) or any(looks == Cell.PADDED))


def _has_lettered_codes(texts: TextCounts) -> bool:
    """Whether a common text has digits and is no number, as V57 among diagnoses."""
    with_digits = [level for level in texts.levels if any(map(str.isdigit, level))]
    return any(kinds_of(pa.array(with_digits, pa.string())) == Cell.TEXT)


def _reference(counts: dict[str, float], noise: float) -> str:
    """The first by name of the levels that could be the commonest, but for noise and sampling."""
    top = max(counts.values())
    least = max(top - SIGNIFICANT * math.sqrt(2 * (top + noise**2)), top / 2)
    return min(level for level, count in counts.items() if count >= least)


def _as(reading: Reading, kind: Kind) -> Reading:
    return Reading(kind, na_values=reading.na_values)


def _unread(problem: str) -> Column:
    return Column(Reading("unread"), problem=problem)
