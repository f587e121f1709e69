import itertools
import math
from importlib.resources import files

import pytest
import yaml
from hydra.errors import MissingConfigException

import spqr
from spqr.cli import composition, schema
from spqr.cli.building import build_estimator
from spqr.cli.command import parse
from spqr.cli.composition import expand, hydra_session
from spqr.cli.settings import flatten
from spqr.options import ChainOptions

MODELS = {"spqr": spqr.SPQR, "adaptive": spqr.AdaptiveSPQR}


def only_run(*words):
    with hydra_session():
        (run,) = expand(parse(["fit", *words]))
    return run


def estimator(*words):
    return build_estimator(only_run(*words).settings)


@pytest.mark.parametrize("group", schema.CHOICES)
def test_the_described_choices_are_the_shipped_ones(group):
    shipped = {file.name for file in (files("spqr.conf") / group).iterdir()}
    assert shipped == {f"{choice}.yaml" for choice in schema.CHOICES[group]}


def test_the_default_is_the_python_default():
    assert type(estimator()) is spqr.SPQR
    assert estimator().get_params() == spqr.SPQR(random_state=0).get_params()


@pytest.mark.parametrize("model", schema.CHOICES["model"])
@pytest.mark.parametrize("method", [None, *schema.CHOICES["method"]])
def test_a_choice_changes_nothing_else(model, method):
    chosen = {"method": method} if method else {}
    built = estimator(f"model={model}", *(f"method={method}" for _ in chosen))
    assert type(built) is MODELS[model]
    assert built.get_params() == MODELS[model](random_state=0, **chosen).get_params()


@pytest.mark.parametrize("model", MODELS)
def test_every_argument_is_reachable(model):
    renamed = {"method", "random_state", "save_path", "verbose"}
    keys = {it.name: key for key, it in schema.options().items() if schema.is_argument(key)}
    keys["time"] = "data.time"
    tested_elsewhere = {"trainer", "warm_start", *schema.PARTS}
    for name in MODELS[model]().get_params().keys() - renamed - tested_elsewhere:
        method = "mcmc" if name in ChainOptions.model_fields else "vi"
        built = estimator(f"model={model}", f"method={method}", f"{keys[name]}=given")
        assert getattr(built, name) == "given"


def test_every_method_takes_an_engine():
    for method in schema.CHOICES["method"]:
        assert estimator(f"method={method}", "method.engine=torch").engine == "torch"


@pytest.mark.parametrize(
    ("group", "choice"),
    [(group, choice) for group in schema.CHOICES for choice in schema.CHOICES[group]],
)
def test_every_config_sets_only_real_options(group, choice):
    with hydra_session():
        runs = expand(parse(["fit", "-m", f"{group}={choice}"]))
    assert set(runs[0].composed) <= {
        *schema.options("fit", "cv"),
        "model.name",
        "method.name",
        group,
    }
    assert isinstance(build_estimator(runs[0].settings), spqr.SPQR)


def test_audem_is_the_grid_and_the_final_fit_of_the_paper(run):
    words = ["experiment=audem", "data.path=audem.csv", "--cfg"]
    jobs = [flatten(job) for job in yaml.safe_load_all(run("cv", "-m", *words).out)]
    grid = [
        (job["model.n_knots"], job["model.hidden"], round(math.log(job["method.lr"]), 6))
        for job in jobs
    ]
    hidden = [[10, 10], [15, 15], [20, 20]]
    assert grid == list(itertools.product([10, 15, 20], hidden, [-3, -4, -5]))
    shared = {"method.name": "mle", "method.epochs": 800, "method.patience": 50}
    assert all((shared | {"cv.folds": 10}).items() <= job.items() for job in jobs)

    final = flatten(yaml.safe_load(run("fit", *words).out))
    winner = {"model.n_knots": 20, "model.hidden": [15, 15], "method.valid_fraction": 0.1}
    assert (shared | winner).items() <= final.items()
    assert final["method.lr"] == pytest.approx(math.exp(-5))


def test_the_command_line_narrows_the_grid_of_an_experiment(run):
    words = ["cv", "-m", "experiment=simulation", "--cfg"]
    assert len(list(yaml.safe_load_all(run(*words).out))) == 4
    assert yaml.safe_load(run(*words, "method.lr=0.5").out)["method"]["lr"] == 0.5


def test_the_simulation_study_serves_each_method(run):
    mcmc = yaml.safe_load(run("fit", "experiment=simulation", "method=mcmc", "--cfg", "job").out)
    assert (mcmc["method"]["iterations"], mcmc["method"]["thin"]) == (1000, 2)
    assert "epochs" not in mcmc["method"]


@pytest.mark.parametrize(("launcher", "extra"), [("joblib", "joblib"), ("submitit_slurm", "slurm")])
def test_a_missing_launcher_names_its_extra(launcher, extra):
    error = MissingConfigException("Could not find it", f"hydra/launcher/{launcher}")
    assert f"spqr-lightning[{extra}]" in composition._explain(error)
