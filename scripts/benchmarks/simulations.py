"""Simulations whose true quantiles are known. Each draws n rows, and gives X and the law of y.

`TUNING` may be looked at while a default is chosen. `SET_ASIDE` may not: it is for reporting.
"""

import numpy as np
from scipy import special, stats


def paper(rng, n):
    X = rng.uniform(size=(n, 3))
    a = 10 * special.expit(1 - 5 * X[:, :1] * X[:, 1:2])
    return X, stats.beta(a, 10 - a)


def wave(rng, n):
    X = rng.uniform(-1, 1, (n, 2))
    return X, stats.norm(np.sin(3 * X[:, :1]) + X[:, 1:], 0.4 + 0.2 * X[:, :1])


def linear(rng, n):
    X = rng.normal(size=(n, 8))
    return X, stats.t(5, X[:, :4] @ [[1], [-1], [0.5], [0.25]])


def skewed(rng, n):
    X = rng.uniform(-1, 1, (n, 4))
    return X, stats.gamma(3, scale=np.exp(X[:, :1] * X[:, 1:2] + X[:, 2:3] / 2))


def bump(rng, n):
    X = rng.uniform(-1, 1, (n, 5))
    a, b, c, *_ = np.hsplit(X, 5)
    return X, stats.logistic(a + np.exp(-8 * b**2), 0.5 + 0.2 * c)


def kink(rng, n):
    X = rng.normal(size=(n, 4))
    a, b, c, _ = np.hsplit(X, 4)
    return X, stats.norm(np.abs(a) + np.maximum(b, 0) - c / 2, 0.6)


def friedman(rng, n):
    X = rng.uniform(size=(n, 10))
    a, b, c, d, e, *_ = np.hsplit(X, 10)
    return X, stats.norm(10 * np.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e, 2)


def funnel(rng, n):
    X = rng.uniform(-1, 1, (n, 3))
    a, b, _ = np.hsplit(X, 3)
    return X, stats.norm(a / 2, 0.2 + b**2)


def cliff(rng, n):
    X = rng.uniform(-1, 1, (n, 3))
    a, b, _ = np.hsplit(X, 3)
    return X, stats.gumbel_r(np.tanh(8 * a) + b**2, 0.5)


def changing_skew(rng, n):
    X = rng.uniform(-1, 1, (n, 3))
    a, b, _ = np.hsplit(X, 3)
    return X, stats.skewnorm(4 * a, b, 1)


def saddle(rng, n):
    X = rng.uniform(-1, 1, (n, 6))
    a, b, c, d, *_ = np.hsplit(X, 6)
    return X, stats.laplace(1.5 * a * b + c**2 - d**2, 0.4)


def saturation(rng, n):
    X = rng.uniform(size=(n, 4))
    a, b, c, _ = np.hsplit(X, 4)
    return X, stats.lognorm(0.25 + 0.25 * c, scale=1 + 4 * a / (0.2 + a) * (0.5 + b))


def ripple(rng, n):
    X = rng.uniform(-1, 1, (n, 3))
    a, b, _ = np.hsplit(X, 3)
    return X, stats.t(6, 0.5 * np.cos(5 * a) + b, 0.5)


def ridge(rng, n):
    X = 0.6 * rng.normal(size=(n, 1)) + 0.8 * rng.normal(size=(n, 6))
    index = X[:, :3].mean(1, keepdims=True)
    return X, stats.norm(2 * np.tanh(2 * index), 0.5 * np.exp(X[:, 3:4] / 4))


def lifetimes(rng, n):
    X = np.c_[rng.normal(size=(n, 3)), rng.integers(2, size=n)]
    a, b, _, arm = np.hsplit(X, 4)
    return X, stats.weibull_min(1.5 + arm, scale=np.exp(0.4 * a - 0.3 * arm * b))


def crater(rng, n):
    X = rng.uniform(-1, 1, (n, 4))
    a, b, c, _ = np.hsplit(X, 4)
    return X, stats.norm(c - 1.5 * np.exp(-3 * (a**2 + b**2)), 0.5)


TUNING = paper, wave, linear, skewed, bump, kink, friedman, funnel, cliff, changing_skew
SET_ASIDE = saddle, saturation, ripple, ridge, lifetimes, crater


def clusters(rng):
    """40 schools of 10 pupils. Most features, and most of the noise, are the school's."""
    groups = np.repeat(np.arange(40), 10)
    return *_grouped(rng, groups, n_shared=3, correlation=0.8), None, groups


def patients(rng):
    """90 patients with 1 to 12 visits, who have half of the noise in common."""
    groups = np.repeat(np.arange(90), rng.integers(1, 13, 90))
    return *_grouped(rng, groups, n_shared=2, correlation=0.5), None, groups


def survey(rng):
    """600 independent rows, whose weights say nothing of them and leave about a fifth."""
    return *_grouped(rng, np.arange(600), 0, correlation=0), rng.lognormal(0, 1.3, 600), None


def households(rng):
    """150 households of 4, each with one weight."""
    groups = np.repeat(np.arange(150), 4)
    X, y = _grouped(rng, groups, n_shared=2, correlation=0.4)
    return X, y, rng.lognormal(0, 0.8, 150)[groups], groups


def new_group(rng, n):
    """The law of a row from a new group, under each of `DEPENDENT`."""
    X = rng.normal(size=(n, 4))
    return X, stats.norm(_mean(X), 1)


def _mean(X):
    return X[:, :1] + np.tanh(2 * X[:, 2:3]) + 0.3 * X[:, 3:] ** 2


def _grouped(rng, groups, n_shared, correlation):
    """The rows of a group share the first features, and a part of the noise."""
    shared, own = rng.normal(size=(groups.max() + 1, 5))[groups], rng.normal(size=(len(groups), 5))
    X = np.c_[shared[:, :n_shared], own[:, n_shared:4]]
    noise = correlation**0.5 * shared[:, 4] + (1 - correlation) ** 0.5 * own[:, 4]
    return X, _mean(X).ravel() + noise


# Each gives the arguments of `fit`. No default was chosen on them.
DEPENDENT = clusters, patients, survey, households
