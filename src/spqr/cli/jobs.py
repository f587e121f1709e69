"""A sweep's jobs: their folders, and running one so that a failure stays its own."""

import ast
import hashlib
import json
import os
import re
import sys
import sysconfig
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib.util import resolve_name
from itertools import accumulate, product
from pathlib import Path

from spqr.atomic import atomic_write
from spqr.cli import console, schema
from spqr.cli.building import as_rank
from spqr.cli.composition import Combination
from spqr.cli.inputs import read_training
from spqr.cli.outputs import read_result
from spqr.cli.settings import Settings, as_file, as_path, flatten, model_file
from spqr.cli.verbs import TRAINING
from spqr.errors import DataWarning, SPQRError
from spqr.estimator.identity import sweep_identity
from spqr.hardware import is_one_of_several, is_rank_zero
from spqr.run_folder import short_hash
from spqr.tables.formats.parquet_folders import parquet_files


@dataclass(frozen=True)
class SweepJob:
    """Its folder holds result.json once it has finished, or error.txt once it has failed."""

    verb: str
    run: Combination
    folder: Path

    @property
    def label(self) -> str:
        return " ".join(f"{k}={v}" for k, v in self.run.swept.items() if v) or self.verb

    @property
    def finished(self) -> bool:
        return read_result(self.folder) is not None

    @property
    def error_file(self) -> Path:
        return self.folder / "error.txt"

    def error(self) -> str:
        with suppress(OSError):
            return self.error_file.read_text(encoding="utf-8").partition("\n")[0]
        return "It was stopped before it finished."

    def execute(self, place: str, shares_machine: bool) -> None:
        """Beside others, a job draws no bar, and by default takes one core."""
        settings = self.run.settings
        if settings.get("verbose"):
            console.note(f"Job {place}: {self.label}")
        if shares_machine:
            settings = {"trainer.n_jobs": 1} | settings | {"verbose": False}
        try:
            with warnings.catch_warnings(action="ignore", category=DataWarning):
                # The sweep has given the file's warnings already.
                data = read_training(self.verb, settings, self.folder)
            with as_rank(settings):
                TRAINING[self.verb](settings, data, self.folder)
        except Exception as error:
            # Any other failure may be one rank's alone, and the ranks would fall out of step.
            if is_one_of_several() and not isinstance(error, SPQRError):
                raise
            details = "" if isinstance(error, console.EXPECTED) else traceback.format_exc()
            self.record_failure(console.explain(error), details)

    def record_failure(self, reason: str, details: str) -> None:
        if is_rank_zero():
            with atomic_write(self.error_file) as file:
                text = f"{' '.join(reason.split())}\n{details}"
                file.write(text.encode(errors="backslashreplace"))


def plan_jobs(verb: str, runs: Sequence[Combination], root: Path) -> list[SweepJob]:
    """One job per distinct run, in a folder named by its swept values and a hash of all it uses.

    So a rerun finds a job again wherever it now stands in the grid, and never takes the result
    of other settings or other data for it.
    """
    file_digest = cache(_digest_of)
    jobs: dict[str, SweepJob] = {}
    for run in runs:
        path = run.settings.get("data.path")
        data = path and file_digest(as_path(path))
        others = [file_digest(file) for file in _other_files(run.settings)]
        identity = sweep_identity(verb, run.settings, run.swept, data, others)
        digest = short_hash(json.dumps(identity, sort_keys=True))
        name = ",".join(
            f"{key.rpartition('.')[2]}={re.sub(r'[^A-Za-z0-9.]+', '-', text).strip('-')}"
            for key, text in run.swept.items()
            if text
        )
        folder = next(root.glob(f"*-{digest}"), root / f"{name[:100] or verb}-{digest}")
        jobs.setdefault(digest, SweepJob(verb, run, folder))
    return list(jobs.values())


def _other_files(settings: Settings) -> list[Path]:
    """A warm start's model, the user's modules behind the parts, and a backbone's weights."""
    files = [model_file(settings)] if "fitted" in settings else []
    parts = json.dumps({k: v for k, v in settings.items() if schema.is_open(k)}, sort_keys=True)
    files += _own_modules(re.findall(r'"_target_": "([\w.]+)"', parts))
    arguments = flatten(settings.get("backbone", {})).values()
    files += sorted(filter(None, (as_file(each) for each in arguments if isinstance(each, str))))
    return list(filter(os.path.isfile, files))


def _own_modules(names: list[str]) -> list[Path]:
    """The files on the way to these dotted names and all that they import, unless installed."""
    installed = rf"(site|dist)-packages|^{re.escape(sysconfig.get_path('stdlib'))}"
    roots = ["", *(root for root in sys.path if not re.search(installed, str(root)))]
    files: list[Path] = []
    for name in names:  # It grows.
        if name.partition(".")[0] == "spqr":
            continue
        modules = list(accumulate(name.split("."), "{}.{}".format))[::-1]
        for module, root, ending in product(modules, roots, (".py", "/__init__.py")):
            file = Path(root, module.replace(".", "/") + ending).absolute()
            if file.is_file() and file not in files:
                files.append(file)
                names += _imports(file, module.rpartition(".")[0] if ending == ".py" else module)
    return files


def _imports(file: Path, package: str) -> Iterator[str]:
    """By reading it, not running it. A faulty file is for the job to report."""
    with suppress(SyntaxError, ValueError):
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import):
                yield from (each.name for each in node.names)
            elif isinstance(node, ast.ImportFrom):
                with suppress(ImportError):
                    module = resolve_name("." * node.level + (node.module or ""), package)
                    yield from (f"{module}.{each.name}" for each in node.names)


def _digest_of(path: Path) -> str:
    """Of a file's bytes, or of a folder's files and their names, which may hold values."""
    if path.is_dir():
        parts = [(file.relative_to(path).parts, _digest_of(file)) for file in parquet_files(path)]
        return hashlib.sha256(json.dumps(parts).encode()).hexdigest()
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
