"""The command line under torchrun, on loopback."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks import cluster
from benchmarks.tables import orders
from tests.helpers import linear_data
from torchdpreg import PrivacyLedger
from torchdpreg.cli import main
from torchdpreg.data.formats.files import FileRows

FLAGS = ["--target", "y", "--epsilon", "1", "--seed", "0", "--json", "--ledger", "spend.json"]


def write(files, groups, kind="parquet"):
    x, y = linear_data(3000)
    table = pd.DataFrame(x, columns=list("abc")).assign(y=y)
    Path("rows").mkdir()
    for i, rows in enumerate(np.array_split(np.arange(len(table)), files)):
        part, size = table.iloc[rows].reset_index(drop=True), -(-len(rows) // groups)
        if kind == "csv":
            part.to_csv(f"rows/{i}.csv", index=False)
        elif kind == "feather":
            part.to_feather(f"rows/{i}.feather", chunksize=size)
        else:
            part.to_parquet(f"rows/{i}.parquet", row_group_size=size)
    return table


def launch(*more, **options):
    job = cluster.torchrun(Path.cwd(), 2, "rows", *FLAGS, *more, **options)
    try:
        return job.wait(cluster.PATIENCE), Path("out").read_text(), Path("err").read_text()
    finally:
        job.terminate()


@pytest.mark.parametrize("kind", ["parquet", "feather", "csv"])
@pytest.mark.parametrize(("files", "groups"), [(1, 6), (2, 1), (4, 3), (6, 1)])
def test_each_row_goes_to_one_rank(files, groups, kind):
    table = write(files, groups, kind)
    parts = [
        [float(value) for _, y in FileRows("rows", "y").shard(rank, 3) for value in y.to_pylist()]
        for rank in range(3)
    ]
    np.testing.assert_allclose(sorted(sum(parts, [])), sorted(table.y))  # noqa: RUF017
    if kind != "csv":  # These files are one block of text each.
        assert sorted(map(len, parts)) == (
            [0, 1500, 1500] if files == 2 else pytest.approx([1000] * 3, abs=2)
        )


def test_two_processes_make_the_one_fit_that_one_would(capsys):
    write(files=3, groups=2)
    status, out, _ = launch("--output", "model")
    shared = json.loads(out)  # It fails if two ranks printed.
    assert status == 0 and Path("model").exists()
    assert len(PrivacyLedger(path="spend.json").entries) == 1
    assert main(["fit", "rows", *FLAGS]) == 0
    assert shared["coef"] == pytest.approx(json.loads(capsys.readouterr().out)["coef"], rel=1e-6)


def test_one_ranks_error_stops_the_job_and_a_restart_spends_nothing():
    write(files=2, groups=1)
    data = bytearray(Path("rows/1.parquet").read_bytes())
    data[4:60] = bytes(56)  # Only the rank that reads its rows can notice.
    Path("rows/1.parquet").write_bytes(data)
    status, out, err = launch(restarts=1)
    first, second = (line for line in err.splitlines() if line.startswith("torchdpreg: "))
    assert "1.parquet is not a readable" in first and first.endswith("It happened on rank 1.")
    assert "would spend the budget again" in second
    assert status and not out and not PrivacyLedger(path="spend.json").entries


@pytest.mark.skipif(sys.platform != "linux", reason="it finds the ranks in /proc")
def test_a_job_outlives_its_leader():
    cluster.write_parts(Path("rows"), 40_000)
    outcome = cluster.run(Path.cwd(), Path("rows"), 3, victim=0, after=0.1)
    assert outcome.status == 0 and outcome.at_kill is not None and not outcome.ahead
    assert len(outcome.ledger.entries) == 1 and outcome.ledger.epsilon() == pytest.approx(1.0)
    # The planner expects privacy to cost under 0.005 here. This leaves four times that.
    test = orders(5000, seed=99)
    assert cluster.r2_of(Path("fit.ckpt"), test) > cluster.best_r2(Path("rows"), test) - 0.02
