"""MAP, VI and MCMC at the defaults of AdaptiveSPQR: accuracy, mixing, coverage and time.

Times are CPU seconds on one core.
"""

import json
from functools import partial
from itertools import product
from pathlib import Path

import loop
import numpy as np
import pandas as pd
from everyday import LEVELS, crps, splits_of, table_of
from simulations import DEPENDENT, SET_ASIDE, TUNING, new_group

import spqr

METHODS = "map", "vi", "mcmc"
BAND_LEVELS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])


def fitted(method, X, y, seed=0, rows=(), **settings):
    model = spqr.AdaptiveSPQR(method=method, n_jobs=1, random_state=seed, verbose=False, **settings)
    seconds, _ = loop.timed(lambda: model.fit(X, y, *rows))
    summary, figures = model.summary(), {"seconds": seconds}
    if method == "mcmc":
        figures |= {name: getattr(summary, name) for name in ("rhat", "band_shift", "recipe")}
        figures["warns"] = any("not mixed" in line for line in summary.advice)
    return model, figures


def everyday(data):
    peers = json.loads((data / "everyday.peers.json").read_text())

    def score(X, y, split, best, method):
        train, test = split
        model, figures = fitted(method, X.iloc[train], y[train])
        loss = crps(model.predict_quantiles(X.iloc[test], LEVELS), y[test])
        return figures | {"crps_over_peer": loss / best}

    for entry in json.loads((data / "everyday.json").read_text()):
        (X, y), name = table_of(entry), entry["name"]
        best = min(loss for loss, _ in peers[name].values())
        for k, split in enumerate(splits_of(y) if len(y) < 1000 else []):
            yield name, k, partial(score, X, y, split, best)


def standard(data):
    def score(name, split, method):
        table = pd.read_csv(data / f"benchmark/{name}.csv")
        rows = json.loads((data / f"benchmark/{name}.test_rows.json").read_text())[split]
        X, y, test = table.drop(columns="y"), table["y"].to_numpy(), np.isin(table.index, rows)
        continuous = dict.fromkeys(["y_step", "y_masses", "y_transform"])
        model, figures = fitted(method, X[~test], y[~test], split, **continuous)
        loss = crps(model.predict_quantiles(X[test], LEVELS), y[test])
        return figures | {"nll": model.evaluate(X[test], y[test])["nll"], "crps": loss}

    for split, name in product(range(5), ["yacht", "energy", "concrete"]):
        yield name, split, partial(score, name, split)


def band_figures(model, new, truth):
    lower, _, upper = model.predict_band(new, "quantile", BAND_LEVELS)
    true = truth.ppf(BAND_LEVELS)
    return {"covered": np.mean((lower <= true) & (true <= upper)), "width": np.mean(upper - lower)}


def bands(simulations):
    def score(simulate, seed, method):
        rng = np.random.default_rng(seed)
        (X, law), (new, truth) = simulate(rng, 400), simulate(rng, 200)
        model, figures = fitted(method, X, law.rvs(random_state=rng).ravel(), seed)
        return figures | band_figures(model, new, truth)

    for seed, simulate in product(range(5), simulations):
        yield simulate.__name__, seed, partial(score, simulate, seed)


def tuning(_):
    return bands(TUNING)


def coverage(_):
    return bands(SET_ASIDE)


def dependent(_):
    """Fitted on groups or uneven weights, and scored on rows of new groups."""

    def score(simulate, seed, method):
        rng = np.random.default_rng(seed)
        (X, y, *rows), (new, truth) = simulate(rng), new_group(rng, 400)
        model, figures = fitted(method, X, y, seed, rows)
        held = np.diff(truth.cdf(model.predict_interval(new)), axis=1).mean()
        figures["nll"] = -model.log_prob(new, truth.rvs(random_state=rng).ravel()).mean()
        if method == "mcmc":
            figures["nll_by_loo"] = -model.summary().elpd_loo / len(y)
        return figures | band_figures(model, new, truth) | {"in_interval": held}

    for seed, simulate in product(range(5), DEPENDENT):
        yield simulate.__name__, seed, partial(score, simulate, seed)


def speed(_):
    table = pd.read_csv(Path(__file__).parents[2] / "tests/reference/beta_919.csv").to_numpy()
    example = {"iterations": 1000, "warmup": 250, "chains": 1, "normalize": False}

    def small(X, y, method):
        chain = spqr.SPQR(method="mcmc", **example, random_state=0, verbose=False)
        unit = min(loop.timed(lambda: chain.fit(table[:, :3], table[:, 3]))[0] for _ in range(2))
        model, figures = fitted(method, X, y)
        bands, _ = loop.timed(lambda: model.predict_draws(X, "quantile", [0.1, 0.5, 0.9]))
        return figures | {"paper_chains": figures["seconds"] / unit, "band_seconds": bands}

    def large(method):
        X, y = spqr.simulate(510_000, random_state=0)
        model, figures = fitted(method, X[10_000:], y[10_000:])
        return figures | {"nll": model.evaluate(X[:10_000], y[:10_000])["nll"]}

    X = np.random.default_rng(0).uniform(size=(1000, 10))
    mean = 10 * np.sin(np.pi * X[:, 0] * X[:, 1]) + 20 * (X[:, 2] - 0.5) ** 2 + X[:, 3:5] @ [10, 5]
    yield "paper", 0, partial(small, table[:, :3], table[:, 3])
    yield "friedman", 0, partial(small, X, np.random.default_rng(1).normal(mean))
    yield "500,000 rows", 0, lambda method: {} if method == "mcmc" else large(method)


PARTS = {part.__name__: part for part in (everyday, standard, tuning, coverage, dependent, speed)}


def warm_up():
    X, y = spqr.simulate(40, random_state=0)
    fitted("mcmc", X, y, iterations=20, chains=1)[0].predict_quantiles(X, [0.5])


def show(results):
    for part, rows in results.groupby("part", sort=False):
        rows = rows.dropna(axis=1, how="all").drop(columns=["repeat", "recipe"], errors="ignore")
        for measure in rows.columns.drop(["part", "case", "method"]):
            how = "max" if measure == "rhat" else "mean"
            table = rows.astype({measure: float}).pivot_table(measure, "case", "method", how)
            if part == "everyday" and measure in ("crps_over_peer", "seconds"):
                table.loc["geometric mean"] = np.exp(np.log(table).mean())
            print(f"\n{part}: {how} {measure}\n{table.round(3).to_string()}")


def main():
    parser = loop.command_line(__doc__)
    parser.add_argument("data", type=Path, help="the folder with everyday.json and benchmark/")
    parser.add_argument("--parts", nargs="*", choices=PARTS, default=list(PARTS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--repeats", type=int, nargs="+", default=range(5), help="folds or seeds")
    args = parser.parse_args()

    cases = [
        ({"part": part, "case": case, "repeat": repeat, "method": method}, partial(score, method))
        for part in args.parts
        for case, repeat, score in PARTS[part](args.data)
        for method in args.methods
        if repeat in args.repeats
    ]
    show(loop.run(cases, args.out, warm_up=warm_up))


if __name__ == "__main__":
    main()
