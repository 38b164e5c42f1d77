"""The paper's three theorems as experiments, beside the default estimators."""

import numpy as np
import torch

from benchmarks.common import figure, in_parallel, mahalanobis, ols, publish, save, table
from torchdpreg import PrivateLinearRegression, PrivateLogisticRegression, paper
from torchdpreg.data.synthetic import SyntheticRows
from torchdpreg.paper.algorithms import stein_factor

NAMES = {"least-squares": "PrivLearnLSE", "binary": "PrivLearnBinary", "linear": "PrivLearnLinear"}
BASE = {"rows": 200_000, "epsilon": 1.0, "features": 5, "kappa": 1000.0}
SWEEPS = {
    "rows": [50_000, 200_000, 800_000],
    "epsilon": [0.25, 1.0, 4.0],
    "features": [3, 5, 12],
    "kappa": [10.0, 1000.0, 1e5],
}
SMALL_ROWS, RUNS = [500, 2000, 10_000], 5


def errors(
    setting: str, options: dict, seed: int, with_paper: bool = True
) -> tuple[float, float, float]:
    """The relative Mahalanobis errors of the paper's and the default estimator, and a cosine."""
    epsilon, kappa = options["epsilon"], options["kappa"]
    data = SyntheticRows(
        options["rows"],
        options["features"],
        setting,
        0.0 if setting == "binary" else 1.0,
        kappa,
        seed=seed,
    )
    x, y = data.tensors()
    truth = ols(x, y, intercept=False) if setting == "least-squares" else data.coef
    more = {"least-squares": {"label_bound": 1.0}, "binary": {"link": "logistic"}, "linear": {}}[
        setting
    ]
    try:
        theirs = (
            getattr(paper, NAMES[setting])(epsilon=epsilon, kappa=kappa, **more).fit(x, y).coef_
            if with_paper
            else truth
        )
    except paper.NoEstimateError:
        theirs = 0 * truth
    default = PrivateLogisticRegression if setting == "binary" else PrivateLinearRegression
    ours = (
        default(epsilon=epsilon, neighbours="replace", fit_intercept=False)
        .fit(x, y)
        .coef_.reshape(-1)
    )
    size = mahalanobis(truth, data.covariance)
    return *(mahalanobis(coef - truth, data.covariance) / size for coef in (theirs, ours)), float(
        torch.cosine_similarity(theirs, truth, dim=0)
    )


def factor(signal: float) -> float:
    """The measured k: the estimate's length along beta, over beta's."""
    data = SyntheticRows(400_000, 5, "binary", condition=10.0, signal=signal)
    coef = paper.PrivLearnBinary(epsilon=1.0, kappa=10.0).fit(data).coef_
    return float(coef @ data.covariance @ data.coef) / signal**2


def medians(cases: list[dict], with_paper: bool = True, runs: int = RUNS) -> np.ndarray:
    """(settings, cases, 3)."""
    jobs = [
        (setting, BASE | case, seed, with_paper)
        for setting in NAMES
        for case in cases
        for seed in range(runs)
    ]
    return np.median(
        np.reshape(in_parallel(errors, jobs), (len(NAMES), len(cases), runs, 3)), axis=2
    )


def main() -> None:
    target = medians([{"rows": 2_000_000}], runs=3)[:, 0]
    rows = [
        [name, f"{theirs:.4f}", f"{cosine:.5f}", f"{ours:.4f}"]
        for name, (theirs, ours, cosine) in zip(NAMES.values(), target, strict=True)
    ]
    publish(
        "paper-targets",
        table(["Algorithm", "Relative error", "Cosine", "The default estimator's error"], rows),
    )

    found = medians([{name: value} for name, values in SWEEPS.items() for value in values]).reshape(
        3, len(SWEEPS), 3, 3
    )
    small = medians([{"rows": rows} for rows in SMALL_ROWS], with_paper=False)[:, :, 1]
    plot, axes = figure(len(SWEEPS), len(NAMES))
    rows = []
    for name, sweeps, few, line in zip(NAMES.values(), found, small, axes, strict=True):
        slopes = []
        for (swept, values), measured, axis in zip(SWEEPS.items(), sweeps, line, strict=True):
            slopes.append(
                " / ".join(
                    f"{slope:.2f}"
                    for slope in np.polyfit(np.log(values), np.log(measured[:, :2]), 1)[0]
                )
            )
            axis.loglog(values, measured[:, :2], "o-", label=[name, "default"])
            axis.set(xlabel=swept, ylabel="relative error")
            axis.set_xticks(values, labels=[f"{value:,g}" for value in values])
            axis.set_xticks([], minor=True)
        line[0].legend()
        curve = np.minimum.accumulate(np.log(np.r_[few, sweeps[0, :, 1]]))
        needed = np.exp(
            np.interp(-np.log(sweeps[0, 1, 0]), -curve, np.log(SMALL_ROWS + SWEEPS["rows"]))
        )
        rows.append([name, *slopes, f"{BASE['rows'] / needed:.0f}"])
    save(plot, "theorems")
    publish("paper-slopes", table(["Slope: paper / default", *SWEEPS, "Times fewer rows"], rows))

    signals = [0.5, 1.0, 2.0, 4.0, 8.0]
    measured = in_parallel(factor, [(signal,) for signal in signals])
    lines = [
        ["Formula", *(f"{stein_factor(s):.4f}" for s in signals)],
        ["Measured", *(f"{k:.4f}" for k in measured)],
    ]
    publish("paper-factor", table(["Deviation of the logit", *signals], lines))


if __name__ == "__main__":
    main()
