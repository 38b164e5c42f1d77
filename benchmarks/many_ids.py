"""Peak memory of a fit whose undeclared text column holds a different id in every row."""

import resource
import subprocess
import sys
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from benchmarks.common import publish, table
from torchdpreg import PrivateLinearRegression

SIZES, BATCH = (3_000_000, 10_000_000), 50_000
TOWNS = pa.array(["Leeds", "York", "Bath"])


class Stream:
    """The same made-up batches on each pass. None is kept."""

    def __init__(self, rows: int) -> None:
        self.rows = rows

    def __iter__(self) -> Iterator[tuple[pa.Table, np.ndarray]]:
        for start in range(0, self.rows, BATCH):
            random = np.random.default_rng(start)
            size, town = random.normal(size=BATCH), random.integers(len(TOWNS), size=BATCH)
            numbers = pa.array(np.arange(start, start + BATCH)).cast(pa.string())
            ids = pc.binary_join_element_wise("customer", numbers, "-")
            x = pa.table({"id": ids, "town": TOWNS.take(town), "size": size})
            yield x, size + town + random.normal(size=BATCH)


def measure(rows: int) -> None:
    """Fit, and print the peak memory in MB, and the columns that were left out."""
    report = PrivateLinearRegression(epsilon=1.0).fit(Stream(rows)).report()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{peak:.0f}", ",".join(report.left_out) or "none")


def main() -> None:
    if len(sys.argv) > 1:
        return measure(int(sys.argv[1]))
    lines = []
    for rows in SIZES:  # A process each, since the peak never falls.
        command = [sys.executable, "-m", "benchmarks.many_ids", str(rows)]
        lines.append([f"{rows:,}", *subprocess.check_output(command, text=True).split()])
    publish("many-ids", table(["Distinct ids", "Peak memory, MB", "Left out"], lines))


if __name__ == "__main__":
    main()
