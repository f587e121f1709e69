"""`model.monotonic_cst`, as it is typed and as an experiment's file holds it."""

import json
from pathlib import Path

import pytest

import spqr

ADAPTIVE = ["model=adaptive", "model.members=2", "verbose=false"]


def constraints_of(folder):
    return spqr.load(Path(folder, "model.spqr")).summary().constraints


@pytest.mark.parametrize("typed", ["{x1:1,x2:-1}", '{"x1": +1, "x2": -1}', "[1,-1,0]"])
def test_each_form_reaches_the_fit(run, data, typed):
    said = run("fit", *data, *ADAPTIVE, f"model.monotonic_cst={typed}", "out=run").out
    assert constraints_of("run") == {"x1": 1, "x2": -1}
    assert "rises with x1; falls with x2" in said


@pytest.mark.slow
def test_odd_names_survive_a_sweep_and_its_refit(run, table):
    odd = {"t: [°C] ${x}": 1, "size, m²": -1, "2020": 1}
    table.assign(shop=table["x1"] ** 2).set_axis([*odd, "id", "y"], axis=1).to_csv("odd.csv")
    data = ["data.path=odd.csv", "data.target=y", "method.epochs=2", *ADAPTIVE]
    typed = "{t: [°C] ${x}:1,'size, m²':-1,2020:1}"
    run("fit", "-m", *data, f"model.monotonic_cst={typed},{{2020:-1}}", "out=grid")
    found = [constraints_of(model.parent) for model in Path("grid").glob("*/model.spqr")]
    assert sorted(found, key=len) == [{"2020": -1}, odd]

    run("fit", "-m", *data, f"model.monotonic_cst={typed}", "out=one")
    run("fit", "experiment=one/best.yaml", "out=again")
    result = json.loads(Path("again/result.json").read_text("utf-8"))
    assert result["settings"]["model"]["monotonic_cst"] == constraints_of("again") == odd


def test_the_command_line_replaces_an_experiments_constraints(run, data):
    Path("study.yaml").write_text("model:\n  monotonic_cst:\n    x1: 1\n    x2: -1\n")
    for typed, expected in ("{x2:1}", {"x2": 1}), ("null", {}):
        words = "experiment=study.yaml", f"model.monotonic_cst={typed}", "out=run"
        run("fit", *data, *ADAPTIVE, *words)
        assert constraints_of("run") == expected


@pytest.mark.parametrize(
    ("typed", "fault"),
    [
        ("x2:-1", "with the quotes"),  # What a shell leaves of {x1:1,x2:-1} without them.
        ("{x1}", "Cannot read"),
        ("{x1:1,x1:-1}", "names a column twice"),
        ("{x1:up}", "but got 'up' for column 'x1'"),
        ("{id:1}", "not a feature"),
        ("{shop:1}", "have no order"),
        ("[1,0]", "there are 3 features"),
    ],
)
def test_a_bad_constraint_is_one_clear_line(refused, data, typed, fault):
    assert fault in refused("fit", *data, *ADAPTIVE, f"model.monotonic_cst={typed}")


def test_the_papers_model_refuses_it(refused, data):
    assert "no effect with model=spqr" in refused("fit", *data, "model.monotonic_cst={x1:1}")
