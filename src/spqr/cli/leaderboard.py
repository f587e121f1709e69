"""Ranking the jobs of a sweep."""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import pandas as pd

from spqr.cli.jobs import Job
from spqr.cli.results import read_result

# The held-out scores that rank jobs, each with the sign that makes lower better.
_CRITERIA = {"cv_error": 1, "elpd_loo": -1, "valid_loss": 1}
# A likelihood compares only with one of the same target values.
_SAME_TARGET = (
    "data.path",
    "data.sheet",
    "data.target",
    "data.weight",
    "simulation.rows",
    "simulation.seed",
)


@dataclass(frozen=True)
class Contest:
    """Jobs that one score compares, best first. Without validation rows there is no criterion."""

    criterion: str | None
    jobs: list[Job]
    rows: list[dict[str, Any]]


def rank(jobs: list[Job]) -> list[Contest]:
    """The finished jobs, in one contest for each criterion and target."""
    entries = defaultdict(list)
    for job in jobs:
        if result := read_result(job.folder):
            criterion = next((name for name in _CRITERIA if name in result), None)
            target = tuple(job.point.settings.get(key) for key in _SAME_TARGET)
            entries[criterion, target].append((job, result))
    return [_contest(criterion, results) for (criterion, _), results in entries.items()]


def table(contests: list[Contest], failed: list[Job]) -> pd.DataFrame:
    """A row per job, for leaderboard.csv."""
    rows = [
        row | {"status": "finished", "folder": job.folder.name, "error": ""}
        for contest in contests
        for job, row in zip(contest.jobs, contest.rows, strict=True)
    ]
    rows += [
        job.point.values | {"status": "failed", "folder": job.folder.name, "error": reason(job)}
        for job in failed
    ]
    frame = pd.DataFrame(rows).astype({"rank": "Int64"})
    last = ["standard_error", "seconds", "status", "folder", "error"]
    return frame[[*frame.columns.drop(last), *last]]


def text(contests: list[Contest], failed: list[Job]) -> str:
    """The ranking to print."""
    formats = {"seconds": "{:.1f}".format}
    tables = [
        pd.DataFrame(contest.rows)
        .dropna(axis="columns", how="all")
        .to_string(index=False, float_format="{:.4f}".format, formatters=formats)
        for contest in contests
    ]
    return "\n".join(["\n\n".join(tables), *(f"failed: {j.label}: {reason(j)}" for j in failed)])


def reason(job: Job) -> str:
    return job.error() or "It was stopped before it finished."


def _contest(criterion: str | None, results: list[tuple[Job, dict[str, Any]]]) -> Contest:
    def loss(entry: tuple[Job, dict[str, Any]]) -> float:
        score = entry[1][criterion] if criterion else None
        return math.inf if score is None else _CRITERIA[str(criterion)] * score

    ordered, shown = sorted(results, key=loss), criterion or "train_loss"
    rows = [
        {
            "rank": place if criterion else None,
            **job.point.values,
            shown: result.get(shown),
            "standard_error": result.get("standard_error"),
            "seconds": result["seconds"],
        }
        for place, (job, result) in enumerate(ordered, start=1)
    ]
    return Contest(criterion, [job for job, _ in ordered], rows)
