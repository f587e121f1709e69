import logging
import os
import random
import signal

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, special
from scipy.interpolate import BSpline
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import spqr
from spqr import SPQR, DivergenceError, InputError
from spqr.training.callbacks import EpochProgress

X, Y = spqr.simulate(200, random_state=0)
DECILES = np.arange(1, 10) / 10


def quick(**options):
    return SPQR(**{"epochs": 5, "random_state": 0, "verbose": False} | options)


def decile_error(model):
    new, _ = spqr.simulate(1000, random_state=99)
    errors = model.predict_quantiles(new, DECILES) - spqr.simulation_quantiles(new, DECILES)
    return np.sqrt(np.mean(errors**2))


def fit_simulation(seed, **options):
    return SPQR(random_state=seed, verbose=False, **options).fit(*spqr.simulate(1000, seed))


@pytest.mark.parametrize("method", ["mle", "map"])
def test_defaults_recover_the_simulation(method):
    models = [fit_simulation(seed, method=method) for seed in range(5)]
    assert np.mean([decile_error(model) for model in models]) < 0.05
    if method == "map":
        scales = pd.DataFrame([model.summary().prior_scales for model in models])
        assert scales.mean().idxmin() == "x3"


def test_map_finds_the_mode_that_scipy_finds_and_mle_does_not():
    knots = np.array([0, 0, 0, 1 / 3, 2 / 3, 1, 1, 1])
    basis = BSpline(knots, np.diag(3 / (knots[3:] - knots[:-3])), 2)(Y)
    inputs = np.column_stack([np.ones(len(X)), X])

    def log_density(weights):
        return np.log((special.softmax(inputs @ weights.reshape(4, 5), axis=1) * basis).sum(1))

    def energy(weights):
        return weights @ weights / (2 * 0.5) - log_density(weights).sum()

    expected = log_density(optimize.minimize(energy, np.zeros(20)).x)
    linear = {"hidden": (), "n_knots": 5, "normalize": False, "a_lambda": 2e5, "b_lambda": 1e5}
    linear |= {"valid_fraction": 0, "epochs": 600, "batch_size": 200, "lr": 0.02}
    errors = {
        method: np.abs(quick(method=method, **linear).fit(X, Y).log_prob(X, Y) - expected).max()
        for method in ("map", "mle")
    }
    assert errors["map"] < 0.01
    assert errors["mle"] > 0.3


@pytest.mark.parametrize("prior", ["gp", "gsm"])
def test_the_other_priors_fit(prior):
    assert decile_error(fit_simulation(0, prior=prior)) < 0.05


def test_the_seed_decides_the_model():
    first, again, other = (
        quick(random_state=seed, dropout=(0.2, 0)).fit(X, Y).predict(X) for seed in (1, 1, 2)
    )
    np.testing.assert_array_equal(first, again)
    assert not np.allclose(first, other)


def test_a_fit_leaves_no_file_no_output_and_no_global_change(tmp_path, monkeypatch, capfd, recwarn):
    def state():
        return (
            torch.get_rng_state().tolist(),
            np.random.get_state()[1].tolist(),  # noqa: NPY002
            random.getstate(),
            torch.get_num_threads(),
            torch.get_default_dtype(),
            [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
            logging.getLogger("lightning.pytorch").level,
            dict(os.environ),
        )

    monkeypatch.chdir(tmp_path)
    before = state()
    quick(random_state=None, dropout=(0.2, 0), n_jobs=2).fit(X, Y).sample(X, 2)
    assert state() == before
    assert not list(tmp_path.iterdir())
    assert capfd.readouterr() == ("", "")
    assert [str(w.message) for w in recwarn if "lightning" in w.filename] == []


def test_the_best_epoch_is_saved_restored_and_returned(tmp_path, monkeypatch):
    monkeypatch.setattr("spqr.training.callbacks._FREE_SECONDS", 1e9)  # However busy the machine.
    model = quick(epochs=200, lr=0.2, patience=4, save_path=tmp_path).fit(X, Y)
    summary = model.summary()
    best = summary.valid_history.argmin()
    assert summary.epochs == best + 5
    stopped_there = quick(epochs=best + 1, lr=0.2, patience=4).fit(X, Y)
    for same in (stopped_there, spqr.load(tmp_path / "model.spqr")):
        np.testing.assert_array_equal(same.predict(X), model.predict(X))
    (checkpoint,) = tmp_path.rglob("*.ckpt")
    assert torch.load(checkpoint, weights_only=True)["epoch"] == best


def test_tensorboard_gets_losses_scores_scales_and_the_pit_plot(tmp_path):
    summary = quick(save_path=tmp_path).fit(X, Y).summary()
    events = EventAccumulator(str(*(tmp_path / "tensorboard").iterdir())).Reload()
    expected = {
        "train/nll",
        "valid/pinball",
        "valid/crps",
        "valid/coverage",
        "prior_scale/input/x3",
    }
    assert expected <= set(events.Tags()["scalars"])
    logged = [(event.step, event.value) for event in events.Scalars("valid/nll")]
    np.testing.assert_allclose(logged, list(enumerate(summary.valid_history[:, 0])), atol=1e-6)
    assert events.PluginTagToContent("hparams")
    assert events.Tags()["images"]


@pytest.mark.parametrize(
    ("model", "stop", "expected"),
    [
        (quick(epochs=9, dropout=(0.2, 0), batchnorm=True), 5, [*range(5), *range(4, 9)]),
        (quick(epochs=9, valid_fraction=0, random_state=None), 5, [*range(5), *range(4, 9)]),
        (quick(method="vi", epochs=9, draws=8), 5, [*range(5), *range(4, 9)]),
        (spqr.AdaptiveSPQR(epochs=4, hidden=(8,), random_state=0), 3, [0, 1, 2, 2, 3, 0, 1, 2, 3]),
        # Within the second recipe, once the first has finished.
        (spqr.AdaptiveSPQR(epochs=4, hidden=(8,)), 7, [0, 1, 2, 3, 0, 1, 2, 2, 3]),
        # The first stopped early, and its Trainer takes an idle epoch to find that out again.
        (
            spqr.AdaptiveSPQR(epochs=9, patience=2, lr=1e-20, averaging=0),
            6,
            [0, 1, 2, 0, 1, 2, 3, 2],
        ),
    ],
)
def test_an_interrupted_fit_resumes_to_the_same_model(model, stop, expected, tmp_path, monkeypatch):
    epochs = []

    def press_ctrl_c_once(self, trainer, *_):
        epochs.append(trainer.current_epoch)
        if len(epochs) == stop:
            raise KeyboardInterrupt

    monkeypatch.setattr(EpochProgress, "on_train_epoch_start", press_ctrl_c_once)
    model.set_params(save_path=tmp_path, verbose=True)
    handler = signal.getsignal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        model.fit(X, Y)
    assert signal.getsignal(signal.SIGINT) is handler
    resumed = model.fit(X, Y).predict(X)
    assert epochs == expected
    model.set_params(save_path=None, random_state=model.summary().seed)
    np.testing.assert_array_equal(resumed, model.fit(X, Y).predict(X))


def test_without_validation_every_row_trains_for_every_epoch():
    summary = quick(valid_fraction=0, epochs=15, patience=1).fit(X, Y).summary()
    assert (summary.epochs, summary.best_epochs[0], summary.valid_loss) == (15, 14, None)


def test_y_range_sets_the_support():
    ends = [
        quick(y_range=r).fit(X, Y).predict_quantiles(X[:1], [0, 1])[0] for r in [(-1, 3), (0, None)]
    ]
    np.testing.assert_allclose(ends, [[-1, 3], [0, Y.max()]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_knots": 4}, "n_knots should be greater than or equal to 5, but got 4"),
        ({"normalize": False}, r"outside \[0, 1\]"),
        ({"y_range": (0, 1)}, "outside y_range"),
        ({"y_range": (3, 0)}, "y_range must be"),
        ({"method": "MCMC"}, "method should be 'mle', 'map', 'vi' or 'mcmc'"),
        ({"prior": "laplace"}, "prior should be"),
        ({"activation": "gelu"}, "activation should be"),
        ({"hidden": (10, 0)}, "hidden"),
        ({"dropout": (1, 0)}, "dropout"),
        ({"lr": 0}, "lr"),
        ({"b_lambda": -1}, "b_lambda"),
        ({"valid_fraction": 1}, "valid_fraction"),
        ({"random_state": -1}, "random_state"),
        ({"devices": 0}, "devices"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        quick(**options).fit(X, 2 * Y)


def test_a_nan_loss_is_an_error_that_overwrites_nothing(tmp_path):
    model = quick(save_path=tmp_path).fit(X, Y)
    files = {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()}
    predictions = model.predict(X)
    with pytest.raises(DivergenceError, match=r"NaN.*learning rate"):
        model.set_params(lr=1e30).fit(X, Y)
    assert all(file.read_bytes() == contents for file, contents in files.items())
    np.testing.assert_array_equal(model.predict(X), predictions)


def test_an_unusable_folder_fails_before_the_fit(tmp_path):
    (tmp_path / "taken").touch()
    with pytest.raises(OSError, match="taken"):
        quick(epochs=10**9, patience=10**9, save_path=tmp_path / "taken").fit(X, Y)
