"""`torchrun -m torchdpreg fit` on this machine's loopback: killed ranks, and the speed-up.

`python -m benchmarks.cluster [kills | speed]`. Linux only.
"""

import json
import os
import random
import signal
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import torch
from sklearn.linear_model import LinearRegression

from benchmarks.common import publish, table
from benchmarks.tables import orders
from torchdpreg import PrivacyLedger, PrivateLinearRegression

ROOT = Path(__file__).parent.parent
KILLS, RANKS, FILES = 20, 3, 8
# Seconds after which a job is taken to hang.
PATIENCE = 300


def write_parts(folder: Path, rows: int) -> None:
    """The made-up orders, as Parquet files of four row groups."""
    folder.mkdir()
    for i in range(FILES):
        part = orders(rows // FILES, seed=i)
        part.to_parquet(folder / f"part-{i}.parquet", row_group_size=len(part) // 4)


def torchrun(folder: Path, ranks: int, *arguments: object, restarts: int = 0) -> subprocess.Popen:
    """Start `torchdpreg fit` in `folder`, where what it prints goes to `out` and `err`."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "torch.distributed.run", f"--nproc-per-node={ranks}"]
    command += [f"--max-restarts={restarts}", "--master-addr=127.0.0.1", f"--master-port={port}"]
    command += ["-m", "torchdpreg", "fit", *map(str, arguments)]
    environment = os.environ | {"PYTHONPATH": str(ROOT), "GLOO_SOCKET_IFNAME": "lo"}
    with open(folder / "out", "w") as out, open(folder / "err", "w") as err:
        return subprocess.Popen(command, cwd=folder, env=environment, stdout=out, stderr=err)


def kill(job: subprocess.Popen, rank: int) -> bool:
    """Kill one of the job's processes outright, if it is still there."""
    with suppress(OSError):
        for children in Path(f"/proc/{job.pid}/task").glob("*/children"):
            for pid in children.read_text().split():
                if f"RANK={rank}".encode() in Path(f"/proc/{pid}/environ").read_bytes().split(
                    b"\0"
                ):
                    os.kill(int(pid), signal.SIGKILL)
                    return True
    return False


def saved_releases(path: Path) -> set[str]:
    """The ids of the releases that a checkpoint has, if it exists."""
    if not path.exists():
        return set()
    state = torch.load(path, weights_only=True)["state_dict"]["estimator._extra_state"]
    ledger = json.loads(json.loads(state.numpy().tobytes())["content"]["ledger"])["content"]
    return {release["id"] for entry in ledger["entries"] for release in entry["releases"]}


@dataclass
class Outcome:
    """How a job ended. `at_kill` is the number of releases that were charged by then."""

    status: int
    at_kill: int | None
    # Whether any checkpoint was seen with a release that the ledger did not have.
    ahead: bool
    ledger: PrivacyLedger
    seconds: float


def run(
    folder: Path, data: Path, ranks: int, victim: int | None = None, after: float = 0.0
) -> Outcome:
    """One job on a ledger that is capped at its epsilon. The clock starts at its reservation."""
    ledger, checkpoint = PrivacyLedger(epsilon=1.0, path=folder / "spend.json"), folder / "fit.ckpt"
    flags = "--target y --epsilon 1 --ledger spend.json --checkpoint fit.ckpt --output model"
    job = torchrun(folder, ranks, data, *flags.split(), restarts=3)
    deadline, began, ended = time.monotonic() + PATIENCE, None, None
    at_kill, ahead = None, False
    try:
        while job.poll() is None and (now := time.monotonic()) < deadline:
            shown = saved_releases(checkpoint)
            charged = {release.id for release in ledger.releases}
            ahead |= not shown <= charged
            began = began or (now if ledger.entries else None)
            ended = ended or (now if (folder / "model").exists() else None)
            if victim is not None and began and now >= began + after:
                at_kill, victim = len(charged) if kill(job, victim) else None, None
            time.sleep(0.01)
    finally:
        job.terminate()
    return Outcome(job.wait(), at_kill, ahead, ledger, (ended or deadline) - (began or deadline))


def r2_of(checkpoint: Path, rows: pd.DataFrame) -> float:
    """The R² on `rows` of the model in a finished checkpoint."""
    state = torch.load(checkpoint, weights_only=True)["state_dict"]
    model = PrivateLinearRegression(epsilon=1.0)
    model.load_state_dict({name.removeprefix("estimator."): item for name, item in state.items()})
    return 1 - ((model.predict(rows).numpy() - rows.y) ** 2).mean() / rows.y.var()


def best_r2(data: Path, rows: pd.DataFrame) -> float:
    """The R² on `rows` of least squares, fitted to the files without privacy."""

    def design(part: pd.DataFrame) -> pd.DataFrame:
        days = (pd.to_datetime(part.date) - pd.Timestamp("2019-01-01")).dt.days
        return pd.get_dummies(part.drop(columns="y").assign(date=days), dtype=float)

    train = pd.read_parquet(data)
    return LinearRegression().fit(design(train), train.y).score(design(rows), rows.y)


def kills(home: Path) -> None:
    write_parts(data := home / "rows", 200_000)
    test, moments = orders(20_000, seed=FILES), random.Random(0)

    def job(victim: int | None = None, after: float = 0.0) -> tuple[Outcome, float]:
        folder = Path(tempfile.mkdtemp(dir=home))
        outcome = run(folder, data, RANKS, victim, after)
        if outcome.status:
            print((folder / "err").read_text(), file=sys.stderr)
        return outcome, float("nan") if outcome.status else r2_of(folder / "fit.ckpt", test)

    def line(name: str, jobs: list[tuple[Outcome, float]]) -> list[object]:
        outcomes, scores = zip(*jobs, strict=True)
        charged = [each.at_kill for each in outcomes if each.at_kill is not None]
        return [
            name,
            f"{sum(each.status == 0 for each in outcomes)} of {len(jobs)}",
            f"{min(charged)} to {max(charged)}" if charged else "",
            f"{min(scores):.4f} to {max(scores):.4f}",
            f"{max(each.ledger.epsilon() for each in outcomes):.6f}",
            sum(each.ahead for each in outcomes),
        ]

    whole = [job() for _ in range(3)]
    lines, seconds = [line("Nobody", whole)], statistics.median(o.seconds for o, _ in whole)
    for name, victims in (("Rank 1 or 2", (1, 2)), ("Rank 0, the leader", (0,))):
        jobs: list[tuple[Outcome, float]] = []
        while len(jobs) < KILLS:
            outcome, score = job(moments.choice(victims), moments.uniform(0, 1.05 * seconds))
            if outcome.at_kill is not None or outcome.status:  # Otherwise the kill came too late.
                jobs.append((outcome, score))
        lines.append(line(name, jobs))
    header = ["Killed", "Jobs that finished", "Releases before the kill"]
    header.append(f"Test R² (not private: {best_r2(data, test):.4f})")
    publish("kills", table([*header, "Greatest epsilon", "Ledger ever behind"], lines))


def speed(home: Path) -> None:
    write_parts(data := home / "large", 8_000_000)

    def seconds(ranks: int, cores: int) -> float:
        allowed = os.sched_getaffinity(0)
        os.sched_setaffinity(0, sorted(allowed)[:cores])
        start = time.perf_counter()
        job = torchrun(home, ranks, data, "--target", "y", "--epsilon", 1)
        os.sched_setaffinity(0, allowed)
        if job.wait():
            raise RuntimeError((home / "err").read_text())
        return time.perf_counter() - start

    cases = {"One process on one core": (1, 1), "One process on two cores": (1, 2)}
    cases["Two processes on two cores"] = (2, 2)
    runs = [[seconds(*case) for case in cases.values()] for _ in range(3)]
    medians = [statistics.median(times) for times in zip(*runs, strict=True)]
    lines = [[n, f"{t:.1f}", f"{medians[0] / t:.2f}"] for n, t in zip(cases, medians, strict=True)]
    publish("speed-up", table(["8,000,000 rows", "Seconds", "Speed-up"], lines))


def main() -> None:
    for part in sys.argv[1:] or ["kills", "speed"]:
        with tempfile.TemporaryDirectory() as home:
            {"kills": kills, "speed": speed}[part](Path(home))


if __name__ == "__main__":
    main()
