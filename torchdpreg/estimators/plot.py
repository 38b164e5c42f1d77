"""A fitted model as a figure. It reads buffers and the schema, which are all released or public."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtri

from torchdpreg.data.columns.names import find_columns
from torchdpreg.data.schema import Schema
from torchdpreg.estimators.fonts import add_fallback_fonts
from torchdpreg.estimators.report import FitRecord, printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# What fits on a page: panels, panels across, levels in a panel, coefficients, and outputs.
MOST_PANELS, ACROSS, MOST_LEVELS, MOST_COEFFICIENTS, MOST_OUTPUTS = 12, 4, 12, 40, 10
# The most panels that can be asked for by name, and the characters of a name that are shown.
MOST_NAMED, LONGEST_NAME = 64, 28
# A curve's ends are not drawn while they hold under this part of the rows.
THIN_END = 0.01
# An axis is logarithmic if half the knots lie within this part of the farthest from zero.
CROWDED = 0.08
# Dates further than this many days from 1970 are drawn as numbers: calendars end near there.
_MOST_DAYS = 500_000
# Users' names are never read as mathematics or TeX.
_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
NEEDS_MATPLOTLIB = "Plotting needs matplotlib: pip install 'torchdpreg[plot]'."


def can_plot() -> bool:
    """Whether matplotlib is installed."""
    return find_spec("matplotlib") is not None


@dataclass(frozen=True)
class Picture:
    """What to draw: a fit's record, its buffers as arrays, and the level of its intervals.

    `bounds` are a linear model's intervals (outputs, features, 2), if it has any.
    """

    record: FitRecord
    buffers: dict[str, np.ndarray]
    bounds: np.ndarray | None
    level: float
    private: bool

    def draw(self, columns: Sequence[str] | None = None, shown: bool = False) -> "Figure":
        """The figure. Only one that is to be `shown` is known to pyplot, which would keep it."""
        if not can_plot():
            raise ImportError(NEEDS_MATPLOTLIB)
        chosen = self._chosen(columns)
        figure = _new_figure(shown)
        what = (self._curves if "curves_" in self.buffers else self._coefficients)(figure, chosen)
        guarantee = f"epsilon {self.record.epsilon:g}" if self.private else "NOT PRIVATE (seeded)"
        figure.suptitle(f"{what}; {guarantee}", fontsize=11)
        if len(labels := self._outputs()) > 1:
            from matplotlib.lines import Line2D

            lines = [Line2D([], [], color=f"C{k}") for k in range(len(labels))]
            # A label that starts with an underscore would be dropped, so the texts are set after.
            legend = figure.legend(
                lines, ["-"] * len(lines), loc="outside right center", frameon=False
            )
            for text, label in zip(legend.get_texts(), labels, strict=True):
                text.set(text=_short(label), **_TEXT)
        add_fallback_fonts(figure)
        return figure

    @property
    def _schema(self) -> Schema:
        return self.record.schema

    def _outputs(self) -> list[str]:
        """A label for each output that is drawn."""
        classes = self.record.settings.get("classes", ())
        count = min(self.buffers["intercept_"].size, MOST_OUTPUTS)
        return [str(classes[k]) if len(classes) > 2 else f"target {k}" for k in range(count)]

    def _unit(self) -> str:
        settings = self.record.settings
        if "quantile" in settings:
            return f"{settings['quantile']:g} quantile"
        if "power" in settings:
            return "log mean"
        return "log-odds" if "classes" in settings else "prediction"

    def _table(self, name: str) -> np.ndarray:
        """A buffer with the outputs that are drawn as its first axis."""
        values = self.buffers[name]
        return (values if self.buffers["intercept_"].ndim else values[None])[:MOST_OUTPUTS]

    def _chosen(self, columns: Sequence[str] | None) -> list[int] | None:
        if columns is None:
            return None
        if isinstance(columns, str) or not 0 < len(columns) <= MOST_NAMED:
            raise ValueError(f"columns must be a list of 1 to {MOST_NAMED} column names.")
        return find_columns([str(name) for name in columns], self._schema.column_names)

    @cached_property
    def _strengths(self) -> np.ndarray:
        """About how far each feature moves the outputs. A level counts by how common it is."""
        sizes = np.abs(self._table("coef_")) * self.buffers["scale_"]
        if "curves_" in self.buffers:
            bent = (np.diff(self.buffers["knots_"], axis=0) > 0).sum(axis=0) > 1
            sizes = np.maximum(sizes, bent * np.median(np.abs(self._table("curves_")), axis=1))
        strengths: np.ndarray = sizes.max(axis=0)
        return strengths

    def _curves(self, figure: "Figure", chosen: list[int] | None) -> str:
        spans, strengths, title = self._schema.spans, self._strengths, "Each column's effect"
        if chosen is None:
            used = [j for j, span in enumerate(spans) if self.buffers["scale_"][span].any()]
            chosen = sorted(used or [0], key=lambda j: -math.hypot(*strengths[spans[j]]))
            if len(chosen) > MOST_PANELS:
                title = f"The {MOST_PANELS} strongest of {len(chosen)} columns' effects"
            chosen = chosen[:MOST_PANELS]
        down = math.ceil(len(chosen) / ACROSS)
        across = math.ceil(len(chosen) / down)
        figure.set_size_inches(max(2.9 * across + 0.6, 7.0), 2.5 * down + 0.6)
        indicators, panels = self._schema.indicators, list["Axes"]()
        for place, j in enumerate(chosen):
            name = self._schema.column_names[j]
            axes = figure.add_subplot(down, across, place + 1, sharey=panels[0] if panels else None)
            panels.append(axes)
            axes.axhline(0, color="0.7", linewidth=0.8)
            (self._levels if spans[j].start in indicators else self._curve)(axes, j)
            if j in self._schema.vectors:
                name = self._schema.feature_names[self._strongest(j)]
            axes.set_title(_short(name), fontsize=10, **_TEXT)
            axes.tick_params(labelsize=8, labelleft=place % across == 0)
            axes.spines[["top", "right"]].set_visible(False)
        figure.supylabel(f"added to the {self._unit()}", fontsize=10)
        return f"{title}, with {self.level * 100:g}% bands"

    def _strongest(self, column: int) -> int:
        """The feature whose curve stands for a column: its only one, unless it holds vectors."""
        span = self._schema.spans[column]
        return span[int(self._strengths[span].argmax())]

    @cached_property
    def _reach(self) -> np.ndarray:
        reach: np.ndarray = self._table("curve_errors_") * ndtri((1 + self.level) / 2)
        return reach

    def _curve(self, axes: "Axes", column: int) -> None:
        j = self._strongest(column)
        knots, curves = self.buffers["knots_"][:, j], self._table("curves_")[..., j]
        shown = _filled(self.buffers["knot_shares_"][:, j])
        places = knots[shown]
        if _set_scale(axes, places):  # A straight segment is bent on such an axis.
            places = np.interp(np.arange(0, len(places) - 0.95, 0.1), range(len(places)), places)
        else:  # More ticks, or such as 2007.5, run into each other in a panel this narrow.
            axes.locator_params(axis="x", nbins=5, steps=[1, 2, 5, 10])
        for k, (curve, reach) in enumerate(zip(curves, self._reach[..., j], strict=True)):
            line, low, high = (
                np.interp(places, knots, curve + side * reach) for side in (0, -1, 1)
            )
            axes.fill_between(places, low, high, color=f"C{k}", alpha=0.25, linewidth=0)
            axes.plot(places, line, color=f"C{k}", linewidth=1.4)
            axes.plot(knots[shown], curve[shown], ".", color=f"C{k}", markersize=3.5)
            if "missing_coef_" in self.buffers and (gap := self._table("missing_coef_")[k, j]):
                effect = gap + np.interp(self.buffers["fill_"][j], knots, curve)
                axes.axhline(effect, color=f"C{k}", linestyle=":", linewidth=1)
                axes.set_xlabel("dotted: a missing cell", fontsize=8)
        reading = dict(self._schema.readings).get(column)
        if reading and reading.kind in ("days", "dates") and np.abs(knots).max() < _MOST_DAYS:
            from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

            axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=2, maxticks=6))
            axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))

    def _levels(self, axes: "Axes", column: int) -> None:
        """The commonest levels' effects beside the reference, which comes first."""
        schema, name = self._schema, self._schema.column_names[column]
        known = [j for j in schema.spans[column] if self.buffers["scale_"][j]]
        drawn = sorted(sorted(known, key=lambda j: -self.buffers["mean_"][j])[: MOST_LEVELS - 1])
        effects, reach = self._table("coef_")[:, drawn], self._reach[..., drawn]
        for k, places in enumerate(_side_by_side(len(effects), len(drawn) + 1)):
            # A level's curve is straight, so its two ends err in opposite directions.
            errors = np.r_[0, reach[k, 0] + reach[k, -1]]
            axes.errorbar(places, np.r_[0, effects[k]], errors, fmt="o", markersize=4, c=f"C{k}")
        names = schema.feature_names
        reference = schema.levels_by_name.get(name, ["no"])[0]
        own = name in schema.levels_by_name
        labels = [reference, *(names[j][len(name) + 1 :] if own else "yes" for j in drawn)]
        texts = [_short(str(label), LONGEST_NAME // 2) for label in labels]
        slant: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
        crowded = max(map(len, texts)) * len(texts) > 36
        axes.set_xticks(range(len(texts)), texts, **_TEXT | (slant if crowded else {}))
        axes.set_xlim(-0.5, len(texts) - 0.5)
        if len(known) > len(drawn):
            axes.set_xlabel(f"and {len(known) - len(drawn):,} rarer levels", fontsize=8)

    def _coefficients(self, figure: "Figure", chosen: list[int] | None) -> str:
        schema, coefficients = self._schema, self._table("coef_")
        drawn, count = self._drawn(range(schema.inputs) if chosen is None else chosen)
        # In their own units the coefficients could not share an axis.
        levels = np.isin(drawn, list(schema.indicators))
        units = np.where(levels, 1.0, self.buffers["scale_"][drawn])
        figure.set_size_inches(7.5, 1.6 + 0.24 * len(drawn) * math.sqrt(len(coefficients)))
        axes = figure.add_subplot()
        axes.axvline(0, color="0.7", linewidth=0.8)
        for k, places in enumerate(_side_by_side(len(coefficients), len(drawn))):
            axes.plot(coefficients[k, drawn] * units, places, "o", markersize=4, color=f"C{k}")
            if self.bounds is not None:
                finite = np.isfinite(self.bounds[k, drawn]).all(axis=1)
                low, high = self.bounds[k, drawn][finite].T * units[finite]
                axes.hlines(places[finite], low, high, color=f"C{k}")
                for place in places[~finite]:
                    axes.axhline(place, color=f"C{k}", linestyle=":", linewidth=1)
        names = schema.feature_names
        axes.set_yticks(range(len(drawn)), [_short(names[j]) for j in drawn], fontsize=8, **_TEXT)
        axes.set_ylim(len(drawn) - 0.5, -0.5)
        axes.set_xlabel(f"added to the {self._unit()} by a level, or by one standard deviation")
        if len(coefficients) == 1:
            right = axes.secondary_yaxis("right", ylabel="coefficient")
            right.set_yticks(range(len(drawn)), [f"{c:.4g}" for c in coefficients[0, drawn]])
            right.tick_params(labelsize=8, length=0)
        title = "Coefficients"
        if len(drawn) < count:
            some = f"{len(drawn)}" if schema.many_levelled else f"The {len(drawn)} strongest"
            title = f"{some} of {count:,} coefficients"
        return title + f", with {self.level * 100:g}% intervals" * (self.bounds is not None)

    def _drawn(self, columns: Sequence[int]) -> tuple[list[int], int]:
        """The columns' strongest features, in their order, and the number that they have in all.

        Many levels would crowd out the other columns, so beyond a few they share what room is left.
        """

        def strongest(features: Sequence[int], most: int) -> list[int]:
            order = np.argsort(-self._strengths[list(features)], kind="stable")
            return [features[i] for i in order[:most]]

        spans, many = self._schema.spans, set(self._schema.many_levelled).intersection(columns)
        features = [j for c in columns if c not in many for j in spans[c]]
        room = max((MOST_COEFFICIENTS - len(features)) // max(len(many), 1), MOST_LEVELS)
        features += [j for c in sorted(many) for j in strongest(spans[c], room)]
        return sorted(strongest(features, MOST_COEFFICIENTS)), sum(len(spans[c]) for c in columns)


def _new_figure(shown: bool) -> "Figure":
    if shown:
        from matplotlib import pyplot

        return pyplot.figure(layout="constrained")
    from matplotlib.figure import Figure

    return Figure(layout="constrained")


def _filled(shares: np.ndarray) -> slice:
    """The knots to draw. Ends that hold next to no rows would take most of the axis."""
    count = int(np.count_nonzero(shares))
    first, last = (int(np.sum(np.cumsum(s) < THIN_END)) for s in (shares, shares[:count][::-1]))
    return slice(first, count - last) if count - last - first > 1 else slice(max(count, 1))


def _set_scale(axes: "Axes", knots: np.ndarray) -> bool:
    """Make the axis logarithmic if most knots would crowd near zero. Returns whether it did."""
    sizes = np.abs(knots[knots != 0])
    if len(sizes) < 5 or np.median(sizes) > CROWDED * sizes.max():
        return False
    if knots[0] > 0:
        axes.set_xscale("log")
    else:
        axes.set_xscale("symlog", linthresh=10 ** math.ceil(math.log10(sizes.min())))
    return True


def _side_by_side(outputs: int, places: int) -> np.ndarray:
    """Positions (outputs, places) at which the outputs' marks do not hide each other."""
    shifts = (np.arange(outputs) - (outputs - 1) / 2) * 0.6 / outputs
    return np.arange(places) + shifts[:, None]


def _short(name: str, most: int = LONGEST_NAME) -> str:
    text = printable(name)
    return text if len(text) <= most else text[: most - 1] + "…"
