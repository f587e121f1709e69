import ast
import doctest
import graphlib
import importlib
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import spqr

ROOT = Path(__file__).parents[1]
SOURCE = ROOT / "src" / "spqr"
LAYERS = [
    *["errors", "silence", "options", "methods", "own_parts", "backbones"],
    *["atomic", "limits", "hardware", "run_folder"],
    *["model", "compiled", "data", "job", "tables", "fitted", "export", "training", "mcmc"],
    *["adaptive", "time.fitting", "time.series", "time.scores", "explain", "plots", "report"],
    *["estimator", "time.backtesting", "cli", "__main__"],
]
# A time is a kind of column: it is built on the others, and the encoding holds it.
PART_OF = {"time": "data", "time.axis": "data", "time.origins": "data"}
ONLY_USERS = {"hydra": "cli", "omegaconf": "cli", "lightning": "training", "pyro": "mcmc"}
ONLY_USERS |= {"onnx": "export", "onnxruntime": "export"}
MODULES = {
    ".".join(file.relative_to(SOURCE.parent).with_suffix("").parts).removesuffix(".__init__"): file
    for file in sorted(SOURCE.rglob("*.py"))
    if file != SOURCE / "__init__.py"
}


def imports(module):
    """Every module that `module` imports, inside functions too."""
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
            yield from (name if name in MODULES else node.module for name in names)


def layer_of(module):
    """Each part of `time` has its own."""
    parts = module.split(".")[1:]
    name = ".".join(parts[: 2 if parts[0] == "time" else 1])
    return PART_OF.get(name, name)


def test_imports_run_one_way():
    for module in MODULES:
        layer = layer_of(module)
        for imported in imports(module):
            package, *rest = imported.split(".")
            assert ONLY_USERS.get(package, layer) == layer, f"{module} imports {imported}"
            if package == "spqr" and rest:
                is_below = LAYERS.index(layer_of(imported)) <= LAYERS.index(layer)
                assert is_below, f"{module} imports {imported}"
    graphlib.TopologicalSorter({module: set(imports(module)) for module in MODULES}).prepare()


def test_only_the_command_swaps_the_warning_filters():
    """It owns its process. Elsewhere that is not safe from threads, and `silenced` is."""
    swapping = re.compile(r"warnings\.(catch_warnings|filterwarnings|simplefilter)\(")
    found = {name for name, file in MODULES.items() if swapping.search(file.read_text("utf-8"))}
    assert found == {"spqr.cli.console", "spqr.cli.batch_scoring", "spqr.cli.jobs"}


def test_every_package_ships():
    setuptools = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    packages = {module for module, file in MODULES.items() if file.name == "__init__.py"}
    assert packages <= set(setuptools["packages"])


def test_predicting_needs_no_training_library():
    program = (
        "import spqr, sys\n"
        "assert 'torch' not in sys.modules\n"
        "X = {'x1': [0.5], 'x2': [0.5], 'kind': ['a'], 'day': ['2024-01-05']}\n"
        "for path in sys.argv[1:]:\n"
        "    model = spqr.load(path)\n"
        "    model.predict(sys.modules['pandas'].DataFrame(X)), repr(model.summary())\n"
        "print({'lightning', 'pyro', 'hydra', 'matplotlib', 'onnx'} & set(sys.modules))"
    )
    models = sorted((ROOT / "tests" / "fitted" / "format1").glob("*.spqr"))
    assert models
    done = subprocess.run([sys.executable, "-c", program, *models], capture_output=True, text=True)
    assert done.stdout == "set()\n", done.stderr


@pytest.mark.parametrize("name", spqr.__all__)
def test_public_names_exist_and_are_in_the_reference(name):
    assert getattr(spqr, name).__doc__
    assert f"`{name}" in (ROOT / "docs" / "python.md").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "module", [m for m, file in MODULES.items() if b">>>" in file.read_bytes()]
)
def test_docstring_examples(module):
    assert not doctest.testmod(importlib.import_module(module)).failed
