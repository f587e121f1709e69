import pytest
from matplotlib import pyplot

import spqr


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="package")
def data():
    return spqr.simulate(200, random_state=0)


@pytest.fixture(scope="package")
def ensemble(data):
    return spqr.SPQR("mle", members=3, epochs=40, random_state=0, verbose=False).fit(*data)


@pytest.fixture(scope="package")
def posterior(data):
    settings = {"iterations": 70, "warmup": 40, "chains": 2, "n_jobs": 1, "verbose": False}
    return spqr.SPQR("mcmc", random_state=0, **settings).fit(*data)


@pytest.fixture(scope="package")
def legend():
    """The texts of an axes' legend."""
    return lambda ax: [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.fixture(scope="package")
def line():
    """The x and y of the line with a label."""
    return lambda ax, label: next(one.get_data() for one in ax.lines if one.get_label() == label)
