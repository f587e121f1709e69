"""The loop that runs a benchmark's cases, stores their results and resumes.

A case is a key and a function without arguments. The key is a dict that names the case, and the
function returns a dict of figures, or several such dicts. Each is appended with its key to a
file of JSON lines as it arrives, and a later run skips the cases that are there.

Benchmarks that only compare times do not resume, as times compare only within one run.
"""

import argparse
import json
import sys
import time
import warnings
from contextlib import contextmanager
from pathlib import Path

import joblib
import pandas as pd
from threadpoolctl import threadpool_limits


def command_line(description):
    """A parser with `--out`, the file of results, which is named after the script by default."""
    parser = argparse.ArgumentParser(description=description)
    default = Path("outputs", f"{Path(sys.argv[0]).stem}.jsonl")
    parser.add_argument("--out", type=Path, default=default, help=f"to resume from ({default})")
    return parser


def run(cases, out, *, jobs=1, warm_up=None):
    """Run the cases that `out` lacks, and return all its rows as a frame.

    `warm_up` is called before the first of them, so that none pays for importing or compiling.
    """
    stored, cases = read(out), list(cases)
    missing = [(key, work) for key, work in cases if not is_among(key, stored)]
    if n_reused := len(cases) - len(missing):
        print(f"{n_reused} of {len(cases)} cases are taken from {out}. Delete it to measure anew.")
    if missing and warm_up:
        with one_quiet_thread():
            warm_up()
    out.parent.mkdir(parents=True, exist_ok=True)
    parallel = joblib.Parallel(jobs, return_as="generator_unordered")
    for lines in parallel(joblib.delayed(lines_of)(key, work) for key, work in missing):
        with out.open("a") as file:
            file.write(lines)
    return pd.DataFrame(read(out))


def timed(work):
    """The CPU seconds that `work` takes, and its result."""
    started = time.process_time()
    result = work()
    return time.process_time() - started, result


def rows_where(results, **values):
    """The rows with these values, without those columns and the ones that only other rows fill."""
    is_wanted = (results[list(values)] == pd.Series(values)).all(axis=1)
    return results[is_wanted].drop(columns=list(values)).dropna(axis=1, how="all")


def read(out):
    return [json.loads(line) for line in out.read_text().splitlines()] if out.exists() else []


def is_among(key, rows):
    return any(key.items() <= row.items() for row in rows)


def lines_of(key, work):
    with one_quiet_thread():
        result = work()
        rows = [result] if isinstance(result, dict) else list(result)
    return "".join(json.dumps(key | row, default=lambda x: x.tolist()) + "\n" for row in rows)


@contextmanager
def one_quiet_thread():
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        yield
