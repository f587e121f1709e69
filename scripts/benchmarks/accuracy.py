"""Test NLL, CRPS, 90% coverage and fit time, beside the peers on the same splits.

Fit times count only from a run with --timed, which fits one model at a time.
"""

import json
from functools import partial
from pathlib import Path

import loop
import numpy as np
import pandas as pd
from peers import METHODS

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
    seconds, evaluate = loop.timed(lambda: METHODS[method](X[~test], y[~test], groups, split))
    return {"seconds": seconds, **evaluate(X[test], y[test])}


def show(results):
    def mean_and_error(values):
        mean, error = values.mean(), values.sem()
        if not error > 0:
            return "" if np.isnan(mean) else f"{mean:.3g}"
        digits = max(0, 1 - int(np.floor(np.log10(error))))
        return f"{mean:.{digits}f} ± {error:.{digits}f}"

    results = results.drop_duplicates(["set", "split", "method"], keep="last")
    is_timed = results.reindex(columns=["timed"])["timed"].eq(True)
    for measure in ("nll", "crps", "coverage", "seconds"):
        rows = results[is_timed] if measure == "seconds" else results
        if len(rows):
            table = rows.groupby(["set", "method"])[measure].agg(mean_and_error).unstack()
            print(f"\n{measure}\n{table.reindex(index=SPLITS, columns=METHODS).to_string()}")
    timed = results[is_timed].groupby(["method", "set"])["seconds"].mean()
    print(f"\nseconds, summed over the sets\n{timed.groupby('method').sum().round(1).to_string()}")


def main():
    parser = loop.command_line(__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds benchmark/")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--splits", type=int, nargs="+", default=range(20))
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--timed", action="store_true", help="one fit at a time; keep its time")
    args = parser.parse_args()

    # A timed result also serves an untimed run, but not the other way round.
    timed = {"timed": True} if args.timed else {}
    cases = [
        (
            {"set": name, "split": split, "method": method} | timed,
            partial(score, args.data / "benchmark", name, split, method),
        )
        for split in args.splits
        for name in SPLITS
        for method in args.methods
        if split < SPLITS[name]
    ]
    show(loop.run(cases, args.out, jobs=1 if args.timed else args.jobs))


if __name__ == "__main__":
    main()
