"""A sweep from start to end: check the data, run the jobs that are left, and rank them all."""

import math
import shlex
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from spqr.cli import console
from spqr.cli.command import Command
from spqr.cli.composition import Combination, plugin_of
from spqr.cli.experiments import write_experiment
from spqr.cli.inputs import describe, read_training
from spqr.cli.jobs import SweepJob, plan_jobs
from spqr.cli.launching import launch
from spqr.cli.outputs import Result, from_rank_zero, read_result
from spqr.cli.search import search
from spqr.cli.settings import under
from spqr.errors import InputError, SPQRError
from spqr.hardware import is_rank_zero
from spqr.methods import METHODS
from spqr.tables.formats.writing import write_table

# The held-out scores that rank jobs, each with the sign that makes lower better.
_CRITERIA = {"cv_error": 1, "elpd_loo": -1, "valid_loss": 1, "crps": 1, "pinball": 1}
# What a leaderboard shows beside its criterion, if the jobs have it.
_BESIDE = "crps", "pinball", "coverage", "valid_crps", "baseline_crps"


def sweep(command: Command, runs: Sequence[Combination], root: Path) -> None:
    """`runs` are the grid, or for a sweeper plugin only examples of what it may choose."""
    # Each distinct table is read once first, so that a fault in it is one message.
    tables = {repr([under(s, run.settings) for s in ("data", "simulation")]): run for run in runs}
    for run in tables.values():
        describe(read_training(command.verb, run.settings), run.settings)
    if plugin_of("sweeper", command.verb, runs[0].overrides):
        jobs = _search(command, root)
    else:
        jobs = _run(command.verb, runs, root)
    if is_rank_zero():
        _conclude(jobs, root)


def _run(verb: str, runs: Sequence[Combination], root: Path) -> list[SweepJob]:
    """The runs' jobs, each of which has now finished or failed."""
    jobs = plan_jobs(verb, runs, root)
    finished = from_rank_zero("finished", [job.finished for job in jobs])
    pending = [job for job, done in zip(jobs, finished, strict=True) if not done]
    skipped = f", of which {sum(finished)} finished earlier" if any(finished) else ""
    console.note(f"Sweeping {len(jobs)} job(s) in {root}{skipped}")
    if is_rank_zero():
        for job in pending:
            job.error_file.unlink(missing_ok=True)
    if pending:
        launch(pending, root)
    return jobs


def _search(command: Command, root: Path) -> list[SweepJob]:
    """The jobs that a sweeper plugin asks for, until it is done or too many have failed."""
    tried: list[Combination] = []

    def losses(batch: Sequence[Combination]) -> list[float | Exception]:
        _run(command.verb, batch, root)
        tried.extend(batch)
        return [_score(plan_jobs(command.verb, [run], root)[0]) for run in batch]

    try:
        search(command, root, losses)
    except _JobFailed:
        console.note("The sweeper stopped at a job that failed.")
    except ValueError:
        # A sweeper that was given no score has no winner, and the jobs' errors say why.
        if not tried or any(job.finished for job in plan_jobs(command.verb, tried, root)):
            raise
    return plan_jobs(command.verb, tried, root)


class _JobFailed(SPQRError):
    """A sweeper is given it in place of a score, and may raise it."""


def _score(job: SweepJob) -> float | Exception:
    if not (result := read_result(job.folder)):
        return _JobFailed(job.error())
    if not _criterion(result):
        raise InputError("A sweeper needs a score, but the jobs hold out no rows. Use `spqr cv`.")
    return _loss(result)


def _conclude(jobs: list[SweepJob], root: Path) -> None:
    contests, failed = defaultdict(list), []
    for job in jobs:
        if result := read_result(job.folder):
            contests[_terms(job, result)].append((job, result))
        else:
            failed.append(job)
    if not contests:
        raise SPQRError(f"No job finished. {' '.join(dict.fromkeys(j.error() for j in failed))}")
    for entries in contests.values():
        entries.sort(key=lambda entry: _loss(entry[1]))
    _write_leaderboard(list(contests.values()), failed, root / "leaderboard.csv")

    best, ((winner, result), *_) = root / "best.yaml", next(iter(contests.values()))
    if len(contests) == 1 and _criterion(result):
        write_experiment(winner.run.composed, best)
        console.say(f"Refit the winner with: spqr fit {shlex.quote(f'experiment={best}')}")
    else:
        best.unlink(missing_ok=True)  # It would name the winner of another leaderboard.
        differing = frozenset.union(*contests) - frozenset.intersection(*contests)
        names = ", ".join(sorted({name for name, _ in differing}))
        why = f"differ in {names}, so their scores do not compare" if names else "hold out no rows"
        console.say(f"There is no best.yaml, since the jobs {why}.")
    if failed:
        raise SPQRError(f"{len(failed)} of {len(jobs)} jobs failed. A rerun tries only those.")


def _criterion(result: Result) -> str | None:
    return result.get("rank_by") or next((name for name in _CRITERIA if name in result), None)


def _loss(result: Result) -> float:
    name = _criterion(result)
    return math.inf if name is None or result[name] is None else _CRITERIA[name] * result[name]


def _terms(job: SweepJob, result: Result) -> frozenset[tuple[str, str]]:
    """What jobs must share to be ranked together: one score, of the same rows held out alike."""
    settings, criterion = job.run.settings, _criterion(result)
    # A streamed table is split by way of its sample, which holds each feature's rare rows.
    is_streamed = result.get("data", {}).get("streamed")
    free = () if is_streamed else ("data.features", "data.categorical")
    terms = {"the kind of score": criterion, "likelihood": result.get("likelihood", "density")} | {
        key: value
        for key, value in settings.items()
        if key.startswith(("data.", "simulation.", "cv.")) and key not in free and value is not None
    }
    if job.verb == "backtest":
        terms["backtest.origins"] = [each["origin"] for each in result["by_origin"]]
        terms["tau"] = list(result["pinball_by_level"]) if criterion == "pinball" else None
    if criterion == "valid_loss":
        terms |= {key: settings[key] for key in ("method.valid_fraction", "model.members")}
        terms["seed"] = result["seed"]
        # A posterior's validation loss is at its mean weights, and of other members' rows.
        terms["the kind of fit"] = METHODS[settings["method.name"]].posterior
    return frozenset((name, repr(value)) for name, value in terms.items())


def _write_leaderboard(
    contests: list[list[tuple[SweepJob, Result]]], failed: list[SweepJob], path: Path
) -> None:
    """Print each contest, best first, and write a row per job."""
    rows: list[dict[str, Any]] = []
    tables = []
    for entries in contests:
        criterion, shown = _criterion(entries[0][1]), []
        for place, (job, result) in enumerate(entries, start=1):
            beside = (name for name in _BESIDE if name in result)
            figures = (criterion or "train_loss", *beside, "standard_error", "seconds")
            row = {"rank": place if criterion else None, **job.run.swept}
            shown.append(row | {name: result.get(name) for name in figures})
            rows.append(shown[-1] | {"status": "finished", "folder": job.folder.name, "error": ""})
        table = pd.DataFrame(shown).dropna(axis="columns", how="all")
        formats = {"seconds": "{:.1f}".format}
        tables.append(table.to_string(index=False, float_format="%.4f", formatters=formats))
    console.say("\n\n".join(tables))
    for job in failed:
        console.say(f"failed: {job.label}: {job.error()}")
        outcome = {"status": "failed", "folder": job.folder.name, "error": job.error()}
        rows.append(job.run.swept | outcome)
    frame = pd.DataFrame(rows).astype({"rank": "Int64"})
    last = ["standard_error", "seconds", "status", "folder", "error"]
    write_table(frame[[*frame.columns.drop(last), *last]], path)
    console.say(f"Wrote {path}")
