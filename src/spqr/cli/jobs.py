"""A job of a sweep: its folder, and running it so that a failure stays its own."""

import hashlib
import json
import re
import traceback
import warnings
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import spqr
from spqr.atomic import atomic_write
from spqr.cli import console
from spqr.cli.grid import Grid, Point
from spqr.cli.inputs import read_training
from spqr.cli.results import read_result
from spqr.cli.settings import as_path
from spqr.cli.training_verbs import VERBS
from spqr.errors import DataWarning, SPQRError
from spqr.hardware import is_rank_zero, launched_by_torchrun


@dataclass(frozen=True)
class Job:
    """Its folder holds result.json once it has finished, or error.txt once it has failed."""

    verb: str
    point: Point
    folder: Path

    @property
    def label(self) -> str:
        return " ".join(f"{k}={v}" for k, v in self.point.values.items() if v) or self.verb

    @property
    def finished(self) -> bool:
        return read_result(self.folder) is not None

    @property
    def error_file(self) -> Path:
        return self.folder / "error.txt"

    def error(self) -> str | None:
        with suppress(OSError):
            return self.error_file.read_text(encoding="utf-8").partition("\n")[0]
        return None

    def run(self, shares_machine: bool) -> None:
        """A job that runs beside others takes one core unless told otherwise, and draws no bar."""
        settings = self.point.settings
        if shares_machine:
            settings = {"trainer.n_jobs": 1} | settings | {"verbose": False}
        try:
            with warnings.catch_warnings(action="ignore", category=DataWarning):
                data = read_training(settings)  # The sweep has given the file's warnings already.
            VERBS[self.verb](settings, data, self.folder)
        except Exception as error:
            # Any other failure may be one rank's alone, and the ranks would fall out of step.
            if launched_by_torchrun() and not isinstance(error, SPQRError):
                raise
            details = "" if isinstance(error, console.EXPECTED) else traceback.format_exc()
            self.record_failure(console.explain(error), details)

    def record_failure(self, reason: str, details: str) -> None:
        text = f"{' '.join(reason.split())}\n{details}"
        if is_rank_zero():
            with atomic_write(self.error_file) as file:
                file.write(text.encode(errors="backslashreplace"))


def plan_jobs(grid: Grid, root: Path) -> list[Job]:
    """One job per distinct point, in a folder that ends in a hash of its settings and its data.

    So a rerun finds a job again wherever it now stands in the grid, and never takes the result
    of other settings or other data for it.
    """
    file_digest = cache(_file_digest)
    jobs: dict[str, Job] = {}
    for point in grid.points:
        identity = [grid.verb, _decisive(point), file_digest(point.settings.get("data.path"))]
        text = json.dumps([spqr.__version__, *identity], sort_keys=True)
        digest = hashlib.sha256(text.encode()).hexdigest()[:10]
        folder = next(root.glob(f"*-{digest}"), root / f"{_slug(point) or grid.verb}-{digest}")
        jobs.setdefault(digest, Job(grid.verb, point, folder))
    return list(jobs.values())


def _decisive(point: Point) -> dict[str, object]:
    """Hardware does not change a result, and so tells jobs apart only where it is swept."""
    swept = {key: text for key, text in point.values.items() if key.startswith("trainer")}
    ignored = ("out", "verbose", "trainer.")
    return {k: v for k, v in point.settings.items() if not k.startswith(ignored)} | swept


def _file_digest(path: str | None) -> str | None:
    if path is None:
        return None
    with as_path(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _slug(point: Point) -> str:
    """The swept values, which is how TensorBoard will name the run."""
    pairs = (
        f"{key.rpartition('.')[2]}={re.sub(r'[^A-Za-z0-9.]+', '-', text).strip('-')}"
        for key, text in point.values.items()
        if text
    )
    return ",".join(pairs)[:100]
