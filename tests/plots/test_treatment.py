import io

import numpy as np
import pytest
from matplotlib.text import Text

import spqr
from spqr import plots

NAME = r"$\nonsense{$"
PLOTS = ["treatment_effect", "counterfactuals", "overlap"]


@pytest.fixture(scope="module")
def result(data):
    X, y = data
    X = X[["x1", "x2"]].assign(arm=np.where(X["x3"] > 0.4, "$^$", "_b"))
    model = spqr.SPQR("mle", epochs=2, random_state=0, verbose=False)
    return spqr.treatment_effect(model, X, y.rename(NAME), "arm", [0.02, 0.5], folds=2, level=0.8)


def test_the_effect_and_its_band_pass_through_the_results_levels(result, line, legend):
    ax = plots.treatment_effect(result)
    assert np.interp(result.tau, *line(ax, "Effect")) == pytest.approx(result.effect)
    outline = ax.collections[0].get_paths()[0].vertices
    assert set(outline[outline[:, 0] == 0.02, 1]) == {result.lower[0], result.upper[0]}
    assert legend(ax) == ["Effect", "80% confidence band", "Unadjusted"]


def test_each_arms_curve_crosses_a_level_at_its_quantile(result, line):
    ax = plots.counterfactuals(result)
    for name, quantiles in zip(["arm = $^$", "arm = _b"], result.quantiles.estimate, strict=True):
        assert np.interp(quantiles, *line(ax, name)) == pytest.approx(result.tau, abs=0.005)


def test_overlap_shows_every_row_on_its_arms_side(result):
    control, treated = (
        patch.get_data().values.sum() for patch in plots.overlap(result).patches[:2]
    )
    assert (-control, treated) == tuple(np.bincount(result.overlap.treated))


@pytest.mark.parametrize("name", PLOTS)
def test_names_stay_text_and_a_model_is_refused(result, ensemble, name):
    figure = plots.autoplot(result, name).figure
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    named = [text for text in figure.findobj(Text) if "$" in text.get_text()]
    assert named
    assert not any(text.get_parse_math() for text in named)
    with pytest.raises(spqr.InputError, match="draws a result"):
        plots.autoplot(ensemble, name)
