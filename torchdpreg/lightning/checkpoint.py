"""What must be taken out of a Trainer's checkpoint."""

from typing import Any

# A module that an earlier release saved whole may name it here.
from torchdpreg.estimators.checkpoint import Progress as Progress


def erase_batch_counts(state: dict[str, Any], inside: bool = False) -> None:
    """Zero Lightning's batch counters, which give away the number of rows.

    A resumed fit then starts its interrupted pass from the first batch, as it must.
    """
    for key, value in state.items():
        counts_batches = inside or "batch" in key
        if isinstance(value, dict):
            erase_batch_counts(value, counts_batches)
        elif counts_batches and isinstance(value, int):
            state[key] = type(value)(0)
