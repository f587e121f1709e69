"""Time and memory at a million rows, on one core. Linux only: it reads the peak from /proc."""

import re
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import torch
from quantile_forest import RandomForestQuantileRegressor

import spqr

DECILES = list(np.arange(1, 10) / 10)


def gigabytes(field):
    return int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1e6


def predict(kind):
    """Seconds per row and the memory taken beyond the result, for nine quantiles."""
    torch.set_num_threads(1)
    X, y = spqr.simulate(3000, random_state=0)
    new, _ = spqr.simulate(1_000_000 if kind == "SPQR" else 100_000, random_state=1)
    if kind == "quantile-forest":
        function = RandomForestQuantileRegressor(100, random_state=0).fit(X, y).predict
    else:
        function = getattr(spqr, kind)(random_state=0, verbose=False).fit(X, y).predict_quantiles
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before, started = gigabytes("VmRSS"), time.process_time()
    result = function(new, DECILES)
    seconds = time.process_time() - started
    return seconds / len(new), gigabytes("VmHWM") - before - result.nbytes / 1e9


def fit(n_rows):
    """Seconds for two epochs, and the whole process's peak memory, data included."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_rows, 20))
    y = np.sin(X[:, 0]) + X[:, 1] * X[:, 2] + rng.normal(size=n_rows)
    model = spqr.AdaptiveSPQR(epochs=2, random_state=0, verbose=False).fit(X, y)
    return model.summary().seconds, gigabytes("VmHWM")


def in_a_new_process(function, argument):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, argument).result()


def main():
    forest, _ = in_a_new_process(predict, "quantile-forest")
    print(f"quantile-forest: {forest * 1e6:.1f} µs a row")
    for kind in ("SPQR", "AdaptiveSPQR"):
        seconds, memory = in_a_new_process(predict, kind)
        print(f"{kind}: {seconds * 1e6:.1f} µs a row, {forest / seconds:.1f}x, +{memory:.2f} GB")
    for n_rows in (250_000, 500_000, 1_000_000):
        seconds, memory = in_a_new_process(fit, n_rows)
        print(
            f"AdaptiveSPQR on {n_rows:,} x 20: {seconds / 2:.0f} s an epoch, peak {memory:.2f} GB"
        )


if __name__ == "__main__":
    main()
