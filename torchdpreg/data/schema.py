"""The public description of a table: its columns, how each is read, and the features they give."""

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any

import torch

from torchdpreg.data.columns.readings import NUMBERS, Level, Reading

Readings = tuple[tuple[int, Reading], ...]

# A fit holds several float64 matrices of features^2, and of features * outputs, entries.
MAX_FEATURES, MAX_OUTPUTS = 8192, 4096
# A regression looks levels up, so they are not among those features. It takes this many in all,
# and always looks up a column that has more than the second number.
MAX_LEVELS, FEW_LEVELS = 2**16, 32
FLOATS = {str(d): d for d in (torch.float16, torch.bfloat16, torch.float32, torch.float64)}


@dataclass(frozen=True)
class Schema:
    """Names, levels, widths and dtypes. Nothing in it comes from a value but by a release."""

    # The number of input columns, their names if they have any, and declared levels by position.
    inputs: int
    names: tuple[str, ...] | None = None
    levels: tuple[tuple[int, tuple[Level, ...]], ...] = ()
    # The number of targets, and whether y has one dimension.
    targets: int = 0
    flat_target: bool = True
    dtype: str = "torch.float64"
    # By position, how to read each column that is not plain numbers and has no declared levels.
    readings: Readings = ()
    # The column of ids by which each person's rows are capped. It is none of the inputs.
    person: str | None = None
    # Whether a feed adds each row's sample weight to y, after the targets.
    weighted: bool = False
    # As `readings`, by position among the targets.
    target_readings: Readings = ()
    # Whether the fit saw no gap, so that one in a new row is worth a warning.
    complete: bool = False
    # Whether a feed adds each row's exposure to y, after the targets and before any weight.
    exposed: bool = False

    @staticmethod
    def from_json(data: dict[str, Any]) -> "Schema":
        """The inverse of `dataclasses.asdict`, after a trip through JSON."""
        # Version 1 had numbers and declared levels only, and versions 2 and 3 read no targets.
        features, targets = (
            tuple((int(j), Reading.from_json(each)) for j, each in data.get(key, ()))
            for key in ("readings", "target_readings")
        )
        return Schema(
            int(data["inputs"]),
            data["names"] and tuple(data["names"]),
            tuple((j, tuple(levels)) for j, levels in data["levels"]),
            int(data["targets"]),
            bool(data["flat_target"]),
            str(FLOATS[data["dtype"]]),
            features,
            data.get("person"),
            bool(data.get("weighted")),
            targets,
            bool(data.get("complete")),
            bool(data.get("exposed")),
        )

    @property
    def width(self) -> int:
        """The number of features: a column with levels gives one for each but its first."""
        return self.inputs + sum(width - 1 for width in self._widths().values())

    @property
    def packed_width(self) -> int:
        """The entries of a packed row, in which a column with levels is one."""
        return self.inputs + sum(width - 1 for width in self.vectors.values())

    @property
    def level_features(self) -> dict[int, int]:
        """The number of features of each column with levels."""
        declared = {j: len(levels) - 1 for j, levels in self.levels}
        return declared | {j: len(r.levels) - 1 + r.other for j, r in self.readings if r.levels}

    @property
    def many_levelled(self) -> list[int]:
        """The columns whose levels are too many to list."""
        return sorted(j for j, size in self.level_features.items() if size > FEW_LEVELS)

    @property
    def vectors(self) -> dict[int, int]:
        """The width of each column of vectors."""
        return {j: reading.width for j, reading in self.readings if reading.width}

    @property
    def spans(self) -> list[range]:
        """The features of each column."""
        return self._spans(self._widths())

    @property
    def entries(self) -> list[range]:
        """The entries of each column in a packed row."""
        return self._spans(self.vectors)

    @property
    def sources(self) -> tuple[list[int], list[int]]:
        """For each feature: its entry in a packed row, and the number there of its level, or 0."""
        levels, entries, numbers = self.level_features, list[int](), list[int]()
        for j, own in enumerate(self.entries):
            entries += [own.start] * levels[j] if j in levels else own
            numbers += range(1, levels[j] + 1) if j in levels else [0] * len(own)
        return entries, numbers

    @property
    def column_names(self) -> Sequence[str]:
        """A name for each column. Unnamed ones are x0, x1 and so on."""
        return self.names or [f"x{j}" for j in range(self.inputs)]

    @property
    def feature_names(self) -> list[str]:
        """A name for each feature, such as `cut=Ideal` for a level, or `embedding[0]`."""
        ends = {j: [f"={label}" for label in labels] for j, labels in self._labels().items()}
        ends |= {j: [f"[{i}]" for i in range(width)] for j, width in self.vectors.items()}
        return [name + end for j, name in enumerate(self.column_names) for end in ends.get(j, [""])]

    @property
    def indicators(self) -> frozenset[int]:
        """The features that encode a level, or yes and no, and so can only be 0 or 1."""
        spans, columns = self.spans, (*self.level_features, *self._of_kind("yes/no"))
        return frozenset(i for j in columns for i in spans[j])

    @property
    def all_readings(self) -> dict[int, Reading]:
        """The readings by position, with the targets numbered on from the last column."""
        return dict(self.readings) | {self.inputs + k: each for k, each in self.target_readings}

    @property
    def is_open(self) -> bool:
        """Whether a survey has anything to settle."""
        return bool(self.open_columns or self.open_targets)

    @property
    def open_targets(self) -> tuple[int, ...]:
        """The targets that may have a unit, numbered as in `all_readings`."""
        return tuple(self.inputs + k for k, reading in self.target_readings if reading.is_open)

    @property
    def open_columns(self) -> tuple[int, ...]:
        """The columns that a survey has yet to settle."""
        return tuple(j for j, reading in self.readings if reading.is_open)

    @property
    def gappy_columns(self) -> list[int]:
        """The columns whose features can be missing. Found levels have "other" for that."""
        whole = self._of_kind("levels", "unread")
        return [j for j in range(self.inputs) if j not in whole]

    @property
    def needed_columns(self) -> list[int]:
        """The columns that the features are read from."""
        return sorted(set(range(self.inputs)) - self._of_kind("unread"))

    @property
    def needed_names(self) -> list[str]:
        """Their names."""
        names = self.column_names
        return [names[j] for j in self.needed_columns]

    @property
    def levels_by_name(self) -> dict[str, tuple[Level, ...]]:
        """The levels of each text column, declared or found."""
        found = [(j, reading.levels) for j, reading in self.readings if reading.levels]
        return {self.column_names[j]: levels for j, levels in sorted([*self.levels, *found])}

    def columns_of(self, features: Sequence[int]) -> list[str]:
        """The names of the columns that these features come from, each once."""
        names, ends = self.column_names, [span.stop for span in self.spans]
        return list(dict.fromkeys(names[bisect_right(ends, j)] for j in features))

    def with_readings(self, readings: Mapping[int, Reading]) -> "Schema":
        """The schema with some readings changed, numbered as in `all_readings`."""
        every = (self.all_readings | dict(readings)).items()
        features = tuple((j, each) for j, each in every if j < self.inputs)
        targets = tuple((j - self.inputs, each) for j, each in every if j >= self.inputs)
        return replace(self, readings=features, target_readings=targets)

    def unsurveyed(self) -> "Schema":
        """The schema of a fit that makes no survey, which reads open columns as numbers."""

        def closed(readings: Readings) -> Readings:
            every = (
                (j, replace(NUMBERS, na_values=r.na_values) if r.is_open else r)
                for j, r in readings
            )
            return tuple(item for item in every if item[1] != NUMBERS)

        features, targets = closed(self.readings), closed(self.target_readings)
        return replace(self, readings=features, target_readings=targets)

    def _of_kind(self, *kinds: str) -> set[int]:
        return {j for j, reading in self.readings if reading.kind in kinds}

    def _widths(self) -> dict[int, int]:
        return self.level_features | self.vectors

    def _spans(self, several: Mapping[int, int]) -> list[range]:
        widths = (several.get(j, 1) for j in range(self.inputs))
        return [range(*ends) for ends in pairwise(accumulate(widths, initial=0))]

    def _labels(self) -> dict[int, Sequence[Level]]:
        """By column, the levels that have a feature."""
        labels: dict[int, Sequence[Level]] = {j: levels[1:] for j, levels in self.levels}
        return labels | {j: reading.labels for j, reading in self.readings if reading.levels}
