"""Test NLL, CRPS, 90% coverage and fit time, beside the peers on the same splits.

Each result is appended to the output file as it arrives, and a rerun skips what is there. Fit
times count only from a run with --timed, which fits one model at a time.
"""

import argparse
import json
import time
import warnings
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
from peers import METHODS
from threadpoolctl import threadpool_limits

SPLITS = {
    "yacht": 20,
    "energy": 20,
    "concrete": 20,
    "audem": 20,
    "kin8nm": 5,
    "power": 5,
    "naval": 5,
}


def score(folder, name, split, method):
    table = pd.read_csv(folder / f"{name}.csv")
    test = np.isin(table.index, json.loads((folder / f"{name}.test_rows.json").read_text())[split])
    X, y = pd.get_dummies(table.drop(columns="y"), dtype=float), table["y"].to_numpy()
    if method.endswith("SPQR"):
        X = table.drop(columns="y")
    # Whole days are held out, so every method also validates on whole days.
    groups = table["doy"].to_numpy()[~test] if name == "audem" else None
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        started = time.process_time()
        evaluate = METHODS[method](X[~test], y[~test], groups, split)
        seconds = time.process_time() - started
        scores = evaluate(X[test], y[test])
    return {"set": name, "split": split, "method": method, "seconds": seconds, **scores}


def show(results):
    def mean_and_error(values):
        mean, error = values.mean(), values.sem()
        if not error > 0:
            return "" if np.isnan(mean) else f"{mean:.3g}"
        digits = max(0, 1 - int(np.floor(np.log10(error))))
        return f"{mean:.{digits}f} ± {error:.{digits}f}"

    results = results.drop_duplicates(["set", "split", "method"], keep="last")
    for measure in ("nll", "crps", "coverage", "seconds"):
        rows = results[results["timed"]] if measure == "seconds" else results
        if len(rows):
            table = rows.groupby(["set", "method"])[measure].agg(mean_and_error).unstack()
            print(f"\n{measure}\n{table.reindex(index=SPLITS, columns=METHODS).to_string()}")
    timed = results[results["timed"]].groupby(["method", "set"])["seconds"].mean()
    print(f"\nseconds, summed over the sets\n{timed.groupby('method').sum().round(1).to_string()}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds benchmark/")
    parser.add_argument("--out", type=Path, default=Path("outputs/accuracy.jsonl"))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--splits", type=int, nargs="+", default=range(20))
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--timed", action="store_true", help="one fit at a time; keep its time")
    args = parser.parse_args()

    args.out.touch()
    rows = [json.loads(line) for line in args.out.read_text().splitlines()]
    done = {(r["set"], r["split"], r["method"]) for r in rows if r["timed"] or not args.timed}
    tasks = [
        joblib.delayed(score)(args.data / "benchmark", name, split, method)
        for split in args.splits
        for name in SPLITS
        for method in args.methods
        if split < SPLITS[name] and (name, split, method) not in done
    ]
    parallel = joblib.Parallel(1 if args.timed else args.jobs, return_as="generator_unordered")
    for row in parallel(tasks):
        rows.append(row | {"timed": args.timed})
        with args.out.open("a") as file:
            print(json.dumps(rows[-1]), file=file)
    show(pd.DataFrame(rows))


if __name__ == "__main__":
    main()
