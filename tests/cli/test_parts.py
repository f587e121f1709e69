"""Callbacks, loggers, optimisers, schedulers, backbones and the Trainer's arguments."""

import shlex
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch
import yaml
from lightning.pytorch.callbacks import EarlyStopping, LearningRateMonitor

import spqr
from spqr.cli import schema
from spqr.cli.building import build_estimator
from spqr.cli.command import parse
from spqr.cli.composition import expand, hydra_session
from spqr.cli.experiments import write_experiment
from spqr.cli.jobs import plan_jobs

MODULE = """
from pathlib import Path
import torch
from lightning.pytorch import Callback

class Tally(Callback):
    def __init__(self, file, mark="."):
        self.file, self.mark = Path(file), mark

    def on_train_epoch_end(self, trainer, module):
        with self.file.open("a") as file:
            file.write(self.mark * trainer.is_global_zero)

def net(width):
    return torch.nn.Sequential(torch.nn.Linear(3, width), torch.nn.Tanh())
"""
TALLY = [
    "+callbacks.mine._target_=my_parts.Tally",
    "+callbacks.mine.file=${paths.output_dir}/tally",
]


@pytest.fixture(autouse=True)
def _module_in_the_working_directory(_in_empty_folder, monkeypatch):
    Path("my_parts.py").write_text(MODULE)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    sys.modules.pop("my_parts", None)


def built(words):
    command = parse(["fit", *shlex.split(words)])
    with hydra_session(command.config_dirs):
        (run,) = expand(command)
    return build_estimator(run.settings, Path("run"))


def board():
    return pd.read_csv("grid/leaderboard.csv")


@pytest.mark.parametrize(
    "choice", [f"{group}={name}" for group in schema.PARTS for name in schema.CHOICES[group]]
)
def test_every_shipped_part_fits_and_writes_only_in_the_runs_folder(run, data, choice):
    run("fit", *data, choice, "out=run")
    assert {path.name for path in Path().iterdir()} == {"my_parts.py", "run", "table.csv"}


@pytest.mark.parametrize("choice", ["none", "null"])
def test_no_part_is_the_python_default(choice):
    words = " ".join(f"{group}={choice}" for group in schema.PARTS)
    assert (
        built(words).get_params() == spqr.SPQR(random_state=0, save_path=Path("run")).get_params()
    )


def test_several_callbacks_and_ones_own():
    words = "callbacks=[early_stopping,lr_monitor] callbacks.early_stopping.patience=2 "
    stopping, monitor, mine = built(words + " ".join(TALLY)).trainer["callbacks"]
    assert (type(stopping), type(monitor)) == (EarlyStopping, LearningRateMonitor)
    assert (stopping.patience, mine.file) == (2, Path("run/tally").absolute())

    for removal in ("~callbacks.early_stopping", "callbacks.early_stopping=null"):
        (left,) = built(f"callbacks=[early_stopping,lr_monitor] {removal}").trainer["callbacks"]
        assert type(left) is LearningRateMonitor


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("trainer.precision=64 +trainer.max_steps=3", {"precision": 64, "max_steps": 3}),
        ("++trainer.logger=false trainer.n_jobs=2", {"logger": False}),
        ("trainer={max_time:{minutes:5}}", {"max_time": {"minutes": 5}}),
        ("trainer.devices=[1]", {"devices": [1]}),
        ("trainer=ddp trainer.strategy=ddp", {"strategy": "ddp_spawn"}),
        ("trainer.num_nodes=2", {"num_nodes": 2, "strategy": "ddp_spawn"}),
        ("trainer=ddp", None),
    ],
)
def test_the_trainer_takes_any_argument(words, expected):
    assert built(words).trainer == expected


@pytest.mark.parametrize("variable", ["TORCHELASTIC_RUN_ID", "SLURM_STEP_NUM_TASKS"])
def test_ranks_that_exist_already_keep_their_strategy(monkeypatch, variable):
    monkeypatch.setenv(variable, "2")
    assert built("trainer.strategy=ddp").trainer == {"strategy": "ddp"}


@pytest.mark.parametrize(
    ("words", "kind"),
    [
        ("optimizer=adamw optimizer.weight_decay=0.1", torch.optim.AdamW),
        ("optimizer=adam +optimizer.weight_decay=0.1", torch.optim.Adam),
        ("optimizer={_target_:torch.optim.RMSprop,weight_decay:0.1}", torch.optim.RMSprop),
    ],
)
def test_an_optimiser_gets_its_arguments(words, kind):
    optimizer = built(f"{words} optimizer.lr=0.5").optimizer([torch.zeros(1)])
    assert type(optimizer) is kind
    assert (optimizer.defaults["weight_decay"], optimizer.defaults["lr"]) == (0.1, 0.5)


def test_our_own_parts_go_by_name_and_take_the_rate():
    model = built("optimizer=adam scheduler=cosine optimizer.lr=0.5")
    assert (model.optimizer, model.scheduler, model.lr) == ("adam", "cosine", 0.5)
    assert built("optimizer.lr=0.5").get_params() == built("method.lr=0.5").get_params()


def test_a_fit_is_that_of_python(run, data, table):
    run("fit", *data, "optimizer=sgd", "method.lr=0.1", "trainer.gradient_clip_val=0.1", "out=run")
    X = table[["x1", "x2", "shop"]]
    expected = spqr.SPQR(
        optimizer=lambda weights: torch.optim.SGD(weights, lr=0.1, momentum=0.9),
        trainer={"gradient_clip_val": 0.1},
        epochs=2,
        random_state=0,
        verbose=False,
    ).fit(X, table.price)
    assert (spqr.load("run/model.spqr").predict(X) == expected.predict(X)).all()


MISTAKES = {
    "callbacks=early": "There is no callbacks 'early'",
    "callbacks=[lr_monitor,early_stoping]": "Did you mean early_stopping?",
    "callbacks.early_stopping.patience=2": "callbacks.early_stopping is set to",
    "optimizer.weight_decay=0.1": "has no _target_",
    "scheduler=cosine scheduler.T_max=9": "has no _target_",
    "optimizer=[adamw,sgd]": "one optimizer",
    "optimizer=sgd optimizer.momentom=0.5": "unexpected keyword argument 'momentom'",
    "optimizer=sgd optimizer.lr=0.1 method.lr=0.2": "method.lr has no effect beside optimizer.lr",
    "method=mcmc optimizer.lr=0.1": "no effect with method=mcmc",
    "trainer.max_epochs=3 method.epochs=4": "no effect beside trainer.max_epochs",
    "method=mcmc logger=csv": "MCMC",
    "+callbacks.a._target_=nowhere.Callback": "No module named 'nowhere'",
    "+callbacks.a._target_=my_parts.Tally": "Cannot make callbacks.a: Tally.__init__() missing",
    "logger=csv trainer.logger=false": "Both logger and trainer.logger",
    "trainer.precison=64": "precision",
    "method.optimizer=adamw": "Did you mean optimizer?",
    "method.weight_decay=0.1": "Did you mean optimizer.weight_decay?",
    "method.momentum=0.1": "'method.momentum'. See",
}


@pytest.mark.parametrize("words", MISTAKES)
def test_a_mistake_is_one_line(refused, words):
    assert MISTAKES[words] in refused("fit", *words.split())


def test_a_sweep_with_another_precision_or_callback_reuses_nothing(run, data):
    sweep = ["cv", "-m", *data, "cv.folds=2", "out=grid"]
    changes = [[], ["trainer.precision=64"], ["trainer.precision=32"], TALLY]
    changes.append([*TALLY, "+callbacks.mine.mark=x"])
    for change in changes:
        assert "finished earlier" not in run(*sweep, *change).err
    for change in changes:
        assert "1 finished earlier" in run(*sweep, *change).err
    assert sorted(file.read_text() for file in Path("grid").glob("*/tally")) == ["..", "xx"]

    Path("my_parts.py").write_text(MODULE + "\nEDITED = True")
    assert "finished earlier" not in run(*sweep, *TALLY).err


@pytest.mark.parametrize(
    ("edited", "counts"),
    [("helper", True), ("kit/__init__", True), ("kit/a", True), ("kit/b", True), ("idle", False)],
)
def test_a_job_is_known_by_all_that_the_users_module_imports(edited, counts):
    Path("kit").mkdir()
    modules = {"mine": "import os, torch\nfrom helper import ACT", "helper": "import kit.a, mine"}
    modules |= {"kit/__init__": "", "kit/a": "def f():\n  from . import b", "kit/b": "", "idle": ""}
    for name, text in modules.items():
        Path(f"{name}.py").write_text(text)
    with hydra_session():
        runs = expand(parse(["fit", "backbone._target_=mine.Net"]))
    (before,) = plan_jobs("fit", runs, Path())
    Path(f"{edited}.py").write_text(modules[edited] + "\nEDITED = True")
    assert (plan_jobs("fit", runs, Path())[0].folder != before.folder) == counts


def test_a_winner_names_its_backbones_files_from_any_folder():
    Path("w.txt").touch()
    backbone = {"_target_": "my_parts.net", "weights": "w.txt", "activation": "relu"}
    write_experiment({"backbone": backbone}, Path("best.yaml"))
    expected = backbone | {"weights": str(Path.cwd() / "w.txt")}
    assert yaml.safe_load(Path("best.yaml").read_text()) == {"backbone": expected}


def test_each_job_logs_in_its_own_folder_which_is_no_part_of_its_settings(run, data):
    parts = ["logger=csv", "optimizer=adamw", "optimizer.lr=0.001,0.1", "trainer.precision=64"]
    run("fit", "-m", *data, *parts, "out=é ${a}")
    Path("é ${a}").rename("grid")
    assert "2 finished earlier" in run("fit", "-m", *data, *parts, "out=grid").err
    for folder in board().folder:
        assert "valid/nll" in pd.read_csv(f"grid/{folder}/csv/version_0/metrics.csv")

    best = yaml.safe_load(Path("grid/best.yaml").read_text())
    assert best["trainer"] == {"precision": 64}
    assert best["optimizer"]["lr"] == board()["optimizer.lr"][0]
    run("fit", "experiment=grid/best.yaml", "out=final")
    assert Path("final/csv/version_0/metrics.csv").exists()
    losses = [
        spqr.load(f"{f}/model.spqr").summary() for f in ("final", f"grid/{board().folder[0]}")
    ]
    assert losses[0].valid_loss == losses[1].valid_loss


def test_a_backbone_is_made_under_the_seed_and_is_needed_to_load(run, refused):
    backbone = ["backbone._target_=my_parts.net", "backbone.width=4"]
    answers = []
    for place, seed in enumerate([0, 0, 1]):
        torch.rand(1)
        run("fit", "method.epochs=1", *backbone, f"seed={seed}", f"out=run{place}")
        run("predict", f"fitted=run{place}", *backbone, "out=pred")
        answers.append(Path("pred/predictions.csv").read_text())
    assert answers[0] == answers[1] != answers[2]

    for verb in ("evaluate", "calibrate", "calibrate"):
        run(verb, "fitted=run0", *backbone, f"out={verb}")
    del sys.modules["my_parts"]
    assert "backbone" in refused("predict", "fitted=run0")
    assert "my_parts" not in sys.modules
    assert "ONNX" in refused("export", "fitted=run0", *backbone)


@pytest.mark.slow
@pytest.mark.parametrize("placement", ["trainer=ddp trainer.strategy=ddp", "launcher=joblib"])
def test_other_processes_find_the_users_module_and_configs(run, data, placement):
    Path("conf/optimizer").mkdir(parents=True)
    Path("conf/optimizer/mine.yaml").write_text("_target_: torch.optim.RMSprop")
    sweep = ["fit", "-m", *data, *TALLY, "--config-dir=conf", "optimizer=mine,sgd", "out=grid"]
    run(*sweep, *placement.split())
    assert [file.read_text() for file in Path("grid").glob("*/tally")] == ["..", ".."]
