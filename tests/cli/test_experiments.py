from pathlib import Path

import pytest
import yaml


def test_a_file_overrides_the_defaults_and_the_command_line_overrides_it(run):
    Path("my study.yaml").write_text(
        "model: {name: adaptive, n_knots: 12}\nmethod: mle\nseed: 4\n"
        "data: {path: a.csv, target: 2020}\ncv: {folds: 3}"
    )
    settings = yaml.safe_load(run("fit", "experiment=my study.yaml", "--cfg").out)
    assert (settings["model"]["name"], settings["method"]["name"]) == ("adaptive", "mle")
    assert settings["data"]["target"] == "2020"

    words = ["cv", "model=spqr", "seed=5", "+experiment=my study.yaml", "method=map", "--cfg"]
    settings = yaml.safe_load(run(*words).out)
    assert (settings["model"]["name"], settings["method"]["name"]) == ("spqr", "map")
    assert (settings["model"]["n_knots"], settings["seed"], settings["cv"]["folds"]) == (12, 5, 3)


def test_a_file_can_extend_a_shipped_experiment(run):
    Path("mine.yaml").write_text("defaults: [simulation, _self_]\nmethod: {epochs: 7}")
    method = yaml.safe_load(run("fit", "experiment=mine.yaml", "--cfg").out)["method"]
    assert (method["epochs"], method["batch_size"]) == (7, 256)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (b"model: {nknots: 12}", "Did you mean model.n_knots?"),
        (b"hydra: {sweeper: {params: {method.lrr: '1,2'}}}", "Did you mean method.lr?"),
        (b"model.n_knots: 12", "nested keys"),
        (b"method: mlx", "Choose from map, mcmc, mle"),
        (b"seed: [", "not YAML"),
        (b"\xd3\xff", "not YAML"),
        (b"- 1", "expected settings"),
        (b"seed: ${nothing}", "'nothing' not found"),
    ],
)
def test_a_faulty_file_is_refused(refused, text, expected):
    Path("mine.yaml").write_bytes(text)
    assert expected in refused("fit", "experiment=mine.yaml")


def write(**files):
    """Each name is a path without .yaml, in which two underscores stand for a slash."""
    for name, text in files.items():
        path = Path(f"{name.replace('__', '/')}.yaml")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)


@pytest.fixture
def cfg(run):
    return lambda *words: yaml.safe_load(run("fit", *words, "--cfg").out)


@pytest.mark.parametrize(
    "words",
    [
        ["experiment=conf/experiment/child.yaml"],
        ["--config-dir", "conf", "experiment=child"],
        ["+experiment=child", "--config-dir=conf"],
    ],
)
def test_a_file_can_extend_another_of_the_users(cfg, words):
    write(
        conf__experiment__base="defaults: [simulation]\nmethod: mle\nseed: 3\nlogger: csv",
        conf__experiment__child="defaults: [base, _self_]\nmethod: {name: vi, epochs: 7}",
    )
    settings = cfg(*words)
    assert {"name": "vi", "epochs": 7, "batch_size": 256}.items() <= settings["method"].items()
    assert (settings["seed"], list(settings["logger"])) == (3, ["csv"])


def test_files_that_extend_each_other_are_refused(refused):
    write(a="defaults: [b]", b="defaults: [a]")
    assert "extends itself" in refused("fit", "experiment=a.yaml")


def test_a_config_folder_adds_choices_and_groups_and_comes_before_ours(cfg):
    write(
        conf__logger__csv="csv: {_target_: my.Logger, folder: '${paths.output_dir}/logs'}",
        conf__model__wide="name: adaptive\nhidden: [99]",
        conf__data__houses="path: houses.csv\ntarget: 2020",
    )
    settings = cfg("-cd", "conf", "logger=csv", "model=wide", "data=houses")
    assert settings["logger"]["csv"]["_target_"] == "my.Logger"
    assert (settings["model"]["name"], settings["model"]["hidden"]) == ("adaptive", [99])
    assert settings["data"] == {"path": "houses.csv", "target": "2020"}


def test_a_config_folder_is_checked_too(refused):
    write(conf__model__odd="nknots: 3", conf__method__odd="name: odd")
    assert "Did you mean model.n_knots?" in refused("fit", "-cd", "conf", "model=odd")
    assert "method.name is 'odd'" in refused("fit", "-cd", "conf", "method=odd")
    write(conf__logger__bad="a: [", conf__logger__open="a: {_target_: b, name: '???'}")
    assert "logger/bad.yaml" in refused("fit", "-cd", "conf", "logger=bad")
    assert "logger.a.name is ???" in refused("fit", "-cd", "conf", "logger=open")
    assert "there is none at nowhere" in refused("fit", "-cd", "nowhere")


def test_an_interpolation_sees_defaults_variables_and_names_as_typed(cfg):
    write(
        mine="width: 5\nmodel: {hidden: ['${width}']}\nout: runs/${model.name}-${seed}\n"
        "scheduler: {_target_: my.Cosine, T_max: '${method.epochs}', name: '${data.target}'}"
    )
    settings = cfg("experiment=mine.yaml", "+width=7", "data.target=${x}")
    assert (settings["model"]["hidden"], settings["out"]) == ([7], "runs/spqr-0")
    assert settings["scheduler"] == {"_target_": "my.Cosine", "T_max": 200, "name": "${x}"}


def test_a_variable_that_nothing_uses_is_refused(refused):
    assert "no option 'width'" in refused("fit", "+width=7")
    assert "It is for cv" in refused("fit", "+cv.folds=7")


def test_the_command_line_deletes_and_replaces_what_a_file_sets(cfg):
    write(
        mine="method: {epochs: 7}\noptimizer: {_target_: my.Lion, beta: 1}\n"
        "callbacks: {mine: {_target_: my.Callback}}\nlogger: [csv, tensorboard]"
    )
    settings = cfg(
        "experiment=mine.yaml", "~method.epochs", "optimizer=sgd", "callbacks=lr_monitor"
    )
    assert settings["method"]["epochs"] == 200
    assert settings["optimizer"] == cfg("optimizer=sgd")["optimizer"]
    assert set(settings["callbacks"]) == {"mine", "lr_monitor"}
    assert not {"optimizer", "callbacks", "logger"} & set(
        cfg("experiment=mine.yaml", "~optimizer", "~logger", "callbacks=none")
    )


def test_experiments_can_be_swept(run):
    write(a="seed: 1", b="seed: 2")
    jobs = yaml.safe_load_all(run("fit", "-m", "experiment=a.yaml,b.yaml", "--cfg").out)
    assert [job["seed"] for job in jobs] == [1, 2]


@pytest.mark.parametrize(("choice", "expected"), [("gpu", ("gpu", 1)), ("ddp", ("auto", 2))])
def test_a_choice_of_trainer_replaces_only_the_keys_that_it_sets(cfg, choice, expected):
    write(
        base="trainer: {accelerator: cpu, devices: 3, precision: 64}",
        child=f"defaults: [base, _self_]\ntrainer: {choice}",
    )
    for words in (["experiment=base.yaml", f"trainer={choice}"], ["experiment=child.yaml"]):
        trainer = cfg(*words)["trainer"]
        assert (trainer["accelerator"], trainer["devices"], trainer["precision"]) == (*expected, 64)


SGD = "optimizer: {_target_: torch.optim.SGD, momentum: 0.9}"
ADAMW = {"_target_": "torch.optim.AdamW", "_partial_": True, "weight_decay": 0.01}


@pytest.mark.parametrize(
    ("parent", "child", "expected"),
    [
        (SGD, "optimizer: adamw", ADAMW),
        ("optimizer: {name: sgd, momentum: 0.5}", "optimizer: adamw", ADAMW),
        ("optimizer: {lr: 0.5}", "optimizer: adamw", ADAMW | {"lr": 0.5}),
        (SGD, "optimizer: none", None),
        (SGD, "optimizer: null", None),
        (SGD, "optimizer: {momentum: 0.5}", {"_target_": "torch.optim.SGD", "momentum": 0.5}),
        (SGD, "optimizer: {_target_: my.Lion}", {"_target_": "my.Lion"}),
        ("optimizer: sgd", "optimizer: {_target_: my.Lion}", {"_target_": "my.Lion"}),
        ("logger: csv", "logger: null", None),
        ("callbacks: [early_stopping]", "callbacks: []", None),
        ("callbacks: {mine: {_target_: my.Callback}}", "callbacks: []", None),
    ],
)
def test_a_file_replaces_the_parts_of_one_that_it_extends(cfg, parent, child, expected):
    write(base=parent, child=f"defaults: [base, _self_]\n{child}")
    assert cfg("experiment=child.yaml").get(child.partition(":")[0]) == expected


def test_swept_files_each_extend_the_whole_of_their_parent(run):
    write(base=SGD, a="defaults: [base, _self_]", b="defaults: [base, override /optimizer: adamw]")
    jobs = yaml.safe_load_all(run("fit", "-m", "experiment=a.yaml,b.yaml", "--cfg").out)
    sgd = {"_target_": "torch.optim.SGD", "momentum": 0.9}
    assert [job["optimizer"] for job in jobs] == [sgd, ADAMW]


def test_names_in_a_file_stay_as_they_were_written(cfg):
    write(
        mine="data: {path: a.csv, target: 1.10, features: [010, no, 1e3, 12:30], weight: null}\n"
        "model: {name: adaptive, monotonic_cst: {010: 1, no: -1}}\nmethod: {lr: 1e-3}"
    )
    settings = cfg("experiment=mine.yaml")
    features = ["010", "no", "1e3", "12:30"]
    assert settings["data"] == {"path": "a.csv", "target": "1.10", "features": features}
    assert settings["model"]["monotonic_cst"] == {"010": 1, "no": -1}
    assert settings["method"]["lr"] == 0.001


def test_a_name_that_is_lost_is_refused(refused):
    write(conf__data__houses="target: 1.10")
    assert "Put it in quotes" in refused("fit", "-cd", "conf", "data=houses")
    assert "data.weight is ???" in refused("fit", "data.weight=???")


@pytest.mark.parametrize("entry", ["override /data", "/data"])
def test_an_experiment_chooses_in_a_group_of_the_users(cfg, entry):
    write(
        conf__experiment__mine=f"defaults:\n- {entry}: houses\n- _self_\ndata: {{target: b}}",
        conf__data__houses="path: houses.csv\ntarget: a",
        conf__data__other="path: other.csv\ntarget: c",
        conf__debug__brief="# @package _global_\nmethod: {epochs: 1}",
    )
    words = ["-cd", "conf", "experiment=mine"]
    assert cfg(*words)["data"] == {"path": "houses.csv", "target": "b"}
    assert cfg(*words, "data=other")["data"] == {"path": "other.csv", "target": "c"}
    assert cfg("-cd", "conf", "debug=brief", "experiment=simulation")["method"]["epochs"] == 1


def test_null_in_a_list_of_choices_is_none(cfg):
    assert list(cfg("callbacks=[early_stopping,null]")["callbacks"]) == ["early_stopping"]
