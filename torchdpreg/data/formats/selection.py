"""Which columns of a file are wanted. All of it comes from the user's arguments."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from pathlib import Path
from typing import Self

from torchdpreg.data.columns.names import Column, check_names, find_columns, present, tidy
from torchdpreg.data.declared import Declared
from torchdpreg.data.schema import MAX_FEATURES
from torchdpreg.options import about


@dataclass(frozen=True)
class Selection:
    """The targets, the features (by default every other named column), and what was declared."""

    targets: tuple[str, ...]
    features: tuple[str, ...] | None
    declared: Declared
    # A name for each of the file's columns, if it has no header.
    names: tuple[str, ...] | None = None
    exclude: tuple[str, ...] = ()
    # Whether the features are a fitted model's, and so are known to be names.
    fitted: bool = False
    # Whether errors may repeat the targets. A list of them could be somebody's values.
    quotable: bool = True
    # The keys of JSON Lines that hold vectors, once a first file or a fit has settled that.
    vectors: tuple[str, ...] | None = None
    # Whether the file may lack some of the features.
    optional: bool = False

    def __post_init__(self) -> None:
        named = [name for name in self.names or () if name]
        if self.names is not None and (not named or len(set(named)) < len(named)):
            raise about(ValueError("names must list the file's columns, each once."), "names")

    @classmethod
    def of(
        cls,
        target: Column | Sequence[Column] | None,
        features: Sequence[Column] | None = None,
        declared: Declared | None = None,
        names: Sequence[Column] | None = None,
        exclude: Sequence[Column] | None = None,
    ) -> Self:
        """A selection from a user's arguments, checked."""
        one = isinstance(target, str | Integral)
        return cls(
            check_names("target", [target] if one else target) or (),
            check_names("features", features),
            declared or Declared(),
            check_names("names", names),
            check_names("exclude", exclude) or (),
            quotable=one or target is None,
        )

    @property
    def named(self) -> tuple[str, ...]:
        """The wanted columns that the user named, of which a header has at least one."""
        return (*self.targets, *(self.features or ()))

    @property
    def typed(self) -> tuple[str, ...]:
        """Every name of a column that is among the arguments, and so is public."""
        return (
            *self.named,
            *self.declared.levels,
            *self.declared.names,
            *self.exclude,
            *self._people,
        )

    @property
    def least_columns(self) -> int:
        """A line with fewer names than this is a title, not the header."""
        return 2 if self.features is None else min(len(self.named), 2 - self.optional)

    @property
    def level_text(self) -> str:
        """All the declared levels, run together."""
        return "".join(str(level) for levels in self.declared.levels.values() for level in levels)

    @property
    def _people(self) -> tuple[str, ...]:
        return () if self.declared.person is None else (self.declared.person,)

    def is_verbatim(self, name: str) -> bool:
        """Whether a column's cells are labels, to be left as they are spelled."""
        labels = (*self.declared.levels, *self.declared.categorical, *self._people)
        return tidy(name) in map(tidy, labels)

    def check_width(self, columns: int, path: Path) -> None:
        """Refuse too many columns at once, since reading so wide a file is slow."""
        if self.features is None and columns - len(self.typed) > MAX_FEATURES:
            message = (
                f"{path} has {columns:,} columns, and a fit takes at most {MAX_FEATURES:,} "
                "features. Choose some with features=[...]."
            )
            raise about(ValueError(message), "features")

    def rename(self, stored: Sequence[str], path: Path) -> list[str]:
        """The names of a file's columns: the user's if there are any, or else its own."""
        if self.names is not None and len(self.names) != len(stored):
            message = f"{path} has {len(stored)} columns, but names= lists {len(self.names)}."
            raise about(ValueError(message), "names")
        return list(self.names or stored)

    def resolve(self, names: Sequence[str], path: Path) -> dict[str, int]:
        """The position in `names` of each feature, then of the person, then of each target."""
        others = (*self._people, *self.targets)
        try:
            taken = find_columns(self._people, names)
            taken += find_columns(self.targets, names, self.quotable)
            self.declared.checked(names)
            unwanted = {*find_columns(self.exclude, names), *taken[: len(self._people)]}
            listed = self.features
            if self.optional and listed:
                listed = tuple(present(listed, names)) or listed
            if listed is None:
                listed = tuple(n for j, n in enumerate(names) if n and j not in {*taken, *unwanted})
            found = zip(listed, find_columns(listed, names), strict=True)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
        wanted = [(name, j) for name, j in found if j not in unwanted]
        wanted += zip(others, taken, strict=True)
        if len(wanted) == len(others) or len({j for _, j in wanted}) < len(wanted):
            raise ValueError(f"{path}: name at least one feature, and no column twice.")
        return dict(wanted)

    def settled(self, wanted: Iterable[str], vectors: Iterable[str]) -> Self:
        """For further files, since the first settles the features and their order."""
        others = (*self._people, *self.targets)
        features = tuple(name for name in wanted if name not in others)
        declared = replace(self.declared, targets=self.targets, found=True)
        settled = replace(self, features=features, declared=declared, exclude=())
        return replace(settled, vectors=tuple(vectors))
