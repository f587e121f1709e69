import re
import shlex
import subprocess
import sys

import pytest

import spqr
from spqr.cli import schema
from spqr.cli.command import parse


def test_help_and_a_misspelt_option_import_no_torch():
    script = (
        "import sys; from spqr.cli.main import main\n"
        "assert [main([]), main(['fit', '--help']), main(['fit', 'sed=1'])] == [0, 0, 1]\n"
        "assert main(['fit', 'method.chains=2']) == 1 and main(['cv', '--cfg']) == 0\n"
        "assert not {'torch', 'pandas', 'lightning'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)


@pytest.mark.parametrize("words", [[], ["--help"], ["-h"], ["help"]])
def test_the_overview_names_every_verb(run, words):
    text = run(*words).out
    assert all(f"\n  {verb} " in text for verb in schema.VERBS)


@pytest.mark.parametrize("verb", schema.VERBS)
def test_a_verb_lists_all_its_options(run, verb):
    text = run(verb, "nonsense=1", "--help").out
    assert text == run("help", verb).out
    assert all(f"\n  {key}" in text for key in schema.keys(verb))


@pytest.mark.parametrize("verb", ["", *schema.VERBS])
def test_the_examples_are_valid_commands(run, verb):
    examples = re.findall(r"^  spqr (.+)$", run(*verb.split(), "--help").out, re.MULTILINE)
    assert examples
    assert all(parse(shlex.split(example)).options for example in examples)


def test_help_states_each_models_default_and_each_groups_methods(run):
    text = " ".join(run("fit", "--help").out.split())
    assert "method.lr=0.01 the learning rate (model=adaptive: 0.012)" in text
    assert "model.hidden=[10] " in text
    assert re.search(r"model.embedding=auto [^=]* \(model=adaptive only\)", text)
    assert "Training, for method=mle, map and vi method.lr" in text
    assert "The prior, for method=map, vi and mcmc method.prior" in text
    assert "Variational Bayes, for method=vi method.draws" in text
    assert "The engine method.engine" in text
    assert "method.chains" not in run("cv", "--help").out


def test_version(run):
    assert run("--version").out == f"spqr {spqr.__version__}\n"
