"""SPQR with a learned location and scale, and defaults that follow the data."""

import math
from typing import Any

import numpy as np

from spqr.data.sample import Sample
from spqr.data.scaling import Scaling
from spqr.errors import InputError
from spqr.estimator.methods import method_of
from spqr.estimator.paper import SPQR
from spqr.estimator.plan import Settings
from spqr.estimator.signature import takes_options_of
from spqr.model.network import Warp
from spqr.options import NetworkOptions, TrainingOptions

_LEAST_SCALE = 1e-3
# By transform. Equal logits would start with several times a logistic's tails, and training is far
# slower to thin a tail than to thicken it. Undoing a curve makes tails heavier and magnifies their
# errors: under a logarithm, an exponential tail is already a power of y.
_TAILS: dict[str | None, dict[str, Any]] = {
    None: {"end_logits": (-2.5, -0.5)},
    "sqrt": {"end_logits": (-3.0, -0.5), "least_tail": 2.0},
    "log": {"end_logits": (-6.0, -0.5), "least_tail": 4.0},
}
# No one amount of flexibility suits every table, so both are trained and held-out rows choose.
_RECIPES: dict[str, dict[str, Any]] = {
    "flexible": {"hidden": (64, 64), "guide": "input", "anneal": True},
    "smooth": {
        "hidden": (32, 32),
        "embedding": 0,
        "guide": "start",
        "prior_weight": 2.0,
        "relevance_speed": 10.0,
    },
}
# With no rows to stop on or to choose by, the prior must do that work. Nor is there a guide: a
# network that is never stopped can learn a row's target from the fit that left it out.
_UNVALIDATED: dict[str, Any] = {"hidden": (64, 64), "members": 5, "prior_weight": 1.0}
_SAMPLED: dict[str, Any] = {"hidden": (16,), "members": 1, "embedding": 0}
_AUTOMATIC = [
    "n_knots",
    "hidden",
    "members",
    "embedding",
    "batch_size",
    "epochs",
    "patience",
    "averaging",
]


@takes_options_of("adaptive")
class AdaptiveSPQR(SPQR):
    """The estimator we recommend for your own data: accurate without tuning.

    The network also gives a location μ(x) and a scale s(x), and the spline sits on a logistic
    function of (y − μ) / s: see `WarpedSplineMixture`. So the support is the whole line, and a
    density can be as sharp as the data is. X and y are standardised by robust statistics.

    Whole numbers, zeros, caps, skew and heavy tails are found from the data: see `y_step`,
    `y_masses` and `y_transform`. With all three None, nothing is inferred, not even a bound at 0.

    An argument left at "auto" follows the data and the method.

    Args:
        {arguments}
    """

    _name = "AdaptiveSPQR"

    def _scaling(self) -> Scaling:
        if not self.normalize:
            raise InputError("AdaptiveSPQR always standardises the data. Leave normalize=True.")
        return "robust"

    def _recipes(self, sample: Sample, n_folds: int = 1) -> dict[str, Settings]:
        given = self.get_params()
        automatic = [k for k in _AUTOMATIC if str(given[k]) == "auto"]
        given = {name: value for name, value in given.items() if name not in automatic}
        if method_of(given).posterior:
            recipes = {"": _SAMPLED}
        elif n_folds == 1 and not given["valid_fraction"]:
            recipes = {"": _UNVALIDATED}
        elif {"hidden", "embedding"} <= given.keys():  # The user has chosen the flexibility.
            recipes = {"flexible": _RECIPES["flexible"]}
        else:
            recipes = _RECIPES
        return {
            name: _settings(sample, recipe | given, n_folds) for name, recipe in recipes.items()
        }


def _settings(sample: Sample, settings: dict[str, Any], n_folds: int) -> Settings:
    """Fill in what is left open, from the table and from what is set.

    A small table gets enough steps, and a large one a time that grows slowly.
    """
    n_rows, features = sample.n_rows, sample.features
    members, crowding = 10 if n_rows <= 10_000 else 5, len(features.columns) / n_rows
    settings = {
        "n_knots": int(np.clip(math.sqrt(n_rows) / 2, 10, 24)),
        "members": math.ceil(members / n_folds),
        "embedding": min(8, 256 // max(features.n_numbers, 1)),
        "batch_size": int(np.clip(n_rows // 6, 32, np.clip(n_rows // 200, 256, 2048))),
        # The fewer rows per feature, the sooner and the harder useless ones must be switched off.
        "relevance_speed": float(np.clip(600 * crowding, 10, 50)),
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
