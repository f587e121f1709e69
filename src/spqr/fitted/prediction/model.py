"""A fitted model: an encoding and a stack of weights, evaluated a block of rows at a time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

import numpy as np
import torch
from torch import Tensor

from spqr.compiled.forward import forward_pass
from spqr.compiled.quantiles import compiled, mix
from spqr.data.features.encoding import FeatureEncoding
from spqr.data.target.durations import holds_durations
from spqr.data.target.scale import TargetScale
from spqr.errors import InputError
from spqr.fitted.prediction import integrals
from spqr.limits import check_limit
from spqr.model.distribution import InvertibleDistribution
from spqr.model.ensemble import Members
from spqr.model.network import SplineNetwork
from spqr.model.warped import WarpedSplineMixture

Kind = Literal["quantile", "pdf", "cdf", "survival"]

# Values per intermediate tensor: few enough to stay in cache, enough to hide Python's overhead.
_BLOCK_VALUES = 2**17
# Not a seed that the rows themselves are likely to have been simulated from.
_PIT_SEED = 2_718_281_828


@dataclass(frozen=True)
class FittedModel:
    """Takes feature codes (see `FeatureEncoding`) and answers in the data's own units.

    The network is frozen, float64 and on the CPU. Its S members are one fit, an ensemble, or
    posterior draws.

    Attributes:
        widening: the factor on each member's own scale, by which held-out rows calibrated it.
        stretch: the factor on every distance from the common centre of an ensemble.
        chosen: the members that answer, where that centre needs the others too.
    """

    features: FeatureEncoding
    target: TargetScale
    network: SplineNetwork
    widening: float = 1.0
    stretch: float = 1.0
    chosen: np.ndarray | None = None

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
        weights = {name: value[members] for name, value in self.network.state_dict().items()}
        network = SplineNetwork.from_weights(self.network.architecture, weights)
        return replace(self, network=network, chosen=None)

    def blocks(self, codes: np.ndarray, width: int = 1) -> Iterator[tuple[slice, Members]]:
        """Runs of rows and their distributions of scaled y, (S, rows).

        `width` is how many values the caller will compute per row and member.
        """
        widest = max(width, self.network.architecture.widest // 4)
        size = max(1, _BLOCK_VALUES // (self.network.members * widest))
        for start in range(0, len(codes), size):
            rows = slice(start, start + size)
            members = forward_pass(self.network, self.features.inputs(codes[rows]))
            if isinstance(members, WarpedSplineMixture):
                members = compiled(members)._stretched(self.stretch)._only(self.chosen)
            yield rows, widened(members, self.widening_at(codes[rows]))

    def widening_at(self, codes: Any) -> float | Tensor:
        """`widening`, and for each row more if its time lies outside the training data."""
        if (time := self.features.time) is None:
            return self.widening
        return self.widening * torch.as_tensor(self.features.timeline.widening(codes[:, time]))

    def collect(
        self,
        codes: np.ndarray,
        shape: tuple[int, ...],
        compute: Callable[[Members, slice], Tensor],
        width: int = 1,
    ) -> np.ndarray:
        """An array (n, *shape), filled with `compute(members, rows)` of each block."""
        cure = "Ask for fewer rows or points at a time."
        check_limit("result values", len(codes) * math.prod(shape), cure)
        result = np.empty((len(codes), *shape))
        with torch.inference_mode():
            for rows, members in self.blocks(codes, width):
                result[rows] = compute(members, rows).numpy()
        return result

    def moment(
        self, codes: np.ndarray, integral: Callable[[TargetScale, Members], Tensor]
    ) -> np.ndarray:
        """`integrals.mean` or `integrals.std` of every row, (n,)."""
        width = 16 if self.target.is_linear else 64
        return self.collect(codes, (), lambda members, _: integral(self.target, members), width)

    def curves(self, codes: np.ndarray, kind: Kind, at: Any) -> np.ndarray:
        """The mixture's curve of one kind for every row at every point, (n, len(at))."""
        points = check_points(kind, at)
        # A mixture's quantiles hold no value per member.
        width = math.ceil(len(points) / (self.n_members if kind == "quantile" else 1))
        return self.collect(
            codes, points.shape, lambda members, _: self.curve(mix(members), kind, points), width
        )

    def draws(self, codes: np.ndarray, kind: Kind, at: Any) -> np.ndarray:
        """Each member's own curves, (S, n, len(at))."""
        points = check_points(kind, at)
        return self.collect(
            codes,
            (self.n_members, len(points)),
            lambda members, _: self.curve(members, kind, points).transpose(0, 1),
            len(points),
        ).swapaxes(0, 1)

    def curve(self, distribution: InvertibleDistribution, kind: Kind, points: Tensor) -> Tensor:
        """One block's values at checked points, (*batch_shape, len(points))."""
        column = points.view(-1, *[1] * len(distribution.batch_shape))
        if kind == "quantile":
            # The running maximum only removes rounding, between levels a few ulps apart.
            order = points.numpy().argsort()
            found = distribution.icdf(torch.from_numpy(column.numpy()[order])).numpy()
            rising = np.maximum.accumulate(found)[order.argsort()]
            return torch.from_numpy(self.target.from_model(rising)).movedim(0, -1)
        if kind == "cdf":
            return distribution.cdf(self.target.through(column)).movedim(0, -1)
        if kind == "survival":
            return distribution.log_survival(self.target.through(column)).exp().movedim(0, -1)
        z, log_jacobian = self._on_model_scale(points.numpy())
        log_prob = log_likelihood(distribution, *(end.view(column.shape) for end in z.T))
        return (log_prob.movedim(0, -1) + log_jacobian).exp()

    def log_prob(self, codes: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Of row i at y[i], for a checked target: the log of a density or a probability, (n,)."""
        z, log_jacobian = self._on_model_scale(y)
        scaled = self.collect(codes, (), lambda each, rows: log_likelihood(mix(each), *z[rows].T))
        return scaled + log_jacobian.numpy()

    def member_log_probs(self, codes: np.ndarray, y: np.ndarray) -> Iterator[tuple[slice, Tensor]]:
        """Runs of rows, and their `log_prob` under each member alone, (S, rows)."""
        z, log_jacobian = self._on_model_scale(y)
        for rows, members in self.blocks(codes):
            yield rows, log_likelihood(members, *z[rows].T) + log_jacobian[rows]

    def cdf_at(self, codes: np.ndarray, z: np.ndarray) -> np.ndarray:
        """P(Z ≤ z[…, i]) of row i, for z (n,) or (k, n)."""
        points, shape = torch.tensor(z), z.shape[:-1]
        return self.collect(
            codes, shape, lambda members, rows: mix(members).cdf(points[..., rows]).t(), *shape
        ).T

    def quantiles_at(self, codes: np.ndarray, tau: np.ndarray) -> np.ndarray:
        """Those of row i at its own levels tau[i], (n, k)."""
        levels, shape = torch.from_numpy(tau), tau.shape[1:]
        z = self.collect(codes, shape, lambda each, rows: mix(each).icdf(levels[rows].T).T, *shape)
        return self.target.from_model(z)

    def pit(self, codes: np.ndarray, y: np.ndarray, random_state: Any = None) -> np.ndarray:
        """F(y), drawn uniformly from what it may be where a row is an interval of z, (n,).

        For a row that entered late, F is the CDF given y > entry.
        """
        z = self.target.thresholds(y)
        (least, pit), wide = pit_range(self.cdf_at(codes, z)), z[0] < z[1]
        rng = np.random.default_rng(_PIT_SEED if random_state is None else random_state)
        pit[wide] -= rng.random(wide.sum()) * (pit - least)[wide]
        return pit

    def crps(self, codes: np.ndarray, y: np.ndarray) -> np.ndarray:
        values = torch.tensor(y)
        return self.collect(
            codes, (), lambda each, rows: integrals.crps(self.target, mix(each), values[rows]), 32
        )

    def _on_model_scale(self, y: np.ndarray) -> tuple[Tensor, Tensor]:
        z, log_jacobian = self.target.intervals(y), self.target.log_jacobian(y)
        return torch.from_numpy(z), torch.from_numpy(log_jacobian)


def widened(members: Members, factor: float | Tensor) -> Members:
    """The paper's model has no scale to move."""
    return members._spread_by(factor) if isinstance(members, WarpedSplineMixture) else members


def pit_range(cdf: np.ndarray) -> np.ndarray:
    """From the CDF at a target's `thresholds`, that at the first two given any entry."""
    return cdf if len(cdf) == 2 else (cdf[:2] - cdf[2]) / (1 - cdf[2]).clip(1e-300)


def log_likelihood(
    distribution: InvertibleDistribution, lower: Tensor, upper: Tensor, entry: Tensor | None = None
) -> Tensor:
    """Of rows with these `TargetScale.intervals`."""
    if entry is None and torch.equal(lower, upper):
        return distribution.log_prob(lower)  # the same, and quicker
    return distribution._log_observed(lower, upper, entry)


def check_points(kind: str, at: Any) -> Tensor:
    """Quantile levels, or values of y, as a float64 vector."""
    if kind not in get_args(Kind):
        raise InputError(f"kind must be 'quantile', 'pdf', 'cdf' or 'survival', but got {kind!r}.")
    name = "tau" if kind == "quantile" else "y"
    if holds_durations(at) or getattr(getattr(at, "dtype", None), "kind", "") == "M":
        raise InputError(f"{name} must hold plain numbers here, and not dates or durations.")
    try:
        points = np.array(at, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number or a list of numbers, but got {at!r}.") from None
    if points.ndim != 1 or not len(points) or np.isnan(points).any():
        raise InputError(f"{name} must be one number or a flat, non-empty list, with no NaN.")
    if kind == "quantile" and len(outside := points[(points < 0) | (points > 1)]):
        raise InputError(f"tau must lie in [0, 1], but got {outside[0]:g}.")
    return torch.from_numpy(points)


def central_levels(probability: float, name: str) -> tuple[float, float]:
    """The two quantile levels that enclose `probability` with equal tails."""
    if not isinstance(probability, int | float | np.floating) or not 0 < probability < 1:
        raise InputError(f"{name} must lie strictly between 0 and 1, but got {probability!r}.")
    return (1 - probability) / 2, (1 + probability) / 2
