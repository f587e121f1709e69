"""What every fitting method is given."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import torch

from spqr.data.sample import Sample
from spqr.hardware import Hardware, launched_by_torchrun
from spqr.methods import Method, method_of
from spqr.model.backbone import Backbones
from spqr.model.network import Architecture, SplineNetwork
from spqr.model.priors import Prior
from spqr.options import NetworkOptions, Options, TrainingOptions
from spqr.own_parts import OwnParts
from spqr.run_folder import RunFolder

# An estimator's arguments by name, without those that are left for it to decide.
Given = Mapping[str, Any]
_NO_PARTS = OwnParts()


class Start(NamedTuple):
    """The earlier weights that a warm start goes on from.

    Attributes:
        draws: stacks with one draw of every member, or an ensemble's one stack.
        widening: their `FittedModel.widening`.
        may_stay: whether they can be the result, if the new rows show nothing clearly better.
    """

    draws: tuple[SplineNetwork, ...]
    widening: float
    may_stay: bool


@dataclass(frozen=True)
class Job:
    """The data, the model and the means of one fit. Without a folder it writes no file.

    Attributes:
        options: the method's own group.
        recipe: its name, where an estimator tries several jobs.
        likelihood_weight: the power on a posterior's likelihood, for rows that are worth fewer.
        pilot: a variational fit of the same model, from which chains start.
        backbone: one copy of that in `parts`, which has been tried on the sample.
        start: for a warm start.
    """

    method: Method
    sample: Sample
    architecture: Architecture
    prior: Prior | None
    options: Any
    hardware: Hardware
    recipe: str = ""
    likelihood_weight: float = 1.0
    pilot: "Job | None" = None
    seed: int = 0
    folder: RunFolder | None = None
    verbose: bool = False
    parts: OwnParts = _NO_PARTS
    backbone: Backbones | None = None
    start: Start | None = None

    @classmethod
    def of(
        cls, sample: Sample, given: Given, options: Options, recipe: str = "", **network: Any
    ) -> Self:
        """From the arguments, checked. `network` has fields of `Architecture` that they lack."""
        method, parts, features = method_of(given), OwnParts.pick(given), sample.features
        inputs: dict[str, Any] = {"n_features": features.width, "lookups": features.lookups}
        backbone, groups = None, features.groups
        if features.constraints:
            inputs["directions"] = features.directions.tolist()
        if parts.backbone is not None:
            backbone = _backbones(parts, sample, members=1, seed=0)
            inputs = {"n_features": backbone.n_outputs(_some_rows(sample))}
            given, groups = {**given, "hidden": (), "embedding": 0}, []
        architecture = Architecture.pick(given, **inputs, **network)
        architecture.check_size()
        prior = Prior.pick(given)._grouping(groups) if method.has_prior else None
        essentials = method, sample, architecture, prior, options, Hardware.pick(given), recipe
        return cls(*essentials, parts=parts, backbone=backbone)

    def as_trial(self) -> Self:
        """For a fit that only informs another. The user's Trainer and optimiser do not see it."""
        if not set(self.parts.own) - {"backbone"}:
            return self
        schedule = None if callable(self.parts.scheduler) else self.parts.scheduler
        parts = OwnParts(scheduler=schedule, backbone=self.parts.backbone)
        alone = {} if launched_by_torchrun() else {"devices": 1}
        hardware = self.hardware.model_copy(update=alone)
        # A rate may suit only the user's optimiser, and a dry run is to be quick.
        changes: dict[str, Any] = (
            {"lr": TrainingOptions().lr} if callable(self.parts.optimizer) else {}
        )
        changes |= {"epochs": 1} if (self.parts.trainer or {}).get("fast_dev_run") else {}
        options = self.options.model_copy(update=changes)
        return replace(self, parts=parts, hardware=hardware, options=options, folder=None)

    def backbones(self, members: int) -> Backbones | None:
        """One for each member, to train."""
        if self.backbone is None:
            return None
        if self.start and (earlier := self.start.draws[0]._backbones):
            states = [each.state_dict() for each in earlier.copies]
            return Backbones.restored(self.parts.backbone, earlier.feed, states, earlier.outputs())
        return _backbones(self.parts, self.sample, members, self.seed)

    def own_identity(self) -> dict[str, Any]:
        """What the user's parts and a warm start add to a run's identity."""
        identity = self.parts.identity()
        if self.backbone:
            identity["backbone"] = self.backbone.identity()
        if self.start:
            weights = (w.numpy().tobytes() for w in self.start.draws[0]._stacked_state().values())
            identity["start"] = hashlib.sha256(b"".join(weights)).hexdigest()
        return identity

    def settings(self) -> dict[str, Any]:
        """What it was decided to be, as plain values for the arguments that apply."""
        shape = NetworkOptions.model_fields if self.backbone is None else ("n_knots", "members")
        settings = {"method": self.method.name, "seed": self.seed}
        settings |= {name: getattr(self.architecture, name) for name in shape}
        settings |= {
            each.name: getattr(self.options, each.name) for each in self.options.declared()
        }
        if self.prior:
            settings["prior"] = self.prior.kind
            settings |= {name: getattr(self.prior, name) for name in self.prior._form.options}
        if not self.parts.takes_lr:
            del settings["lr"]
        own = dict(self.parts.trainer or {}) | {"scheduler": self.parts.scheduler}
        settings |= {name: value for name, value in own.items() if value is not None}
        settings |= self.parts.in_words() | ({"recipe": self.recipe} if self.recipe else {})
        return {k: v if isinstance(v, int | float | str) else str(v) for k, v in settings.items()}

    def facts(self, seconds: float) -> dict[str, Any]:
        """The fields common to every `Summary`."""
        weight, n_rows = self.likelihood_weight, self.sample.n_rows
        return {
            "method": self.method.name,
            "prior": self.prior and self.prior.kind,
            "n_rows": n_rows,
            "effective_rows": weight * n_rows if weight < 1 else None,
            "constraints": self.sample.features.constraints,
            "layers": list(self.architecture.widths),
            "activation": self.architecture.activation,
            "seed": self.seed,
            "seconds": seconds,
            "own_parts": self.parts.in_words(),
        }


def _backbones(parts: OwnParts, sample: Sample, members: int, seed: int) -> Backbones:
    return Backbones.made(parts.backbone, sample.features.feed, members, seed, _some_rows(sample))


def _some_rows(sample: Sample) -> torch.Tensor:
    return torch.from_numpy(sample.features.backbone_rows(sample.codes[:2]))
