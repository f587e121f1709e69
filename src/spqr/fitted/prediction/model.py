"""A fitted model: an encoding and a stack of weights, which turn rows into a `Predictive`."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spqr.compiled.forward import forward_pass
from spqr.compiled.quantiles import compiled
from spqr.data.features.encoding import FeatureEncoding
from spqr.data.target.scale import TargetScale
from spqr.fitted.prediction.arguments import Kind
from spqr.fitted.prediction.block import Block
from spqr.fitted.prediction.conformal import Calibration
from spqr.fitted.prediction.mean_error import MeanError, shared_drift
from spqr.fitted.prediction.mixture import Apart, Mixture
from spqr.fitted.prediction.predictive import Predictive
from spqr.fitted.prediction.rows import Rows
from spqr.model.ensemble import Members
from spqr.model.network import SplineNetwork
from spqr.model.warped import WarpedSplineMixture

# Values per intermediate tensor: few enough to stay in cache, enough to hide Python's overhead.
_BLOCK_VALUES = 2**17


@dataclass(frozen=True)
class FittedModel:
    """Takes feature codes (see `FeatureEncoding`) and answers in the data's own units.

    The network is frozen, float64 and on the CPU. Its S members are one fit, an ensemble, or
    posterior draws.

    Attributes:
        widening: the factor on each member's own scale, by which held-out rows calibrated it.
        stretch: the factor on every distance from the common centre of an ensemble.
        shift: how many of its own scales each member is moved by, so that the mean adds up.
        growth: how fast the scales grow outside the span of its time, if it has one.
        chosen: the members that answer, where that centre needs the others too.
        calibration: what makes its intervals conformal.
        mean_error: what the rows of a total share. A model that is still being fitted has none.
    """

    features: FeatureEncoding
    target: TargetScale
    network: SplineNetwork
    widening: float = 1.0
    stretch: float = 1.0
    shift: float = 0.0
    growth: float = 0.0
    chosen: np.ndarray | None = None
    calibration: Calibration | None = None
    mean_error: MeanError | None = None

    @property
    def n_members(self) -> int:
        return self.network.members if self.chosen is None else len(self.chosen)

    def select(self, members: slice | np.ndarray) -> "FittedModel":
        """The same model with only some of its members, each of which answers as it did."""
        if self.stretch == 1:
            return self.thinned(members)
        own = np.arange(self.n_members) if self.chosen is None else self.chosen
        return replace(self, chosen=own[members])

    def thinned(self, members: slice | np.ndarray) -> "FittedModel":
        """A smaller model of these members of the network, with a common centre of their own."""
        weights = {name: value[members] for name, value in self.network._stacked_state().items()}
        network = self.network._around(weights, np.arange(self.network.members)[members])
        return replace(self, network=network, chosen=None)

    def predict(self, codes: np.ndarray, *, by_member: bool = False) -> Predictive:
        """With `by_member`, quantiles, CDFs and likelihoods get a last axis for the S members."""
        return Predictive(_EncodedRows(self, codes, by_member), self.calibration)

    def draws(self, codes: np.ndarray, kind: Kind, points: np.ndarray) -> np.ndarray:
        """Each member's own curves, (S, n, len(points))."""
        return np.moveaxis(self.predict(codes, by_member=True)._curves(kind, points), -1, 0)

    def member_log_probs(
        self, codes: np.ndarray, y: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Runs of rows, and their log-likelihoods under each member alone, (rows, S)."""
        for rows, run in self.predict(codes, by_member=True)._in_runs():
            yield rows, run._log_prob(y[rows])

    def adjusted(self, members: Members, codes: Any) -> Members:
        """From the network's own members at these rows, to those that answer."""
        if not isinstance(members, WarpedSplineMixture):
            return members
        chosen = members._stretched(self.stretch)._only(self.chosen)
        if self.shift:
            chosen = chosen._moved(chosen.loc + self.shift * chosen.scale, chosen.scale)
        return chosen._spread_by(self._widening_at(codes))

    def _widening_at(self, codes: Any) -> float | Tensor:
        """`widening`, and for each row more if its time lies outside the training data."""
        if (time := self.features.time) is None:
            return self.widening
        ahead = self.features.timeline.widening(codes[:, time], self.growth)
        return self.widening * torch.as_tensor(ahead)


def rows_for(network: SplineNetwork, features: FeatureEncoding, codes: np.ndarray) -> np.ndarray:
    """Only the built-in network looks levels up."""
    return features.backbone_rows(codes) if network._backbones else features.inputs(codes)


class _EncodedRows(Rows):
    """Rows that go through the network when they are asked about."""

    def __init__(self, model: FittedModel, codes: np.ndarray, by_member: bool) -> None:
        self._model, self._codes, self.target = model, codes, model.target
        if by_member:
            self.member_axis = (model.n_members,)
        else:
            self.n_members = model.n_members

    def __len__(self) -> int:
        return len(self._codes)

    def take(self, positions: slice | np.ndarray) -> Rows:
        return _EncodedRows(self._model, self._codes[positions], bool(self.member_axis))

    def shared_variance(self, spreads: np.ndarray) -> float:
        model, features = self._model, self._model.features
        assert model.mean_error
        variance = model.mean_error.shared_variance(features, self._codes, spreads)
        if features.time is None:
            return variance
        is_later = self._codes[:, features.time] > features.timeline.end
        widenings = np.asarray(model._widening_at(self._codes))
        return variance + shared_drift(widenings[is_later], spreads[is_later])

    @property
    def tail_indices(self) -> np.ndarray:
        error = self._model.mean_error
        return error.tail_indices if error else super().tail_indices

    def blocks(self, width: int) -> Iterator[tuple[slice, Block]]:
        model, network = self._model, self._model.network
        widest = max(width, network.members * (network.architecture.widest // 4))
        widest = max(widest, model.features.array_size // 64)
        size, kind = max(1, _BLOCK_VALUES // widest), Apart if self.member_axis else Mixture
        for start in range(0, len(self), size):
            codes = self._codes[rows := slice(start, start + size)]
            members = forward_pass(network, rows_for(network, model.features, codes))
            if isinstance(members, WarpedSplineMixture):
                members = compiled(members)
            yield rows, kind(self.target, model.adjusted(members, codes))
