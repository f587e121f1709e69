"""Going on from a fitted model: its encoding for the new rows, and its weights as their start."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spqr.data.continuation import Continuation, source_of_inputs
from spqr.data.features.encoding import FeatureEncoding
from spqr.data.sample import Sample
from spqr.errors import InputError
from spqr.fitted.prediction.model import FittedModel
from spqr.fitted.storage.arguments import storable
from spqr.fitted.storage.summary import Summary, VariationalSummary
from spqr.job import Job
from spqr.model.network import SplineNetwork
from spqr.options import EncodingOptions, NetworkOptions

# The arguments that the earlier weights depend on.
KEPT = [*NetworkOptions.model_fields, *EncodingOptions.model_fields]
# Of a chain's draws, as the members of a fit that trains.
_MOST_MEMBERS = 10
# The factor on lr. Adam's first steps move every weight by the whole rate, whatever the gradient.
_GENTLE = 0.2


@dataclass(frozen=True)
class WarmStart:
    """An earlier fit, and those of its `arguments` that are `KEPT`."""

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
            if storable(name, value) != storable(name, arguments[name])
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

        Nothing tells how far the new rows are from the old. So where a fit is quick, and has
        held-out rows to choose by, it also tries gentle steps.
        """
        start, prior = self._draws(_widened(self.model, features), fresh), fresh.prior
        members = fresh.architecture.members if fresh.method.runs_chains else start[0].members
        unguided = {} if fresh.method.runs_chains else {"guide": None}
        job = replace(
            fresh,
            sample=replace(fresh.sample, features=features),
            architecture=start[0].architecture.with_members(members),
            prior=prior if prior is None or fresh.backbone else prior._grouping(features.groups),
            options=fresh.options.model_copy(update=unguided),
            recipe="",
            pilot=None,
            start=start,
        )
        if job.method.posterior or job.parts.functions or not job.options.valid_fraction:
            return [job]
        # The prior is spread over the earlier rows too, or it would undo what they taught.
        share = job.sample.n_rows / (job.sample.n_rows + self.n_rows)
        gentle = {
            "lr": _GENTLE * job.options.lr,
            "prior_weight": share * job.options.prior_weight,
            "relevance_speed": 1.0,
        }
        options = job.options.model_copy(update=gentle)
        return [replace(job, recipe="gentle", options=options), replace(job, recipe="bold")]

    def carried_into(
        self, model: FittedModel, summary: Summary, job: Job
    ) -> tuple[FittedModel, Summary]:
        """The fit that went on from here, with what only the earlier one could know."""
        model, notes = replace(model, growth=self.model.growth), list(summary.notes)
        is_whole = job.sample.n_rows >= self.n_rows or getattr(summary, "kept_its_start", False)
        if job.method.posterior and not is_whole:
            notes.append(
                "A posterior forgets where it started, so this one rests on the "
                f"{job.sample.n_rows:,} new rows, and not on the {self.n_rows:,} before them. Give "
                "it all the rows, or go on with method='map'."
            )
        forecasts = self.summary.forecasts
        return model, replace(summary, earlier_rows=self.n_rows, forecasts=forecasts, notes=notes)

    def _draws(self, network: SplineNetwork, job: Job) -> tuple[SplineNetwork, ...]:
        """`Job.start`. VI's draws lie member after member, and only VI has a use for them all."""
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
