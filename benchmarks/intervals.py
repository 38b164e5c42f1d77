"""Coverage and width of nominal 95% intervals, the error of `r2_`, and the planner's ranges."""

import argparse

import numpy as np
from scipy.special import expit

from benchmarks import corpus
from benchmarks.common import in_parallel, publish, table
from benchmarks.corpus_tasks import CORPUS, HALVES, Task, load
from benchmarks.tasks import non_private, r_squared
from torchdpreg import PrivateLinearRegression, PrivateLogisticRegression, plan

EPSILONS = (0.3, 1.0, 3.0)
ERRORS = ("Gaussian", "Student's t, 3 degrees", "unequal variances", "logistic regression")
# Resampled tasks have at least the first number of rows, and a resample at most the second.
LEAST_ROWS, MOST_ROWS = 4000, 30_000
# An estimate of R squared is near within this; a share is in the planned range within this.
NEAR, SHARE_SLACK = 0.06, 0.01
KINDS = {"Linear": False, "Logistic": True}


def robust_width(x: np.ndarray, y: np.ndarray, binary: bool) -> np.ndarray:
    """The width of each slope's non-private sandwich interval."""
    coef, intercept = non_private(x, y, binary)
    fitted = expit(x @ coef + intercept) if binary else x @ coef + intercept
    z = np.column_stack([(x - x.mean(axis=0)) / x.std(axis=0), np.ones(len(x))])
    hessian = (z.T * (fitted * (1 - fitted) if binary else 1)) @ z
    errors = np.linalg.norm(np.linalg.pinv(hessian) @ z.T * (y - fitted), axis=1)
    return 2 * 1.96 * errors[:-1] / x.std(axis=0)


def simulated(
    errors: str, epsilon: float, rows: int, features: int, seed: int
) -> tuple[float, float, float]:
    """The parts of the intervals that cover and that are finite, and their relative width."""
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
    return (
        np.mean((low <= coef) & (coef <= high)),
        np.mean(np.isfinite(high - low)),
        np.mean((high - low) / robust_width(x, y, errors == ERRORS[3])),
    )


def planned(task: Task, rows: int):
    """The plan at epsilon 1, given the task's true R squared and rate."""
    data = load(task)
    rate = float(data.y.mean()) if task.binary else None
    return plan(rows, data.x.shape[1], 1.0, r2=min(data.best, 0.999), rate=rate)


def is_resampled(task: Task) -> bool:
    """Whether the task is large enough, and of full rank."""
    x = load(task).x
    if len(x) < LEAST_ROWS or not x.std(axis=0).all():
        return False
    return np.linalg.matrix_rank((x - x.mean(axis=0)) / x.std(axis=0)) == x.shape[1]


def resampled(task: Task, runs: int) -> dict[str, float]:
    """Means over bootstrap resamples at epsilon 1, against the fit to the whole table."""
    data, random = load(task), np.random.default_rng(CORPUS.index(task))
    truth, size = non_private(data.x, data.y, task.binary)[0], min(len(data.y), MOST_ROWS)
    robust = robust_width(data.x, data.y, task.binary) * np.sqrt(len(data.y) / size)
    bounds, near, inside = [], [], []
    for _ in range(runs):
        rows = random.integers(len(data.y), size=size)
        x, y = data.x[rows], data.y[rows]
        kind = PrivateLogisticRegression if task.binary else PrivateLinearRegression
        model = kind(epsilon=1.0).fit(x, y)
        bounds.append(model.conf_int().numpy())
        if task.binary:
            near.append(abs(model.accuracy_ - np.mean(model.predict(x).numpy() == y)) < NEAR / 3)
        else:
            r2, (low, high) = r_squared(model.predict(x).numpy(), y, False), model.r2_conf_int()
            near.append(abs(model.r2_ - r2) < NEAR)
            inside.append(low <= r2 <= high)
    low, high = np.moveaxis(bounds, 2, 0)
    finite = np.isfinite(high - low)
    width = np.median(((high - low) / robust)[finite]) if finite.any() else np.nan
    narrowest, widest = planned(task, size).width_ratio_range or (np.inf, np.inf)
    return {
        "finite": finite.mean(),
        "cover": ((low <= truth) & (truth <= high))[finite].mean() if finite.any() else np.nan,
        "width": width,
        "near": np.mean(near),
        "inside": np.mean(inside) if inside else np.nan,
        "planned": narrowest <= np.nan_to_num(width, nan=np.inf, posinf=np.inf) <= widest,
    }


def coverage(fits: int) -> None:
    jobs = [
        (errors, epsilon, 10_000, 5, seed)
        for errors in ERRORS
        for epsilon in EPSILONS
        for seed in range(fits)
    ]
    found = np.reshape(in_parallel(simulated, jobs), (len(ERRORS), len(EPSILONS), fits, 3))
    rows = [
        [errors, *(f"{covered:.1%} ({finite:.1%} finite)" for covered, finite, _ in line)]
        for errors, line in zip(ERRORS, found.mean(axis=2), strict=True)
    ]
    publish("coverage", table([f"{fits:,} fits each", *(f"epsilon {e:g}" for e in EPSILONS)], rows))


def width(fits: int) -> None:
    jobs = [(errors, 1.0, 100_000, 10, seed) for errors in ERRORS[:3] for seed in range(fits)]
    found = np.reshape(in_parallel(simulated, jobs), (3, fits, 3)).mean(axis=1)
    rows = [
        [errors, f"{ratio:.2f}", f"{covered:.1%}"]
        for errors, (covered, _, ratio) in zip(ERRORS, found, strict=False)
    ]
    header = [f"{fits} fits each", "Width over OLS's robust interval", "Coverage"]
    publish("width", table(header, rows))


def bootstrap(runs: int) -> None:
    tasks = [task for task in CORPUS if is_resampled(task)]
    found = dict(zip(tasks, in_parallel(resampled, [(task, runs) for task in tasks]), strict=True))
    for task, facts in found.items():
        print(f"{task.table:40}", *(f"{name} {value:.2f}" for name, value in facts.items()))
    rows = []
    for kind, binary in KINDS.items():
        for half, members in ({"all": CORPUS} | HALVES).items():
            group = [found[task] for task in tasks if task.binary == binary and task in members]
            finite, cover, widths, near, inside, within = np.array([[*f.values()] for f in group]).T
            rows.append(
                [
                    f"{kind}, {half} ({len(group)})",
                    *(f"{finite.mean():.1%}", f"{np.nanmean(cover):.1%}"),
                    *(f"{np.nanmedian(widths):.2f}", f"{within.mean():.0%}", f"{near.mean():.0%}"),
                    "" if binary else f"{inside.mean():.0%}",
                ]
            )
    header = [f"Tasks, {runs} resamples each", "Finite", "Of which cover", "Median width"]
    header += ["Width in `plan`'s range", "Score is near", "`r2_conf_int` covers"]
    short = sorted((f["cover"], task.table) for task, f in found.items() if f["cover"] < 0.85)
    named = ", ".join(f"`{name}` ({cover:.0%})" for cover, name in short) or "none"
    publish("resampled", f"{table(header, rows)}\n\nTasks under 85%: {named}.")


def ranges(runs: int) -> None:
    tasks, rows = HALVES["held out"], []
    found = in_parallel(corpus.ours, [(task, 1.0, "clean", runs) for task in tasks])
    for kind, binary in KINDS.items():
        gaps = []
        for task, results in zip(tasks, found, strict=True):
            if task.binary == binary:
                share = np.clip(np.median([run.share for run in results]), 0, 1)
                expected = planned(task, len(load(task).y))
                low, high = expected.r2_share_range
                gaps.append([abs(share - expected.r2_share), low - share, share - high])
        errors, below, above = np.transpose(gaps)
        parts = (f"{np.mean(gap > SHARE_SLACK):.0%}" for gap in (below, above))
        rows.append([f"{kind} ({len(gaps)})", f"{np.median(errors):.3f}", *parts])
    header = [f"Tasks, {runs} fits each", "Median error of the share", "Under the range", "Over it"]
    publish("ranges", table(header, rows))


# Each part, and its usual number of runs.
PARTS = {"coverage": (coverage, 1000), "width": (width, 60), "resampled": (bootstrap, 20)}
PARTS |= {"ranges": (ranges, 5)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, (_, runs) in PARTS.items():
        parser.add_argument(f"--{name}", type=int, default=runs, help="runs; 0 skips this part")
    for name, runs in vars(parser.parse_args()).items():
        if runs:
            PARTS[name][0](runs)


if __name__ == "__main__":
    main()
