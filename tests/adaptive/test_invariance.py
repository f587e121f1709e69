"""What must not change a fit's answers: the target's unit, a column's copy, the route to a draw."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import spqr
from spqr import AdaptiveSPQR

QUIET = {"random_state": 0, "verbose": False}
RNG = np.random.default_rng(0)
X = RNG.uniform(-1, 1, (600, 2))
SIZE = 2 * np.exp(0.7 * X[:, 0])
VISITS, LEAVING = np.ceil(2 * RNG.exponential(SIZE)), RNG.integers(1, 13, 600)
STARS = (7 + 2 * X[:, 0] + 1.8 * RNG.normal(size=600)).round().clip(1, 10)
AMOUNTS = RNG.gamma(2, SIZE) * (RNG.random(600) < 0.7)
TARGETS = {
    "ratings": lambda unit: STARS * unit,
    "amounts": lambda unit: AMOUNTS * unit,
    "times": lambda unit: spqr.censored(np.minimum(VISITS, LEAVING) * unit, VISITS <= LEAVING),
}


@pytest.mark.parametrize("target", TARGETS)
def test_the_targets_unit_changes_no_probability(target):
    at, answers = np.array([0, 1, 2, 7, 8]), []
    for unit in 1, 0.5, 1 / 12, 2.54:
        model = AdaptiveSPQR(epochs=10, members=3, **QUIET).fit(X, TARGETS[target](unit))
        answers.append(model.predict_survival(X[:50], at * unit))
    np.testing.assert_allclose(answers[1:], [answers[0]] * 3, atol=1e-3)


def test_half_stars_have_the_probabilities_that_were_seen():
    model = AdaptiveSPQR(**QUIET).fit(X, STARS / 2)
    predicted = model.predict_probability(X, 4, np.inf).mean()
    assert predicted == pytest.approx(np.mean(STARS >= 8), abs=2 * 0.5 / np.sqrt(600))


@pytest.mark.parametrize("method", ["map", "vi"])
@pytest.mark.parametrize("decimals", [1, 15])
def test_a_copy_of_a_column_changes_little(method, decimals):
    """The rounding error fits some of the noise, as it does in one such table of three."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"dose": rng.normal(size=500), "celsius": rng.normal(15, 8, 500)})
    exact = 32 + 1.8 * table["celsius"]
    twins = table.assign(fahrenheit=exact.round(decimals))
    y = table["dose"] + table["celsius"] / 16 + rng.normal(size=500) + 4 * (exact.round(1) - exact)
    plain, both = (AdaptiveSPQR(method, **QUIET).fit(rows, y) for rows in (table, twins))

    # A regression on this many rows has errors of about 0.1.
    assert np.std(both.predict(twins) - plain.predict(table)) < 0.1
    before, after = spqr.importance(plain, table, 0.5)[0.5], spqr.importance(both, twins, 0.5)[0.5]
    assert after["dose"] == pytest.approx(before["dose"], abs=0.1)
    assert after[["celsius", "fahrenheit"]].sum() == pytest.approx(before["celsius"], abs=0.1)
    with warnings.catch_warnings(action="ignore", category=spqr.DataWarning):
        lacking = both.predict(twins.assign(fahrenheit=np.nan))
    assert np.std(lacking - both.predict(twins)) < 0.5  # The temperature's whole effect.


@pytest.mark.parametrize("method", ["map", "vi"])
def test_a_signal_in_the_slight_differences_of_a_spectrum_is_still_found(method):
    rng, channels = np.random.default_rng(0), np.linspace(0, 1, 40)
    brightness, tilt, fat = rng.normal(size=(3, 400, 1))
    spectra = brightness + 0.3 * tilt * channels + 0.004 * fat * np.exp(-50 * (channels - 0.5) ** 2)
    spectra += 2e-4 * rng.normal(size=spectra.shape)
    y = fat[:, 0] + 0.1 * rng.normal(size=400)
    model = AdaptiveSPQR(method, **QUIET).fit(spectra[:200], y[:200])
    assert model.score(spectra[200:], y[200:]) > 0.9


@pytest.mark.parametrize(
    "settings", [{"method": "vi", "draws": 160}, {"members": 130, "hidden": (3,)}]
)
def test_a_draw_is_the_same_function_by_every_route(settings):
    flags = np.c_[X[:, :1], X[:, 1] > 0]
    model = AdaptiveSPQR(epochs=2, **settings, **QUIET).fit(flags, AMOUNTS + 1 + flags[:, 1])
    model._fitted = replace(model._fitted, widening=1.5)  # Far from one, so that it would show.
    assert (model._fitted.stretch < 1) == (model.method == "map")
    off, on = (
        model.predict_draws(np.c_[X[:, :1], np.full(600, v)], "quantile", 0.6) for v in (0, 1)
    )
    by_ale = spqr.ale(model, flags, 1, 0.6).draws[:, 1, 0]
    np.testing.assert_allclose(by_ale, (on - off).mean((1, 2)), atol=1e-9)
