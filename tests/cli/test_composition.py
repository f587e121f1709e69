import itertools
import math
import re

import pytest
import yaml
from hydra.errors import MissingConfigException
from omegaconf import OmegaConf

import spqr
from spqr.cli import composition, schema
from spqr.cli.composition import compose, hydra_session, settings_of
from spqr.cli.estimators import build_estimator, effective
from spqr.cli.settings import flatten

MODELS = {"spqr": spqr.SPQR, "adaptive": spqr.AdaptiveSPQR}


def estimator(*overrides):
    with hydra_session():
        return build_estimator(effective("fit", settings_of(compose("fit", overrides))))


@pytest.mark.parametrize("verb", schema.VERBS)
def test_help_reads_the_same_options_as_hydra(verb):
    with hydra_session():
        tree = OmegaConf.to_container(compose(verb, []))
    del tree["hydra"]
    assert set(flatten(tree)) - {"model.name"} == set(schema.keys(verb))


def test_the_default_is_the_python_default():
    assert type(estimator()) is spqr.SPQR
    assert estimator().get_params() == spqr.SPQR(random_state=0).get_params()


@pytest.mark.parametrize("model", schema.choices("model"))
@pytest.mark.parametrize("method", [None, *schema.choices("method")])
def test_a_choice_changes_nothing_else(model, method):
    chosen = {"method": method} if method else {}
    built = estimator(f"model={model}", *(f"method={method}" for _ in chosen))
    assert type(built) is MODELS[model]
    assert built.get_params() == MODELS[model](random_state=0, **chosen).get_params()


@pytest.mark.parametrize("model", MODELS)
def test_every_argument_is_reachable(model):
    renamed = {"method", "random_state", "save_path", "verbose"}
    keys = {
        key.partition(".")[2]: key
        for key in schema.keys("fit")
        if key.startswith(("model.", "method.", "trainer."))
    }
    wanted = {name: f"{name}-value" for name in MODELS[model]().get_params().keys() - renamed}
    wanted["normalize"] = False
    overrides = [f"model={model}", *(f"{keys[name]}={value}" for name, value in wanted.items())]
    arrived = [estimator(*overrides, f"method={m}").get_params() for m in ("map", "mcmc")]
    for name, value in wanted.items():
        assert value in [params[name] for params in arrived], name


def test_help_states_the_true_defaults():
    defaults = spqr.SPQR().get_params()
    stated = {
        option.key.partition(".")[2]: yaml.safe_load(match[1])
        for name in ("model", "training", "prior", "sampler", "trainer")
        for option in schema.section(name)
        if (match := re.search(r"\((\S+)\)$", option.meaning))
    }
    assert len(stated) > 25
    for name, value in stated.items():
        assert (tuple(value) if isinstance(value, list) else value) == defaults[name], name


@pytest.mark.parametrize(
    ("group", "choice"),
    [(group, choice) for group in schema.GROUPS for choice in schema.choices(group)],
)
def test_every_config_sets_only_real_options(group, choice):
    with hydra_session():
        config = compose("fit", [f"{group}={choice}"])
        settings = settings_of(config)
    assert set(settings) <= {*schema.keys("fit"), *schema.keys("cv"), "model.name", "method.name"}
    assert isinstance(build_estimator(effective("fit", settings)), spqr.SPQR)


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
