"""Going on from a fitted model: its encoding for the new rows, and its weights as their start."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spqr.data.continuation import Continuation, source_of_inputs
from spqr.data.features.encoding import FeatureEncoding
from spqr.data.rows.sketch import shared_rows
from spqr.data.sample import Sample
from spqr.errors import InputError
from spqr.fitted.prediction.model import FittedModel
from spqr.fitted.storage.arguments import storable
from spqr.fitted.storage.summary import Summary, TrainingSummary, VariationalSummary
from spqr.job import Job, Start
from spqr.model.network import SplineNetwork
from spqr.options import EncodingOptions, NetworkOptions

# The arguments that the earlier weights depend on.
_KEPT = [*NetworkOptions.model_fields, *EncodingOptions.model_fields]
# Of a chain's draws, as the members of a fit that trains.
_MOST_MEMBERS = 10
# The factor on lr. Adam's first steps move every weight by the whole rate, whatever the gradient.
_GENTLE = 0.2


def kept_of(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """A plain copy of those that a warm start cannot change."""
    kept = {}
    for name in filter(arguments.__contains__, _KEPT):
        with suppress(InputError):  # An iterator, which the fit has used up.
            kept[name] = storable(name, arguments[name])
    return kept


@dataclass(frozen=True)
class WarmStart:
    """An earlier fit, and what `kept_of` gives for its `arguments`."""

    model: FittedModel
    summary: Summary
    arguments: Mapping[str, Any]

    @property
    def n_rows(self) -> int:
        return self.summary.earlier_rows + self.summary.n_rows

    def check(self, arguments: Mapping[str, Any]) -> None:
        """Refuse the arguments of another model."""
        changed = [
            name
            for name, value in self.arguments.items()
            if value != storable(name, arguments[name])
        ]
        if (arguments["backbone"] is None) != (self.model.network._backbones is None):
            changed.append("backbone")
        if changed:
            raise InputError(
                f"A warm start keeps the model's network and encoding, so {' and '.join(changed)} "
                "cannot change. Restore that, or set warm_start=False to fit a new model."
            )

    def sample(self, X: Any, y: Any, sample_weight: Any, groups: Any) -> Sample:
        # A backbone has no room for another input.
        adds_levels = self.model.network._backbones is None
        earlier = Continuation(self.model.features, self.model.target, adds_levels)
        return earlier.sample(X, y, sample_weight, groups)

    def jobs(self, fresh: Job, features: FeatureEncoding) -> list[Job]:
        """From the job of a new fit to the same rows, whose sample had these `features`.

        Nothing tells how far the new rows are from the old, so gentle and bold steps are tried.
        """
        draws, prior = self._draws(_widened(self.model, features), fresh), fresh.prior
        is_like_the_result = (len(draws) > 1) == fresh.method.posterior
        may_stay = is_like_the_result and not self._n_seen(fresh.sample)
        members = fresh.architecture.members if fresh.method.runs_chains else draws[0].members
        unguided = {} if fresh.method.runs_chains else {"guide": None}
        job = replace(
            fresh,
            sample=replace(fresh.sample, features=features),
            architecture=draws[0].architecture.with_members(members),
            prior=prior if prior is None or fresh.backbone else prior._grouping(features.groups),
            options=fresh.options.model_copy(update=unguided),
            recipe="",
            pilot=None,
            start=Start(draws, self.model.widening, may_stay),
        )
        if job.method.posterior or callable(job.parts.optimizer):
            return [job]
        # The prior is spread over the earlier rows too, or it would undo what they taught.
        share = job.sample.n_rows / (job.sample.n_rows + self.n_rows)
        changes = {
            "lr": _GENTLE * job.options.lr,
            "prior_weight": share * job.options.prior_weight,
            "relevance_speed": 1.0,
        }
        gentle = replace(job, recipe="gentle", options=job.options.model_copy(update=changes))
        if not job.options.valid_fraction:
            return [gentle if share < 0.5 else job]
        return [gentle, replace(job, recipe="bold")]

    def carried_into(
        self, model: FittedModel, summary: Summary, job: Job
    ) -> tuple[FittedModel, Summary]:
        """The fit that went on from here, with what only the earlier one could know."""
        old, n_seen, notes = self.model, self._n_seen(job.sample), list(summary.notes)
        model = replace(model, growth=old.growth)
        if getattr(summary, "kept_its_start", False):
            has_new_levels = model.features.width > old.features.width
            model = replace(
                model,
                stretch=old.stretch,
                shift=old.shift,
                mean_error=model.mean_error if has_new_levels else old.mean_error,
            )
        elif job.method.posterior and job.sample.n_rows < self.n_rows:
            notes.append(
                "A posterior forgets where it started, so this one rests on the "
                f"{job.sample.n_rows:,} new rows, and not on the {self.n_rows:,} before them. Give "
                "it all the rows, or go on with method='map'."
            )
        if n_seen and not job.method.runs_chains:
            widths = max(model.widening, old.widening), max(model.stretch, old.stretch)
            model = replace(model, widening=widths[0], stretch=widths[1])
            notes.append(
                "The earlier model had seen many of these rows, so the held-out ones flatter this "
                "fit, and its intervals were not allowed to narrow. Give a warm start only new "
                "rows, or fit all rows afresh."
            )
        facts: dict[str, Any] = {
            "earlier_rows": self.n_rows - min(n_seen, self.n_rows - 1),
            "forecasts": self.summary.forecasts,
            "notes": notes,
        }
        if isinstance(summary, TrainingSummary):
            facts["stretch"] = model.widening * model.stretch
        if not (n_seen or self.summary.sketch is None):
            facts["sketch"] = self.summary.sketch + summary.sketch
        return model, replace(summary, **facts)

    def _n_seen(self, sample: Sample) -> int:
        """About how many of its rows the earlier fit had. A file before format 4 cannot tell."""
        earlier = self.summary.sketch
        return 0 if earlier is None else shared_rows(earlier, sample.sketch())

    def _draws(self, network: SplineNetwork, job: Job) -> tuple[SplineNetwork, ...]:
        """`Start.draws`. VI's draws lie member after member, and only VI has a use for them all."""
        weights, everyone = network._stacked_state(), np.arange(network.members)

        def part(members: np.ndarray) -> SplineNetwork:
            return network._around({k: v[members] for k, v in weights.items()}, members)

        if job.method.runs_chains or self.summary.method == "mcmc":
            count = job.options.chains if job.method.runs_chains else _MOST_MEMBERS
            return (part(np.unique(np.linspace(0, network.members - 1, count).astype(int))),)
        if not isinstance(self.summary, VariationalSummary):
            return (network,)
        by_member = everyone.reshape(len(self.summary.best_epochs), -1)
        if job.method.posterior:
            return tuple(map(part, by_member.T))
        means = {name: value[by_member].mean(1) for name, value in weights.items()}
        return (network._around(means, by_member[:, 0]),)


def _widened(model: FittedModel, features: FeatureEncoding) -> SplineNetwork:
    """The same function of the new inputs: a new level starts as any unseen one was predicted."""
    network, old = model.network, model.features
    if features.width == old.width:
        return network
    weights = network._stacked_state()
    own, cosines = weights["layers.0.weight"].tensor_split([old.width], dim=2)
    columns: list[Tensor] = [
        own[..., source]
        if isinstance(source, int)
        else own[..., source.inputs] @ own.new_tensor(source.shares)
        for source in source_of_inputs(old, features)
    ]
    weights["layers.0.weight"] = torch.cat([torch.stack(columns, dim=2), cosines], dim=2)
    inputs = {
        "n_features": features.width,
        "n_embedded": network.architecture.embedded_features,
        "lookups": features.lookups,
        "directions": tuple(features.directions.tolist()) if features.constraints else (),
    }
    return SplineNetwork.from_weights(network.architecture.model_copy(update=inputs), weights)
