"""From recipes to jobs: the sizes, lengths and rates that follow from the table.

In every `pick`, an argument that the user has given overrules the rule beside it. Later rules read
the result, and so follow what is given.
"""

import math
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from spqr.adaptive import recipes
from spqr.adaptive.recipes import Recipe
from spqr.data.sample import Sample
from spqr.job import Given, Job
from spqr.methods import VI, method_of
from spqr.model.head import Warp
from spqr.model.priors import Prior
from spqr.options import (
    ChainOptions,
    Count,
    Natural,
    NetworkOptions,
    Options,
    PriorOptions,
    TrainingOptions,
    VariationalOptions,
)
from spqr.training.guide import Guide

_LEAST_SCALE = 1e-3
# By transform. Equal logits would start with several times a logistic's tails, and training is far
# slower to thin a tail than to thicken it. Undoing a curve makes tails heavier and magnifies their
# errors: under a logarithm, an exponential tail is already a power of y.
_TAILS = {
    None: Warp(learn_tails=True, end_logits=(-2.5, -0.5)),
    "sqrt": Warp(learn_tails=True, end_logits=(-3.0, -0.5), least_tail=2.0),
    "log": Warp(learn_tails=True, end_logits=(-6.0, -0.5), least_tail=4.0),
}
_VARIATIONAL_EPOCHS = 40
# Where rows are worth few, mean-field spreads fall short. Members that each leave out more of the
# rows make up for that by disagreeing.
_VALID_FRACTION, _MOST_VALID_FRACTION = 0.1, 0.25
# In rows × weights × iterations, and then in iterations, each of four chains together.
_SAMPLING_WORK, _LEAST_ITERATIONS, _MOST_ITERATIONS = 5e9, 1200, 6000
# A lookup takes about as long as this many more inputs.
_LOOKUP_COST = 8
_MOST_WARMUP, _MOST_DRAWS = 200, 1000


def jobs_for(sample: Sample, given: Given, n_folds: int, effective_share: float) -> list[Job]:
    """One for each recipe.

    Args:
        n_folds: of a cross-validation, which share a recipe's members.
        effective_share: what the rows are worth to a posterior, over their number.
    """
    method = method_of(given)
    given = {"prior": _default_prior(given), **given}
    prior = Prior.pick(given) if method.has_prior else Prior()
    has_backbone = given.get("backbone") is not None
    least_spread = math.inf if has_backbone else _least_spread(sample, prior)
    if method.runs_chains:
        tried = recipes.for_a_posterior(sample, prior, method, sample.units.count > 1)
        return [_sampling(sample, given, each, effective_share, least_spread) for each in tried]

    def per_fold(tried: list[Recipe]) -> list[Recipe]:
        return [replace(recipe, members=math.ceil(recipe.members / n_folds)) for recipe in tried]

    has_held_out_rows = n_folds > 1 or TrainingOptions.pick(given).valid_fraction > 0
    if method.posterior:
        tried = recipes.for_a_posterior(sample, prior, method, has_held_out_rows)
        tried = [recipes.for_a_backbone(method)] if has_backbone else tried
        return [_vi(sample, given, each, effective_share, least_spread) for each in per_fold(tried)]
    sample = _expanded(sample, 0, least_spread)
    tried = recipes.for_an_ensemble(sample, prior, has_held_out_rows)
    if has_backbone:
        tried = [recipes.for_a_backbone(method)]
    elif {"hidden", "embedding"} <= given.keys():
        tried = tried[:1]  # The user has chosen the flexibility.
    return [training(sample, given, recipe) for recipe in per_fold(tried)]


def _default_prior(given: Given) -> str:
    """Whoever sets an inverse-gamma hyperprior means a prior that has one."""
    has_hyperprior = PriorOptions.pick({**given, "prior": "ard"}) != PriorOptions()
    return "half_t" if method_of(given).posterior and not has_hyperprior else "ard"


def training(sample: Sample, given: Given, recipe: Recipe) -> Job:
    """For MLE or MAP. A small table gets enough steps, and a large one a time that grows slowly."""
    batch_size = _batch_size(sample, given, least_steps=6, usual=256)
    steps = math.ceil(sample.n_rows / batch_size)
    options = TrainingOptions.pick(
        given,
        batch_size=batch_size,
        epochs=max(20, round(700 / math.sqrt(steps))),
        patience=int(np.clip(80 / math.sqrt(steps), 5, 40)),
        valid_fraction=_VALID_FRACTION,
        averaging=min(0.03, 0.7 / steps),
        **_descent(recipe),
    )
    return _job(sample, given, recipe, options)


def _vi(
    sample: Sample, given: Given, recipe: Recipe, effective_share: float, least_spread: float
) -> Job:
    """Noisy steps need to be many. So batches are small, and an epoch may be several passes."""
    network = NetworkOptions.pick(given, hidden=recipe.hidden, embedding=recipe.embedding)
    batch_size = _batch_size(sample, given, least_steps=12, usual=128)
    steps = math.ceil(sample.n_rows / batch_size)
    in_all = max((2000 if len(network.hidden) > 1 else 1000) / steps**0.6, 20)
    passes = 1 if "epochs" in given else math.ceil(in_all / _VARIATIONAL_EPOCHS)
    options = VariationalOptions.pick(
        given,
        batch_size=batch_size,
        epochs=round(in_all / passes),
        passes=passes,
        valid_fraction=np.interp(effective_share, [0, 1], [_MOST_VALID_FRACTION, _VALID_FRACTION]),
        patience=_VARIATIONAL_EPOCHS,
        max_grad_norm=1.0,  # A heavily weighted row would throw a small batch's step off.
        **_descent(recipe),
    )
    # A posterior is over the weights alone, so its cosine terms are fixed inputs.
    expanded = _expanded(sample, network.embedding, least_spread)
    job = _job(expanded, {**given, "embedding": 0}, recipe, options)
    return replace(job, likelihood_weight=effective_share)


def _least_spread(sample: Sample, prior: Prior) -> float:
    """Of a direction of the inputs for which a linear fit has a use."""
    if prior._form.is_sparse:
        return math.inf  # Components would mix the features that this prior is to tell apart.
    return Guide.fit(sample, [np.arange(len(sample))]).resolutions[0]


def _expanded(sample: Sample, n_waves: int, least_spread: float) -> Sample:
    """With waves, and with principal components if a linear fit has a use for the slight ones."""
    return replace(sample, features=sample.features.expanded(sample.codes, n_waves, least_spread))


def _sampling(
    sample: Sample, given: Given, recipe: Recipe, effective_share: float, least_spread: float
) -> Job:
    """Chains start from the members of a variational pilot, whose folds also choose the recipe."""
    pilots_own = {
        "method": VI.name,
        "members": 8,
        "valid_fraction": 1 / 8 if sample.units.count > 1 else 0.0,
        "draws": 64,
        "engine": "auto",
    }
    pilot = _vi(sample, {**given, **pilots_own}, recipe, effective_share, least_spread)
    return replace(
        pilot,
        method=method_of(given),
        architecture=pilot.architecture.with_members(NetworkOptions.pick(given).members),
        options=_chain_options(pilot, given, recipe),
        pilot=pilot,
    )


class _Lengths(Options):
    iterations: Count | None = None
    warmup: Natural | None = None
    thin: Count | None = None
    chains: Count


def _chain_options(pilot: Job, given: Given, recipe: Recipe) -> ChainOptions:
    """A chain gets a fixed amount of work, within limits. A deeper network's is a third as long."""
    network, features = pilot.architecture, pilot.sample.features
    inputs = features.compact_width + _LOOKUP_COST * len(features.lookups)
    widths = [inputs, *network.hidden, network.n_knots]
    n_weights = sum(a * b for a, b in pairwise(widths))
    n_looked_up = (features.width - features.compact_width) * widths[1]
    # Beside its weights a row costs its likelihood, and beside its rows a weight costs its move.
    in_all = _SAMPLING_WORK / ((pilot.sample.n_rows + 100) * (n_weights + 350) + 100 * n_looked_up)
    in_all = min(in_all, _MOST_ITERATIONS) / (3 if len(network.hidden) > 1 else 1)
    length = int(round(max(in_all, _LEAST_ITERATIONS) / 4, -1))

    asked = _Lengths.pick(given, chains=recipe.chains)
    warmup = asked.warmup
    if warmup is None:
        warmup = min((asked.iterations or length) // 2, _MOST_WARMUP)
    sampling = max(length - min(length // 2, _MOST_WARMUP), 10 * (asked.thin or 1))
    iterations = asked.iterations or warmup + sampling
    thin = max(math.ceil((iterations - warmup) / max(_MOST_DRAWS // asked.chains, 8)), 1)
    return ChainOptions.pick(
        given, iterations=iterations, warmup=warmup, thin=thin, chains=asked.chains
    )


def _batch_size(sample: Sample, given: Given, least_steps: int, usual: int) -> int:
    """Smaller than usual to make `least_steps` an epoch, and larger to make at most 200."""
    largest = np.clip(sample.n_rows // 200, usual, 2048)
    size = int(np.clip(sample.n_rows // least_steps, 32, largest))
    return TrainingOptions.pick(given, batch_size=size).batch_size


def _descent(recipe: Recipe) -> dict[str, Any]:
    return {
        "prior_weight": recipe.prior_weight,
        "relevance_speed": recipe.relevance_speed,
        "guide": recipe.guide,
        "anneal": True,
        "stop_together": True,
    }


def _job(sample: Sample, given: Given, recipe: Recipe, options: TrainingOptions) -> Job:
    n_knots = int(np.clip(math.sqrt(sample.n_rows) / 2, 10, 24))
    n_knots = NetworkOptions.pick(given, n_knots=n_knots).n_knots
    return Job.of(
        sample,
        given,
        options,
        recipe.name,
        n_knots=n_knots,
        hidden=recipe.hidden,
        members=recipe.members,
        embedding=recipe.embedding,
        n_embedded=sample.features.n_numbers,
        warp=_warp(sample, n_knots),
    )


def _warp(sample: Sample, n_knots: int) -> Warp:
    lower, upper = sample.target.network_bounds
    a, b = sample.intervals[:, :2].T
    own = {"min_scale": scale_floor(a[a == b], n_knots), "lower": lower, "upper": upper}
    return _TAILS[sample.target.transform].model_copy(update=own)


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
