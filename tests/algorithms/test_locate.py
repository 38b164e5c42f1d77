import numpy as np
import pytest

from torchdpreg import PrivateGaussian

RANDOM = np.random.default_rng(0)
ROWS = 20_000
COLUMNS = {
    "tiny": RANDOM.normal(size=ROWS) * 1e-100,
    "huge": RANDOM.normal(size=ROWS) * 1e100,
    "offset": RANDOM.normal(size=ROWS) + 1e12,
    "negative": RANDOM.uniform(-100, 0, ROWS),
    "across a power of two": RANDOM.normal(size=ROWS) + 2**20,
    "years": RANDOM.integers(2013, 2016, ROWS),
    "rare indicator": RANDOM.random(ROWS) < 0.01,
    "two close values": 5.0 + (RANDOM.random(ROWS) < 0.3) * 1e-3,
    "spike and thin tail": np.where(RANDOM.random(ROWS) < 0.88, 10, RANDOM.uniform(0, 10, ROWS)),
    "signs": RANDOM.choice([-1, 1], ROWS),
}


@pytest.mark.parametrize("name", COLUMNS)
def test_a_column_is_found_with_no_bounds(name):
    column = COLUMNS[name] * 1.0
    model = PrivateGaussian(epsilon=1.0, seed=0).fit(np.c_[column, COLUMNS["negative"][::-1]])
    assert abs(model.mean_[0] - column.mean()) < 0.05 * column.std()
    assert float(model.covariance_[0, 0].sqrt()) == pytest.approx(column.std(), rel=0.15)


@pytest.mark.parametrize("value", [0.0, 1.0, 2013.0, -0.1, 1e30])
def test_a_constant_is_called_one(value):
    model = PrivateGaussian(epsilon=1.0, seed=0).fit(
        np.c_[np.full(ROWS, value), COLUMNS["negative"]]
    )
    assert "constant" in model.report().left_out["x0"]
    assert float(model.mean_[0]) == pytest.approx(value, rel=1e-9) and model.covariance_[0, 0] == 0


def test_many_rare_levels_are_found_together():
    levels = np.random.default_rng(1).integers(0, 100, ROWS)
    model = PrivateGaussian(epsilon=2.0, seed=0).fit(np.eye(100)[levels][:, :60])
    assert len(model.report().left_out) < 15  # Counted one by one, nearly all 60 would be lost.
