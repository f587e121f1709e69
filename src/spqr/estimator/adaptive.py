"""SPQR with a learned location and scale, and defaults that follow the data."""

from typing import Any

from spqr.data.sample import Sample
from spqr.data.scaling import Scaling
from spqr.errors import InputError
from spqr.estimator import defaults
from spqr.estimator.methods import method_of
from spqr.estimator.paper import SPQR
from spqr.estimator.plan import Settings
from spqr.estimator.signature import arguments_of, takes_options_of
from spqr.options import EncodingOptions, PriorOptions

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
# A posterior averages over what an ensemble leaves to chance, and so needs fewer units. Mean-field
# VI pays for each weight as if no other could stand in for it, and underfits at the full KL weight.
# Where the signal is strong, chains sit in different modes, and more of them beat longer ones.
_POSTERIORS: dict[str, dict[str, Any]] = {
    "flexible": {"prior_weight": 0.2, "chains": 8},
    "smooth": {"hidden": (24,), "embedding": 0, "prior_weight": 0.33, "chains": 4},
}
_UNVALIDATED_POSTERIOR: dict[str, Any] = {"prior_weight": 0.5}
_FILLERS = {"vi": defaults.for_vi, "mcmc": defaults.for_mcmc}
# The encoding resolves its own.
_AUTOMATIC = {
    name
    for name, option in arguments_of("adaptive").items()
    if option.defaults["adaptive"] == "auto" != option.default
} - EncodingOptions.model_fields.keys()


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
        is_posterior = method_of(given).posterior
        given = {"prior": _prior(given, is_posterior)} | given
        recipes = _POSTERIORS if is_posterior else _RECIPES
        if n_folds == 1 and not given["valid_fraction"] and given["method"] != "mcmc":
            recipes = {"": _UNVALIDATED_POSTERIOR if is_posterior else _UNVALIDATED}
        elif {"hidden", "embedding"} <= given.keys() and not is_posterior:
            recipes = {"flexible": recipes["flexible"]}  # The user has chosen the flexibility.
        if method_of(given).has_prior and given["prior"] in ("half_t", "horseshoe"):
            given["guide"] = None  # It would bring in every feature, past the prior's groups.
        fill = _FILLERS.get(given["method"], defaults.for_training)
        return {name: fill(sample, recipe | given, n_folds) for name, recipe in recipes.items()}


def _prior(given: dict[str, Any], is_posterior: bool) -> str:
    """Whoever sets an inverse-gamma hyperprior means a prior that has one."""
    has_hyperprior = PriorOptions.pick(given | {"prior": "ard"}) != PriorOptions()
    return "half_t" if is_posterior and not has_hyperprior else "ard"
