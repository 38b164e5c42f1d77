"""The table of coefficients."""

import math
from dataclasses import dataclass

from torch import Tensor

from torchdpreg.estimators.report import Report, printable


@dataclass(frozen=True, repr=False)
class Summary:
    """Coefficients with their uncertainty, as text."""

    text: str

    @staticmethod
    def of(
        report: Report,
        names: list[str],
        table: Tensor,
        intercept: bool,
        level: float,
        r2: Tensor | None,
    ) -> "Summary":
        """`table` is (outputs, features + 1, 5): coefficient, unshrunk, error, low and high."""
        order = [-1] * intercept + list(range(table.shape[1] - 1))
        labels = [printable(names[j]) for j in order]
        pad = max(map(len, labels))
        titles = (
            "coef",
            "std err",
            "z",
            "P>|z|",
            f"[{(1 - level) / 2:.4g}",
            f"{(1 + level) / 2:.4g}]",
        )
        header = " " * pad + "".join(f"{title:>13}" for title in titles)
        private = "" if report.private else "  NOT PRIVATE (seeded)"
        lines = [
            f"{report.estimator}: epsilon {report.epsilon:.6g}, delta {report.delta:g}, "
            f"about {report.rows:,.0f} rows{private}"
        ]
        for k, output in enumerate(table.tolist()):
            facts = [f"Target {k}"] * (len(table) > 1)
            if r2 is not None and not math.isnan(estimate := float(r2.reshape(-1)[k])):
                facts.append(f"R-squared (private estimate) {estimate:.3f}")
            lines += [*facts, "=" * len(header), header, "-" * len(header)]
            for label, j in zip(labels, order, strict=True):
                value, unshrunk, error, low, high = output[j]
                z = unshrunk / error if 0 < error < math.inf else math.nan
                chance = math.erfc(abs(z) / math.sqrt(2))
                lines.append(
                    f"{label:<{pad}}{value:13.5g}{error:13.3g}{z:13.2f}{chance:13.3f}{low:13.5g}{high:13.5g}"
                )
            lines.append("=" * len(header))
        lines.append(
            "Errors include privacy noise. An infinite one was not resolved by this budget."
        )
        return Summary("\n".join(lines))

    def __str__(self) -> str:
        return self.text

    __repr__ = __str__
