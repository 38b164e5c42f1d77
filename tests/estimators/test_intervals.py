import numpy as np
import pandas as pd
import pytest
import torch

from tests.helpers import COEF, binary_data, linear_data
from torchdpreg import PrivateLinearRegression, PrivateLogisticRegression


def unequal_variances(rows, seed):
    x, y = linear_data(rows, seed, noise=0.0)
    return x, y + np.random.default_rng([seed, 1]).normal(size=rows) * (0.2 + np.abs(x[:, 0]))


@pytest.mark.parametrize(
    ("kind", "make"),
    [
        (PrivateLinearRegression, linear_data),
        (PrivateLinearRegression, unequal_variances),
        (PrivateLogisticRegression, binary_data),
    ],
)
def test_coverage(kind, make):
    """At level 0.8 over 180 intervals, 0.68 to 0.92 is four binomial deviations each way."""
    bounds = torch.stack(
        [kind(epsilon=1.0, seed=s).fit(*make(6000, s)).conf_int(0.8) for s in range(60)]
    ).numpy()
    assert bounds.shape == (60, 3, 2) and np.isfinite(bounds).all()
    assert 0.68 < np.mean((bounds[..., 0] <= COEF) & (bounds[..., 1] >= COEF)) < 0.92


def test_intervals_allow_for_the_ridge():
    model = PrivateLinearRegression(epsilon=1.0, ridge=5000.0, seed=0).fit(*linear_data())
    low, high = model.conf_int(0.999).numpy().T
    assert abs(model.coef_[1]) < 1.2 and np.all((low < COEF) & (high > COEF))


def test_summary_names_every_term_as_plain_text():
    x, y = linear_data()
    model = PrivateLinearRegression(epsilon=1.0, seed=0).fit(
        pd.DataFrame(x, columns=["age", "a\nb", "\x1b[2J"]), y
    )
    lines = str(model.summary()).splitlines()
    assert [line.split()[0] for line in lines[5:9]] == ["intercept", "age", "a\\nb", "\\x1b[2J"]
    assert [float(v) for v in lines[6].split()[-2:]] == pytest.approx(
        model.conf_int()[0].tolist(), abs=float(model.stderr_[0, 0]) / 20
    )
    assert "NOT PRIVATE" in lines[0]
    with pytest.raises(ValueError, match="between 0 and 1"):
        model.conf_int(95)
