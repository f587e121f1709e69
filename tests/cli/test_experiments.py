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
        (b"method: mlx", "map mcmc mle"),
        (b"seed: [", "not YAML"),
        (b"\xd3\xff", "not YAML"),
        (b"- 1", "expected settings"),
        (b"seed: ${nothing}", "'nothing' not found"),
    ],
)
def test_a_faulty_file_is_refused(refused, text, expected):
    Path("mine.yaml").write_bytes(text)
    assert expected in refused("fit", "experiment=mine.yaml")
