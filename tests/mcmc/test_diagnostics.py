import dataclasses

import numpy as np
import pytest
from scipy import signal

from spqr.mcmc.diagnostics import band_shift, convergence


@pytest.mark.parametrize("chains", [1, 4])
def test_ess_of_an_autoregression_and_rhat_of_a_shift(chains):
    noise = np.random.default_rng(0).normal(size=(chains, 20_001))
    series = signal.lfilter([1], [1, -0.5], noise)
    shifted = series + 2 * (np.arange(series.size) < series.size / 2).reshape(series.shape)
    rhat, ess = convergence(np.stack([series, shifted, np.ones_like(series)]))
    assert ess[0] == pytest.approx(series.size / 3, rel=0.1)
    assert rhat[0] < 1.01 < 1.2 < rhat[1]
    assert (rhat[2], ess[2]) == (np.inf, chains)


@pytest.mark.parametrize(("memory", "apart"), [(0, 0), (0.9, 0), (0.5, 1)])
def test_band_shift_foretells_how_far_another_run_moves_a_band(memory, apart):
    """Also where each chain stays in a mode of its own, and R-hat can only say that it does."""
    rng = np.random.default_rng(0)
    noise = signal.lfilter([1], [1, -memory], rng.normal(size=(2, 2000, 8, 200)))[..., 50:]
    runs = noise + apart * rng.normal(size=(2, 2000, 8, 1))
    (lower, upper) = ends = np.quantile(runs, [0.025, 0.975], axis=(-2, -1))
    moved = np.sqrt(np.mean((np.diff(ends, axis=1)[:, 0] / (upper - lower)[0]) ** 2))
    # A jackknife errs on the high side (Efron and Stein, 1981).
    assert 0.95 * moved < band_shift(runs[0]) < 1.3 * moved


@pytest.fixture(scope="module")
def healthy(quick, small):
    figures = {"rhat": 1.0, "ess": 900.0, "accept_rate": 0.9, "divergences": 0, "saturation": 0.0}
    figures |= {"pareto_k": np.zeros(60), "band_shift": None}
    return dataclasses.replace(quick().fit(*small).summary(), **figures)


@pytest.mark.parametrize(
    ("fault", "cure"),
    [
        ({"divergences": 3}, "3 of 60 moves diverged, which can bias draws. Raise target_accept"),
        ({"divergences": 3, "target_accept": None}, "Lower step_size"),
        ({"accept_rate": 0.5}, "Raise warmup"),
        ({"rhat": 1.2}, "Raise iterations"),
        ({"ess": 20.0, "saturation": 0.9}, "max_tree_depth=5"),
        ({"ess": 20.0, "saturation": 0.9, "algorithm": "hmc"}, "algorithm='nuts'"),
        ({"band_shift": 0.2}, "by about 20% of their width. For 10%, set chains=8."),
        ({"rhat": np.nan}, "too few draws"),
        ({"pareto_k": np.array([0.1, 0.9, np.inf])}, "for 2 of 60 rows"),
    ],
)
def test_a_bad_diagnostic_says_what_to_change(healthy, fault, cure):
    assert healthy.advice == []
    summary = dataclasses.replace(healthy, **fault)
    [line] = summary.advice
    assert cure in line
    assert line in repr(summary)


def test_steady_bands_do_not_silence_a_high_rhat(healthy):
    mixing, bands = dataclasses.replace(healthy, rhat=1.5, band_shift=0.05).advice
    assert "have not mixed" in mixing
    assert "may all miss" in bands
