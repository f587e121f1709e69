import sys

import numpy as np
import pytest

import spqr
from spqr.mcmc.export import to_arviz

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:Estimated shape")


@pytest.fixture(scope="module")
def model(quick, small):
    return quick(iterations=230).fit(small[0], 50 * small[1])


def test_arviz_agrees_with_the_summary(model, small):
    arviz = pytest.importorskip("arviz")
    data, summary = to_arviz(model, small[0], 50 * small[1]), model.summary()
    pointwise = data.log_likelihood["y"]
    assert dict(pointwise.sizes) == {"chain": 2, "draw": 200, "row": 60}
    np.testing.assert_allclose(pointwise.sum("row"), data.posterior["total_log_likelihood"])
    elpd, error = arviz.loo(data, reff=1.0), summary.elpd_loo_se
    total = elpd.elpd_loo if arviz.__version__.startswith("0.") else elpd.elpd
    # ArviZ 0.x smooths the importance ratios with code of its own.
    assert total == pytest.approx(summary.elpd_loo, abs=0.01 * summary.p_loo)
    assert elpd.se == pytest.approx(error, rel=0.02)
    assert data.sample_stats["diverging"].sum() == summary.divergences
    assert data.posterior["weight_0"].sel(input="x2").shape == (2, 200, 3)


def test_a_censored_target_and_its_tails(quick, small):
    pytest.importorskip("arviz")
    X, y = small[0], spqr.censored(small[1].clip(max=0.6), small[1] < 0.6)
    model = quick(spqr.AdaptiveSPQR).fit(X, y)
    data = to_arviz(model, X, y)
    pointwise = data.log_likelihood["y"].to_numpy().reshape(60, 60)
    survival = model.predict_draws(X, "survival", [0.6])[..., 0]
    np.testing.assert_allclose(np.exp(pointwise[:, ~y["event"]]), survival[:, ~y["event"]])
    np.testing.assert_array_equal(np.isinf(data.observed_data["y_upper"]), ~y["event"])
    right = data.posterior["tail_index"].sel(side="right")
    assert right.shape == (2, 30)
    assert 1 < right.min() < right.max()


def test_misuse_is_explained(model, small, monkeypatch):
    with pytest.raises(spqr.InputError, match="both X and y"):
        to_arviz(model, small[0])
    with pytest.raises(spqr.InputError, match="method='mcmc'"):
        to_arviz(model.summary())
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(spqr.SPQRError, match="pip install"):
        to_arviz(model)
