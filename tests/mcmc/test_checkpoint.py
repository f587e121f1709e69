"""A stopped chain goes on to the same draws, also from a checkpoint of the first release."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import spqr
from spqr import InputError
from spqr.mcmc import checkpoint, recorder
from spqr.mcmc.chain import Chain

RELEASED = Path(__file__).parents[1] / "released"


def stop_after(iterations, model, data, monkeypatch):
    """Interrupt a fit just after it has saved a chain at this iteration."""
    save = checkpoint.save

    def save_or_stop(chain, path):
        if chain.done == iterations:
            save(chain, path)
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("spqr.mcmc.chain._TURN_SECONDS", 0)
        patch.setattr(recorder, "_SECONDS_BETWEEN_CHECKPOINTS", 0)
        patch.setattr(recorder, "_MOST_TIME_SAVING", np.inf)
        patch.setattr(checkpoint, "save", save_or_stop)
        with pytest.raises(KeyboardInterrupt):
            model.fit(*data)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"metric": "dense", "thin": 4},
        {"algorithm": "hmc", "step_size": 0.1},
        {"engine": "pyro"},
    ],
)
def test_a_stopped_fit_resumes_to_the_same_draws(quick, small, tmp_path, monkeypatch, settings):
    expected = quick(chains=1, **settings).fit(*small).summary()
    model = quick(chains=1, save_path=tmp_path, **settings)
    # Within a window of the metric, after it, and among the draws.
    for iterations in 15, 28, 45:
        stop_after(iterations, model, small, monkeypatch)

    starts, advance = [], Chain.advance
    monkeypatch.setattr(Chain, "advance", lambda c, s: starts.append(c.done) or advance(c, s))
    np.testing.assert_array_equal(
        model.fit(*small).summary().log_likelihood, expected.log_likelihood
    )
    assert model.summary().accept_rate == expected.accept_rate
    assert starts[0] == 45


def test_a_damaged_checkpoint_is_named(quick, small, tmp_path, monkeypatch):
    model = quick(save_path=tmp_path)
    stop_after(5, model, small, monkeypatch)
    [path] = tmp_path.glob("checkpoints/*/last*")
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(InputError, match=r"last-chain0\.pt cannot be read"):
        model.fit(*small)


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"version": 99}, "newer version of spqr"), ({"weights": torch.zeros(3)}, "another network")],
)
def test_a_foreign_checkpoint_is_refused_and_kept(
    quick, small, tmp_path, monkeypatch, changes, message
):
    model = quick(save_path=tmp_path)
    stop_after(5, model, small, monkeypatch)
    [path] = tmp_path.glob("checkpoints/*/last*")
    torch.save(torch.load(path) | changes, path)
    before = path.read_bytes()
    with pytest.raises(InputError, match=message):
        model.fit(*small)
    assert path.read_bytes() == before


def released(name, folder):
    """A stored fit's estimator, its data, and what it reached when the release resumed it."""
    case = json.loads((RELEASED / "unfinished.json").read_text())[name]
    shutil.copytree(RELEASED / "unfinished" / name, folder, dirs_exist_ok=True)
    table = pd.read_csv(RELEASED / "table.csv")
    model = spqr.SPQR(**case["arguments"], random_state=0, save_path=folder, verbose=False)
    return model, (table[case["columns"]], table["y"]), case["finished"]


def resumed_chains(model, data, monkeypatch):
    chains = []

    def stop(resumed, *_):
        chains.extend(resumed)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("spqr.mcmc.fit.run_chains", stop)
        with pytest.raises(KeyboardInterrupt):
            model.fit(*data)
    return chains


@pytest.mark.parametrize("name", ["mcmc", "mcmc-dense-pyro"])
def test_a_released_checkpoint_is_taken_over_whole(name, tmp_path, monkeypatch):
    model, data, _ = released(name, tmp_path)
    chains = resumed_chains(model, data, monkeypatch)
    paths = sorted((RELEASED / "unfinished" / name).glob("checkpoints/*/last*"))
    for chain, path in zip(chains, paths, strict=True):
        stored, transition = torch.load(path), chain.sampler.transition
        adaptation, adapter = stored["adaptation"], transition._adapter
        assert chain.done == transition._t == 30
        assert chain.sampler.rng.bit_generator.state == stored["generator"]
        assert transition.step_size == adaptation["step_size"]
        assert adapter._current_window == adaptation["window"]
        found = [*chain.state, chain.statistics[:30], transition.inverse_mass_matrix["weights",]]
        kept = [*stored["state"], stored["records"][2], adaptation["inverse_mass"]["weights",]]
        for pair in zip(found, kept, strict=True):
            np.testing.assert_array_equal(*pair)
        estimators = [
            adapter._step_size_adapt_scheme,
            *transition.diagonal.estimators.values(),
            *transition.mass_matrix_adapter._adapt_scheme.values(),
        ]
        for estimator, values in zip(estimators, adaptation["estimators"], strict=True):
            # Pyro works out _x_t anew in each step, before it reads it.
            for key in values.keys() - {"_x_t"}:
                np.testing.assert_array_equal(getattr(estimator, key), values[key])


def test_a_released_chain_of_pyros_engine_ends_with_the_same_draws(tmp_path, monkeypatch):
    model, data, expected = released("mcmc-dense-pyro", tmp_path)
    assert [chain.done for chain in resumed_chains(model, data, monkeypatch)] == [30]
    summary = model.fit(*data).summary()
    np.testing.assert_allclose(summary.log_likelihood, expected["log_likelihood"], rtol=1e-9)
    quantiles = model.predict_quantiles(data[0][:3], [0.1, 0.5, 0.9])
    np.testing.assert_allclose(quantiles, expected["quantiles"], rtol=1e-9)


def test_a_released_compiled_chain_goes_on_as_it_did_to_rounding(tmp_path, monkeypatch):
    model, data, expected = released("mcmc", tmp_path)
    assert [chain.done for chain in resumed_chains(model, data, monkeypatch)] == [30, 30]
    first = model.fit(*data).summary().log_likelihood[:, 0]
    # Eleven moves on. Each move magnifies float32's rounding, and changes these by about one.
    np.testing.assert_allclose(first, np.array(expected["log_likelihood"])[:, 0], atol=0.02)
