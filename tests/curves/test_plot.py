"""What `plot` draws."""

import io
import warnings

import matplotlib
import numpy as np
import pandas as pd
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager, pyplot
from matplotlib.text import Text
from matplotlib.transforms import Bbox

from tests.curves.test_model import X, Y, curved
from torchdpreg import NotFittedError, PrivateLinearRegression, PrivateLogisticRegression
from torchdpreg.estimators import plot

matplotlib.use("Agg")
# Neither is valid mathematics, so drawing them as such would raise.
NAME, LEVEL = r"$\nosuch{$", r"_$\frac$"
TABLE = pd.DataFrame({NAME: X.hour, "town\n": X.town.replace("York", LEVEL)})


@pytest.fixture(autouse=True)
def closed():
    yield
    pyplot.close("all")


def texts(figure):
    figure.savefig(io.BytesIO(), format="raw", dpi=20)
    return {text.get_text() for text in figure.findobj(Text)}


def test_curves_are_drawn_with_their_bands_and_names_stay_text():
    model = curved().fit(TABLE, Y)
    spent, figure = len(model.ledger.releases), model.plot(0.9)
    assert {NAME, "town\\n", LEVEL, "Leeds"} <= texts(figure)
    assert "NOT PRIVATE" in figure.get_suptitle() and len(model.ledger.releases) == spent
    x, y = figure.axes[0].lines[1].get_data()
    knots, curve, error = (t[:, 0] for t in (model.knots_, model.curves_, model.curve_errors_))
    np.testing.assert_allclose(y, np.interp(x, knots, curve))
    top = figure.axes[0].collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(np.interp(x, knots, curve + 1.644854 * error).max())
    assert len(model.plot(columns=[NAME]).axes) == 1


def test_a_linear_model_is_drawn_with_its_intervals():
    model = PrivateLinearRegression(epsilon=2.0, seed=0).fit(TABLE, Y)
    figure = model.plot()
    assert NAME in texts(figure)
    drawn = np.array(figure.axes[0].collections[0].get_segments())[..., 0]
    np.testing.assert_allclose(drawn, model.conf_int().numpy() * [[model.scale_[0]], [1]])


@pytest.mark.parametrize("curves", [False, True])
def test_each_class_is_in_the_legend(curves):
    classes = ["a", LEVEL, NAME]
    model = curved(PrivateLogisticRegression, classes=classes, curves=curves)
    assert {*classes} <= texts(model.fit(X[["hour"]], np.array(classes)[X.hour // 8]).plot())


def test_what_cannot_be_drawn_is_refused(monkeypatch):
    with pytest.raises(NotFittedError):
        curved().plot()
    with pytest.warns(UserWarning, match="fell back"):
        model = curved().fit(X[:5], Y[:5])
    assert len(model.plot().axes) == 1
    for wrong in ({"level": 95}, {"columns": "hour"}, {"columns": ["nosuch"]}):
        with pytest.raises(ValueError, match=r"level|column"):
            model.plot(**wrong)
    monkeypatch.setattr(plot, "can_plot", lambda: False)
    with pytest.raises(ImportError, match=r"torchdpreg\[plot\]"):
        model.plot()


def save_font(path, characters):
    """A font that has just these characters, each drawn as a triangle."""
    pen = TTGlyphPen(None)
    pen.moveTo((0, 0))
    pen.lineTo((0, 500))
    pen.lineTo((500, 0))
    pen.closePath()
    font, glyphs = FontBuilder(1000), dict.fromkeys([".notdef", "mark"], pen.glyph())
    font.setupGlyphOrder(list(glyphs))
    font.setupCharacterMap(dict.fromkeys(map(ord, characters), "mark"))
    font.setupGlyf(glyphs)
    font.setupHorizontalMetrics(dict.fromkeys(glyphs, (600, 0)))
    font.setupHorizontalHeader(ascent=800, descent=-200)
    font.setupNameTable({"familyName": "Made Up", "styleName": "Regular"})
    font.setupOS2()
    font.setupPost()
    font.save(path)


@pytest.mark.parametrize("curves", [False, True])
def test_a_name_is_drawn_in_an_installed_font_that_has_its_characters(
    curves, monkeypatch, tmp_path
):
    save_font(path := str(tmp_path / "made-up.ttf"), "年齢")
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: [path])
    monkeypatch.setattr(font_manager.fontManager, "ttflist", [*font_manager.fontManager.ttflist])
    model = PrivateLinearRegression(epsilon=2.0, seed=0, curves=curves)
    model.fit(pd.DataFrame({"年齢": X.hour}), Y)
    with warnings.catch_warnings(action="error"):  # matplotlib warns of each box that it draws.
        assert "年齢" in texts(model.plot())


def test_years_on_an_axis_do_not_run_into_each_other():
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.integers(2003, 2021, size=(5000, 4))).add_prefix("year")
    figure = curved().fit(table, table.sum(axis=1)).plot()
    figure.draw_without_rendering()
    for axes in figure.axes:
        boxes = [label.get_window_extent() for label in axes.get_xticklabels()]
        assert len(boxes) > 2 and not any(map(Bbox.overlaps, boxes, boxes[1:]))
