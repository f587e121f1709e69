"""A sweep from start to end: check the data, run the jobs that are left, and rank them all."""

import shlex
from pathlib import Path

from spqr.cli import console, leaderboard
from spqr.cli.experiments import write_experiment
from spqr.cli.grid import Grid
from spqr.cli.inputs import describe, read_training
from spqr.cli.jobs import Job, plan_jobs
from spqr.cli.launching import launch
from spqr.cli.ranks import from_rank_zero
from spqr.cli.settings import under
from spqr.errors import SPQRError
from spqr.hardware import is_rank_zero
from spqr.tables.writing import write_table


def sweep(grid: Grid, root: Path) -> None:
    _check_data(grid)
    jobs = plan_jobs(grid, root)
    finished = from_rank_zero("finished", [job.finished for job in jobs])
    pending = [job for job, done in zip(jobs, finished, strict=True) if not done]
    skipped = f", of which {sum(finished)} finished earlier" if any(finished) else ""
    console.note(f"Sweeping {len(jobs)} job(s) in {root}{skipped}")
    if is_rank_zero():
        for job in pending:
            job.error_file.unlink(missing_ok=True)
    if pending:
        launch(grid, pending, root)
    if is_rank_zero():
        _conclude(jobs, root)


def _check_data(grid: Grid) -> None:
    """Read each distinct table once, so that a fault in it is one message and not one per job."""
    distinct = {
        repr([under(group, point.settings) for group in ("data", "simulation")]): point.settings
        for point in grid.points
    }
    for settings in distinct.values():
        describe(read_training(settings), settings)


def _conclude(jobs: list[Job], root: Path) -> None:
    contests, failed = leaderboard.rank(jobs), [job for job in jobs if not job.finished]
    if not contests:
        reasons = dict.fromkeys(leaderboard.reason(job) for job in failed)
        raise SPQRError(f"No job finished. {' '.join(reasons)}")
    write_table(leaderboard.table(contests, failed), root / "leaderboard.csv")
    console.say(leaderboard.text(contests, failed))
    console.say(f"Wrote {root / 'leaderboard.csv'}")
    best = root / "best.yaml"
    if len(contests) == 1 and contests[0].criterion:
        write_experiment(contests[0].jobs[0].point.composed, best)
        console.say(f"Refit the winner with: spqr fit {shlex.quote(f'experiment={best}')}")
    else:
        best.unlink(missing_ok=True)  # It would name the winner of another leaderboard.
        console.say("There is no best.yaml, since no one held-out score compares all the jobs.")
    if failed:
        raise SPQRError(f"{len(failed)} of {len(jobs)} jobs failed. A rerun tries only those.")
