from pathlib import Path

import pandas as pd
import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser
from hypothesis import given, settings
from hypothesis import strategies as st
from omegaconf import OmegaConf

import spqr
from spqr.cli.command import Command
from spqr.cli.overrides import alternatives

ODD_NAMES = ["2020", "nan", "null", "1e3", "007", "prix (€)", "t [°C]", "a=b", "~x", "l'eau #1 & 2"]
ODD_NAMES += ["${oc.env:HOME}", "\\${a}", "温度", "back\\", 'say "hi"', "size (w, h)"]


def arrives_as(key, typed, multirun=False):
    """The values that Hydra and OmegaConf make of what was typed."""
    lines = alternatives(Command("fit", {"multirun"} if multirun else set(), {key: typed}))[key]
    values = [parsed.value() for parsed in OverridesParser.create().parse_overrides(lines)]
    return OmegaConf.to_container(OmegaConf.create(values), resolve=True)


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.lists(st.sampled_from([*"\\${}[](),='\"~# é1\n", "${"]), max_size=10).map("".join))
def test_any_text_arrives_as_typed(text):
    assert arrives_as("out", f"a{text}", multirun=True) == [f"a{text}"]


@pytest.mark.parametrize("multirun", [False, True])
def test_odd_names_arrive_alone_and_in_lists(multirun):
    for name in ODD_NAMES:
        assert arrives_as("data.target", name, multirun) == [name]
    assert arrives_as("data.features", f"[{', '.join(ODD_NAMES)}]", multirun) == [ODD_NAMES]


@pytest.mark.parametrize(
    ("key", "typed", "multirun", "expected"),
    [
        ("data.target", "a,b", False, ["a,b"]),
        ("data.target", "a,é", True, ["a", "é"]),
        ("data.target", "'a,b'", True, ["a,b"]),
        ("data.features", "[a,b],[${c}]", True, [["a", "b"], ["${c}"]]),
        ("data.features", "['a, b',\"c]\",d]", True, [["a, b", "c]", "d"]]),
        ("data.features", "a,b", False, [["a", "b"]]),
        ("data.features", "null", False, [None]),
        ("data.weight", "'null'", False, ["null"]),
        ("data.na_values", "[]", False, [[]]),
        ("data.decimal", ",", True, [","]),
        ("data.thousands", "'", False, ["'"]),
        ("data.thousands", " ", True, [" "]),
        ("seed", "range(3)", True, [0, 1, 2]),
    ],
)
def test_commas_and_quotes(key, typed, multirun, expected):
    assert arrives_as(key, typed, multirun) == expected


def test_a_comma_in_the_name_of_a_file_is_no_sweep():
    assert arrives_as("data.path", "a,b.csv", multirun=True) == ["a", "b.csv"]
    Path("a,b.csv").touch()
    assert arrives_as("data.path", "a,b.csv", multirun=True) == ["a,b.csv"]


def test_odd_paths_and_names_survive_a_sweep_its_refit_and_a_prediction(run, table, monkeypatch):
    *features, target = "1e3", "t [°C]", "\\${a}", "${oc.env:HOME}"
    path, out = "~données (v=2), ${x}.csv", "~grille [1] ${y} {z}"
    odd = table[["x1", "x2", "shop", "price"]].set_axis([*features, target], axis="columns")
    odd.to_csv(f"./{path}", index=False)
    data = [f"data.path={path}", f"data.target={target}", f"data.features=[{','.join(features)}]"]
    run("cv", *data, "method.epochs=1", "-m", "seed=1,2", f"out={out}")

    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    run("fit", f"experiment=../{out}/best.yaml", "out=2020")
    assert list(spqr.load("2020/model.spqr").feature_names_in_) == features
    run("predict", "fitted=2020", f"data.path=../{path}", f"keep=[{target}]", "out=a=b")
    assert pd.read_csv("a=b/predictions.csv").columns[0] == target


def test_the_home_folder_is_expanded(run, data, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    run("fit", *data, "data.path=~/table.csv", "out=~/run")
    assert (tmp_path / "run" / "model.spqr").exists()
