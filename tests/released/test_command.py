"""The released command's options, choices and settings still hold, and so do its sweep folders."""

import json
import shutil
from pathlib import Path

import pytest
import yaml

from spqr.cli import schema
from spqr.cli.main import main
from spqr.cli.settings import flatten

FOLDER = Path(__file__).parent
RELEASES = [json.loads(file.read_text()) for file in sorted(FOLDER.rglob("command.json"))]
QUICK_CV = "method.epochs=1 cv.folds=2"
QUICK_MCMC = "method.iterations=12 method.warmup=4 method.chains=1 method.max_tree_depth=2"
# The folders that the release made for these sweeps of table.csv, and how many still count.
SWEEPS = {
    f"cv -m method=mle,map model.n_knots=8 {QUICK_CV}": (
        ["method=map-23e768eaad", "method=mle-9188f563f5"],
        2,
    ),
    f"fit -m method=mcmc {QUICK_MCMC} method.engine=pyro model.hidden=[2] data.features=[x1]": (
        ["fit-7af50fc3d8"],
        1,
    ),
    f"cv -m model=adaptive {QUICK_CV}": (["cv-d833f7b54f"], 0),
    f"cv -m method=mle,vi {QUICK_CV} trainer.n_jobs=1": (
        ["method=mle-5137b253f0", "method=vi-ba72728b14"],
        2,
    ),
    "fit -m trainer.n_jobs=1,2 method.epochs=1 method.engine=torch": (
        ["n_jobs=1-b3a9bc0cd8", "n_jobs=2-3ece443e13"],
        2,
    ),
    "fit -m model=adaptive model.members=2 method.epochs=1": (["fit-574861e3f1"], 0),
}


def released(part):
    return [entry for release in RELEASES for entry in release[part].items()]


@pytest.mark.parametrize(("verb", "options"), released("options"))
def test_options(verb, options):
    assert set(options) <= set(schema.options(verb))


@pytest.mark.parametrize(("group", "choices"), released("choices"))
def test_choices(group, choices):
    for choice in choices:
        assert main(["fit", "-m", f"{group}={choice}", "--cfg"]) == 0


@pytest.mark.parametrize(("command", "expected"), released("settings"))
def test_settings(command, expected, capsys):
    assert main([*command.split(), "--cfg"]) == 0
    settings = flatten(yaml.safe_load(capsys.readouterr().out))
    assert flatten(expected).items() <= settings.items()


@pytest.mark.parametrize("command", SWEEPS)
def test_a_finished_job_is_skipped_where_its_settings_mean_the_same(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(FOLDER / "table.csv", ".")
    folders, n_skipped = SWEEPS[command]
    result = {"verb": command.split()[0], "cv_error": 123.0, "seconds": 1.0}
    for folder in folders:
        Path("grid", folder).mkdir(parents=True)
        Path("grid", folder, "result.json").write_text(json.dumps(result))
    assert main([*command.split(), "data.path=table.csv", "data.target=y", "out=grid"]) == 0
    assert Path("grid/leaderboard.csv").read_text().count(",123") == n_skipped
    assert all(Path("grid", folder, "result.json").exists() for folder in folders)
