import os
import sys

import numpy as np
import onnx
import pytest
from sklearn.exceptions import NotFittedError

import spqr

pytestmark = pytest.mark.filterwarnings("ignore::spqr.DataWarning")


def test_the_file_is_standard_and_describes_itself(stored, serve, path):
    served = serve(stored("format1/adaptive-map"))
    onnx.checker.check_model(path, full_check=True)
    assert [(each.name, each.shape) for each in served.session.get_outputs()] == [
        ("quantiles", ["rows", 3]),
        ("mean", ["rows"]),
    ]
    assert (served.facts["version"], served.facts["tau"]) == (spqr.__version__, [0.1, 0.5, 0.9])
    x1, _, kind, day = served.facts["inputs"]
    assert (x1["name"], x1["kind"], kind["kind"]) == ("x1", "number", "category")
    assert {"a", "b"} <= set(kind["levels"])
    assert day["unit"] == "seconds since 1970-01-01T00:00:00Z"


def test_a_graph_that_differs_from_the_model_is_not_written(stored, path, monkeypatch):
    from spqr.export.operators import COMPOSED

    monkeypatch.setitem(COMPOSED, "sigmoid", lambda x: 1 / (1 + (-1.001 * x).exp()))
    with pytest.raises(spqr.SPQRError, match=r"Nothing was written.*'quantiles' differs"):
        stored("format1/adaptive-map").to_onnx(path)
    assert not list(path.parent.iterdir())


def test_an_interrupted_export_leaves_the_earlier_file_whole(stored, path, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    model = stored("format1/spqr-map")
    model.to_onnx(path)
    earlier = path.read_bytes()
    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        model.to_onnx(path, tau=0.3)
    assert path.read_bytes() == earlier
    assert list(path.parent.iterdir()) == [path]


def test_thinning_keeps_evenly_spaced_draws_and_says_what_it_costs(serve, path):
    X, y = spqr.simulate(200, random_state=0)
    model = spqr.SPQR("vi", draws=8, epochs=10, random_state=0, verbose=False).fit(X, y)
    served = serve(model, draws=2, at=[0.3], mean=False)
    answers, cost = served(X), served.facts["thinning"]
    assert list(answers) == ["quantiles", "survival"]
    kept = model.predict_draws(X, "survival", [0.3])[[2, 6]]
    np.testing.assert_allclose(answers["survival"], kept.mean(0), atol=1e-9)
    assert (cost["draws"], cost["of"]) == (2, 8)
    shifts = np.abs(answers["quantiles"] - model.predict_quantiles(X, [0.1, 0.5, 0.9])) / y.std()
    # The export has made-up rows and not these, so only the size can agree.
    assert 0.5 < cost["mean_shift"] / shifts.mean() < 2
    assert model.to_onnx(path, draws=8).thinning is None


@pytest.mark.parametrize(
    ("name", "options", "reason"),
    [
        ("format2/joint", {}, "A joint model cannot be exported"),
        ("format3/competing", {}, "A joint model cannot be exported"),
        ("format1/spqr-mle", {"draws": 1}, "thins a posterior"),
        ("format1/spqr-mcmc", {"draws": 0}, "draws must be a positive whole number"),
        ("format1/spqr-mcmc", {"tau": [0.5, 90]}, r"tau must lie in \[0, 1\]"),
        ("format1/spqr-mcmc", {"coverage": 90}, "coverage must lie strictly between"),
        ("format1/spqr-mcmc", {"at": "soon"}, "must be a number"),
        ("format1/spqr-mcmc", {"mean": "no"}, "mean must be True or False"),
    ],
)
def test_refusals_give_the_reason(name, options, reason, stored, path):
    with pytest.raises(spqr.InputError, match=reason):
        stored(name).to_onnx(path, **options)
    assert not path.exists()


def test_a_conformal_interval_cannot_be_thinned(stored, rows, path):
    model = stored("format1/spqr-mcmc")
    with pytest.raises(spqr.InputError, match="would not be conformal"):
        model.calibrate(rows, model.predict(rows)).to_onnx(path, coverage=0.8, draws=2)


def test_a_model_too_large_for_one_file_is_refused(stored, path, monkeypatch):
    monkeypatch.setattr("spqr.export.writing._MOST_WEIGHTS", 100)
    with pytest.raises(spqr.InputError, match=r"more than one ONNX file.*fewer draws"):
        stored("format1/spqr-mcmc").to_onnx(path)


def test_an_unfitted_model_is_refused(path):
    with pytest.raises(NotFittedError):
        spqr.AdaptiveSPQR().to_onnx(path)


def test_a_missing_extra_is_named(stored, path, monkeypatch):
    model = stored("format1/spqr-map")
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    monkeypatch.delitem(sys.modules, "spqr.export.checking", raising=False)
    monkeypatch.delattr("spqr.export.checking", raising=False)
    with pytest.raises(spqr.SPQRError, match=r"pip install 'spqr-lightning\[onnx\]'"):
        model.to_onnx(path)
