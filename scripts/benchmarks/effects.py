"""Default AdaptiveSPQR under treatment effects and joint targets, beside the peers."""

from functools import partial
from pathlib import Path

import loop
import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist, pdist
from scipy.stats import sem
from sklearn.ensemble import RandomForestRegressor

import spqr

# From the example in DoubleML's documentation: by level, the effect and its standard error.
DOUBLE_ML = {
    0.1: (1210, 486),
    0.25: (1000, 245),
    0.5: (4601, 448),
    0.75: (12410, 1018),
    0.9: (21550, 2279),
}
TARGETS = {"air": 6, "births": 2}
TRAIN, TEST, DRAWS = 4000, 1000, 200


def estimator():
    return spqr.AdaptiveSPQR(random_state=0, verbose=False)


def pension(folder):
    """The effect of 401(k) eligibility on net financial assets."""
    yield {}, partial(effect_of_eligibility, folder / "pension.csv")


def effect_of_eligibility(path):
    X = pd.read_csv(path)
    y = X.pop("net_tfa")
    seconds, found = loop.timed(
        lambda: spqr.treatment_effect(estimator(), X, y, "e401", list(DOUBLE_ML))
    )
    print(f"{found!r}\n{seconds:.0f} s\n")
    theirs, error = np.transpose(list(DOUBLE_ML.values()))
    columns = {
        "level": found.tau,
        "effect": found.effect,
        "DoubleML": theirs,
        "standard errors apart": (found.effect - theirs) / error,
        "ratio of widths": (found.upper - found.lower) / (2 * 1.96 * error),
    }
    return pd.DataFrame(columns).to_dict("records")


def joint(folder):
    """The energy score of standardised targets, and the CPU seconds to fit and draw."""
    for name, n_targets in TARGETS.items():
        yield {"set": name}, partial(energy_scores, folder / "joint" / f"{name}.csv", n_targets)


def energy_scores(path, n_targets):
    table = pd.read_csv(path).sample(TRAIN + TEST, random_state=0)
    X, Y = table.iloc[:, :-n_targets], table.iloc[:, -n_targets:]
    scale = Y[:TRAIN].std().to_numpy()
    figures, scores = {}, []
    for method in (chain, forest):
        seconds, draws = loop.timed(partial(method, X[:TRAIN], Y[:TRAIN], X[TRAIN:]))
        rows = zip(draws / scale, Y[TRAIN:].to_numpy() / scale, strict=True)
        scores.append([cdist(z, [y]).mean() - pdist(z).mean() / 2 for z, y in rows])
        figures |= {method.__name__: np.mean(scores[-1]), f"{method.__name__}, s": seconds}
    return figures | {"standard error of the difference": sem(np.subtract(*scores))}


def chain(X, Y, new):
    return spqr.JointSPQR(estimator()).fit(X, Y).sample(new, DRAWS, random_state=0)


def forest(X, Y, new):
    """A draw from each tree: the targets of a training row in the new row's leaf."""
    model = RandomForestRegressor(DRAWS, min_samples_leaf=5, max_features=1 / 3, random_state=0)
    model.fit(X, Y / Y.std())
    rng, draws = np.random.default_rng(0), []
    for leaves, wanted in zip(model.apply(X).T, model.apply(new).T, strict=True):
        order = leaves.argsort()
        ends = (np.searchsorted(leaves[order], wanted, side) for side in ("left", "right"))
        draws.append(Y.to_numpy()[order[rng.integers(*ends)]])
    return np.stack(draws, axis=1)


def main():
    parts = {part.__name__: part for part in (pension, joint)}
    parser = loop.command_line(__doc__)
    parser.add_argument("data", type=Path, help="the folder with pension.csv and joint/")
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    args = parser.parse_args()
    for name in args.parts:
        cases = [({"part": name} | key, work) for key, work in parts[name](args.data)]
        table = loop.rows_where(loop.run(cases, args.out), part=name)
        print(f"{parts[name].__doc__}\n{table.round(3).to_string(index=False)}\n", flush=True)


if __name__ == "__main__":
    main()
