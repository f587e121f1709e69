"""The estimators under a user's own Trainer arguments, optimiser and scheduler."""

import logging
import os
import pickle
import socket
import subprocess
import sys
from collections import Counter
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import (
    EarlyStopping,
    LambdaCallback,
    ModelCheckpoint,
    StochasticWeightAveraging,
    TQDMProgressBar,
)
from lightning.pytorch.loggers import CSVLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata
from torch.optim import lr_scheduler

import spqr
from spqr import SPQR, AdaptiveSPQR, InputError

X, Y = spqr.simulate(200, random_state=0)
# 160 rows train, in 5 batches an epoch.
QUICK = {"epochs": 3, "batch_size": 32, "valid_fraction": 0.2, "random_state": 0, "verbose": False}
MODELS = [
    partial(SPQR, "mle"),
    partial(SPQR, "map"),
    partial(AdaptiveSPQR, members=2),
    partial(AdaptiveSPQR, "vi", members=2, draws=4),
]


class Count(Callback):
    def __init__(self):
        self.calls, self.rates = Counter(), []

    def on_fit_start(self, *_):
        self.calls["fits"] += 1

    def on_train_batch_start(self, trainer, *_):
        self.calls["batches"] += 1
        self.rates.append(trainer.optimizers[0].param_groups[0]["lr"])

    def on_after_backward(self, *_):
        self.calls["backward passes"] += 1

    def on_before_optimizer_step(self, *_):
        self.calls["steps"] += 1

    def on_validation_end(self, *_):
        self.calls["validations"] += 1


def counted(make=SPQR, trainer=(), rows=(X, Y), **arguments):
    count = Count()
    model = make(**QUICK | arguments, trainer={"callbacks": [count], **dict(trainer)})
    return model.fit(*rows), count


@pytest.mark.parametrize("make", MODELS)
def test_a_callback_sees_one_fit_with_real_steps(make):
    model, count = counted(make)
    steps = dict.fromkeys(["batches", "backward passes", "steps"], 15)
    assert count.calls == {"fits": 1, "validations": 3, **steps}
    assert "torch, to give your trainer real steps" in repr(model.summary())


def test_trial_forecasts_and_pilots_stay_out_of_sight():
    rows = X.assign(day=np.arange(200)), Y, None, np.arange(200) // 4
    _, count = counted(MODELS[-1], rows=rows, time="day")
    assert count.calls["fits"] == 1


def test_every_link_of_a_joint_model_calls_the_users_own_callback():
    count = Count()
    spqr.JointSPQR(SPQR(**QUICK, trainer={"callbacks": [count]})).fit(X[["x1"]], X[["x2", "x3"]])
    assert count.calls["fits"] == 2


def test_a_watched_fit_is_the_fit_that_was_not_watched():
    watched, _ = counted(AdaptiveSPQR, members=2)
    plain = AdaptiveSPQR(members=2, engine="torch", **QUICK).fit(X, Y)
    np.testing.assert_allclose(watched.predict(X), plain.predict(X), rtol=1e-6)


@pytest.mark.parametrize(
    ("trainer", "batches", "steps", "validations", "epochs"),
    [
        ({"accumulate_grad_batches": 2}, 15, 9, 3, 3),
        ({"limit_train_batches": 2}, 6, 6, 3, 3),
        ({"max_steps": 3}, 3, 3, 0, 1),
        ({"check_val_every_n_epoch": 3}, 15, 15, 1, 3),
        ({"val_check_interval": 2}, 15, 15, 6, 3),
        ({"limit_val_batches": 0}, 15, 15, 0, 3),
        ({"num_sanity_val_steps": 1}, 15, 15, 4, 3),
        ({"fast_dev_run": True}, 1, 1, 1, 1),
    ],
)
@pytest.mark.filterwarnings("ignore:Early stopping conditioned")
def test_lightnings_arguments_do_what_they_say(
    trainer, batches, steps, validations, epochs, tmp_path
):
    model, count = counted(MODELS[2], trainer, save_path=tmp_path)
    found = [count.calls[name] for name in ("batches", "steps", "validations")]
    assert [*found, model.summary().epochs] == [batches, steps, validations, epochs]
    assert np.isfinite(spqr.load(tmp_path / "model.spqr").log_prob(X, Y)).all()


@pytest.mark.parametrize(
    ("precision", "dtype"), [("bf16-mixed", torch.bfloat16), ("64-true", torch.float64)]
)
def test_the_layers_compute_in_the_precision_that_was_asked_for(precision, dtype):
    seen = set()

    def watch(_, module):
        layer = module.model.network.layers[0]
        layer.register_forward_hook(lambda _, __, output: seen.add(output.dtype))

    trainer = {"precision": precision, "callbacks": [LambdaCallback(on_train_start=watch)]}
    losses = [
        AdaptiveSPQR(members=2, **QUICK, trainer=each).fit(X, Y).summary().valid_loss
        for each in (trainer, None)
    ]
    assert seen == {dtype}
    assert losses[0] == pytest.approx(losses[1], abs=4 * 2**-8)  # bfloat16 has 8 bits.


def test_clipping_bounds_every_step():
    weights = []

    def note(_, module, *__):
        weights.append(torch.nn.utils.parameters_to_vector(module.model.parameters()).detach())

    trainer = {"gradient_clip_val": 0.01, "callbacks": [LambdaCallback(on_train_batch_end=note)]}
    SPQR(**QUICK, optimizer=partial(torch.optim.SGD, lr=2.0), trainer=trainer).fit(X, Y)
    np.testing.assert_allclose(torch.stack(weights).diff(dim=0).norm(dim=1), 0.02, rtol=1e-3)


def test_a_fit_by_sgd_equals_a_plain_loop():
    start = {}

    def note(_, module):
        start.update({name: p.detach().clone() for name, p in module.model.named_parameters()})

    model = SPQR(
        "mle",
        **QUICK | {"epochs": 20, "batch_size": 200, "valid_fraction": 0, "normalize": False},
        optimizer=partial(torch.optim.SGD, lr=0.5, momentum=0.9),
        scheduler=partial(lr_scheduler.StepLR, step_size=8, gamma=0.5),
        trainer={"callbacks": [LambdaCallback(on_train_start=note)]},
    ).fit(X, Y)

    x, y = torch.tensor(X.to_numpy()).float(), torch.tensor(Y.to_numpy()).float()
    weights = [p[0].requires_grad_() for p in start.values()]
    speeds = [torch.zeros_like(w) for w in weights]

    def distribution():
        w1, b1, w2, b2 = weights
        return spqr.SplineMixture((w2 @ torch.tanh(w1 @ x.T + b1) + b2).T)

    for epoch in range(20):
        slopes = torch.autograd.grad(-distribution().log_prob(y).mean(), weights)
        for weight, speed, slope in zip(weights, speeds, slopes, strict=True):
            weight.data -= 0.5 * 0.5 ** (epoch // 8) * speed.mul_(0.9).add_(slope)
    np.testing.assert_allclose(model.log_prob(X, Y), distribution().log_prob(y).detach(), atol=1e-4)


@pytest.mark.parametrize("make", MODELS[1:])
@pytest.mark.parametrize("optimizer", ["AdamW", "RMSprop", "Adafactor", "LBFGS"])
def test_any_optimiser_trains_with_every_option(make, optimizer):
    # Without a line search, L-BFGS is unstable on small batches.
    options = {"max_iter": 3, "line_search_fn": "strong_wolfe"} if optimizer == "LBFGS" else {}
    optimiser = partial(getattr(torch.optim, optimizer), **options)
    model, count = counted(make, optimizer=optimiser, lr=0.02, epochs=6)
    losses = model.summary().train_history.mean(1)
    assert losses[-1] < losses[0]
    assert count.rates[0] == 0.02
    assert optimizer in repr(model.summary())


@pytest.mark.parametrize(
    ("scheduler", "factors"),
    [
        ("constant", [1, 1, 1, 1]),
        ("anneal", [1, 1, 1, 0.25 / 0.3]),
        ("cosine", (1 + np.cos(np.pi * np.arange(4) / 4)) / 2),
        (partial(lr_scheduler.ExponentialLR, gamma=0.5), 0.5 ** np.arange(4)),
        (
            partial(lr_scheduler.ReduceLROnPlateau, patience=0, threshold_mode="abs", threshold=9),
            [1, 1, 0.1, 0.01],
        ),
        (
            lambda adam: {"scheduler": lr_scheduler.ExponentialLR(adam, 0.9), "interval": "step"},
            0.9 ** np.arange(0, 20, 5),
        ),
    ],
)
def test_a_schedule_replaces_the_estimators_own(scheduler, factors):
    _, count = counted(MODELS[2], scheduler=scheduler, epochs=4, lr=0.1)
    np.testing.assert_allclose(count.rates[::5], 0.1 * np.array(factors), rtol=1e-6)


def test_a_named_schedule_keeps_the_compiled_engine():
    fits = [SPQR(**QUICK, scheduler="cosine", engine=e).fit(X, Y) for e in ("compiled", "torch")]
    np.testing.assert_allclose(*(fit.predict(X) for fit in fits), atol=1e-5)
    assert not fits[0].summary().torch_for
    assert np.abs(fits[0].predict(X) - SPQR(**QUICK).fit(X, Y).predict(X)).max() > 1e-3


def test_the_users_early_stopping_decides_in_every_fit():
    stop = EarlyStopping("valid/nll", min_delta=9, patience=12)
    model = SPQR(**QUICK | {"epochs": 30}, lr=0.5, trainer={"callbacks": [stop]})
    for _ in range(2):
        assert np.isfinite(model.fit(X, Y).summary().valid_history).sum() == 13


def test_the_users_checkpoint_is_of_the_latest_fit(tmp_path):
    saver = ModelCheckpoint(tmp_path, monitor="valid/nll")
    model = SPQR(**QUICK, trainer={"callbacks": [saver]})
    for scale in 1, 100:  # The second fit's loss is the greater by log 100.
        loss = model.fit(X, scale * Y).summary().valid_loss
        assert saver.best_model_score.item() == pytest.approx(loss, abs=1e-5)


def test_a_callback_that_averages_the_weights_gives_the_result():
    epochs = []

    def note(_, module):
        epochs.append(module.model.layers[0].weight.detach().clone())

    swa = StochasticWeightAveraging(0.3, swa_epoch_start=6)
    trainer = {"callbacks": [swa, LambdaCallback(on_train_epoch_start=note)]}
    model = SPQR("mle", **QUICK | {"epochs": 10}, lr=0.3, patience=1, trainer=trainer).fit(X, Y)
    kept = model._fitted.network.layers[0].weight.float()
    torch.testing.assert_close(kept, torch.stack(epochs[5:]).mean(0))


def test_a_fit_under_lightnings_progress_bar_can_be_pickled():
    model = SPQR(**QUICK, trainer={"callbacks": [TQDMProgressBar()]}).fit(X, Y)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X), model.predict(X))


def test_a_rate_for_the_users_optimiser_does_not_drive_the_trials():
    fits = [
        AdaptiveSPQR(members=2, **QUICK, **arguments).fit(X, Y).predict(X)
        for arguments in (
            {"optimizer": torch.optim.Adadelta, "lr": 5.0},
            {"optimizer": partial(torch.optim.Adadelta, lr=5.0)},
        )
    ]
    np.testing.assert_array_equal(*fits)


def test_no_member_stops_before_min_epochs():
    arguments = QUICK | {"epochs": 30, "patience": 1, "lr": 0.5}
    assert SPQR(**arguments).fit(X, Y).summary().epochs < 12
    summary = SPQR(**arguments, trainer={"min_epochs": 12}).fit(X, Y).summary()
    assert np.isfinite(summary.valid_history[:12]).sum() == 12


def test_a_logger_and_a_checkpoint_of_the_users_work_beside_ours(tmp_path):
    logger, saver = CSVLogger(tmp_path / "csv"), ModelCheckpoint(tmp_path / "mine")
    trainer = {"logger": logger, "callbacks": saver}
    model = AdaptiveSPQR(members=2, **QUICK, trainer=trainer, save_path=tmp_path / "run").fit(X, Y)
    logged = pd.read_csv(f"{logger.log_dir}/metrics.csv")["valid/nll"].dropna()
    np.testing.assert_allclose(logged, model.summary().valid_history.mean(1), rtol=1e-5)
    assert logger.experiment.hparams["n_knots"] == 10
    assert spqr.SPQRModule.load_from_checkpoint(saver.best_model_path).members == 2
    assert len(list(tmp_path.glob("run/tensorboard/*"))) == 1
    assert not list(tmp_path.glob("run/checkpoints/*/last*"))


def test_a_profiler_reports_and_the_process_is_left_as_it_was(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("lightning.pytorch"), "propagate", True)
    monkeypatch.setattr(logging.getLogger("lightning"), "propagate", True)
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    SPQR(**QUICK, trainer={"profiler": "simple", "deterministic": True}).fit(X, Y)
    assert "training_step" in caplog.text
    assert "GPU available" not in caplog.text
    assert not torch.are_deterministic_algorithms_enabled()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"trainer": {"use_distributed_sampler": True}}, "deals the rows"),
        ({"trainer": {"overfit_batches": 1}}, "calibrate"),
        ({"trainer": {"precission": 16}}, "Did you mean precision"),
        ({"trainer": {"precision": "bf16-true"}}, "bf16-mixed"),
        ({"trainer": {"precision": "bf17"}}, "Lightning refused"),
        ({"trainer": {"max_epochs": 5}}, "max_epochs=5.*epochs=3"),
        ({"trainer": {"callbacks": [Count]}}, "instances"),
        ({"trainer": {"max_steps": 0}}, "no step"),
        ({"trainer": "fast"}, "must be a dict"),
        ({"optimizer": "adamw"}, "functools.partial"),
        ({"optimizer": lambda params: params}, "torch optimiser"),
        ({"scheduler": lambda optimizer: None}, "torch scheduler"),
        ({"method": "mcmc", "trainer": {"precision": 64}}, "MCMC cannot use trainer's precision"),
        ({"method": "mcmc", "scheduler": "cosine"}, "MCMC cannot use scheduler"),
    ],
)
def test_what_cannot_be_done_is_refused_with_the_reason(arguments, message):
    with pytest.raises(InputError, match=message):
        SPQR(**QUICK | arguments).fit(X, Y)


def test_the_trainers_twins_of_our_arguments_count_as_ours():
    model = SPQR(verbose=False, trainer={"max_epochs": 2, "accelerator": "cpu"}).fit(X, Y)
    assert (model.summary().epochs, model.summary().torch_for) == (2, [])


def test_a_rate_that_the_optimiser_overrules_gets_a_warning():
    with pytest.warns(UserWarning, match="lr has no effect"):
        SPQR(**QUICK, lr=0.3, optimizer=partial(torch.optim.SGD, lr=0.1)).fit(X, Y)


def test_such_a_fit_resumes_and_its_file_needs_none_of_the_users_code(tmp_path, monkeypatch):
    monkeypatch.setattr("spqr.training.callbacks._FREE_SECONDS", 1e9)
    epochs = []

    def press_ctrl_c_once(trainer, _):
        epochs.append(trainer.current_epoch)
        if len(epochs) == 3:
            raise KeyboardInterrupt

    stop = LambdaCallback(on_train_epoch_start=press_ctrl_c_once)
    model = AdaptiveSPQR(
        members=2,
        **QUICK | {"epochs": 4},
        optimizer=partial(torch.optim.AdamW, weight_decay=0.1),
        scheduler=partial(lr_scheduler.StepLR, step_size=1, gamma=0.7),
        trainer={"callbacks": [stop], "gradient_clip_val": 5.0},
        save_path=tmp_path,
    )
    with pytest.raises(KeyboardInterrupt):
        model.fit(X, Y)
    model.fit(X, Y)
    assert epochs == [0, 1, 2, 2, 3]
    loaded = spqr.load(tmp_path / "model.spqr")
    whole = model.set_params(save_path=None).fit(X, Y)
    np.testing.assert_allclose(loaded.predict(X), whole.predict(X), rtol=1e-6)

    assert loaded.trainer == {"gradient_clip_val": 5.0}
    with pytest.warns(UserWarning, match=r"own optimizer \(AdamW\(weight_decay=0.1\)\) and sched"):
        loaded.fit(X, Y)


@pytest.mark.parametrize(
    "other",
    [
        {"optimizer": lambda params: torch.optim.SGD(params, 0.2)},
        {"trainer": {"precision": "64-true"}},
        {"scheduler": "cosine"},
    ],
)
def test_a_checkpoint_of_other_parts_is_not_taken_for_this_fits(other, tmp_path):
    first = {"optimizer": lambda params: torch.optim.SGD(params, 0.1), "save_path": tmp_path}
    for arguments in first, first, first | other:
        SPQR(**QUICK | arguments).fit(X, Y)
    assert len(list(tmp_path.glob("checkpoints/*"))) == 2


@pytest.mark.parametrize("method", ["mle", "map"])
def test_a_fit_is_one_row_of_hparams_with_the_settings_that_apply(method, tmp_path):
    summary = AdaptiveSPQR(method, members=2, **QUICK, save_path=tmp_path).fit(X, Y).summary()
    runs = [EventAccumulator(str(folder)).Reload() for folder in tmp_path.glob("tensorboard/*")]
    (run,) = (each for each in runs if "final/valid_loss" in each.Tags()["scalars"])
    assert len(runs) == 2
    own = [run.Scalars(tag)[-1].value for tag in ("valid/best_nll", "final/valid_loss")]
    np.testing.assert_allclose(own, summary.valid_loss, rtol=1e-5)
    content = run.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
    shown = metadata.parse_session_start_info_plugin_data(content).hparams
    assert [shown["recipe"].string_value] == summary.recipes
    assert not {"iterations", "draws", "a_sigma"} & set(shown)
    assert ("prior" in shown) == ("a_lambda" in shown) == (method == "map")


PROGRAM = """
import sys, numpy as np, spqr
X, y = spqr.simulate(200, random_state=0)
model = spqr.AdaptiveSPQR(
    members=2, epochs=3, random_state=0, verbose=False, save_path="run", trainer={trainer}
)
if __name__ == "__main__":
    model.fit(X, y)
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("trainer", "n_nodes"),
    [({"strategy": "ddp", "devices": 2}, 1), ({"num_nodes": 2}, 2)],
)
def test_ranks_that_each_run_the_program_give_one_model(trainer, n_nodes, tmp_path):
    (tmp_path / "fit.py").write_text(PROGRAM.format(trainer=trainer))
    with socket.create_server(("127.0.0.1", 0)) as free:
        meeting = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free.getsockname()[1])}
    nodes = [
        subprocess.Popen(
            [sys.executable, "fit.py"],
            cwd=tmp_path,
            env=os.environ | meeting | {"NODE_RANK": str(node)},
        )
        for node in range(n_nodes)
    ]
    try:
        assert [node.wait(300) for node in nodes] == [0] * n_nodes
    finally:
        for node in nodes:
            node.kill()
    alone = AdaptiveSPQR(members=2, epochs=3, random_state=0, verbose=False).fit(X, Y)
    together = spqr.load(tmp_path / "run/model.spqr")
    np.testing.assert_allclose(together.predict(X), alone.predict(X), atol=1e-3)


@pytest.mark.slow
def test_a_part_that_cannot_reach_the_ranks_is_explained():
    with pytest.raises(InputError, match=r"functools\.partial for a lambda"):
        SPQR(**QUICK, devices=2, optimizer=lambda params: torch.optim.SGD(params, 0.1)).fit(X, Y)
