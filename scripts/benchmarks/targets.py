"""Default AdaptiveSPQR on censored, heavy-tailed, count and zero-heavy targets."""

import json
from functools import partial
from pathlib import Path

import loop
import numpy as np
import pandas as pd
from everyday import LEVELS, crps, splits_of, table_of
from scipy import optimize, stats
from sklearn.model_selection import KFold

import spqr
from spqr.fitted.scores.survival import brier_times, integrated_brier

NOISES = {
    "normal": stats.norm(),
    "Student t, 2": stats.t(2),
    "Student t, 4": stats.t(4),
    "Pareto, 2.5": stats.pareto(2.5),
    "log-normal": stats.lognorm(1),
}


def fit(X, y, seed=0):
    return spqr.AdaptiveSPQR(random_state=seed, verbose=False).fit(X, y)


def survival(args):
    """The integrated Brier score over three folds."""
    for path in sorted((args.data / "survival").glob("*.csv")):
        yield {"set": path.stem}, partial(brier_score, path)


def brier_score(path):
    X = pd.read_csv(path)
    y = spqr.censored(X.pop("time"), X.pop("event"))
    at, scores = brier_times(y["time"]), []
    for train, test in KFold(3, shuffle=True, random_state=0).split(X):
        curves = fit(X.iloc[train], y[train]).predict_survival(X.iloc[test], at)
        time, event = y["time"][test], y["event"][test]
        scores.append(integrated_brier(curves, at, time, event, np.ones(len(test))))
    return {"integrated Brier": np.mean(scores)}


def tails(args):
    """The 0.999 quantile over the truth, from 5,000 rows of y = x₁ + (1 + x₂ / 2) noise."""
    for name, noise in NOISES.items():
        yield {"noise": name, "seeds": args.seeds}, partial(far_quantile, noise, args.seeds)


def far_quantile(noise, seeds):
    ratios = []
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        X = rng.uniform(-1, 1, (5500, 3))
        centre, scale = X[:, 0], 1 + X[:, 1] / 2
        y = centre + scale * noise.rvs(len(X), random_state=rng)
        predicted = fit(X[:5000], y[:5000], seed).predict_quantiles(X[5000:], 0.999)[:, 0]
        ratios.append(predicted.mean() / (centre + scale * noise.ppf(0.999))[5000:].mean())
    return {"ratio": np.mean(ratios), "least": min(ratios), "most": max(ratios)}


def counts(args):
    """CRPS beside the best stored peer's, and on counts the log probability of a held-out row."""
    peers = json.loads((args.data / "everyday.peers.json").read_text())
    for entry in json.loads((args.data / "everyday.json").read_text()):
        if entry["kind"] in ("count", "zeros"):
            best = min(loss for loss, _ in peers[entry["name"]].values())
            yield {"table": entry["name"]}, partial(count_scores, entry, best)


def count_scores(entry, best_peer):
    X, y = table_of(entry)
    folds = []
    for train, test in splits_of(y):
        model = fit(X.iloc[train], y[train])
        folds.append({"CRPS": crps(model.predict_quantiles(X.iloc[test], LEVELS), y[test])})
        if entry["kind"] == "count":
            folds[-1]["log probability"] = model.log_prob(X.iloc[test], y[test]).mean()
            folds[-1]["negative binomial's"] = negative_binomial(X, y, train)[test].mean()
    scores = pd.DataFrame(folds).mean().to_dict()
    return {"over the best peer": scores["CRPS"] / best_peer, **scores}


def negative_binomial(X, y, train):
    """Every row's log probability under the NB2 regression that is fitted to the rows `train`."""
    x = pd.get_dummies(X, drop_first=True, dtype=float)
    x = ((x - x.mean()) / x.std()).fillna(0).assign(intercept=1).to_numpy()

    def log_probabilities(parameters, rows):
        size, mean = np.exp(parameters[0]), np.exp(x[rows] @ parameters[1:])
        return stats.nbinom.logpmf(y[rows], size, size / (size + mean))

    start = np.zeros(1 + x.shape[1])
    best = optimize.minimize(lambda parameters: -log_probabilities(parameters, train).mean(), start)
    return log_probabilities(best.x, slice(None))


def main():
    parts = {part.__name__: part for part in (survival, tails, counts)}
    parser = loop.command_line(__doc__)
    parser.add_argument("data", type=Path, help="the folder with survival/ and everyday.json")
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--seeds", type=int, default=5, help="of each simulation of tails")
    args = parser.parse_args()
    for name in args.parts:
        cases = [({"part": name} | key, work) for key, work in parts[name](args)]
        table = loop.rows_where(loop.run(cases, args.out), part=name).round(4)
        print(f"{parts[name].__doc__}\n{table.to_string(index=False, na_rep='')}\n", flush=True)


if __name__ == "__main__":
    main()
