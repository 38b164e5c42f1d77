"""Coverage and width of nominal 95% intervals."""

import sys

import numpy as np

from benchmarks.common import in_parallel, publish, table
from benchmarks.tasks import PANEL, load, non_private
from torchdpreg import PrivateLinearRegression, PrivateLogisticRegression

FITS = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
EPSILONS, RESAMPLES = (0.3, 1.0, 3.0), 40
ERRORS = ("Gaussian", "Student's t, 3 degrees", "unequal variances", "logistic regression")


def simulated(
    errors: str, epsilon: float, rows: int, features: int, seed: int
) -> tuple[float, float, float]:
    """The parts of the intervals that cover and that are finite, and their width over OLS's."""
    random = np.random.default_rng(seed)
    draws = random.normal(size=(rows, features + 1))
    z = draws[:, 1:] + 0.5 * draws[:, :1]
    scales = np.logspace(-1, 3, features)
    x, coef = (z + 2) * scales, np.resize([0.6, -0.4, 0.0, 0.2], features) / scales
    if errors == ERRORS[3]:
        y = (z @ (coef * scales) + random.logistic(size=rows) > 1) * 1
        model = PrivateLogisticRegression(epsilon=epsilon).fit(x, y)
    else:
        noise = random.standard_t(3, rows) if errors == ERRORS[1] else random.normal(size=rows)
        y = x @ coef + noise * (0.3 + np.abs(z[:, 0]) if errors == ERRORS[2] else 1)
        model = PrivateLinearRegression(epsilon=epsilon).fit(x, y)
    low, high = model.conf_int().numpy().T
    centred = x - x.mean(axis=0)
    influence = np.linalg.solve(centred.T @ centred, centred.T)
    robust = (
        2 * 1.96 * np.linalg.norm(influence * (y - y.mean() - centred @ (influence @ y)), axis=1)
    )
    return (
        np.mean((low <= coef) & (coef <= high)),
        np.mean(np.isfinite(low)),
        np.mean((high - low) / robust),
    )


def resampled(index: int) -> tuple[float, float]:
    """Of the finite intervals, the part that covers the whole table's fit; and the finite part."""
    task, random = PANEL[index], np.random.default_rng(0)
    x, y, _, _ = load(task)
    truth, covered, finite = non_private(x, y, task.binary)[0], [], []
    for _ in range(RESAMPLES):
        rows = random.integers(len(x), size=min(len(x), 50_000))
        model = (PrivateLogisticRegression if task.binary else PrivateLinearRegression)(epsilon=1.0)
        low, high = model.fit(x[rows], y[rows]).conf_int().numpy().T
        covered += list(((low <= truth) & (truth <= high))[np.isfinite(low)])
        finite += list(np.isfinite(low))
    return np.mean(covered or [np.nan]), np.mean(finite)


def main() -> None:
    jobs = [
        (errors, epsilon, 10_000, 5, seed)
        for errors in ERRORS
        for epsilon in EPSILONS
        for seed in range(FITS)
    ]
    found = np.reshape(in_parallel(simulated, jobs), (len(ERRORS), len(EPSILONS), FITS, 3)).mean(
        axis=2
    )
    rows = [
        [errors, *(f"{covered:.1%} ({finite:.1%} finite)" for covered, finite, _ in line)]
        for errors, line in zip(ERRORS, found, strict=True)
    ]
    publish("coverage", table([f"{FITS:,} fits each", *(f"epsilon {e:g}" for e in EPSILONS)], rows))
    jobs = [(errors, 1.0, 100_000, 10, seed) for errors in ERRORS[:3] for seed in range(60)]
    found = np.reshape(in_parallel(simulated, jobs), (3, 60, 3)).mean(axis=1)
    rows = [
        [errors, f"{width:.2f}", f"{covered:.1%}"]
        for errors, (covered, _, width) in zip(ERRORS, found, strict=False)
    ]
    publish("width", table(["60 fits each", "Width over OLS's robust interval", "Coverage"], rows))
    found = in_parallel(resampled, [(index,) for index in range(len(PANEL))])
    rows = [
        [task.name, f"{finite:.0%}", f"{covered:.0%}" if finite else ""]
        for task, (covered, finite) in zip(PANEL, found, strict=True)
    ]
    publish("resampled", table(["Task", "Finite intervals", "Of which cover"], rows))


if __name__ == "__main__":
    main()
