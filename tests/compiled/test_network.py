"""The compiled log-likelihood and its gradient, against autograd of the real network in float64."""

import os
import platform
import subprocess
import sys

import numpy as np
import pytest
import torch

from spqr import SplineNetwork
from spqr.compiled import jit
from spqr.compiled.layout import Layout, blocks_of, rounded
from spqr.compiled.network import log_likelihood

HEADS = {
    "spline": None,
    "warped": {},
    "tails": {"learn_tails": True, "least_tail": 2.0},
    "floor": {"lower": -1.5, "learn_tails": True, "least_tail": 2.0},
    "ceiling": {"upper": 2.0},
    "bounded": {"lower": -1.5, "upper": 2.0, "learn_tails": True, "least_tail": 2.0},
}


@jit.entry_point
def run(network, blocks, keys):
    return log_likelihood(network, blocks, keys)


def assert_engines_agree(warp, ends, tolerance, size=0.4):
    rng = np.random.default_rng(0)
    reference = SplineNetwork(2, n_knots=9, hidden=(5,), warp=warp).double()
    layout = Layout(reference.architecture)
    network = layout.network()
    for name, parameter in reference.named_parameters():
        network.weights[layout.slots[name]] = rng.normal(scale=size, size=parameter.numel())
        parameter.data = (
            torch.tensor(network.weights[layout.slots[name]]).double().view_as(parameter)
        )
    table = layout.table(rng.normal(size=(len(ends), 2)), ends, rng.uniform(0.5, 2, len(ends)))
    x, *columns, weight = torch.tensor(table).double().split([2, 1, 1, 1, 1], dim=1)
    expected = reference(x)._log_observed(*(column.T for column in columns))[0] @ weight[:, 0]
    expected.backward()

    found = run(network, blocks_of(table), np.empty((0, 0), np.int64))

    assert expected.isfinite()
    assert found == pytest.approx(expected.item(), rel=tolerance, abs=tolerance * len(ends))
    largest = max(parameter.grad.abs().max().item() for parameter in reference.parameters())
    for name, parameter in reference.named_parameters():
        gradient = network.gradient[layout.slots[name]]
        np.testing.assert_allclose(
            gradient, parameter.grad.ravel(), 0, tolerance * largest, True, name
        )


def inside(warp, count):
    """Points within every head's support."""
    return np.random.default_rng(1).uniform(*((0.01, 0.99) if warp is None else (-1.4, 1.9)), count)


@pytest.mark.parametrize("warp", HEADS.values(), ids=HEADS)
@pytest.mark.parametrize("width", [0, 1e-9, 1e-4, 0.01, 0.1, 0.7, 30, np.inf])
def test_points_and_intervals_of_any_width(warp, width):
    y = inside(warp, 300)
    lower, upper = y.copy(), y.copy()
    lower[:100] -= width
    upper[100:200] += width
    assert_engines_agree(warp, np.column_stack([lower, upper]), 5e-5)


@pytest.mark.parametrize("warp", HEADS.values(), ids=HEADS)
def test_intervals_among_steep_weights(warp):
    ends = np.sort(inside(warp, 400).reshape(-1, 2))
    ends[0] = -np.inf, np.inf
    assert_engines_agree(warp, ends, 1e-4, size=1.5)


@pytest.mark.parametrize("warp", [HEADS["warped"], HEADS["tails"]])
@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize("width", [0, 1e-3, 1, 500, np.inf])
def test_a_thousand_scales_out(warp, side, width):
    near = np.linspace(900, 1100, 40)
    assert_engines_agree(warp, np.sort(side * np.column_stack([near, near + width])), 5e-5)


@pytest.mark.parametrize("warp", HEADS.values(), ids=HEADS)
@pytest.mark.parametrize("watched", [1e-9, 0.01, 0.7, 30])
def test_rows_that_entered_late(warp, watched):
    y = inside(warp, 300)
    upper, entry = np.where(np.arange(300) % 2, y, np.inf), y - watched
    # Some blocks have no late row, and some only a few.
    entry[:100], entry[100:200:3] = -np.inf, -np.inf
    assert_engines_agree(warp, np.column_stack([y, upper, entry]), 5e-5)


def test_rounding_makes_no_entry_an_exit():
    ((exit_, _, entry),) = rounded(np.array([[1, 1, 1 - 1e-12]]))
    assert entry < exit_


def test_rounding_makes_no_interval_a_point():
    ends = rounded(np.array([[1, 1 + 1e-12], [2, 2], [-np.inf, 1e300]]))
    assert (ends[:, 0] < ends[:, 1]).tolist() == [True, False, True]
    assert np.isfinite(ends[2]).tolist() == [False, True]


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="it names x86's features")
def test_a_processor_with_narrow_registers_agrees_too(tmp_path):
    narrow = {"NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": "+sse4.1"}
    command = [sys.executable, "-m", "pytest", "-q", __file__, "-k", "steep"]
    environment = os.environ | narrow | {"NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
