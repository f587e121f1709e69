"""Peak memory of the commands as a table grows, and the accuracy of a fit that streams.

usage: scale.py [FOLDER]    Linux only: it reads the peak from /proc. It needs 9 GB of disk.
"""

import re
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import chdir, redirect_stdout
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
from scipy import stats

import spqr
from spqr.cli.main import main as spqr_command

SMALL, LARGE, HUGE, TEST = 400_000, 4_000_000, 20_000_000, 100_000
FEATURES = [f"x{j}" for j in range(20)]


def truth(X):
    return stats.norm(np.sin(X["x0"]) + X["x1"] * X["x2"], 0.5 + 0.25 * np.abs(X["x3"]))


def simulate(n_rows, seed):
    """Sorted by the target, which is the worst order for training."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n_rows, len(FEATURES))), columns=FEATURES)
    return X.assign(y=truth(X).rvs(random_state=rng)).sort_values("y", ignore_index=True)


def write(n_rows):
    """One Parquet file and a CSV or, beyond `LARGE`, a folder of such Parquet files."""
    if n_rows > LARGE:
        Path(f"{n_rows}.parquet").mkdir()
        for part in range(n_rows // LARGE):
            simulate(LARGE, [n_rows, part]).to_parquet(f"{n_rows}.parquet/{part}.parquet")
        return
    table = simulate(n_rows, n_rows)
    table.to_parquet(f"{n_rows}.parquet")
    pyarrow.csv.write_csv(pa.Table.from_pandas(table), f"{n_rows}.csv")


def peak_of(line):
    with redirect_stdout(None):
        assert spqr_command([*line.split(), "verbose=false"]) == 0
    return int(re.search(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e9


def measure(line):
    """In a new process, so that the peak is the command's own, with its imports."""
    started = time.perf_counter()
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        peak = pool.submit(peak_of, line).result()
    print(f"{peak:.2f} GB {time.perf_counter() - started:5.0f} s  spqr {line}", flush=True)


def fit(n_rows, out, options="method.epochs=3"):
    measure(f"fit data.path={n_rows}.parquet data.target=y model=adaptive {options} out={out}")


def accuracy(folders):
    test = simulate(TEST, 0)
    print(f"test NLL of the true density: {-truth(test).logpdf(test['y']).mean():.4f}")
    for folder in folders:
        scores = spqr.load(f"{folder}/model.spqr").evaluate(test, test["y"])
        print(folder, *(f"{name} {scores[name]:.4f}" for name in ("nll", "crps", "coverage")))


def main():
    for n_rows in (SMALL, LARGE, HUGE):
        write(n_rows)
    print("First, so that compiling counts in no later run:")
    measure("fit model=adaptive method.epochs=1 out=warm")
    measure("fit method.epochs=1 out=warm")
    measure("evaluate fitted=warm out=scores")
    fit(SMALL, "small")  # By default a table of this size is read whole.
    fit(SMALL, "forced", "method.epochs=3 data.stream=true")
    fit(LARGE, "streamed")
    fit(LARGE, "whole", "method.epochs=3 data.stream=false")
    fit(HUGE, "huge", "method.epochs=1")
    accuracy(["small", "forced", "whole", "streamed", "huge"])
    # The paper's model predicts far sooner than an ensemble, through the same code.
    measure(f"fit data.path={SMALL}.parquet data.target=y method.epochs=1 out=paper")
    for n_rows in (SMALL, LARGE, HUGE):
        measure(f"predict fitted=paper data.path={n_rows}.parquet format=parquet out=new")
    for n_rows in (SMALL, LARGE):
        measure(f"predict fitted=small data.path={n_rows}.parquet format=parquet out=new")
        measure(f"predict fitted=paper data.path={n_rows}.csv out=new")
        measure(f"evaluate fitted=paper data.path={n_rows}.parquet out=scores")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(dir=next(iter(sys.argv[1:]), None)) as scratch, chdir(scratch):
        main()
