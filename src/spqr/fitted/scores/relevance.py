"""Which features a sparsity prior has kept."""

import math

import numpy as np
import torch
from torch import Tensor

from spqr.data.sample import Sample
from spqr.fitted.prediction.model import FittedModel

_MOST_ROWS, _MOST_MEMBERS = 2000, 20
# So many in a row of no use end the search, which would otherwise be quadratic in the features.
_PATIENCE = 25


def kept_features(model: FittedModel, sample: Sample) -> list[str]:
    """Those whose shuffling lowers the log-likelihood of n training rows by over log(n p).

    Shuffling costs twice what leaving out would, so this is one weight's price among p features in
    the extended Bayesian information criterion (Chen and Chen, 2008). Features are tried in the
    order of their weights' size, and returned with the most useful first.

    Row i weighs member s by 1 / p(yᵢ | θₛ), as importance sampling does to leave it out. Otherwise
    a useless feature would be paid for the noise that it has fitted.
    """
    rng = np.random.default_rng(0)
    rows = rng.permutation(len(sample))[:_MOST_ROWS]
    codes, y, weight = sample.codes[rows], sample.y[rows], sample.weight[rows]
    weight = weight / weight.max()
    few = model.select(np.unique(np.linspace(0, model.n_members - 1, _MOST_MEMBERS).astype(int)))

    def by_member(codes: np.ndarray) -> Tensor:
        return torch.from_numpy(few.predict(codes, by_member=True)._log_prob(y).T)

    log_shares = (-by_member(codes)).log_softmax(0)

    def log_likelihood(codes: np.ndarray) -> float:
        logs = (by_member(codes) + log_shares).logsumexp(0)
        return len(y) * float(np.average(logs.numpy(), weights=weight))

    whole, losses, misses = log_likelihood(codes), {}, 0
    for column in _by_weights(few):
        shuffled = codes.copy()
        shuffled[:, column] = np.roll(codes[:, column], 1)
        misses += 1
        if (loss := whole - log_likelihood(shuffled)) > math.log(codes.size):
            losses[model.features.names[column]], misses = loss, 0
        if misses == _PATIENCE:
            break
    return sorted(losses, key=losses.__getitem__, reverse=True)


def _by_weights(model: FittedModel) -> np.ndarray:
    """The columns, from that with the largest weights in the first layer."""
    design, sources = model.network.architecture, model.features.sources
    sources = np.r_[sources, np.repeat(sources[: design.embedded_features], design.embedding)]
    squares = model.network.state_dict()["layers.0.weight"].square().sum((0, 1)).numpy()
    sizes = np.bincount(sources + 1, squares, len(model.features.columns) + 1)[1:]
    return np.argsort(-sizes, kind="stable")
