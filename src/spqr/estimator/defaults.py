"""What an estimator makes of the settings that a recipe and the user have left open."""

import math
from itertools import pairwise
from typing import Any

import numpy as np

from spqr.data.sample import Sample
from spqr.estimator.plan import Settings
from spqr.model.network import Warp
from spqr.options import Count, Natural, NetworkOptions, Options, TrainingOptions

_LEAST_SCALE = 1e-3
# By transform. Equal logits would start with several times a logistic's tails, and training is far
# slower to thin a tail than to thicken it. Undoing a curve makes tails heavier and magnifies their
# errors: under a logarithm, an exponential tail is already a power of y.
_TAILS: dict[str | None, dict[str, Any]] = {
    None: {"end_logits": (-2.5, -0.5)},
    "sqrt": {"end_logits": (-3.0, -0.5), "least_tail": 2.0},
    "log": {"end_logits": (-6.0, -0.5), "least_tail": 4.0},
}
_VARIATIONAL_EPOCHS, _LEAST_VARIATIONAL_STEPS = 40, 16
_PILOT = {"members": 8, "valid_fraction": 0.125, "draws": 128, "engine": "auto"}
# In rows × weights × iterations, and then in iterations, each of four chains together.
_SAMPLING_WORK, _LEAST_ITERATIONS, _MOST_ITERATIONS = 5e9, 1200, 6000
# A lookup takes about as long as this many more inputs.
_LOOKUP_COST = 8
_MOST_WARMUP, _MOST_DRAWS = 200, 1000


def for_training(sample: Sample, settings: dict[str, Any], n_folds: int) -> Settings:
    """Fill in what is left open, from the table and from what is set.

    A small table gets enough steps, and a large one a time that grows slowly.
    """
    n_rows, features = sample.n_rows, sample.features
    members, crowding = 10 if n_rows <= 10_000 else 5, len(features.columns) / n_rows
    # A horseshoe switches an input off for good, so the weights need longer to show its use.
    fastest = 25 if settings["prior"] == "horseshoe" else 50
    settings = {
        "n_knots": int(np.clip(math.sqrt(n_rows) / 2, 10, 24)),
        "members": math.ceil(members / n_folds),
        "embedding": min(8, 256 // max(features.n_numbers, 1)),
        "batch_size": int(np.clip(n_rows // 6, 32, np.clip(n_rows // 200, 256, 2048))),
        # The fewer rows per feature, the sooner and the harder useless ones must be switched off.
        "relevance_speed": float(np.clip(600 * crowding, 10, fastest)),
        "prior_weight": min(0.4 + 1.5 * crowding, 1.0),
        "max_grad_norm": 1.0,
        "stop_together": True,
    } | settings
    network = NetworkOptions.pick(settings)
    steps = math.ceil(n_rows / TrainingOptions.pick(settings).batch_size)
    step_cost = 1 + min(features.width + 8 * features.n_numbers, 300) / 100
    lower, upper = sample.target.network_bounds
    a, b = sample.intervals.T
    floor, tails = scale_floor(a[a == b], network.n_knots), _TAILS[sample.target.transform]
    return {
        "epochs": max(20, round(1050 / math.sqrt(steps * step_cost))),
        "patience": int(np.clip(80 / math.sqrt(steps), 5, 40)),
        "averaging": min(0.03, 0.7 / steps),
        "warp": Warp(min_scale=floor, lower=lower, upper=upper, learn_tails=True, **tails),
        "n_embedded": features.n_numbers,
    } | settings


def for_vi(sample: Sample, settings: dict[str, Any], n_folds: int) -> Settings:
    """Noisy steps need to be many. So batches are small, and an epoch may be several passes."""
    n_rows, n_numbers = sample.n_rows, max(sample.features.n_numbers, 1)
    is_sparse = settings["prior"] == "horseshoe"
    units = 16 if n_rows <= 2000 or settings["method"] == "mcmc" else 32
    settings = {
        "hidden": (units, units),
        "embedding": min(4, 32 // n_numbers * 2),
        "members": math.ceil((8 if n_rows <= 10_000 else 4) / n_folds),
        "batch_size": int(np.clip(n_rows // 12, 32, np.clip(n_rows // 200, 128, 2048))),
        "relevance_speed": 5.0 if is_sparse else 1.0,
        "averaging": 0.0,
    } | settings
    network, options = NetworkOptions.pick(settings), TrainingOptions.pick(settings)
    steps = math.ceil(n_rows / options.batch_size)
    in_all = max((2000 if len(network.hidden) > 1 else 1000) / steps**0.6, 20)
    passes = 1 if "epochs" in settings else math.ceil(in_all / _VARIATIONAL_EPOCHS)
    length = {"epochs": round(in_all / passes), "passes": passes, "patience": _VARIATIONAL_EPOCHS}
    # Components would mix the features that a horseshoe is to tell apart.
    expansion = {"n_waves": network.embedding, "components": not is_sparse}
    filled = for_training(sample, length | settings, n_folds)
    return {**filled, "embedding": 0, "expansion": expansion}


def for_the_papers_vi(sample: Sample, settings: dict[str, Any]) -> Settings:
    """A small table's epoch is several passes, or the spreads would have no time to grow."""
    steps = math.ceil(sample.n_rows / TrainingOptions.pick(settings).batch_size)
    return settings | {"passes": math.ceil(_LEAST_VARIATIONAL_STEPS / steps)}


class _Lengths(Options):
    iterations: Count | None = None
    warmup: Natural | None = None
    thin: Count | None = None
    chains: Count


def for_mcmc(sample: Sample, settings: dict[str, Any], n_folds: int) -> Settings:
    """A chain gets a fixed amount of work, within limits. A deeper network's is a third as long."""
    is_one_group = sample.groups is not None and not sample.groups.any()
    split = {"valid_fraction": 0.0} if is_one_group else {}
    pilot = for_vi(sample, settings | _PILOT | split, n_folds)
    network, features = NetworkOptions.pick(pilot), sample.features
    inputs = features.compact_width + pilot["expansion"]["n_waves"] * features.n_numbers
    inputs += _LOOKUP_COST * len(features.lookups)
    widths = [inputs, *network.hidden, network.n_knots]
    n_weights = sum(a * b for a, b in pairwise(widths))
    n_looked_up = (features.width - features.compact_width) * widths[1]
    # Beside its weights a row costs its likelihood, and beside its rows a weight costs its move.
    in_all = _SAMPLING_WORK / ((sample.n_rows + 100) * (n_weights + 350) + 100 * n_looked_up)
    in_all = min(in_all, _MOST_ITERATIONS) / (3 if len(network.hidden) > 1 else 1)
    length = int(round(max(in_all, _LEAST_ITERATIONS) / 4, -1))

    given = _Lengths.pick(settings)
    warmup = given.warmup
    if warmup is None:
        warmup = min((given.iterations or length) // 2, _MOST_WARMUP)
    sampling = max(length - min(length // 2, _MOST_WARMUP), 10 * (given.thin or 1))
    iterations = given.iterations or warmup + sampling
    per_chain = max(_MOST_DRAWS // given.chains, 8)
    return {
        **pilot,
        "members": settings.get("members", 1),
        "engine": settings["engine"],
        "iterations": iterations,
        "warmup": warmup,
        "thin": given.thin or max(math.ceil((iterations - warmup) / per_chain), 1),
        "pilot": {**pilot, "method": "vi"},
    }


def scale_floor(z: np.ndarray, n_knots: int) -> float:
    """The least scale, in standardised units, so that tied targets cannot win by spiking.

    A mixture of scale s peaks below 3 (K − 2) / (16 s). Values rounded to a gap δ should not get
    a density above 1 / δ, which sets one floor. A value shared by many rows sets another: it
    grows with the chance that two rows tie. `z` holds only the rows that have a density, since a
    probability cannot pass 1.
    """
    values, counts = np.unique(z, return_counts=True)
    if len(values) < 2:
        return _LEAST_SCALE
    gap = np.quantile(np.diff(values), 0.1, method="lower")
    tie_chance = (counts * (counts - 1.0)).sum() / (len(z) * (len(z) - 1))
    rounding = gap * 3 * (n_knots - 2) / 16 if tie_chance else 0.0
    return float(np.float32(max(rounding, tie_chance / 10, _LEAST_SCALE)))
