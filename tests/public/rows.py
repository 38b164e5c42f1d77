"""A small table in mixed units, of which any number of rows can be drawn."""

import warnings

import numpy as np
import pandas as pd

from torchdpreg import FitWarning, PrivateLinearRegression


def people(rows, seed=0):
    random = np.random.default_rng(seed)
    age, income = random.normal(45, 12, rows).round(), random.lognormal(10, 0.4, rows).round()
    town = random.choice(["Leeds", "York", "Hull"], rows, p=[0.5, 0.3, 0.2])
    cost = 30 * age + income / 50 + 500 * (town == "York") + random.normal(0, 200, rows)
    return pd.DataFrame({"age": age, "income": income, "town": town, "cost": cost.round()})


PRIVATE, PUBLIC, TEST = people(1500), people(60, seed=1), people(4000, seed=2)


def new(epsilon=1.0, seed=0, **arguments):
    return PrivateLinearRegression(epsilon=epsilon, seed=seed, **arguments)


def r2(model, table=TEST):
    errors = model.predict(table.drop(columns="cost")).numpy() - table["cost"]
    return 1 - np.mean(errors**2) / np.var(table["cost"])


def complaints(fit):
    """The result of `fit()`, and its warnings about the public rows."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        result = fit()
    return result, " ".join(str(each.message) for each in caught if "public" in str(each.message))
