"""The cost of contributions and of an ALE, and the memory of a report on many rows.

usage: python scripts/benchmarks/explain.py
"""

import multiprocessing
import resource
import statistics
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from loop import timed

import spqr
from spqr.explain.ale import ale
from spqr.report.page import write_report

TAU, REPEATS, REPORT_ROWS = [0.1, 0.5, 0.9], 5, 100_000
MOST_RATIO, MOST_GB = 3, 2


def ale_ratio(X, y):
    """The median over alternating runs of one main effect with bands, against `predict_draws`."""
    settings = {"iterations": 1000, "warmup": 250, "thin": 2, "chains": 1}
    model = spqr.SPQR("mcmc", **settings, random_state=0, verbose=False).fit(X, y)
    ratios = []
    for _ in range(REPEATS):
        effect, _ = timed(lambda: ale(model, X, "x1", TAU).band())
        prediction, _ = timed(lambda: model.predict_draws(X, "quantile", TAU))
        ratios.append(effect / prediction)
    ratio = statistics.median(ratios)
    print(f"ALE with bands, 1,000 rows, 375 draws, 3 levels: {effect:.2f} s")
    print(f"  {ratio:.2f} × predict_draws (target: at most {MOST_RATIO})")
    return ratio


def contribution_seconds():
    """The longest median, for one row with 20 features against 100 rows, from default fits."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 20))
    signal = np.sin(X[:, 0]) + X[:, 1] * X[:, 2] / 2 + X[:, 3:].sum(1) / 8
    targets = {
        "plain": signal + rng.normal(0, 0.5, 2000),
        "log scale": np.exp(signal + rng.normal(0, 0.5, 2000)),
        "counts": rng.poisson(np.exp(signal)),
    }
    medians = []
    for name, y in targets.items():
        model = spqr.AdaptiveSPQR(random_state=0, verbose=False).fit(X, y)
        for tau in 0.95, None:
            work = partial(spqr.contributions, model, X[:1], X[100:200], tau=tau, verbose=False)
            medians.append(statistics.median(timed(work)[0] for _ in range(REPEATS)))
            print(f"Contributions to {tau or 'the mean'}, {name}: {medians[-1]:.2f} s (target: 1)")
    return max(medians)


def measure_report(model_file):
    """Runs in a new process, so that the peak memory is the report's, with its imports."""
    model, page = spqr.load(model_file), model_file.with_suffix(".html")
    X, y = spqr.simulate(REPORT_ROWS, random_state=1)
    spent, _ = timed(lambda: write_report(model, X, y, page, held_out=True))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    gigabytes = peak * (1 if sys.platform == "darwin" else 1024) / 1e9
    return spent, gigabytes, "random sample" in page.read_text(encoding="utf-8")


def report_memory(name, model):
    with tempfile.TemporaryDirectory() as folder:
        model.save(model_file := Path(folder) / "model.spqr")
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            spent, gigabytes, sampled = process.submit(measure_report, model_file).result()
    print(f"Report on {REPORT_ROWS:,} rows, {name}: {spent:.0f} s, says it sampled: {sampled}")
    print(f"  peak {gigabytes:.2f} GB (target: under {MOST_GB})")
    return gigabytes


def main():
    X, y = spqr.simulate(1000, random_state=0)
    seconds, ratio = contribution_seconds(), ale_ratio(X, y)
    quiet = {"random_state": 0, "verbose": False}
    peaks = [
        report_memory("AdaptiveSPQR", spqr.AdaptiveSPQR(**quiet).fit(X, y)),
        # Few training rows, as only the number of draws matters here.
        report_memory("6,000 draws", spqr.SPQR("mcmc", **quiet).fit(X[:200], y[:200])),
    ]
    return int(seconds > 1 or ratio > MOST_RATIO or max(peaks) >= MOST_GB)


if __name__ == "__main__":
    sys.exit(main())
