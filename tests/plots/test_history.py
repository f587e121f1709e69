import numpy as np
import pytest
from numpy.testing import assert_allclose

from spqr import SPQR, InputError, plots


def test_loss_curves_mark_each_members_best_epoch(ensemble, legend, line):
    history = ensemble.summary().valid_history
    ax = plots.loss(ensemble)
    assert legend(ax) == ["Training", "Validation", "Kept"]
    assert_allclose(line(ax, "Validation")[1], history[:, 0])
    assert_allclose(line(ax, "Kept"), [np.nanargmin(history, 0) + 1, np.nanmin(history, 0)])


def test_without_validation_there_is_one_loss_curve(data, legend):
    model = SPQR("mle", epochs=2, valid_fraction=0, verbose=False).fit(*data)
    assert legend(plots.loss(model)) == ["Training", "Kept"]


def test_a_trace_follows_each_chain_in_a_window(posterior, data, line):
    ax = plots.trace(posterior, window=(10, 20))
    assert_allclose(
        line(ax, "Chain 2"), [range(10, 20), posterior.summary().log_likelihood[1, 10:20]]
    )

    ax = plots.trace(posterior, data[0][:1], "cdf", 0.4)
    draws = posterior.predict_draws(data[0][:1], "cdf", 0.4).ravel()
    assert_allclose(line(ax, "Chain 2")[1], draws[30:])
    assert ax.get_ylabel() == "P(y ≤ 0.4)"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": (0, 31)}, "stop ≤ 30"),
        ({"window": 10}, "window must be"),
        ({"kind": "pdf"}, "Give that row"),
        ({"row": [0, 0, 0], "at": [0.1, 0.9]}, "one number"),
    ],
)
def test_a_wrong_trace_is_refused(posterior, options, message):
    with pytest.raises(InputError, match=message):
        plots.trace(posterior, **options)


def test_each_method_is_pointed_to_its_own_plot(posterior, ensemble):
    with pytest.raises(InputError, match="Plot its trace"):
        plots.loss(posterior)
    with pytest.raises(InputError, match="loss"):
        plots.trace(ensemble)
