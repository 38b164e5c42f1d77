"""Coverage of the nominal 95% intervals of GLMs and quantiles, on made-up rows at epsilon 1."""

import numpy as np

from benchmarks.common import in_parallel, publish, table
from torchdpreg import PrivateGLM, PrivateQuantileRegression

COEF = np.array([0.4, -0.3, 0.2, 0.0, 0.1])
# The fits that are made with each number of rows.
FITS = {3000: 300, 20_000: 300, 100_000: 100}


def overdispersed(shape: float):
    return lambda random, means: random.poisson(random.gamma(shape, 2 * means / shape))


# Each law's arguments, and its draws from means or from the logarithms of those.
POISSON = {"family": "poisson"}
LAWS = {
    "Poisson": (POISSON, lambda random, means: random.poisson(means)),
    "Poisson, a tenth as many": (POISSON, lambda random, means: random.poisson(means / 10)),
    "Negative binomial, shape 1": (POISSON, overdispersed(1.0)),
    "Negative binomial, shape 0.3": (POISSON, overdispersed(0.3)),
    "Gamma, shape 2": ({"family": "gamma"}, lambda random, means: random.gamma(2, means)),
    "Lognormal, as gamma": (
        {"family": "gamma"},
        lambda random, means: random.lognormal(np.log(means)),
    ),
    "Tweedie": (
        {"family": "tweedie"},
        lambda random, means: random.gamma(random.poisson(means**0.5), means**0.5),
    ),
    "Median, Cauchy errors": (
        {"quantile": 0.5},
        lambda random, scores: scores + random.standard_cauchy(len(scores)),
    ),
    "0.9 quantile, lognormal errors": (
        {"quantile": 0.9},
        lambda random, scores: scores + random.lognormal(size=len(scores)),
    ),
}


def covered(law: str, rows: int, seed: int) -> np.ndarray:
    """Whether each slope's interval holds the true one. The GLMs have exposures."""
    (arguments, draw), random = LAWS[law], np.random.default_rng(seed)
    x = np.c_[random.normal(size=(rows, len(COEF) - 1)), random.random(rows) < 0.3]
    if "quantile" in arguments:
        model = PrivateQuantileRegression(epsilon=1.0, **arguments).fit(x, draw(random, x @ COEF))
    else:
        exposures = random.uniform(0.2, 1.8, rows)
        y = draw(random, exposures * np.exp(x @ COEF))
        model = PrivateGLM(epsilon=1.0, **arguments).fit(x, y, exposure=exposures)
    low, high = model.conf_int().numpy().T
    return (low <= COEF) & (high >= COEF)


def main() -> None:
    lines = []
    for law in LAWS:
        jobs = ([(law, rows, seed) for seed in range(fits)] for rows, fits in FITS.items())
        parts = (np.mean(in_parallel(covered, each), axis=0) for each in jobs)
        lines.append([law, *(f"{part.mean():.1%} ({part.min():.0%})" for part in parts)])
    header = ["All slopes (the worst)", *(f"{rows:,} rows" for rows in FITS)]
    publish("skewed", table(header, lines))


if __name__ == "__main__":
    main()
