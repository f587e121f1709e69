"""A ridge regression's prediction, as one more input while a network trains.

It finds what a network learns slowly or not at all: a sum of many weak effects.
Being linear in the other inputs, it is folded into the first layer afterwards, and leaves no trace
in the fitted model.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from scipy import special
from torch import Tensor

from spqr.data.features.encoding import FeatureEncoding
from spqr.data.rows.ridge import PENALTIES, Ridge
from spqr.data.sample import Sample
from spqr.data.target.observations import typical
from spqr.model.network import Architecture, SplineNetwork
from spqr.time.axis.timeline import LEAST_PENALTY

# Enough for a linear fit. A wide table gets fewer: time grows with the cube of its lesser side.
_MOST_ROWS, _MOST_OF_BOTH = 5000, 1000
# In robust standard deviations, so that an outlier cannot steer the fit.
_REACH = 6.0
_IMPUTATIONS = 8


@dataclass(frozen=True)
class Guide:
    """Each member's own regression, which has seen none of the rows that the member holds out.

    Attributes:
        predictions: (S, n). Each is made without its row, and without that row's group.
        slopes, intercepts: by the network's inputs, (S, width) and (S,).
        errors: the root mean square error of the predictions, (S,).
        resolutions: the spread of a direction of the inputs whose slope the penalty halves, (S,).
    """

    predictions: np.ndarray
    slopes: np.ndarray
    intercepts: np.ndarray
    errors: np.ndarray
    resolutions: np.ndarray

    @classmethod
    def fit(cls, sample: Sample, train_rows: Sequence[np.ndarray]) -> Self:
        inputs, intervals = sample.features.inputs(sample.codes, np.float32), sample.intervals
        members = [_regress(sample, inputs, intervals, rows) for rows in train_rows]
        return cls(*map(np.array, zip(*members, strict=True)))

    def predict(
        self, features: FeatureEncoding, inputs: np.ndarray, places: np.ndarray
    ) -> np.ndarray:
        """The `predictions` of any rows, (S, n). `places` are theirs in the sample, or −1."""
        lines = zip(self.slopes, self.intercepts, strict=True)
        plain = np.array([features.times(inputs, slopes) + at for slopes, at in lines], np.float32)
        return np.where(places < 0, plain, self.predictions[:, places])

    def widen(self, design: Architecture) -> Architecture:
        """With this as its last input. It keeps every constraint, so the target rises with it."""
        sizes = {"n_features": design.n_features + 1, "n_embedded": design.embedded_features}
        directions = design.directions and (*design.directions, 1)
        return design.model_copy(update={**sizes, "directions": directions})

    @torch.no_grad()
    def start(self, network: SplineNetwork) -> None:
        """Begin at the regression itself, if the network can carry it: φ(a) − φ(−a) = a.

        Two units of each layer pass it on to the location, and the scale starts at its error.
        """
        design = network.architecture
        is_plain = design.activation in ("silu", "relu") and not design.batchnorm
        if not (is_plain and design.warp and min(design.hidden, default=0) > 2):
            return
        *hidden, (weight, bias) = (list(layer.parameters()) for layer in network.layers)
        signs = torch.tensor([1.0, -1.0])
        for depth, (own_weight, own_bias) in enumerate(hidden):
            own_weight[:, :2], own_bias[:, :2] = 0, 0
            if depth:
                own_weight[:, :2, :2] = signs.outer(signs)
            else:
                own_weight[:, :2, design.n_features - 1] = signs
        weight.mul_(0.1)
        weight[:, -2, :2], bias[:, -2] = signs, 0
        # A logistic distribution of scale s has the standard deviation s π / √3.
        scales = np.maximum(self.errors * 3**0.5 / math.pi, 0.01)
        bias[:, -1, 0] = torch.from_numpy(np.log(np.expm1(scales)))

    def fold(self, weights: dict[str, Tensor]) -> dict[str, Tensor]:
        """The masked float64 state of a widened network, as that of one without this input."""
        width = self.slopes.shape[1]
        own, by_guide, cosines = weights["layers.0.weight"].tensor_split([width, width + 1], dim=2)
        own = own + by_guide * torch.from_numpy(self.slopes)[:, None]
        folded = weights | {"layers.0.weight": torch.cat([own, cosines], dim=2)}
        shift = by_guide * torch.from_numpy(self.intercepts)[:, None, None]
        if "layers.0.bias" in weights:
            return folded | {"layers.0.bias": weights["layers.0.bias"] + shift}
        return folded | {"norms.0.running_mean": weights["norms.0.running_mean"] - shift}


def _regress(
    sample: Sample, inputs: np.ndarray, intervals: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float, float, float]:
    features = sample.features
    most = _MOST_ROWS if features.compact_width < _MOST_OF_BOTH else _MOST_OF_BOTH
    rows = rows[np.sort(np.random.default_rng(0).permutation(len(rows))[:most])]
    x, columns = features.plain(inputs[rows].astype(float))
    slopes, directions = np.zeros(features.width), features.directions
    least_penalty = 0.0 if features.time is None else LEAST_PENALTY
    while True:
        ridge = Ridge(x, sample.units[rows], least_penalty)
        z, left_out, penalty, error = _filled_in(ridge, intervals[rows, :2])
        slopes[columns], intercept = ridge.coefficients(z, penalty)
        # An input whose slope goes against its constraint is left out of another try.
        if not (is_reversed := slopes * directions < 0).any():
            break
        x[:, is_reversed[columns]] = 0

    predictions = features.times(inputs, slopes) + intercept
    predictions[rows] = left_out
    resolution = math.sqrt(PENALTIES[penalty] / len(rows))
    return predictions.astype(np.float32), slopes, intercept, error, resolution


def _filled_in(ridge: Ridge, intervals: np.ndarray) -> tuple[np.ndarray, np.ndarray, int, float]:
    """A value for each row, its `Ridge.left_out` prediction and penalty, and their error."""
    lower, upper = intervals.T
    z, is_open = np.nan_to_num(typical(lower, upper)), np.isinf(lower) | np.isinf(upper)
    unseen = np.zeros(len(z))
    # Rows with an open end are filled in by expectation-maximisation, as in a Tobit model.
    for remaining in range(_IMPUTATIONS * is_open.any(), -1, -1):
        z = z.clip(-_REACH, _REACH)
        left_out, penalty = ridge.left_out(z)
        error = max(math.sqrt(ridge.shares @ ((z - left_out) ** 2 + unseen)), 1e-6)
        if remaining:
            bounds = lower[is_open], upper[is_open]
            z[is_open], unseen[is_open] = _moments_beyond(left_out[is_open], error, *bounds)
    return z, left_out, penalty, error


def _moments_beyond(
    centre: np.ndarray, sd: float, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of a normal variable, within an interval that has an open end."""
    side = np.where(np.isinf(upper), 1, -1)
    start = (side * (np.where(side > 0, lower, upper) - centre) / sd).clip(-30, 100)
    hazard = math.sqrt(2 / math.pi) / special.erfcx(start / math.sqrt(2))
    return centre + side * sd * hazard, sd**2 * (1 + hazard * (start - hazard))
