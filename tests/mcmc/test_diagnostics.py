import dataclasses

import numpy as np
import pytest
from scipy import signal

from spqr.mcmc.diagnostics import convergence


@pytest.mark.parametrize("chains", [1, 4])
def test_ess_of_an_autoregression_and_rhat_of_a_shift(chains):
    noise = np.random.default_rng(0).normal(size=(chains, 20_001))
    series = signal.lfilter([1], [1, -0.5], noise)
    shifted = series + 2 * (np.arange(series.size) < series.size / 2).reshape(series.shape)
    rhat, ess = convergence(np.stack([series, shifted, np.ones_like(series)]))
    assert ess[0] == pytest.approx(series.size / 3, rel=0.1)
    assert rhat[0] < 1.01 < 1.2 < rhat[1]
    assert (rhat[2], ess[2]) == (np.inf, chains)


@pytest.fixture(scope="module")
def healthy(quick, small):
    figures = {"rhat": 1.0, "ess": 900.0, "accept_rate": 0.9, "divergences": 0, "saturation": 0.0}
    return dataclasses.replace(quick().fit(*small).summary(), pareto_k=np.zeros(60), **figures)


@pytest.mark.parametrize(
    ("fault", "cure"),
    [
        ({"divergences": 3}, "3 of 60 moves diverged, which can bias draws. Raise target_accept"),
        ({"divergences": 3, "target_accept": None}, "Lower step_size"),
        ({"accept_rate": 0.5}, "Raise warmup"),
        ({"rhat": 1.2}, "Raise iterations"),
        ({"ess": 20.0, "saturation": 0.9}, "max_tree_depth=5"),
        ({"ess": 20.0, "saturation": 0.9, "algorithm": "hmc"}, "algorithm='nuts'"),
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
