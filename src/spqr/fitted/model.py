"""A fitted model: an encoding and a stack of weights, evaluated a block of rows at a time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from spqr.compiled.quantiles import mix
from spqr.data.features import FeatureEncoding
from spqr.data.target import TargetScale
from spqr.errors import InputError
from spqr.limits import check_limit
from spqr.model.ensemble import Members
from spqr.model.network import SplineNetwork

Kind = Literal["quantile", "pdf", "cdf"]

# Values per intermediate tensor: few enough to stay in cache, enough to hide Python's overhead.
_BLOCK_VALUES = 2**17


@dataclass(frozen=True)
class FittedModel:
    """Takes feature codes (see `FeatureEncoding`) and answers in the data's own units.

    The network is frozen, float64 and on the CPU. Its S members are one fit, an ensemble, or
    posterior draws.
    """

    features: FeatureEncoding
    target: TargetScale
    network: SplineNetwork

    @property
    def n_members(self) -> int:
        return self.network.members

    def select(self, members: slice | np.ndarray) -> "FittedModel":
        """The same model with only some of its members."""
        weights = {name: value[members] for name, value in self.network.state_dict().items()}
        network = SplineNetwork.from_weights(self.network.architecture, weights)
        return FittedModel(self.features, self.target, network)

    def blocks(self, codes: np.ndarray, width: int = 1) -> Iterator[tuple[slice, Members]]:
        """Runs of rows and their distributions of scaled y, (S, rows).

        `width` is how many values the caller will compute per row and member.
        """
        widest = max(width, max(self.network.architecture.widths) // 4)
        size = max(1, _BLOCK_VALUES // (self.n_members * widest))
        for start in range(0, len(codes), size):
            rows = slice(start, start + size)
            yield rows, self.network(torch.from_numpy(self.features.inputs(codes[rows])))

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
        for rows, members in self.blocks(codes, width):
            result[rows] = compute(members, rows).numpy()
        return result

    def curves(self, codes: np.ndarray, kind: Kind, at: Any) -> np.ndarray:
        """The mixture's quantile, density or CDF for every row at every point, (n, len(at))."""
        points = check_points(kind, at)
        return self.collect(
            codes,
            points.shape,
            lambda members, _: self.curve(mix(members), kind, points),
            len(points),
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

    def curve(self, distribution: Distribution, kind: Kind, points: Tensor) -> Tensor:
        """One block's values at checked points, (*batch_shape, len(points))."""
        column = points.view(-1, *[1] * len(distribution.batch_shape))
        if kind == "quantile":
            # The running maximum only removes rounding, between levels a few ulps apart.
            order = points.argsort()
            rising = distribution.icdf(column[order]).movedim(0, -1).cummax(-1).values
            return self.target.from_model(rising[..., order.argsort()])
        z = self.target.to_model(column)
        if kind == "cdf":
            return distribution.cdf(z).movedim(0, -1)
        return (distribution.log_prob(z).exp() / self.target.spread).movedim(0, -1)

    def at_targets(
        self,
        codes: np.ndarray,
        y: np.ndarray,
        score: Callable[[Any, Tensor], Tensor],
        width: int = 1,
    ) -> np.ndarray:
        """`score(mixture, scaled y)` of row i at y[i], (n,)."""
        z = torch.from_numpy(self.target.to_model(y))
        return self.collect(codes, (), lambda members, rows: score(mix(members), z[rows]), width)

    def log_prob(self, codes: np.ndarray, y: np.ndarray) -> np.ndarray:
        scaled = self.at_targets(codes, y, lambda mixture, z: mixture.log_prob(z))
        return scaled - math.log(self.target.spread)

    def pit(self, codes: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.at_targets(codes, y, lambda mixture, z: mixture.cdf(z))


def check_points(kind: str, at: Any) -> Tensor:
    """Quantile levels, or values of y, as a float64 vector."""
    if kind not in ("quantile", "pdf", "cdf"):
        raise InputError(f"kind must be 'quantile', 'pdf' or 'cdf', but got {kind!r}.")
    name = "tau" if kind == "quantile" else "y"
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
