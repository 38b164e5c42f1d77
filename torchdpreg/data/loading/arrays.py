"""X and y in memory: sparse matrices, and frames whose rows may not line up."""

from typing import Any

import numpy as np

from torchdpreg.data.columns.containers import library_of

# Entries of a sparse matrix that are dense at a time: 16 MB in float64.
_DENSE_ENTRIES = 2**21


def is_sparse(data: object) -> bool:
    """Whether `data` is a SciPy sparse matrix or array."""
    return any(cls.__module__.startswith("scipy.sparse") for cls in type(data).__mro__)


def dense(data: Any) -> Any:
    """A SciPy sparse matrix as an array. Anything else is returned as it is."""
    return data.toarray() if is_sparse(data) else data


class DenseSlices:
    """A SciPy sparse matrix whose slices of rows are arrays."""

    def __init__(self, matrix: Any) -> None:
        self._matrix = matrix.tocsr()
        self.shape: tuple[int, ...] = matrix.shape
        self.batch_size = max(_DENSE_ENTRIES // max(self.shape[-1], 1), 1)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice) -> np.ndarray:
        return np.asarray(self._matrix[rows].toarray())


def check_aligned(x: Any, y: Any) -> None:
    """Refuse pandas X and y whose labels say that their rows do not belong together."""
    labelled = all(library_of(part) == "pandas" and hasattr(part, "index") for part in (x, y))
    if labelled and len(x) == len(y) and not x.index.equals(y.index):
        raise ValueError(
            "X and y have different indexes, and rows are paired by position. Pass "
            "y.loc[X.index] to pair them by label, or y.to_numpy() if their order is right."
        )
