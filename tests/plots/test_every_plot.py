"""What holds for all plots: they are found by name, draw any name, and change nothing global."""

import io

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import font_manager, pyplot
from matplotlib.figure import Figure
from matplotlib.text import Text
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.tensorboard import SummaryWriter

from spqr import SPQR, InputError, plots
from spqr.plots.calibration import log_pit

# Read as mathematics, this would be an error.
TARGET = r"$\nonsense{$"
NAMES = ["<b>&", "$x_1$", "$_$ date", "flat", "blank"]


@pytest.fixture(scope="module")
def odd(data):
    X, y = data
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(X["x3"] * 400, "D")
    columns = [X["x1"], np.where(X["x2"] > 0.5, "$^$", "_b"), dates, 1.0, np.nan]
    X, y = pd.DataFrame(dict(zip(NAMES, columns, strict=True))), y.rename(TARGET)
    return SPQR("mle", members=2, epochs=3, random_state=0, verbose=False).fit(X, y), X, y


def render(ax):
    ax.figure.savefig(io.BytesIO(), format="png", dpi=30)
    return [text for text in ax.figure.findobj(Text) if text.get_visible()]


CALLS = {
    "pdf": lambda X, y: ("pdf", X[:1]),
    "cdf": lambda X, y: ("cdf", X[:1]),
    "quantile": lambda X, y: ("quantile", X[:1]),
    "importance": lambda X, y: ("importance", X, 0.5),
    **{f"fan {j}": lambda X, y, j=j: ("fan", X, y, j) for j in range(4)},
    **{
        f"ale {j}": lambda X, y, j=j: ("ale", X, j, 0.5, 4)
        for j in (0, 1, 2, 3, 4, (1, 2), (0, 3), (4, 1))
    },
}


@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_names_stay_text_and_nothing_global_changes(odd, call):
    pyplot.close("all")  # Those of other tests.
    model, X, y = odd
    settings = dict(matplotlib.rcParams)
    ax = Figure().add_subplot()
    assert plots.autoplot(model, *call(X, y), ax=ax) is ax
    texts = render(ax)
    assert any(TARGET in text.get_text() for text in texts)
    assert not any(text.get_parse_math() for text in texts if "$" in text.get_text())
    assert dict(matplotlib.rcParams) == settings
    assert not pyplot.get_fignums()


@pytest.mark.filterwarnings("error:Glyph")
def test_an_installed_font_supplies_missing_letters():
    if not any("CJK" in font.name for font in font_manager.fontManager.ttflist):
        pytest.skip("no CJK font is installed")
    X = pd.DataFrame({"温度": [1.0, 2.0], "天気": ["晴", "雨"]})
    ax = plots.autoplot(lambda X, tau: X["温度"], "ale", X, (0, 1), 0.5)
    assert {"温度", "天気", "晴"} <= {text.get_text() for text in render(ax)}


def test_long_names_are_shortened_but_stay_apart():
    names = [f"{'very ' * 30}long\x00name {number}" for number in (1, 2)]
    ax = plots.importance(pd.DataFrame({0.5: [2.0, 1.0]}, names))
    first, second = (tick.get_text() for tick in ax.get_yticklabels())
    assert first != second
    assert len(first) < 25
    assert first.isprintable()


def test_a_title_clears_the_legend(ensemble, data):
    ax = plots.autoplot(ensemble, "ale", data[0], 0, np.arange(1, 10) / 10)
    title = ax.set_title("A title")
    ax.figure.draw_without_rendering()
    assert not title.get_window_extent().overlaps(ax.get_legend().get_window_extent())
    assert title.get_window_extent().y1 <= ax.figure.bbox.y1


def test_every_plot_has_a_name(ensemble):
    with pytest.raises(InputError, match="no plot 'GOF'") as error:
        plots.autoplot(ensemble, "GOF")
    assert all(repr(name) in str(error.value) for name in set(plots.__all__) - {"autoplot"})
    assert plots.autoplot(ensemble, "loss").get_xlabel() == "Epoch"


def test_the_pit_plot_reaches_tensorboard_without_pyplot(tmp_path):
    with SummaryWriter(tmp_path) as writer:
        log_pit(writer, np.linspace(0, 1, 100))
    (image,) = EventAccumulator(str(tmp_path)).Reload().Images("calibration/pit")
    assert not pyplot.get_fignums()
    assert pyplot.imread(io.BytesIO(image.encoded_image_string)).std() > 0.05
