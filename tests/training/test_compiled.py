"""The compiled engine against autograd, through the same Trainer."""

import itertools

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch import Trainer

import spqr
from spqr.compiled import descent
from spqr.model.head import TAIL_BOOST
from spqr.training import callbacks
from spqr.training.compiled import CompiledDataModule, CompiledModule
from spqr.training.members import flatten
from spqr.training.optimizer import StackedAdam

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")

RNG = np.random.default_rng(0)
X, Y = spqr.simulate(400, random_state=0)
X = X.assign(
    shop=pd.Categorical(RNG.integers(30, size=400)),
    kind=RNG.choice(list("abc"), 400),
    x2=X["x2"].mask(RNG.random(400) < 0.1),
    town=pd.Categorical(RNG.choice([*range(20), None], 400)),
)
WEIGHT = RNG.uniform(0.2, 2, 400)
# With batches of 100 these leave 4, 3 and 2 steps an epoch, so that two members have padding.
FOLDS = [np.arange(15), np.arange(15, 130), np.arange(130, 370)]

HEADS = {
    "spline": None,
    "warped": {},
    "tails": {"lower": -0.1, "upper": 1.1, "learn_tails": True, "least_tail": 2.0},
}
SHAPES = [
    {"hidden": (6,)},
    {"hidden": (8, 5), "dropout": (0.2, 0.4), "embedding": 3, "n_embedded": 3},
    {"hidden": (3, 4, 7), "embedding": 1, "n_embedded": 2, "n_knots": 5},
    {"hidden": ()},
    {"hidden": (9,), "dropout": (0.3, 0), "n_knots": 13},
]
GRID = itertools.product(HEADS, [None, "gp", "ard", "gsm"], ["tanh", "relu", "sigmoid", "silu"])
TARGETS = [Y, Y, spqr.between(Y.where(WEIGHT < 1, Y - 0.1).mask(WEIGHT > 1.8, -np.inf), Y)]
POSTERIORS = [("half_t", False), ("horseshoe", False), ("ard", True), ("horseshoe", True)]
GRID = [(*case, False) for case in GRID]
GRID += [(head, prior, "silu", is_vi) for head in HEADS for prior, is_vi in POSTERIORS]
CASES = [(*case, SHAPES[number % 5], TARGETS[number % 3]) for number, case in enumerate(GRID)]


def train(is_compiled, design, prior, batch_size, epochs, lookups=True, y=Y, **options):
    kind = CompiledDataModule if is_compiled else spqr.SPQRDataModule
    data = kind(X, y, WEIGHT, folds=FOLDS, batch_size=batch_size)
    design = design | {"lookups": data._features.lookups if lookups else ()}
    network = spqr.SplineNetwork(data.n_features, members=3, seed=0, **design)
    kind = CompiledModule if is_compiled else spqr.SPQRModule
    module = kind(network, prior and spqr.Prior(kind=prior, b_lambda=0.3), **options)
    quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    trainer = Trainer(max_epochs=epochs, num_sanity_val_steps=0, **dict.fromkeys(quiet, False))
    trainer.fit(module, data)
    optimizer, latest = trainer.optimizers[0], [p.detach() for p in module.model.parameters()]
    moments = dict(optimizer.moments(optimizer.param_groups[0]))
    if module.average:
        moments["average"] = flatten(module.average.model.parameters(), 3)
        moments["seen"] = torch.column_stack([moments["seen"], module.average.seen])
    weights = flatten(latest, 3)
    return np.array(module.best.history), weights, moments


@pytest.mark.parametrize(("head", "prior", "activation", "is_vi", "shape", "y"), CASES)
def test_the_engines_agree(head, prior, activation, is_vi, shape, y, monkeypatch):
    # A step magnifies the rounding of a tiny gradient, 1e-7, by lr / epsilon: tenfold with this.
    monkeypatch.setattr(StackedAdam, "epsilon", 1e-3 * (1 + TAIL_BOOST * (head == "tails")))
    design = shape | {"warp": HEADS[head], "activation": activation}
    options = {"relevance_speed": 3, "y": y, "variational": is_vi}
    # After one step, Adam's mean is the gradient.
    (loss, _, ours), (expected, _, theirs) = (
        train(is_compiled, design, prior, 400, 1, **options) for is_compiled in (True, False)
    )
    np.testing.assert_allclose(loss[0, 0], expected[0, 0], atol=2e-6)
    np.testing.assert_allclose(ours["mean"], theirs["mean"], atol=1e-5 * theirs["mean"].abs().max())

    options |= {"max_grad_norm": 0.2, "averaging": 0.3, "phase_in": 2 * is_vi}
    (losses, weights, ours), (expected, moved, theirs) = (
        train(is_compiled, design, prior, 100, 2, **options) for is_compiled in (True, False)
    )
    np.testing.assert_allclose(losses, expected, atol=1e-5)
    np.testing.assert_allclose(weights, moved, atol=5e-6)
    np.testing.assert_allclose(ours["average"], theirs["average"], atol=5e-6)
    torch.testing.assert_close(ours["seen"], theirs["seen"])


@pytest.mark.parametrize("prior", [None, "gsm"])
def test_a_lookup_trains_as_its_indicators_do(prior):
    design = {"embedding": 2, "n_embedded": 3}
    (losses, weights, _), (expected, dense, _) = (
        train(False, design, prior, 100, 2, lookups=lookups) for lookups in (True, False)
    )
    np.testing.assert_allclose(losses, expected, atol=1e-5)
    assert (weights - dense).abs().mean() < 1e-6


def test_a_member_that_has_stopped_is_not_run(monkeypatch):
    calls, run = [], descent.run_batches
    monkeypatch.setattr(descent, "run_batches", lambda *args: calls.append(args[-1]) or run(*args))
    model = spqr.SPQR(members=4, patience=2, lr=0.1, random_state=0, verbose=False).fit(X, Y)
    ran = np.isfinite(model.summary().train_history)
    assert not ran.all()
    assert sum(calls) == ran.sum()


@pytest.mark.parametrize(
    ("options", "is_compiled"),
    [({}, True), ({"engine": "torch"}, False), ({"batchnorm": True}, False)],
)
def test_auto_compiles_where_it_can(options, is_compiled, monkeypatch):
    calls, run = [], descent.run_batches
    monkeypatch.setattr(descent, "run_batches", lambda *args: calls.append(1) or run(*args))
    spqr.SPQR(epochs=1, verbose=False, **options).fit(X, Y)
    assert bool(calls) == is_compiled


def test_asking_in_vain_for_the_compiled_engine_is_explained():
    with pytest.warns(UserWarning, match="no batch normalisation, so torch trains"):
        spqr.SPQR(engine="compiled", batchnorm=True, epochs=1, verbose=False).fit(X, Y)


@pytest.mark.parametrize(("first", "second"), [("compiled", "torch"), ("torch", "compiled")])
def test_either_engine_resumes_the_others_checkpoint(first, second, tmp_path, monkeypatch):
    epochs = []

    def press_ctrl_c_once(self, trainer, _):
        epochs.append(trainer.current_epoch)
        if len(epochs) == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(callbacks, "_FREE_SECONDS", 1e9)
    monkeypatch.setattr(callbacks.KeepSigterm, "on_train_epoch_start", press_ctrl_c_once)
    model = spqr.SPQR(epochs=4, engine=first, save_path=tmp_path, random_state=0, verbose=False)
    with pytest.raises(KeyboardInterrupt):
        model.fit(X, Y)
    resumed = model.set_params(engine=second).fit(X, Y).summary()
    assert epochs == [0, 1, 2, 2, 3]
    whole = model.set_params(save_path=None).fit(X, Y).summary()
    np.testing.assert_allclose(resumed.valid_history, whole.valid_history, atol=1e-5)
