"""Which networks are worth trying. No one suits both 60 noisy rows and a noiseless simulation."""

from dataclasses import dataclass, replace

import numpy as np

from spqr.data.sample import Sample
from spqr.methods import Method
from spqr.model.priors import Prior
from spqr.options import GuideUse


@dataclass(frozen=True)
class Recipe:
    """One amount of flexibility. An argument that the user sets overrules the field of its name.

    Attributes:
        embedding: cosine terms for each number, by which a small network follows a rough function.
        prior_weight: the factor on the log prior, or on VI's KL term.
        relevance_speed: how many times faster than the weights the inputs' prior scales move.
        guide: the use of a ridge regression, for a sum of many weak effects.
    """

    name: str
    hidden: tuple[int, ...]
    embedding: int
    members: int
    prior_weight: float
    relevance_speed: float
    guide: GuideUse | None = None
    chains: int = 1


def for_a_backbone(method: Method) -> Recipe:
    """The user has chosen the flexibility. Every member costs a whole copy, so there are few."""
    weight = 0.5 if method.posterior else 1.0
    return Recipe("", hidden=(), embedding=0, members=5, prior_weight=weight, relevance_speed=1.0)


def for_an_ensemble(sample: Sample, prior: Prior, has_held_out_rows: bool) -> list[Recipe]:
    """For MLE and MAP."""
    # The fewer rows per feature, the sooner and the harder useless ones must be switched off.
    crowding = len(sample.features.columns) / sample.n_rows
    # A sparse prior switches an input off for good, so the weights need longer to show its use.
    fastest = 25 if prior._form.is_sparse else 50
    # A guide would bring in every feature, past a prior that weighs them group by group. Beside
    # principal components it only adds noise.
    is_guided = not (prior._form.groups_inputs or sample.features.expansion.loadings)
    flexible = Recipe(
        "flexible",
        hidden=(64, 64),
        embedding=min(8, 256 // max(sample.features.n_numbers, 1)),
        members=10 if sample.n_rows <= 10_000 else 5,
        prior_weight=1.0 if prior._form.is_sparse else 0.5,
        relevance_speed=float(np.clip(600 * crowding, 10, fastest)),
        guide="input" if is_guided else None,
    )
    if not has_held_out_rows:
        # With no rows to stop on or to choose by, the prior must do that work. Nor is there a
        # guide: a network that is never stopped can learn a row's target from the fit without it.
        return [replace(flexible, name="", members=5, prior_weight=1.0, guide=None)]
    smooth = Recipe(
        "smooth",
        hidden=(32, 32),
        embedding=0,
        members=flexible.members,
        prior_weight=2.0,
        relevance_speed=10.0,
        guide="start" if is_guided else None,
    )
    return [flexible, smooth]


def for_a_posterior(
    sample: Sample, prior: Prior, method: Method, has_held_out_rows: bool
) -> list[Recipe]:
    """For VI and MCMC. A posterior averages over what an ensemble leaves to chance, so it is small.

    Mean-field VI pays for each weight as if no other could stand in for it, and underfits at the
    full KL weight. Where the signal is strong, chains sit in different modes, and more of them beat
    longer ones.
    """
    units = 16 if sample.n_rows <= 2000 or method.runs_chains else 32
    flexible = Recipe(
        "flexible",
        hidden=(units, units),
        embedding=min(4, 32 // max(sample.features.n_numbers, 1) * 2),
        members=8 if sample.n_rows <= 10_000 else 4,
        prior_weight=0.2,
        relevance_speed=5.0 if prior._form.is_sparse else 1.0,
        chains=8,
    )
    if not has_held_out_rows:
        return [flexible if method.runs_chains else replace(flexible, name="", prior_weight=0.5)]
    # A band misses what its network cannot fit, and one plain layer cannot fit a narrow bump. So VI
    # has a second layer. Chains mix far better in one, and get the slowest waves in its place.
    smooth = replace(flexible, name="smooth", hidden=(16, 16), embedding=0, prior_weight=0.33)
    if method.runs_chains:
        smooth = replace(smooth, hidden=(24,), embedding=flexible.embedding // 4 * 2, chains=4)
    return [flexible, smooth]
