"""Default AdaptiveSPQR on rain at Frankfurt airport, beside the best published CRPS.

It turns an ensemble of weather forecasts into a distribution, as in the case study of Henzi, Ziegel
and Gneiting (2021). No default was chosen on it.
"""

from functools import partial
from pathlib import Path

import loop
import numpy as np
import pandas as pd

import spqr

# By days ahead, the lower CRPS of that study's EMOS and HCLR, in millimetres.
PUBLISHED = {1: 0.647, 3: 0.811, 5: 0.923}
LEVELS = (np.arange(200) + 0.5) / 200


def features(days):
    """The high-resolution forecast, and three summaries of the ensemble's members."""
    members = days.filter(regex=r"m\d+")
    summaries = {"mean": members.mean(axis=1), "sd": members.std(axis=1)}
    return days[["hres"]].assign(**summaries, wet=(members > 0.1).mean(axis=1))


def score(days, published):
    train, test = days[~days["test"]], days[days["test"]]
    model = spqr.AdaptiveSPQR(random_state=0, verbose=False).fit(features(train), train["obs"])
    errors = test[["obs"]].to_numpy() - model.predict_quantiles(features(test), LEVELS)
    crps = 2 * np.maximum(LEVELS * errors, (LEVELS - 1) * errors).mean()
    return {"train": len(train), "test": len(test), "crps": crps, "ratio": crps / published}


def main():
    parser = loop.command_line(__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds records/")
    args = parser.parse_args()

    table = pd.read_parquet(args.data / "records" / "frankfurt_rain.parquet")
    cases = [
        ({"days ahead": lead}, partial(score, table[table["lead"] == lead], published))
        for lead, published in PUBLISHED.items()
    ]
    results = loop.run(cases, args.out)
    print(results.round(3).to_string(index=False))
    print(f"geometric mean of the ratios: {np.exp(np.log(results['ratio']).mean()):.3f}")


if __name__ == "__main__":
    main()
