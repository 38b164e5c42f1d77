from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import torch

from tests.helpers import COEF, ROOT, binary_data, linear_data
from torchdpreg import PrivateLinearRegression, PrivateLogisticRegression
from torchdpreg.algorithms.describe import sandwich
from torchdpreg.estimators.summary import to_precision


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


def test_z_is_the_unshrunk_estimate_over_its_error_in_every_table():
    summary = (
        PrivateLinearRegression(epsilon=1.0, ridge=5000.0, seed=0).fit(*linear_data()).summary()
    )
    frame, page = summary.to_frame(), ElementTree.fromstring(summary._repr_html_())
    assert list(frame) == ["coef", "std_err", "z", "p_value", "low", "high", "note", "unshrunk"]
    assert (frame.z - frame.coef / frame.std_err).abs().max() > 1  # The ridge shows.
    np.testing.assert_allclose(frame.z, frame.unshrunk / frame.std_err)
    printed = [line.split()[1:] for line in str(summary).splitlines()[5:9]]
    assert printed == [
        [td.text for td in tr.findall("td")] for tr in page.findall("table/tbody/tr")
    ]
    shown = pd.DataFrame(printed, columns=[th.text for th in page.findall("table/thead/tr/th")][1:])
    shown = shown.astype(float)
    # An error with two digits is off by up to 5%, and z and the estimate by half a last digit.
    np.testing.assert_allclose(shown.unshrunk / shown["std err"], shown.z, rtol=0.05, atol=0.1)
    for text in (str(summary), "".join(page.itertext())):
        assert "z is unshrunk / std err" in " ".join(text.split())


def covers(model, truth, level=0.95):
    low, high = model.conf_int(level).numpy().T
    assert np.isfinite(high - low).all()
    return (low <= truth) & (truth <= high)


def labelled(rows, features, seed=0):
    random = np.random.default_rng(seed)
    x, coef = random.normal(size=(rows, features)), random.normal(size=features) / features**0.5
    return x, x @ coef + random.logistic(size=rows) > 0, coef


@pytest.mark.parametrize("shape", [(7000, 23), (30_000, 97), (25_000, 130)], ids=str)
def test_a_classifier_too_wide_to_whiten_has_finite_intervals(shape):
    x, y, coef = labelled(*shape)
    model = PrivateLogisticRegression(epsilon=1.0, seed=0).fit(x, y)
    low, high = model.conf_int().numpy().T
    finite = np.isfinite(high - low)
    assert finite.mean() > 0.95 and np.mean(((low <= coef) & (coef <= high))[finite]) > 0.85
    # The non-private error is about sqrt(5 / rows).
    assert np.median(high - low) < 4 * 3.92 * np.sqrt(5 / shape[0])


def test_errors_allow_for_the_rows_of_a_person_being_alike():
    """Five copies of each of 1,500 rows know no more than those rows do."""
    x, y = linear_data(1500)
    table = pd.DataFrame(x, columns=list("abc")).assign(y=y, id=range(1500)).loc[[*range(1500)] * 5]
    alone = PrivateLinearRegression(epsilon=30.0, seed=0).fit(x, y)
    model = PrivateLinearRegression(epsilon=30.0, rows_per_person=5, seed=0)
    model.fit(table, "y", person="id")
    np.testing.assert_allclose(model.stderr_, alone.stderr_, rtol=0.25)
    assert "a person's rows" in str(model.summary())


def test_a_heavy_tail_beside_a_rare_column_widens_the_intervals(monkeypatch):
    x, y = linear_data(8000)
    random = np.random.default_rng(1)
    x, y = np.c_[x, random.random(8000) < 0.05], y + random.lognormal(sigma=1.5, size=8000)
    wide = PrivateLinearRegression(epsilon=1.0, seed=0).fit(x, y)
    monkeypatch.setattr(sandwich, "HIDDEN_INFLUENCE", 0.0)
    narrow = PrivateLinearRegression(epsilon=1.0, seed=0).fit(x, y)
    assert torch.equal(wide.coef_, narrow.coef_) and (wide.stderr_ > 1.2 * narrow.stderr_).all()
    assert covers(wide, [*COEF, 0.0]).all()


@pytest.mark.parametrize(("label", "rate"), [(1, 0.1), (0, 0.1), (1, 0.7)])
def test_an_indicator_whose_rows_share_a_label_has_an_open_end(label, rate):
    x, y, _ = labelled(8000, 3)
    rarer = np.random.default_rng(1).random(8000) < min(rate, 1 - rate)
    flag = rarer if rate < 0.5 else ~rarer
    model = PrivateLogisticRegression(epsilon=1.0, seed=0)
    model.fit(np.c_[x, flag], np.where(rarer, label, y))
    upwards = bool(label) == (rate < 0.5)
    assert model.conf_int().isinf().tolist() == [[False] * 2] * 3 + [[not upwards, upwards]]
    assert "one label" in model.summary().to_frame().note["x3"]
    assert any("open end" in note for note in model.report().notes)


def test_a_strong_indicator_with_both_labels_has_none():
    x, _, _ = labelled(8000, 3)
    random = np.random.default_rng(1)
    flag = random.random(8000) < 0.2
    y = x[:, 0] + 2 * flag + random.logistic(size=8000) > 0
    model = PrivateLogisticRegression(epsilon=1.0, seed=0).fit(np.c_[x, flag], y)
    assert covers(model, [1, 0, 0, 2], 0.999).all()


@pytest.mark.filterwarnings("ignore::torchdpreg.FitWarning")
def test_each_infinite_interval_has_its_reason():
    x, y = linear_data(20_000)
    model = PrivateLinearRegression(epsilon=1.0, seed=0)
    summary = model.fit(np.c_[x, x[:, 0], np.ones(len(x))], y).summary()
    assert summary.to_frame().unshrunk.isna().equals(np.isinf(summary.to_frame().std_err))
    notes = summary.to_frame().note.str.split().str[0].fillna("")
    assert notes.tolist() == ["", "Collinear", "", "", "Collinear", "Left"]
    assert "Infinite for x0, x3. Collinear" in str(summary)
    assert "budget was too small" in str(model.fit(x[:200], y[:200]).summary())
    assert model.r2_.isnan() and model.r2_conf_int().tolist() == [-np.inf, 1.0]
    assert "target is constant" in str(model.fit(x[:3000], np.ones(3000)).summary())


def test_r2_of_a_skewed_target():
    """Its noise is about 0.005 here."""
    for seed in range(3):
        random = np.random.default_rng(seed)
        x = random.normal(size=(20_000, 9))
        y = random.negative_binomial(0.7, 0.7 / (0.7 + np.exp(0.5 + 0.14 * x.sum(axis=1))))
        model = PrivateLinearRegression(epsilon=1.0, seed=seed).fit(x, y)
        truth = 1 - np.mean((model.predict(x).numpy() - y) ** 2) / y.var()
        low, high = model.r2_conf_int().tolist()
        assert abs(model.r2_ - truth) < 0.02 and low < truth < high < low + 0.2


@pytest.mark.parametrize("classes", [2, 3])
def test_accuracy_and_log_loss(classes):
    """Their noise is about 0.006 and 0.03 here."""
    random = np.random.default_rng(0)
    x = random.normal(size=(10_000, 3)) + 5
    y = (x[:, :classes] + random.gumbel(size=(10_000, classes))).argmax(axis=1)
    model = PrivateLogisticRegression(epsilon=1.0, classes=range(classes), seed=0).fit(x, y)
    chances = model.predict_proba(x).numpy()
    assert float(model.accuracy_) == pytest.approx(np.mean(chances.argmax(axis=1) == y), abs=0.025)
    loss = -np.log(chances[np.arange(len(y)), y]).mean()
    assert float(model.log_loss_) == pytest.approx(loss, abs=0.12)
    assert sum(model.report().spend.values()) == pytest.approx(1.0)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1.23456, 0.021, "1.235"),
        (-0.0001, 0.3, "0.00"),
        (98765.4, 1234.0, "98800"),
        (1.23456e-9, 2e-11, "1.235e-09"),
        (1.23456e12, 3e10, "1.235e+12"),
        (1.23456, np.inf, "1.23"),
        (-np.inf, 0.1, "-inf"),
    ],
)
def test_numbers_have_the_digits_that_their_error_supports(value, error, text):
    assert to_precision(value, error) == text


def test_the_frame_and_html_of_two_targets():
    x, y = linear_data()
    names = ["<script>alert(1)</script>", "a & $b$", "c"]
    model = PrivateLinearRegression(epsilon=1.0, seed=0)
    model.fit(pd.DataFrame(x, columns=names), np.c_[y, -y])
    frame, page = model.summary(0.9).to_frame(), model.summary()._repr_html_()
    assert frame.loc[1].index.tolist() == ["intercept", *names]
    assert np.array_equal(frame.loc[1][["low", "high"]][1:], model.conf_int(0.9)[1])
    assert model.r2_conf_int().shape == (2, 2)
    tree = ElementTree.fromstring(page)
    assert [cell.text for cell in tree.findall("table/tbody/tr/th")] == ["intercept", *names] * 2
    assert tree.find(".//script") is None and "mathjax_ignore" in tree.get("class")


@pytest.mark.parametrize("kind", ["linear", "logistic"])
def test_models_of_the_first_release_still_print(kind):
    saved = torch.load(ROOT / "tests" / "fixtures" / "modules-v1.pt", weights_only=False)
    old = saved[kind]["module"]
    loaded = type(old)(epsilon=1.0)
    loaded.load_state_dict(old.state_dict())
    assert loaded.caveats_ is None and str(loaded.summary()) == str(old.summary())
    frame = old.summary().to_frame()
    assert frame.index[1:].tolist() == old.feature_names_
    assert (frame.note != "").tolist() == np.isinf(frame.high).tolist()
    if kind == "linear":
        assert old.r2_conf_int().tolist() == [-np.inf, 1.0]
