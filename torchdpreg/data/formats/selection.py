"""Which columns of a file are wanted, and which of them are text."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

from torchdpreg.data.encoding.values import tidy
from torchdpreg.data.schema import Levels, find_columns, undeclared_text


@dataclass(frozen=True)
class Selection:
    """The targets, the features (by default every other named column), and declared levels."""

    targets: tuple[str, ...]
    features: tuple[str, ...] | None
    levels: Levels
    # Whether text with no declared levels is let through, to be reported on.
    any_text: bool = False

    @property
    def named(self) -> tuple[str, ...]:
        """The columns that the user named, of which a header has at least one."""
        return (*self.targets, *(self.features or ()))

    @property
    def least_columns(self) -> int:
        """A line with fewer names than this is a title, not the header."""
        return 2 if self.features is None else min(len(self.named), 2)

    @property
    def level_text(self) -> str:
        """All the declared levels, run together."""
        return "".join(str(level) for levels in self.levels.values() for level in levels)

    def has_levels(self, name: str) -> bool:
        """Whether levels were declared for this column."""
        return tidy(name) in map(tidy, self.levels)

    def resolve(self, names: Sequence[str], path: Path) -> dict[str, int]:
        """The position in `names` of each feature, then of each target."""
        try:
            targets = find_columns(self.targets, names)
            features = self.features
            if features is None:
                features = tuple(n for j, n in enumerate(names) if n and j not in targets)
            positions = [*find_columns(features, names), *targets]
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
        if not features or len(set(positions)) < len(positions):
            raise ValueError(f"{path}: name at least one feature, and no column twice.")
        return dict(zip((*features, *self.targets), positions, strict=True))

    def check_text(self, text: Collection[str]) -> None:
        """Refuse a text feature whose levels were not declared."""
        for name in () if self.any_text else sorted(text):
            if name not in self.targets and not self.has_levels(name):
                raise undeclared_text(name)
