"""Default AdaptiveSPQR(time=) on the four tracks of GEFCom2014, beside each track's winner.

The score is the contest's: the mean pinball loss at 99 percentiles. Every task is fitted on the
rows before it, with a few plain features. The entrants forecast live, and we have hindsight.
"""

from functools import cache, partial
from itertools import product
from pathlib import Path

import loop
import numpy as np
import pandas as pd

import spqr

PERCENTILES = np.linspace(0.01, 0.99, 99)
TASKS = range(4, 16)
# Those that the defaults were tuned on.
TUNED = dict.fromkeys(["wind", "solar", "load"], (4, 7, 10, 13)) | {"price": TASKS}


def with_neighbours(table, column, hours):
    """The weather forecast of nearby hours in the same zone."""
    by_zone = table.groupby("ZONEID")[column]
    return table.assign(
        **{f"{column}{h:+}": by_zone.shift(-h).fillna(table[column]) for h in hours}
    )


def wind(table):
    table["speed"] = np.hypot(table["U100"], table["V100"])
    table["speed10"] = np.hypot(table["U10"], table["V10"])
    everywhere = table.pivot(index="when", columns="ZONEID", values="speed").add_prefix("zone")
    return with_neighbours(table, "speed", [-3, -2, -1, 1, 2, 3]).join(everywhere, on="when")


def solar(table):
    """Radiation and rain come as running sums over each day's forecast."""
    sums = ["VAR169", "VAR175", "VAR178", "VAR228"]
    day = (table["when"] - pd.Timedelta(hours=1)).dt.normalize()
    table[sums] = table.groupby(["ZONEID", day])[sums].diff().fillna(table[sums])
    return with_neighbours(table, "VAR169", [-1, 1])


def price(table):
    by_day = table.groupby(table["when"].dt.normalize())["y"]
    lags = {f"price-{days}": table["y"].shift(24 * days) for days in (1, 2, 7)}
    lags["load-1"] = table["zonal_load_forecast"].shift(24)
    lags |= {f"{how}-1": by_day.transform(how).shift(24) for how in ("max", "mean", "last")}
    return table.assign(**lags)[7 * 24 :]


FEATURES = {"wind": wind, "solar": solar, "price": price, "load": lambda table: table}
NAMES = dict.fromkeys(["TIMESTAMP", "timestamp"], "when")
NAMES |= dict.fromkeys(["TARGETVAR", "POWER", "price", "LOAD"], "y")


@cache
def table_of(folder, track):
    table = FEATURES[track](
        pd.read_parquet(folder / f"gefcom_{track}.parquet").rename(columns=NAMES)
    )
    return table.astype({"ZONEID": "category"} if track in ("wind", "solar") else {}).dropna(
        subset="y"
    )


def score(folder, track, task):
    table = table_of(folder, track)
    X, y, is_asked = table.drop(columns=["y", "task"]), table["y"], table["task"] == task
    is_known = X["when"] < X["when"][is_asked].min()
    model = spqr.AdaptiveSPQR(time="when", random_state=0, verbose=False)
    model.fit(X[is_known], y[is_known])
    errors = y[is_asked].to_numpy()[:, None] - model.predict_quantiles(X[is_asked], PERCENTILES)
    return {
        "loss": np.maximum(PERCENTILES * errors, (PERCENTILES - 1) * errors).mean(),
        "held": np.mean((errors[:, 4] >= 0) & (errors[:, 94] <= 0)),
    }


def standing(results, board):
    """The board lists a track's teams in order of their rating, so the first is its winner."""
    teams = board[board["track"] == results.name][[f"task{task}" for task in results["task"]]]
    ours, theirs = results["loss"].mean(), teams.mean(axis=1)
    figures = {"tasks": len(results), "over the winner": ours / theirs.iloc[0]}
    figures |= {"teams ahead": (theirs < ours).sum(), "of": len(theirs)}
    return pd.Series(figures | {"% in the 90% interval": 100 * results["held"].mean()})


def main():
    parser = loop.command_line(__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds records/")
    parser.add_argument("--tracks", nargs="*", choices=FEATURES, default=list(FEATURES))
    parser.add_argument("--tuned", action="store_true", help="only the tasks used for tuning")
    args = parser.parse_args()

    folder = args.data / "records"
    cases = [
        ({"track": track, "task": task}, partial(score, folder, track, task))
        for track, task in product(args.tracks, TASKS)
        if task in TUNED[track] or not args.tuned
    ]
    results, board = loop.run(cases, args.out), pd.read_csv(folder / "gefcom_leaderboard.csv")
    is_tuned = np.array([row.task in TUNED[row.track] for row in results.itertuples()])
    parts = {"all": results, "tuned on": results[is_tuned], "the others": results[~is_tuned]}
    for title, part in parts.items():
        if len(part):
            table = part.groupby("track")[["task", "loss", "held"]].apply(standing, board)
            mean = np.exp(np.log(table["over the winner"]).mean())
            print(f"\n{title}\n{table.round(3).to_string()}\ngeometric mean: {mean:.3f}")


if __name__ == "__main__":
    main()
