"""An MCMC fit in ArviZ's format."""

from typing import Any

import numpy as np

from spqr.data.target.observations import as_observed, ends, enters_late, entries, is_censored
from spqr.errors import InputError, SPQRError
from spqr.fitted.predictor import Predictor
from spqr.fitted.storage.posterior import PosteriorSummary
from spqr.limits import check_limit


def to_arviz(model: Predictor, X: Any = None, y: Any = None) -> Any:
    """The draws of a fitted or loaded MCMC model, as ArviZ's `InferenceData` or `DataTree`.

    The posterior has `total_log_likelihood`, `input_scale`, and each layer's `weight_0`, `bias_0`
    and so on. Judge convergence by the first two: the weights are not identified. A model that
    learns its tails adds `tail_index`, by side.

    Args:
        X, y: add the pointwise log-likelihood of these rows, in y's own units and unweighted.
            For `arviz.loo` they must be the rows of the fit. A censored y is stored as `y_lower`
            and `y_upper`.
    """
    summary = model.summary() if isinstance(model, Predictor) else None
    if not isinstance(summary, PosteriorSummary):
        raise InputError("to_arviz needs a model that was fitted with method='mcmc'.")
    if (X is None) != (y is None):
        raise InputError("Give to_arviz both X and y, or neither.")
    try:
        import arviz
    except ImportError:
        raise SPQRError("to_arviz needs ArviZ: pip install 'spqr-lightning[arviz]'.") from None

    groups: dict[str, Any] = {
        "posterior": _posterior(model, summary),
        "sample_stats": _sample_stats(summary),
    }
    inputs = "expanded_input" if model._fitted.features.expansion.width else "input"
    dims = {
        "input_scale": ["input"],
        "weight_0": ["weight_0_dim_0", inputs],
        "tail_index": ["side"],
    }
    if X is not None:
        codes = model._codes(X)
        observed = as_observed(y, len(codes))
        pointwise = _pointwise(model, codes, observed).reshape(summary.chains, summary.draws, -1)
        lower, upper = ends(observed)
        data = {"y_lower": lower, "y_upper": upper} if is_censored(observed) else {"y": lower}
        data |= {"y_entry": entries(observed)} if enters_late(observed) else {}
        groups |= {"log_likelihood": {"y": pointwise}, "observed_data": data}
        dims |= {name: ["row"] for name in ("y", *data)}
    coords = {"input": summary.input_names, "side": ["left", "right"]}
    coords[inputs] = model._fitted.features.input_names
    labels: dict[str, Any] = {"coords": coords, "dims": dims}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, **labels)
    return arviz.from_dict(groups, **labels)


def _posterior(model: Predictor, summary: PosteriorSummary) -> dict[str, np.ndarray]:
    draws = {"total_log_likelihood": summary.log_likelihood, "input_scale": summary.input_scales}
    network = model._fitted.network
    if (tails := network.tails) is not None:
        draws["tail_index"] = tails.unflatten(0, (summary.chains, -1)).numpy()
    for key, value in network.layers.state_dict().items():
        depth, name = key.split(".")
        by_chain = value.unflatten(0, (summary.chains, -1)).numpy()
        draws[f"{name}_{depth}"] = by_chain[..., 0] if name == "bias" else by_chain
    return {name: value.copy() for name, value in draws.items()}


def _sample_stats(summary: PosteriorSummary) -> dict[str, np.ndarray]:
    return {
        "acceptance_rate": summary.accept_prob.copy(),
        "diverging": summary.diverged.copy(),
        "n_steps": summary.n_steps.copy(),
        "step_size": summary.step_sizes[:, None].repeat(summary.draws, axis=1),
    }


def _pointwise(model: Predictor, codes: np.ndarray, y: np.ndarray) -> np.ndarray:
    fitted = model._fitted
    cure = "Leave out X and y: the summary already has LOO and WAIC."
    check_limit("result values", fitted.n_members * len(y), cure)
    result = np.empty((fitted.n_members, len(y)))
    for rows, log_probs in fitted.member_log_probs(codes, y):
        result[:, rows] = log_probs.T
    return result
