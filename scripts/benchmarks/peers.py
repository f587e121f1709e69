"""The methods of the accuracy benchmark. Each fits, and returns a scorer of test rows."""

from functools import partial
from itertools import product

import lightgbm
import numpy as np
from ngboost import NGBRegressor
from quantile_forest import RandomForestQuantileRegressor
from scipy import stats
from sklearn.model_selection import GroupShuffleSplit

import spqr
import spqr.training.fit  # now, so that no fit is charged for importing Lightning


def fit_spqr(kind, X, y, groups, seed):
    model = kind(random_state=seed, verbose=False).fit(X, y, groups=groups)

    def evaluate(X, y):
        # The paper's model has no density beyond the training range. Its NLL skips such rows.
        scores = model.evaluate(X, y)
        return {"nll": scores["nll_inside_support"]} | {k: scores[k] for k in ("crps", "coverage")}

    return evaluate


def fit_ngboost(X, y, groups, seed):
    """Normal NGBoost with its default trees, stopped early."""
    train, valid = validation_split(X, y, groups, seed)
    model = NGBRegressor(n_estimators=2000, learning_rate=0.02, random_state=seed, verbose=False)
    model.fit(*train, *valid, early_stopping_rounds=50)

    def evaluate(X, y):
        normal = model.pred_dist(X.to_numpy(), max_iter=model.best_val_loss_itr + 1).params
        z, scale = (y - normal["loc"]) / normal["scale"], normal["scale"]
        crps = scale * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
        return {
            "nll": np.mean(np.log(scale) - stats.norm.logpdf(z)),
            "crps": crps.mean(),
            "coverage": np.mean(np.abs(z) <= stats.norm.ppf(0.95)),
        }

    return evaluate


def fit_forest(X, y, groups, seed):
    """Leaf size and feature share chosen on validation rows, then 200 trees on all rows."""
    train, valid = validation_split(X, y, groups, seed)
    levels = midpoints(200)

    def fit(n_trees, leaf, features, X, y):
        forest = RandomForestQuantileRegressor(
            n_trees, min_samples_leaf=leaf, max_features=features, random_state=seed
        ).fit(X, y)
        return lambda X, y: score_quantiles(forest.predict(np.asarray(X), list(levels)), levels, y)

    best = min(product((1, 5), (0.5, 1.0)), key=lambda s: fit(50, *s, *train)(*valid)["crps"])
    return fit(200, *best, X.to_numpy(), y)


def fit_lightgbm(X, y, groups, seed):
    """One booster for each of 20 levels, each stopped early; the quantiles are then sorted."""
    train, valid = validation_split(X, y, groups, seed)
    levels = midpoints(20)
    options = {"objective": "quantile", "learning_rate": 0.05, "min_data_in_leaf": 10}
    boosters = [
        lightgbm.train(
            options | {"alpha": level, "num_threads": 1, "verbosity": -1, "seed": seed},
            lightgbm.Dataset(*train),
            num_boost_round=1500,
            valid_sets=[lightgbm.Dataset(*valid)],
            callbacks=[lightgbm.early_stopping(50, verbose=False)],
        )
        for level in levels
    ]

    def evaluate(X, y):
        quantiles = np.column_stack([booster.predict(X.to_numpy()) for booster in boosters])
        return score_quantiles(np.sort(quantiles), levels, y)

    return evaluate


def validation_split(X, y, groups, seed):
    units = np.arange(len(y)) if groups is None else groups
    parts = next(GroupShuffleSplit(1, test_size=0.1, random_state=seed).split(X, y, units))
    return [(X.to_numpy()[rows], y[rows]) for rows in parts]


def midpoints(count):
    return (np.arange(count) + 0.5) / count


def score_quantiles(quantiles, levels, y):
    """Twice the mean pinball loss at midpoint levels is the CRPS of those equally likely values."""
    errors = y[:, None] - quantiles
    lower, upper = np.array([np.interp([0.05, 0.95], levels, row) for row in quantiles]).T
    return {
        "nll": np.nan,
        "crps": 2 * np.mean(errors * (levels - (errors < 0))),
        "coverage": np.mean((lower <= y) & (y <= upper)),
    }


METHODS = {
    # A continuous outcome, since the peers' likelihoods are densities.
    "AdaptiveSPQR": partial(fit_spqr, partial(spqr.AdaptiveSPQR, y_step=None, y_masses=None)),
    "SPQR": partial(fit_spqr, spqr.SPQR),
    "NGBoost": fit_ngboost,
    "quantile-forest": fit_forest,
    "LightGBM": fit_lightgbm,
}
