"""The table of coefficients: as text, as HTML and as a data frame."""

import html
import math
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
from torch import Tensor

from torchdpreg.algorithms.describe.caveats import EXPLANATIONS, Caveat
from torchdpreg.data.schema import Schema
from torchdpreg.estimators.report import Report, printable

# The terms that a note names, before it just counts them.
_MOST_NAMED = 8
# The features that are printed of a vector or of many levels. All would bury the other columns.
_SHOWN = 8
# A number is printed in full from this many decimal places to as many digits before the point.
_PLAIN_DIGITS = 7
# Users may take these by position, so a new one goes last.
_FRAME_COLUMNS = ("coef", "std_err", "z", "p_value", "low", "high", "note", "unshrunk")
_RATIO_COLUMNS = ("rate_ratio", "ratio_low", "ratio_high")
_RATIOS = (
    "The rate ratio is exp(coef): what one more unit, or a level, multiplies the mean by. The "
    "intercept's is the mean where every feature is zero."
)
_UNSHRUNK = (
    "coef is what the model predicts with. unshrunk is the estimate before shrinkage and ridge: z "
    "is unshrunk / std err, and the interval is centred on unshrunk and widened to hold coef."
)


def to_precision(value: float, error: float, digits: int = 2) -> str:
    """`value`, rounded where `error` has that many significant digits."""
    if not (0 < error < math.inf and math.isfinite(value)):
        return f"{value:.3g}"
    last = math.floor(math.log10(error)) - digits + 1
    first = math.floor(math.log10(max(abs(value), error)))
    value = round(value, -last) + 0.0  # Adding zero drops the sign of -0.
    if first > -_PLAIN_DIGITS + digits and first < _PLAIN_DIGITS:
        return f"{value:.{min(max(-last, 0), 16)}f}"
    return f"{value:.{min(first - last, 16)}e}"


@dataclass(frozen=True)
class Score:
    """A private estimate of how well an output fits the training rows."""

    name: str
    value: float
    # NaN in a model that was stored before errors were.
    error: float

    def text(self, level: float) -> str:
        reach = self.error * NormalDist().inv_cdf((1 + level) / 2)
        if not 0 < reach < math.inf:
            return f"{self.name} (private estimate) {self.value:.2f}"
        value, margin = (to_precision(v, reach / 2, digits=1) for v in (self.value, reach))
        return f"{self.name} (private estimate) {value} +/- {margin}"


@dataclass(frozen=True)
class Term:
    """One coefficient. `unshrunk` is its estimate before any shrinkage or ridge."""

    name: str
    caveat: Caveat
    coef: float
    unshrunk: float
    error: float
    low: float
    high: float

    def numbers(self) -> dict[str, float]:
        """The term's row, by the frame's names. An estimate with no error to judge it by is NaN."""
        error = math.inf if self.caveat else self.error
        z = self.unshrunk / error if 0 < error < math.inf else math.nan
        return {
            "coef": self.coef,
            "unshrunk": self.unshrunk if self.error < math.inf else math.nan,
            "std_err": error,
            "z": z,
            "p_value": math.erfc(abs(z) / math.sqrt(2)),
            "low": self.low,
            "high": self.high,
        }

    def ratios(self) -> dict[str, float]:
        """What the term multiplies the mean by under a log link, and the interval of that."""
        logs = np.array([self.coef, self.low, self.high])
        with np.errstate(over="ignore"):
            return dict(zip(_RATIO_COLUMNS, np.exp(logs).tolist(), strict=True))

    def cells(self, ratios: bool = False) -> list[str]:
        """The name and the numbers, with the digits that the error supports."""
        numbers = self.numbers()
        cells = {name: to_precision(value, self.error) for name, value in numbers.items()}
        cells |= {"z": f"{numbers['z']:.1f}", "p_value": f"{numbers['p_value']:.3f}"}
        if ratios:
            cells |= {name: to_precision(v, v * self.error) for name, v in self.ratios().items()}
        return [printable(self.name), *cells.values()]


@dataclass(frozen=True)
class Unshown:
    """The features that a printed table leaves out, by name, and what to call them."""

    names: frozenset[str] = frozenset()
    words: str = ""

    @staticmethod
    def of(schema: Schema, rates: Tensor) -> "Unshown":
        """All but the start of each long vector, and the commonest of each column's many levels."""
        names, spans, levels = schema.feature_names, schema.spans, list[int]()
        entries = [i for j in schema.vectors for i in spans[j][_SHOWN:]]
        for span in (spans[j] for j in schema.many_levelled):
            order = rates[span.start : span.stop].argsort(descending=True, stable=True)
            levels += (order[_SHOWN:] + span.start).tolist()
        kinds = {"more entries of vectors": entries, "rarer levels": levels}
        words = " and ".join(f"{len(some):,} {kind}" for kind, some in kinds.items() if some)
        return Unshown(frozenset(names[i] for i in entries + levels), words)


@dataclass(frozen=True, repr=False)
class Summary:
    """Coefficients with their uncertainty. Print it, show it in a notebook, or call `to_frame`."""

    report: Report
    level: float
    # For each output.
    terms: list[list[Term]]
    scores: list[list[Score]]
    # The terms that only `to_frame` has.
    unshown: Unshown = Unshown()
    # Whether the link is a logarithm, so that exp(coef) multiplies the mean.
    ratios: bool = False

    @property
    def text(self) -> str:
        """The table as plain text."""
        lines = [self._title()]
        for facts, rows in self._tables():
            pads = [max(len(row[i]) for row in rows) for i in range(len(rows[0]))]
            pads[1:] = [max(pad + 2, 11) for pad in pads[1:]]
            header, *body = (
                name.ljust(pads[0]) + "".join(map(str.rjust, cells, pads[1:]))
                for name, *cells in rows
            )
            rule = "=" * len(header)
            lines += [*facts, rule, header, "-" * len(header), *body, rule]
        notes = (textwrap.fill(note, 100, subsequent_indent="  ") for note in self._notes())
        return "\n".join([*lines, *notes])

    def to_frame(self) -> Any:
        """A pandas frame in full precision, by term; or with several targets, by target and term.

        Its columns are coef, std_err, z, p_value, low, high, a note on an infinite end, and
        unshrunk: the estimate before shrinkage and ridge, so that z is unshrunk / std_err. A
        log link adds rate_ratio, ratio_low and ratio_high.
        """
        try:
            import pandas
        except ImportError as error:
            raise ImportError("to_frame needs pandas: pip install pandas.") from error
        frame = pandas.DataFrame(
            [
                {"target": k, "term": term.name, "note": EXPLANATIONS[term.caveat]}
                | term.numbers()
                | term.ratios()
                for k, terms in enumerate(self.terms)
                for term in terms
            ],
            columns=["target", "term", *_FRAME_COLUMNS, *_RATIO_COLUMNS * self.ratios],
        ).set_index(["target", "term"])
        return frame if len(self.terms) > 1 else frame.droplevel("target")

    def _repr_html_(self) -> str:
        parts = [_element("p", self._title())]
        for facts, (header, *body) in self._tables():
            head = "".join(_element("th", cell) for cell in header)
            rows = "".join(
                f"<tr>{_element('th', name)}{''.join(_element('td', cell) for cell in cells)}</tr>"
                for name, *cells in body
            )
            parts += [_element("p", fact) for fact in facts]
            parts.append(f"<table><thead><tr>{head}</tr></thead><tbody>{rows}</tbody></table>")
        parts += [_element("p", note) for note in self._notes()]
        # Notebooks would typeset what lies between two dollar signs.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'

    def _title(self) -> str:
        report = self.report
        return (
            f"{report.estimator}: epsilon {report.epsilon:.6g}, delta {report.delta:g}, "
            f"about {report.rows:,.0f} rows{'' if report.private else '  NOT PRIVATE (seeded)'}"
        )

    def _tables(self) -> Iterator[tuple[list[str], list[list[str]]]]:
        """For each output, the lines above its table, and the table's cells."""
        ends = f"[{(1 - self.level) / 2:.4g}", f"{(1 + self.level) / 2:.4g}]"
        header = ["", "coef", "unshrunk", "std err", "z", "P>|z|", *ends]
        header += ["rate ratio", *ends] * self.ratios
        for k, (terms, scores) in enumerate(zip(self.terms, self.scores, strict=True)):
            facts = [f"Target {k}"] * (len(self.terms) > 1)
            facts += [score.text(self.level) for score in scores if not math.isnan(score.value)]
            shown = (term for term in terms if term.name not in self.unshown.names)
            yield facts, [header, *(term.cells(self.ratios) for term in shown)]

    def _notes(self) -> list[str]:
        notes = ["Errors include privacy noise.", _UNSHRUNK, *[_RATIOS] * self.ratios]
        if self.report.rows_per_person > 1:
            notes[0] += " They allow for a person's rows being related."
        if self.unshown.names:
            notes.append(f"{self.unshown.words} are in to_frame().")
        for caveat in list(Caveat)[1:]:
            flagged = (term.name for terms in self.terms for term in terms if term.caveat == caveat)
            if names := list(dict.fromkeys(flagged)):
                more = f" and {len(names) - _MOST_NAMED:,} more" * (len(names) > _MOST_NAMED)
                named = ", ".join(map(printable, names[:_MOST_NAMED])) + more
                notes.append(f"Infinite for {named}. {EXPLANATIONS[caveat]}")
        return notes

    def __str__(self) -> str:
        return self.text

    __repr__ = __str__


def _element(tag: str, text: str) -> str:
    return f"<{tag}>{html.escape(text)}</{tag}>"
