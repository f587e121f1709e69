"""The default Forecaster on public sets of series, against published scores, and its cost.

The protocols are those of fev-bench, GIFT-Eval and the Chronos benchmark. Each series gives up its
last `windows` × `horizon` rows. The model is fitted once, before them, and forecasts each window
from the history before it. WQL is the quantile loss over Σ|y|, and SQL divides each series' loss by
its mean seasonal step. `--time` measures seconds and memory instead, and stores nothing.
"""

import json
import multiprocessing
import resource
import time
from functools import partial
from pathlib import Path

import loop
import numpy as np
import pandas as pd

import spqr

LEVELS = np.arange(1, 10) / 10
SET_ASIDE = ("hospital", "pasta_daily", "epf_np")
SAMPLED_SERIES, PEERS_HISTORY = 8, 1000


def windows_of(entry, folder):
    """Each one's history and future."""
    table = pd.read_parquet(folder / f"{entry['name']}.parquet")
    table, horizon = table[["series", "time", "y", *entry["known"]]], entry["horizon"]
    left = table.groupby("series", observed=True).cumcount(ascending=False) // horizon
    return [(table[left > k], table[left == k]) for k in reversed(range(entry["windows"]))]


def fit(table, horizon, known=(), seed=0):
    names = {"time": "time", "target": "y", "series": "series", "known": known}
    return spqr.Forecaster(horizon=horizon, **names, random_state=seed, verbose=False).fit(table)


def loss_of(entry, history, future, quantiles):
    y = future["y"].to_numpy()
    errors = y[:, None] - quantiles
    losses = pd.Series(2 * np.maximum(LEVELS * errors, (LEVELS - 1) * errors).mean(1))
    if entry["metric"] == "WQL":
        return losses.sum() / np.nansum(np.abs(y))
    by_series = history.groupby("series", sort=False, observed=True)["y"]
    scales = by_series.agg(lambda past: past.diff(entry["season"]).abs().mean())
    return (losses / scales.where(scales > 0).to_numpy().repeat(entry["horizon"])).mean()


def held(interval, y):
    """An outcome on an end counts as half inside, so that counts are judged fairly."""
    lower, upper = interval.T
    return (1 + np.sign(y - lower)) * (1 + np.sign(upper - y)) / 4


def score(entry, folder, seed):
    windows, horizon, scores = windows_of(entry, folder), entry["horizon"], []
    model = fit(windows[0][0], horizon, entry["known"], seed)
    for history, future in windows:
        forecast, y = model.forecast(history, future), future["y"].to_numpy()
        quantiles, totals = forecast.quantile(LEVELS), forecast.sum(by="series").interval(0.8)
        loss = loss_of(entry, history, future, quantiles)
        sums = y.reshape(-1, horizon).sum(1)
        scores.append([loss, held(quantiles[:, [0, -1]], y), held(totals, sums)])
    loss, steps, totals = (np.nanmean(each) for each in zip(*scores, strict=True))
    published = entry["trained"] | entry["pretrained"]
    return {
        "over best": loss / min(published.values()),
        "over trained": loss / min(entry["trained"].values()),
        "over Chronos-2": loss / published.get("chronos-2", np.nan),
        "steps": steps,
        "totals": totals,
    }


def report_accuracy(entries, folder, seeds, out):
    cases = [
        ({"set": entry["name"], "seed": seed}, partial(score, entry, folder, seed))
        for seed in range(seeds)
        for entry in entries
    ]
    results = loop.run(cases, out)
    table = results.drop(columns="seed").groupby("set", sort=False).mean()
    ratios, is_aside = table.columns.str.startswith("over"), table.index.isin(SET_ASIDE)
    for name, sets in {"tuning": table[~is_aside], "aside": table[is_aside], "all": table}.items():
        table = pd.concat([table, means_of(sets, ratios).to_frame(name).T])
    print(table.round(3).to_string())
    print(results.pivot(index="set", columns="seed", values="over best").round(3).to_string())


def means_of(table, is_ratio):
    """Geometric for the ratios."""
    return np.exp(np.log(table).mean()).where(is_ratio, table.mean())


def chronos():
    import torch
    from chronos import BaseChronosPipeline

    torch.set_num_threads(1)
    pipeline = BaseChronosPipeline.from_pretrained("amazon/chronos-2", device_map="cpu")

    def forecast(series, entry):
        inputs = [torch.tensor(y, dtype=torch.float32) for y in series]
        return pipeline.predict_quantiles(inputs, entry["horizon"], list(LEVELS))

    return forecast


def auto_ets():
    from statsforecast.models import AutoETS

    def forecast(series, entry):
        model = AutoETS(season_length=entry["season"])
        return [model.forecast(y, entry["horizon"], level=[20, 40, 60, 80]) for y in series]

    return forecast


def load_peers(entry):
    """Those that are installed, each after a first call."""
    peers = {}
    for name, load in {"Chronos-2": chronos, "AutoETS": auto_ets}.items():
        try:
            peers[name] = load()
        except (ImportError, OSError) as error:
            print(f"{name} is left out: {str(error).splitlines()[0]}")
        else:
            peers[name]([np.random.default_rng(0).gamma(9, size=100)], entry)
    return peers


def seconds_of(entry, folder, peers):
    """Ours for the whole set. The peers' are for a sample of one window, scaled to the whole."""
    history = windows_of(entry, folder)[0][0]
    series = [y.ffill().fillna(0) for _, y in history.groupby("series", observed=True)["y"]]
    chosen = np.random.default_rng(0).permutation(len(series))[:SAMPLED_SERIES]
    sample = [series[i].to_numpy(float)[-PEERS_HISTORY:] for i in chosen]
    factor = len(series) * entry["windows"] / len(sample)
    seconds = {name: factor * loop.timed(partial(f, sample, entry))[0] for name, f in peers.items()}
    return {"spqr": loop.timed(partial(score, entry, folder, 0))[0]} | seconds


def cost_of(n_series, length=100, horizon=12):
    """Of fitting daily series and forecasting three quantiles, in a process of its own."""
    rng, days = np.random.default_rng(0), pd.date_range("2024-01-01", periods=length)
    walks = rng.normal(0, 0.02, (n_series, length)).cumsum(1) + rng.normal(3, 2, (n_series, 1))
    y = np.exp(walks + 0.3 * (days.dayofweek > 4)) * rng.gamma(50, 0.02, walks.shape)
    series = np.arange(n_series).repeat(length)
    table = pd.DataFrame({"series": series, "time": np.tile(days, n_series), "y": y.ravel()})
    with loop.one_quiet_thread():
        warm_up()
        fitting, model = loop.timed(partial(fit, table, horizon))
        forecasting, _ = loop.timed(lambda: model.forecast(table).quantile([0.1, 0.5, 0.9]))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return {"fit": fitting, "forecast": forecasting, "both": fitting + forecasting, "GB": peak}


def warm_up():
    y = np.random.default_rng(0).poisson(3, 50)
    table = pd.DataFrame({"series": 0, "time": range(50), "y": y})
    fit(table, 2).forecast(table).sum().interval()


def report_time(entries, folder, sizes):
    started = time.perf_counter()
    # First, since on Linux a new process starts with the peak memory of its parent.
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        print(pd.DataFrame(pool.map(cost_of, sizes, 1), sizes).round(2).to_string(), flush=True)
    with loop.one_quiet_thread():
        warm_up()
        peers = load_peers(entries[0])
        seconds = {entry["name"]: seconds_of(entry, folder, peers) for entry in entries}
    print("CPU seconds", pd.DataFrame(seconds).T.round(1).to_string(), sep="\n")
    print(f"This took {time.perf_counter() - started:.0f} s.")


if __name__ == "__main__":
    parser = loop.command_line(__doc__)
    parser.add_argument("data", type=Path, help="the folder that has series/")
    parser.add_argument("--sets", nargs="+", help="only these")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--time", action="store_true", help="measure seconds and memory")
    parser.add_argument("--sizes", nargs="+", type=int, default=[1000, 10_000, 100_000])
    arguments = parser.parse_args()
    folder = arguments.data / "series"
    entries = json.loads((folder / "index.json").read_text())
    entries = [entry for entry in entries if entry["name"] in (arguments.sets or [entry["name"]])]
    if arguments.time:
        report_time(entries, folder, arguments.sizes)
    else:
        report_accuracy(entries, folder, arguments.seeds, arguments.out)
